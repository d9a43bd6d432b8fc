"""The verdict: what the checks measured, and which warnings follow from that."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

from lrbench.errors import (
    DominantWeightsWarning,
    NoSignalWarning,
    PoorClosureWarning,
    PoorOverlapWarning,
    TrustWarning,
)
from lrbench.stats.two_sample import Estimate

MIN_OVERLAP = 0.2
LARGE_RATIO, MAX_UNCOVERED = 100, 0.05
MIN_EFFECTIVE_SHARE, MAX_ROW_SHARE = 0.1, 0.05
MAX_MEAN_SHIFT, MAX_AUC = 0.05, 0.52
MAX_MISFIT, MIN_MISFIT_GAIN = 0.21, 3.0


@dataclass
class Diagnosis:
    """The checks on one ratio. Pairs are a value and its standard error, unless said otherwise.

    Attributes:
        gain: how far the balanced log loss lies below a constant's ln 2.
        mean_ratio: over the denominator; it should be 1.
        effective_size: the denominator's, before and after reweighting.
        largest_row_share: of the reweighted denominator.
        overlap: the area that the two samples' log-ratio distributions share.
        uncovered: the numerator's share where the ratio is over 100.
        auc_before: how well the estimate itself separates the samples.
        auc_after: how well boosted trees separate them after reweighting.
        ks: each column's Kolmogorov-Smirnov distance, before and after reweighting.
        ks_limits: the distance that each column may keep.
        numerator_size: the numerator's effective size.
        misfit: the RMS distance of the log ratio from that of a second fit, and the held-out log
            likelihood by which that fit is better.
        causes: faults of the samples, which would explain other checks' failure.
        doubts: faults of the samples that stand beside those checks.
        misfit_by_value: for each column where it is beyond chance, the RMS error of the log ratio
            that rows with the same value share.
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
    ks_limits: dict[str, float] = field(default_factory=dict)
    numerator_size: float = 0.0
    misfit: tuple[float, float] | None = None
    causes: list[TrustWarning] = field(default_factory=list)
    doubts: list[TrustWarning] = field(default_factory=list)
    misfit_by_value: dict[str, float] = field(default_factory=dict)

    @property
    def warnings(self) -> list[TrustWarning]:
        """A known cause is given in place of its symptoms, which would put the blame elsewhere."""
        return [*(self.causes or [*self._coverage(), *self._closure()]), *self.doubts]

    @property
    def passed(self) -> bool:
        return not self.warnings

    @property
    def verdict(self) -> str:
        """One line for people."""
        names = dict.fromkeys(type(warning).__name__ for warning in self.warnings)
        return f"do not trust it blindly ({', '.join(names)})" if names else "every check passed"

    def warn(self) -> None:
        for warning in self.warnings:
            warnings.warn(warning, stacklevel=3)

    @property
    def mean_shift_limit(self) -> float:
        return max(MAX_MEAN_SHIFT, 4 * self.mean_ratio[1])

    @property
    def auc_limit(self) -> float:
        return max(MAX_AUC, 0.5 + 3 * self.auc_after[1]) if self.auc_after else 1.0

    @property
    def worst_column(self) -> str:
        """The one whose KS distance is largest beside its limit."""
        return max(self.ks, key=lambda name: self.ks[name][1] / self.ks_limits[name])

    def _coverage(self) -> Iterator[TrustWarning]:
        before, after = self.effective_size
        if self.overlap < MIN_OVERLAP or self.uncovered > MAX_UNCOVERED:
            column = max(self.ks, key=lambda name: self.ks[name][0])
            yield PoorOverlapWarning(
                f"the samples overlap poorly: they share {self.overlap:.0%} of their mass, and "
                f"{self.uncovered:.0%} of the numerator has a ratio over {LARGE_RATIO}. The column "
                f"that differs most is {column!r}"
            )
        if after < MIN_EFFECTIVE_SHARE * before or self.largest_row_share > row_share_limit(before):
            yield DominantWeightsWarning(
                f"after reweighting a few rows carry the weight: the denominator's effective size "
                f"goes from {before:,.0f} to {after:,.0f}, and one row holds "
                f"{self.largest_row_share:.1%}"
            )
        if self.gain[0] <= 2 * self.gain[1]:
            yield NoSignalWarning(
                "the estimate is not clearly better than a constant ratio of 1: the samples are "
                "alike, too small to show how they differ, or ill suited to the method"
            )

    def _closure(self) -> Iterator[PoorClosureWarning]:
        if abs(self.mean_ratio[0] - 1) > self.mean_shift_limit:
            yield PoorClosureWarning(
                f"the mean ratio over the denominator is {self.mean_ratio[0]:.3g}, not 1"
            )
        if self.auc_after and self.auc_after[0] > self.auc_limit:
            yield PoorClosureWarning(
                f"after reweighting a classifier still reaches AUC {self.auc_after[0]:.3f}"
            )
        if self.ks[column := self.worst_column][1] > self.ks_limits[column]:
            yield PoorClosureWarning(
                f"after reweighting, column {column!r} still has a KS distance of "
                f"{self.ks[column][1]:.3f} between the samples"
            )
        if self.misfit and self.misfit[0] > MAX_MISFIT and self.misfit[1] > MIN_MISFIT_GAIN:
            yield PoorClosureWarning(
                f"a second fit does better on held-out rows, and its log ratio differs by "
                f"{self.misfit[0]:.2f}, so this method underfits or overfits; try auto"
            )
        for column, misfit in self.misfit_by_value.items():
            if misfit > MAX_MISFIT:
                yield PoorClosureWarning(
                    f"rows with the same value of column {column!r} share an error of about "
                    f"{misfit:.2f} in the log ratio; if its values are codes, make it a category, "
                    "and if they are rounded, round both samples alike"
                )


def row_share_limit(rows: float) -> float:
    """The share of a sample's weight that one of so many rows may hold."""
    return max(MAX_ROW_SHARE, 10 / rows)
