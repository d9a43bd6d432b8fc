"""The verdict on some weights."""

from collections.abc import Iterator, Sequence

import numpy as np

from lrbench.errors import (
    DominantWeightsWarning,
    ImbalanceWarning,
    PoorOverlapWarning,
    TrustWarning,
)
from lrbench.estimation.diagnostics.checks import diagnose
from lrbench.estimation.diagnostics.diagnosis import row_share_limit
from lrbench.methods.crossfit import FittedRatio
from lrbench.stats.two_sample import effective_size
from lrbench.weighting.tilt import Tilt

MIN_SIZE = 25  # effective rows, below which a variance is too poorly known for an interval
MIN_UNITS = 5  # clusters, likewise
MAX_UNCOVERED = 0.02  # of the population, where one row would hold a tenth of the weight


def fit_faults(
    fitted: FittedRatio, log_ratio: np.ndarray, vouched: Sequence[str]
) -> list[TrustWarning]:
    """What `fit` would find fault with, but for overlap. `log_ratio` is the given rows', tilted."""
    prepared, rows = fitted.prepared, fitted.prepared.rows
    tilted = np.empty(len(rows))
    tilted[prepared.place] = log_ratio[prepared.origin]
    tilted -= np.log(max(rows.shares()[~rows.y] @ np.exp(tilted[~rows.y]), 1e-3))
    return diagnose(rows, tilted, prepared.names, vouched=vouched).fit_failures


def weight_faults(
    side: str, tilt: Tilt, Z: np.ndarray, names: Sequence[str], design: np.ndarray, unit: np.ndarray
) -> Iterator[TrustWarning]:
    """Terms that are left unbalanced, and weights that rest on a few rows."""
    weights = tilt.weights
    for term, cause in tilt.causes.items():
        yield ImbalanceWarning(
            f"{names[term]!r} is left {abs(weights @ Z[:, term]):.2g} standard deviations off, as "
            f"{cause.replace('sample', side)}; merge levels, --cut both to a common range, or "
            "give a --tolerance"
        )
    size, largest = effective_size(weights), int(np.abs(weights).argmax())
    if size < MIN_SIZE or abs(weights[largest]) > row_share_limit(effective_size(design)):
        strain = Z[largest] - design @ Z
        cause = (
            f", most of all for {names[int((strain * -(design @ Z)).argmax())]!r}" if names else ""
        )
        yield DominantWeightsWarning(
            f"a few of the {side}'s rows carry the weight{cause}: their effective size is "
            f"{size:,.1f}, and one holds {abs(weights[largest]):.1%}; see --trim, or give more rows"
        )
    if (units := len(np.unique(unit))) < MIN_UNITS:
        yield DominantWeightsWarning(
            f"the {side} has only {units} independent groups, too few for an error; give more"
        )


def overlap_faults(
    side: str, log_weight: np.ndarray, shares: np.ndarray, size: float, column: str
) -> Iterator[TrustWarning]:
    """`log_weight` is what a row of this side would get at each of the population's rows."""
    uncovered = shares @ (log_weight > np.log(max(size / 10, 10)))
    if uncovered > MAX_UNCOVERED:
        yield PoorOverlapWarning(
            f"{uncovered:.0%} of the population lies where the {side} has next to no rows, and "
            f"they differ most in {column!r}; --cut both to a common range, or use --estimand "
            "overlap"
        )
