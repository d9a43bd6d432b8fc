"""Whether the model can describe the data at all, by histograms that the fit did not use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lrbench.inference.cells import Recorded
from lrbench.inference.estimates import Equations, FitPoint
from lrbench.inference.moments import Moments
from lrbench.inference.scores import Score

MAX_BINS = 12
MIN_EVENTS = 8  # that a bin expects
MIN_ROWS = 40  # simulated ones, in a bin
TAILS = (0.01, 0.99)  # further edges, where an unforeseen process would show best


@dataclass(frozen=True)
class Histogram:
    """Of column `index` of an event's codes followed by its statistics."""

    name: str
    index: int
    edges: np.ndarray
    moments: Moments


@dataclass(frozen=True)
class Fitted:
    """A histogram of the data, and each process's part of it at the estimate."""

    name: str
    labels: list[str]  # of the inner edges
    observed: np.ndarray
    processes: dict[str, np.ndarray]
    error: np.ndarray
    p_value: float


def bin_edges(values: np.ndarray, weight: np.ndarray, emphasis: np.ndarray) -> np.ndarray:
    """Inner edges at quantiles of `emphasis`, with enough events and rows in every bin."""
    order = np.argsort(values)
    values = values[order]
    weight = weight[order]
    shares = np.cumsum(emphasis[order])
    quantiles = np.sort([*np.arange(1, MAX_BINS) / MAX_BINS, *TAILS]) * shares[-1]
    edges = []
    last = 0
    for edge in np.unique(values[np.searchsorted(shares[:-1], quantiles)]):
        end = int(np.searchsorted(values, edge, "right"))
        sides = weight[last:end], weight[end:]
        if all(part.sum() >= MIN_EVENTS and np.count_nonzero(part) >= MIN_ROWS for part in sides):
            edges.append(edge)
            last = end
    return np.array(edges)


def in_bins(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Flags (n, bins). Missing values are in the last bin."""
    return np.searchsorted(edges, values)[:, None] == np.arange(len(edges) + 1)


def p_values(
    equations: Equations,
    best: FitPoint,
    histograms: Sequence[Histogram],
    counts: Sequence[np.ndarray],
) -> dict[str, float]:
    """For the statistics and for each histogram: the chance of so large a chi2.

    Each has the parameters fitted to it anew, to first order, so none needs its covariance with
    the others. One that the parameters can always match has no p-value.
    """
    tests = {"the statistics": equations}
    for histogram, observed in zip(histograms, counts, strict=True):
        recorded = Recorded.at_centres(observed, histogram.moments.cells)
        own = replace(equations, moments=histogram.moments, sums=observed, recorded=recorded)
        tests[histogram.name] = own
    found = {name: _p_value(own, best) for name, own in tests.items()}
    return {name: p_value for name, p_value in found.items() if p_value is not None}


def _p_value(equations: Equations, best: FitPoint) -> float | None:
    model = equations.model
    at = replace(best, covariance=equations.covariance(best.point))
    # A parameter at its bound can absorb nothing.
    is_free = (model.bounds[0] < at.point) & (at.point < model.bounds[1])
    design = (equations.denoised_design(at.point, at.covariance) * model.steps)[:, is_free]
    residual = equations.residuals(at.point[None], at.covariance)[0]
    fitted, _, rank, _ = np.linalg.lstsq(design, residual, rcond=1e-6)
    freedom = len(equations.sums) + np.count_nonzero(model.precision) - rank
    if freedom <= 0:
        return None
    # A misfit that rests on few events or rows is less significant than chi2 makes it.
    misfit = Score.along(equations, at, residual - design @ fitted)
    distance = misfit.value(at.point)
    significance = misfit.distribution(at.point).significance(distance)
    return float(special.chdtrc(freedom, np.clip(significance, 0, distance) ** 2))


def joint_p_value(found: dict[str, float]) -> float:
    """The chance that the least of so many is as small (Šidák, 1967)."""
    least = min(found.values(), default=1.0)
    return float(-np.expm1(len(found) * np.log1p(-least))) if least < 1 else 1.0
