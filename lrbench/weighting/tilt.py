"""The least change of some weights that gives chosen means exactly.

It multiplies weight i by exp(a + b . z_i), as in raking (Deville and Särndal, 1992) and entropy
balancing (Hainmueller, 2012). The multipliers minimise a convex function, by Newton's method.
"""

from dataclasses import dataclass

import numpy as np

from lrbench.core.two_sample import effective_size
from lrbench.weighting.matrix import Matrix

SOLVED = 1e-11
MAX_STEPS = 80
LONGEST_STEP = 100.0  # of a multiplier, beyond which the weights would overflow or all vanish
CAPPED_BEND = 1e-6  # in place of 0, so that Newton's step exists even if most rows are capped
BALANCED = 1e-7  # the standardised difference that counts as none
ROUNDED = 0.02  # the multiplier within which a tolerance's kink is rounded off
SOFT = 0.05  # a term that cannot be balanced is left this far off, times its multiplier
# beyond these, exact balance would rest on a few rows
MAX_ROW_SHARE = 0.3
MIN_SIZE = 5
FLAT = 1e-10  # the variance up to which a combination of the terms counts as constant
TIED = "the sample ties it to other terms, whose goals contradict its own"


@dataclass(frozen=True)
class Tilt:
    """`weights` sum to 1. `causes` has, for each term that was given up, the reason."""

    weights: np.ndarray
    multipliers: np.ndarray  # the constant first
    softness: np.ndarray
    causes: dict[int, str]


def solve(
    Z: Matrix,
    base: np.ndarray,
    cap: float,
    tolerance: float,
    softness: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Weights of at most `cap` under which Z (n, k) has the mean 0; their multipliers; and success.

    `base` sums to 1. A mean may miss 0 by `tolerance`, and by its `softness` times its multiplier.
    With w_i = base_i exp(a + b . z_i), the multipliers (a, b) minimise the dual

        sum_i w_i - a + sum_j (softness_j b_j^2 / 2 + tolerance |b_j|).

    Above the cap, a row's term goes on as a straight line, so that its weight stays at the cap.
    """
    ridge = np.r_[0, softness]
    slack = np.r_[0, np.full(len(softness), tolerance)]
    with np.errstate(all="ignore"):
        ceiling = np.where(base > 0, np.log(cap / base), np.inf).clip(max=60)

    def evaluate(multipliers: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The dual, and its first and second derivatives by each row's exponent."""
        exponent = Z @ multipliers[1:] + multipliers[0]
        weights = base * np.exp(np.minimum(exponent, ceiling))
        penalty = ridge @ multipliers**2 / 2 + slack @ np.hypot(multipliers, ROUNDED)
        value = weights @ (1 + (exponent - ceiling).clip(0)) - multipliers[0] + penalty
        bend = weights * np.where(exponent < ceiling, 1, CAPPED_BEND)
        return value, weights, bend

    multipliers = np.zeros(len(ridge))
    value, weights, bend = evaluate(multipliers)
    left = np.inf
    for _ in range(MAX_STEPS):
        length = np.hypot(multipliers, ROUNDED)
        gradient = np.r_[weights.sum() - 1, weights @ Z] + (ridge + slack / length) * multipliers
        before = left
        left = np.abs(gradient).max()
        is_at_rounding = BALANCED / 10 > left > before / 2  # which many rows put above SOLVED
        if left < SOLVED or is_at_rounding or np.abs(multipliers).max() > 1e4:
            break
        curvature = Z.gram(bend) + np.diag(ridge + slack * ROUNDED**2 / length**3 + 1e-11)
        try:
            step = np.linalg.solve(curvature, gradient)
        except np.linalg.LinAlgError:  # as when negative weights run away
            break
        step /= max(1, np.abs(step).max() / LONGEST_STEP)
        for shrink in 0.5 ** np.arange(40):
            trial = evaluate(multipliers - shrink * step)
            if trial[0] <= value - 1e-4 * shrink * (gradient @ step) + 1e-12 * abs(value):
                break
        else:
            break
        multipliers = multipliers - shrink * step
        value, weights, bend = trial
    return weights / weights.sum(), multipliers, bool(left < BALANCED)


def spread_of(Z: Matrix, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean (k,) under the weights' sizes, and the covariance's eigenvalues and axes."""
    moments = Z.gram(np.abs(weight) / np.abs(weight).sum())
    mean = moments[0, 1:]
    sizes, axes = np.linalg.eigh(moments[1:, 1:] - np.outer(mean, mean))
    return mean, sizes, axes


def balance(
    Z: Matrix, base: np.ndarray, sources: np.ndarray, cap: float = np.inf, tolerance: float = 0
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
        _, relaxed, _ = solve(Z, base, cap, tolerance, softness.clip(1e-3))
        strain = np.abs(relaxed[1:])
        term = int(np.where(softness == 0, strain, -1).argmax())
        if is_solved:
            causes[term] = "balancing it would rest on a few rows"
        else:
            causes[term] = "no weights balance it" + (" under this trim" if cap < 1 else " too")
        softness[sources == sources[term]] = SOFT


def _ranges(Z: Matrix, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return Z[base != 0].ranges()


def _may_weigh(Z: Matrix, base: np.ndarray) -> np.ndarray:
    """Where the target lies at one end of a term's range, the rows off that end weigh nothing."""
    low, high = _ranges(Z, base)
    at_end = (np.minimum(np.abs(low), np.abs(high)) < 1e-12) & (low < high)
    inwards = np.where(np.abs(low) < np.abs(high), 1, -1)
    at_target = np.abs(Z @ (at_end * inwards)) < 1e-10
    return at_target if np.count_nonzero(base[at_target]) >= MIN_SIZE else np.ones(len(Z), bool)


def _out_of_reach(Z: Matrix, base: np.ndarray) -> np.ndarray:
    """The part (k,) of the means that no weights can change.

    It comes of a level that the sample lacks, or of margins that overlap and were rounded.
    """
    mean, sizes, axes = spread_of(Z, base)
    flat = axes[:, sizes <= FLAT]
    return flat @ (mean @ flat)


def _rests_on_few(weights: np.ndarray) -> bool:
    return bool(weights.max() > MAX_ROW_SHARE or effective_size(weights) < MIN_SIZE)
