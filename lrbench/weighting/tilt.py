"""The least change of some weights that gives chosen means exactly.

It multiplies weight i by exp(a + b . z_i), as in raking (Deville and Särndal, 1992) and entropy
balancing (Hainmueller, 2012). The multipliers minimise a convex function, by Newton's method.
"""

from dataclasses import dataclass

import numpy as np

from lrbench.stats.two_sample import effective_size

SOLVED, MAX_STEPS = 1e-11, 80
LONGEST_STEP = 100.0  # of a multiplier, beyond which the weights would overflow or all vanish
BALANCED = 1e-7  # the standardised difference that counts as none
ROUNDED = 0.02  # the multiplier within which a tolerance's kink is rounded off
SOFT = 0.05  # a term that cannot be balanced is left this far off, times its multiplier
MAX_ROW_SHARE, MIN_SIZE = 0.3, 5  # beyond these, exact balance would rest on a few rows
FLAT = 1e-10  # the variance up to which a combination of the terms counts as constant
BLOCK = 50_000
TIED = "the sample ties it to other terms, whose goals contradict its own"


@dataclass(frozen=True)
class Tilt:
    """`weights` sum to 1. `causes` has, for each term that was given up, the reason."""

    weights: np.ndarray
    multipliers: np.ndarray  # the constant first
    softness: np.ndarray
    causes: dict[int, str]


def solve(
    Z: np.ndarray,
    base: np.ndarray,
    cap: float,
    tolerance: float,
    softness: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Weights of at most `cap` under which Z (n, k) has the mean 0; their multipliers; and success.

    `base` sums to 1. A mean may miss 0 by `tolerance`, and by its `softness` times its multiplier.
    """
    ridge, slack = np.r_[0, softness], np.r_[0, np.full(len(softness), tolerance)]
    with np.errstate(all="ignore"):
        ceiling = np.where(base > 0, np.log(cap / base), np.inf).clip(max=60)

    def evaluate(multipliers: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        exponent = Z @ multipliers[1:] + multipliers[0]
        weights = base * np.exp(np.minimum(exponent, ceiling))
        penalty = ridge @ multipliers**2 / 2 + slack @ np.hypot(multipliers, ROUNDED)
        value = weights @ (1 + (exponent - ceiling).clip(0)) - multipliers[0] + penalty
        return value, weights, weights * np.where(exponent < ceiling, 1, 1e-6)

    multipliers = np.zeros(len(ridge))
    value, weights, bend = evaluate(multipliers)
    for _ in range(MAX_STEPS):
        length = np.hypot(multipliers, ROUNDED)
        gradient = np.r_[weights.sum() - 1, weights @ Z] + (ridge + slack / length) * multipliers
        if np.abs(gradient).max() < SOLVED or np.abs(multipliers).max() > 1e4:
            break
        curvature = gram(Z, bend) + np.diag(ridge + slack * ROUNDED**2 / length**3 + 1e-11)
        try:
            step = np.linalg.solve(curvature, gradient)
        except np.linalg.LinAlgError:  # as when negative weights run away
            break
        step /= max(1, np.abs(step).max() / LONGEST_STEP)
        for shrink in 0.5 ** np.arange(40):
            trial = evaluate(multipliers - shrink * step)
            if trial[0] <= value - 1e-4 * shrink * (gradient @ step) + 1e-14 * abs(value):
                break
        else:
            break
        multipliers, (value, weights, bend) = multipliers - shrink * step, trial
    return weights / weights.sum(), multipliers, bool(np.abs(gradient).max() < BALANCED)


def gram(Z: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The weighted sums of products (k + 1, k + 1) of a constant and the columns."""
    total = np.zeros((Z.shape[1] + 1,) * 2)
    for start in range(0, len(Z), BLOCK):
        own = weight[start : start + BLOCK]
        scaled = np.c_[np.ones(len(own)), Z[start : start + BLOCK]] * np.sqrt(np.abs(own))[:, None]
        total += scaled.T @ scaled - 2 * scaled[own < 0].T @ scaled[own < 0]
    return total


def spread_of(Z: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean (k,) under the weights' sizes, and the covariance's eigenvalues and axes."""
    moments = gram(Z, np.abs(weight) / np.abs(weight).sum())
    mean = moments[0, 1:]
    sizes, axes = np.linalg.eigh(moments[1:, 1:] - np.outer(mean, mean))
    return mean, sizes, axes


def balance(
    Z: np.ndarray, base: np.ndarray, sources: np.ndarray, cap: float = np.inf, tolerance: float = 0
) -> Tilt:
    """As `solve`, but a column that cannot be balanced exactly is balanced as well as can be."""
    if not tolerance:
        base = base * _may_weigh(Z, base)
    base = base / base.sum()
    offset = _out_of_reach(Z, base)
    low, high = _ranges(Z, base)
    causes = {}
    for term in np.flatnonzero(np.abs(offset) > BALANCED).tolist():
        is_constant = low[term] == high[term]
        causes[term] = "the sample has no row with it" if is_constant else TIED
    if causes:
        Z = Z - offset
    softness = np.zeros(Z.shape[1])
    is_beyond = np.maximum(low - offset, offset - high) > tolerance + BALANCED
    for term in np.flatnonzero(is_beyond).tolist():
        causes[term] = "the target's mean lies outside the sample's range"
        softness[sources == sources[term]] = SOFT
    while True:
        weights, multipliers, is_solved = solve(Z, base, cap, tolerance, softness)
        is_thin = _rests_on_few(weights) and not _rests_on_few(base) and len(base) > 4 * MIN_SIZE
        if (is_solved and not is_thin) or softness.all():
            return Tilt(weights, multipliers, softness, causes)
        # With a little slack everywhere, the term that strains most is the one to blame.
        strain = np.abs(solve(Z, base, cap, tolerance, softness.clip(1e-3))[1][1:])
        term = int(np.where(softness == 0, strain, -1).argmax())
        if is_solved:
            causes[term] = "balancing it would rest on a few rows"
        else:
            causes[term] = "no weights balance it" + (" under this trim" if cap < 1 else " too")
        softness[sources == sources[term]] = SOFT


def _ranges(Z: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    live = Z if base.all() else Z[base != 0]
    return live.min(axis=0), live.max(axis=0)


def _may_weigh(Z: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Where the target lies at one end of a term's range, the rows off that end weigh nothing."""
    low, high = _ranges(Z, base)
    at_end = (np.minimum(np.abs(low), np.abs(high)) < 1e-12) & (low < high)
    at_target = (np.abs(Z[:, at_end]) < 1e-12).all(axis=1)
    return at_target if np.count_nonzero(base[at_target]) >= MIN_SIZE else np.ones(len(Z), bool)


def _out_of_reach(Z: np.ndarray, base: np.ndarray) -> np.ndarray:
    """The part (k,) of the means that no weights can change.

    It comes of a level that the sample lacks, or of margins that overlap and were rounded.
    """
    mean, sizes, axes = spread_of(Z, base)
    flat = axes[:, sizes <= FLAT]
    return flat @ (mean @ flat)


def _rests_on_few(weights: np.ndarray) -> bool:
    return bool(weights.max() > MAX_ROW_SHARE or effective_size(weights) < MIN_SIZE)
