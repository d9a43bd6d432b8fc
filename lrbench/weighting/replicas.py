"""Replicate weights, over which any statistic scatters by its error.

Each unit's weight is raised or lowered by a random sign, scaled as its deviation is in the stated
error, and the balanced means are restored (Fay, 1989). The target's noise moves their goals.
"""

import numpy as np
import scipy  # which loads its optimiser on first use

from lrbench.weighting import tilt
from lrbench.weighting.calibration import Calibration
from lrbench.weighting.matrix import Matrix
from lrbench.weighting.weights import Side, Weights

MAX_SQUARES = 30
FLOOR = 0.02  # of a row's weight, which it keeps so that no level vanishes
MAX_PILOTS = 200  # replicas that measure the spread lost to that floor
PILOTED_ROWS = 2_000_000
SOFTNESS = 1e-4  # of the goals, which a replica's rows may not quite be able to meet


def replicate_weights(weights: Weights, side: Side) -> np.ndarray:
    """(replicas, the side's rows)."""
    count = weights.request.replicas
    found = np.empty((count, side.rows.sum()))
    if not count:
        return found
    estimator = weights.estimator
    design = side.design
    calibration = _calibration(weights, side)
    own = calibration.weights
    # The same seed gives both sides the same signs.
    rng = np.random.default_rng([weights.request.seed, 1])
    units = len(design.stratum)
    if weights.inputs.target:
        terms = Matrix.of(calibration.centred @ calibration.whitening)
        everywhere = calibration.Z @ calibration.whitening
        influences = [estimator.population_mean(term).influence for term in everywhere.T]
        shifts = np.reshape(influences, (-1, units)) * np.sqrt(estimator.population_inflation)
    else:  # margins are exact, and may be too many to whiten
        terms = calibration.centred
        shifts = None

    def moved(signs: np.ndarray) -> np.ndarray | float:
        return 0.0 if shifts is None else shifts @ signs

    scale = 1 / np.sqrt(estimator.counts[side.rows])
    shares = np.zeros(len(side.rows))
    shares[side.rows] = own
    known = [values[side.rows].notna().mean() for values in weights.inputs.values.values()]
    unanswered = estimator.unanswered(calibration, shares, min(known, default=1))[side.rows]

    def change(signs: np.ndarray) -> np.ndarray:
        factors = design.deviations(signs * np.sqrt(calibration.inflation))
        raw = own * scale * factors[design.unit[side.rows]]
        if unanswered.any():
            raw += own * np.sqrt(unanswered) * rng.choice([-1, 1], len(own))
        lacking = moved(signs) - calibration.along_basis(raw)
        return raw + calibration.change_by(lacking) - calibration.sizes * raw.sum()

    pilots = np.clip(PILOTED_ROWS // len(side.rows), 1, MAX_PILOTS)
    changes = [change(estimator.sample.signs(rng)) for _ in range(pilots)]
    stretch = _stretch(calibration, np.array(changes))
    total = weights.sum_of(side)
    softness = np.full(terms.shape[1], SOFTNESS if weights.inputs.target else 1e-10)
    for replica in found:
        signs = estimator.sample.signs(rng)
        base = _floored(own, stretch * change(signs))
        by_stratum = rng.choice([-1, 1], estimator.stratum_noise.shape[0])
        base *= (1 + (by_stratum @ estimator.stratum_noise)[side.rows]).clip(FLOOR)
        goals = own @ terms + moved(signs)
        replica[:] = tilt.solve(terms - goals, base, np.inf, 0, softness)[0]
        noise = signs @ (total.influence * np.sqrt(design.bessel))
        replica *= max(total.value + noise, FLOOR * total.value)
    return found


def _calibration(weights: Weights, side: Side) -> Calibration:
    """The learned ratio follows the target's noise beyond the means too, as squares do."""
    if not weights.inputs.target:
        return side.calibration
    Z = side.calibration.Z.dense()
    smooth = [k for k, column in enumerate(Z.T) if len(np.unique(column[:1000])) > 2]
    squares = np.arcsinh(Z[:, smooth[:MAX_SQUARES]]) ** 2
    wider = Matrix.of(np.hstack([Z, squares]))
    return Calibration.of(side.design, side.rows, side.tilt.weights, side.calibration.sizes, wider)


def _floored(weights: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Changed, but with their signs and their sum."""
    factors = 1 + changes / np.where(weights == 0, np.inf, weights)
    changed = weights * factors.clip(FLOOR)
    return changed / changed.sum(axis=-1, keepdims=True)


def _stretch(calibration: Calibration, changes: np.ndarray) -> float:
    """The factor on some `changes` (pilots, m) that makes up for what the floor takes."""

    def spread(some: np.ndarray) -> float:
        return float(np.sum(calibration.design.totals(calibration.rows, some.T) ** 2))

    wanted = spread(changes)
    weights = calibration.weights

    def excess(stretch: float) -> float:
        return spread(_floored(weights, stretch * changes) - weights) - wanted

    if excess(1) >= 0:
        return 1.0
    return scipy.optimize.brentq(excess, 1, 4, xtol=0.005) if excess(4) > 0 else 4.0
