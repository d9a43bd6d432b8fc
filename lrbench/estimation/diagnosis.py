"""Whether to trust a ratio, judged without the truth on rows that it was not trained on."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lrbench.core.folds import assign_folds
from lrbench.core.rows import Rows
from lrbench.core.separation import classifier_auc, effective_size, weighted_ks
from lrbench.errors import (
    DominantWeightsWarning,
    NoSignalWarning,
    PoorClosureWarning,
    PoorOverlapWarning,
    TrustWarning,
)

MIN_OVERLAP = 0.2
LARGE_RATIO, MAX_UNCOVERED = 100, 0.05
MIN_EFFECTIVE_SHARE, MAX_ROW_SHARE = 0.1, 0.05
MAX_MEAN_SHIFT, MAX_AUC = 0.05, 0.52
MIN_TEST_ROWS, MAX_TEST_ROWS = 20, 200_000

Estimate = tuple[float, float]  # a value and its standard error


@dataclass
class Diagnosis:
    """The checks on one ratio. Pairs are a value and its standard error, unless said otherwise.

    `gain` is how far the balanced log loss lies below a constant's ln 2. `overlap` is the area
    that the two samples' log-ratio distributions share, and `uncovered` the numerator's share
    where the ratio is over 100. `effective_size` is the denominator's, and like each column's
    `ks` it is given before and after reweighting.
    """

    gain: Estimate
    mean_ratio: Estimate
    effective_size: tuple[float, float]
    largest_row_share: float
    overlap: float
    uncovered: float
    auc_before: Estimate | None = None
    auc_after: Estimate | None = None
    ks: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def warnings(self) -> list[TrustWarning]:
        found: list[TrustWarning] = []
        before, after = self.effective_size
        if self.overlap < MIN_OVERLAP or self.uncovered > MAX_UNCOVERED:
            found.append(
                PoorOverlapWarning(
                    f"the samples overlap poorly: they share {self.overlap:.0%} of their mass, and "
                    f"{self.uncovered:.0%} of the numerator has a ratio over {LARGE_RATIO}"
                )
            )
        if after < MIN_EFFECTIVE_SHARE * before or self.largest_row_share > max(
            MAX_ROW_SHARE, 10 / before
        ):
            found.append(
                DominantWeightsWarning(
                    f"a few rows carry the weight: the effective size falls from {before:,.0f} to "
                    f"{after:,.0f}, and one row holds {self.largest_row_share:.1%}"
                )
            )
        if self.gain[0] <= 2 * self.gain[1]:
            found.append(
                NoSignalWarning(
                    "the estimate is no better than a constant ratio of 1: the samples are alike, "
                    "or too small to show how they differ"
                )
            )
        if abs(self.mean_ratio[0] - 1) > max(MAX_MEAN_SHIFT, 4 * self.mean_ratio[1]):
            message = f"the mean ratio over the denominator is {self.mean_ratio[0]:.3g}, not 1"
            found.append(PoorClosureWarning(message))
        if self.auc_after and self.auc_after[0] > max(MAX_AUC, 0.5 + 3 * self.auc_after[1]):
            message = f"after reweighting a classifier still reaches AUC {self.auc_after[0]:.3f}"
            found.append(PoorClosureWarning(message))
        return found

    @property
    def verdict(self) -> str:
        names = dict.fromkeys(type(warning).__name__ for warning in self.warnings)
        return f"do not trust it blindly ({', '.join(names)})" if names else "every check passed"

    def warn(self) -> None:
        for warning in self.warnings:
            warnings.warn(warning, stacklevel=3)


def mean_by_class(values: np.ndarray, rows: Rows) -> Estimate:
    """The average of the two classes' weighted means."""
    means = [weighted_mean(values[side], rows.weights()[side]) for side in (rows.y, ~rows.y)]
    return (means[0][0] + means[1][0]) / 2, math.hypot(means[0][1], means[1][1]) / 2


def weighted_mean(values: np.ndarray, weight: np.ndarray) -> Estimate:
    share = weight / weight.sum()
    mean = float(share @ values)
    return mean, float(np.linalg.norm(share * (values - mean)))


def log_losses(log_ratio: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each row's cross-entropy at even odds: a proper score of any estimate of the ratio."""
    return np.logaddexp(0, np.where(y, -log_ratio, log_ratio))


def reweighted(rows: Rows, log_ratio: np.ndarray) -> Rows:
    return Rows(rows.X, rows.y, rows.weights() * np.where(rows.y, 1, np.exp(log_ratio)))


def check_ratio(rows: Rows, log_ratio: np.ndarray) -> Diagnosis:
    """The checks that cost next to nothing."""
    before, after = rows.weights()[~rows.y], reweighted(rows, log_ratio).weights()[~rows.y]
    far = log_ratio[rows.y] > math.log(LARGE_RATIO)
    return Diagnosis(
        gain=mean_by_class(math.log(2) - log_losses(log_ratio, rows.y), rows),
        mean_ratio=weighted_mean(np.exp(log_ratio[~rows.y]), before),
        effective_size=(effective_size(before), effective_size(after)),
        largest_row_share=float(np.abs(after).max() / np.abs(after).sum()),
        overlap=1 - weighted_ks(log_ratio, rows),
        uncovered=weighted_mean(far, rows.weights()[rows.y])[0],
    )


def diagnose(rows: Rows, log_ratio: np.ndarray, columns: Sequence[str]) -> Diagnosis:
    """Those, with each column's KS distance and a classifier test."""
    diagnosis, after = check_ratio(rows, log_ratio), reweighted(rows, log_ratio)
    for name, values in zip(columns, rows.X.T, strict=True):
        diagnosis.ks[name] = (weighted_ks(values, rows), weighted_ks(values, after))
    rng = np.random.default_rng(0)
    sides = [np.flatnonzero(side & (rows.weights() != 0)) for side in (rows.y, ~rows.y)]
    if min(map(len, sides)) >= MIN_TEST_ROWS:
        some = np.concatenate([rng.permutation(side)[: MAX_TEST_ROWS // 2] for side in sides])
        half = assign_folds(rows.y[some], seed=0) % 2 == 0
        diagnosis.auc_before = classifier_auc(rows[some[half]], rows[some[~half]])
        diagnosis.auc_after = classifier_auc(after[some[half]], after[some[~half]])
    return diagnosis
