"""The verdict: what the checks measured, and which warnings follow from that."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from lrbench.core.differences import Difference
from lrbench.core.two_sample import Estimate
from lrbench.core.verdict import Verdict
from lrbench.errors import (
    CutShortWarning,
    DominantWeightsWarning,
    NoSignalWarning,
    PoorClosureWarning,
    PoorOverlapWarning,
    TrustWarning,
)
from lrbench.estimation.diagnostics.residuals import Misfit

# Whether the ratio can serve as weights. Beyond these, a weighted mean rests on a few rows.
MIN_OVERLAP = 0.2  # two unit normals 2.6 apart share this much
LARGE_RATIO = 100  # the denominator has next to no rows at such a ratio
MAX_UNCOVERED = 0.05
MIN_EFFECTIVE_SHARE = 0.1  # of the denominator's effective size, after reweighting
MAX_ROW_SHARE = 0.05  # of the weight, that one row may hold
FEW_ROWS = 10  # or else as much as so many others
# Whether it is well fitted. A check fails only if its miss is both large and beyond chance.
MAX_MEAN_SHIFT = 0.05
MEAN_ERRORS = 4  # the ratio's mean has a long tail, so three are too few
MAX_AUC = 0.52  # an RMS error of 0.07 in the log ratio gives that AUC
AUC_ERRORS = 3
MAX_MISFIT = 0.21  # an RMS error of the log ratio, just under the 0.25 that counts as wrong
MIN_MISFIT_GAIN = 3.0  # of log likelihood: about as sure as 2.5 standard errors
SIGNAL_ERRORS = 2  # the usual levels for calling a difference real
SIGNIFICANT = 0.05

PARTS = {"shared_misfits": Misfit, "differences": Difference}


@dataclass
class Diagnosis:
    """The checks on one ratio. Pairs are a value and its standard error, unless said otherwise.

    Attributes:
        p_value: The chance of so large a difference between two samples of one distribution.
        gain: How far the balanced log loss lies below a constant's ln 2. That estimates the
            Jensen-Shannon divergence of the samples, in nats, from below.
        differences: The columns and pairs of columns in which the samples differ, largest first.
        mean_ratio: Over the denominator. It should be 1.
        effective_size: The denominator's, before and after reweighting.
        numerator_size: The numerator's effective size.
        largest_row_share: Of the reweighted denominator.
        overlap: The area that the two samples' distributions of the log ratio share.
        uncovered: The numerator's share where the ratio is over 100.
        auc_before: How well the estimate itself separates the samples.
        auc_after: How well boosted trees separate them after reweighting.
        ks: Each column's Kolmogorov-Smirnov distance, before and after reweighting.
        ks_limits: The distance that each column may keep.
        misfit: The RMS distance of the log ratio from that of a second fit, and the held-out log
            likelihood by which that fit is better.
        shared_misfits: Errors of the log ratio that neighbouring rows share, beyond chance.
        causes: Faults of the samples, which would explain why other checks fail.
        doubts: Faults of the samples that stand beside those checks.
        explanations: Habits of the samples that are harmless unless a check fails.
        cut_short: Whether `seconds` ended the training early.

    Examples:
        >>> import lrbench
        >>> X, y = lrbench.get_task("circle").sample(2000)
        >>> diagnosis = lrbench.RatioEstimator(random_state=0).fit(X, y).diagnosis_
        >>> diagnosis.well_fitted, diagnosis.usable_as_weights, diagnosis.p_value < 0.001
        (True, True, True)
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
    shared_misfits: tuple[Misfit, ...] = ()
    explanations: tuple[TrustWarning, ...] = ()
    differences: tuple[Difference, ...] = ()
    p_value: float = float("nan")
    cut_short: bool = False

    @property
    def warnings(self) -> list[TrustWarning]:
        """All findings, each with its remedy: first those that fail the verdict, then notices."""
        return self.judgement.warnings

    @property
    def failures(self) -> list[TrustWarning]:
        """A known cause is given in place of its symptoms, which would put the blame elsewhere."""
        symptoms = [*self._coverage(), *self._closure()]
        explained = [*self.explanations, *symptoms] if symptoms else []
        return [*(self.causes or explained), *self.doubts]

    @property
    def well_fitted(self) -> bool:
        """Whether no check finds fault with the ratio, where the samples overlap."""
        return not self.fit_failures

    @property
    def fit_failures(self) -> list[TrustWarning]:
        """The failures that are not of overlap."""
        doubts = [doubt for doubt in self.doubts if not isinstance(doubt, PoorOverlapWarning)]
        return [*(self.causes or self._closure()), *doubts]

    @property
    def usable_as_weights(self) -> bool:
        """Whether the denominator covers the numerator with enough rows."""
        kinds = (PoorOverlapWarning, DominantWeightsWarning)
        found = [fault for fault in (*self.causes, *self.doubts) if isinstance(fault, kinds)]
        return self.has_overlap and not found

    @property
    def passed(self) -> bool:
        """Whether the ratio is well fitted and can serve as weights."""
        return self.judgement.passed

    @property
    def verdict(self) -> str:
        """One line for people."""
        return str(self.judgement)

    @property
    def judgement(self) -> Verdict:
        if self.well_fitted:
            failed_as = "well fitted, but not usable as weights"
        elif self.usable_as_weights:
            failed_as = "not well fitted"
        else:
            failed_as = "not well fitted, and not usable as weights"
        remark = "the time limit cut the fit short" if self.cut_short else ""
        return Verdict(self.failures, list(self._notices()), failed_as, remark)

    def summary(self) -> dict[str, Any]:
        """What `fit --json` prints of it."""
        auc, auc_error = self.auc_before or (None, None)
        return {
            **self.judgement.summary(),
            "well_fitted": self.well_fitted,
            "usable_as_weights": self.usable_as_weights,
            "p_value": self.p_value,
            "auc": auc,
            "auc_error": auc_error,
            "divergence": self.gain[0],
            "divergence_error": self.gain[1],
            "differences": [vars(difference) for difference in self.differences],
        }

    @property
    def has_overlap(self) -> bool:
        return not any(self._lacks_overlap_or_rows())

    @property
    def mean_shift_limit(self) -> float:
        return max(MAX_MEAN_SHIFT, MEAN_ERRORS * self.mean_ratio[1])

    @property
    def auc_limit(self) -> float:
        return max(MAX_AUC, 0.5 + AUC_ERRORS * self.auc_after[1]) if self.auc_after else 1.0

    @property
    def worst_column(self) -> str:
        """The one whose KS distance is largest beside its limit."""
        return max(self.ks, key=lambda name: self.ks[name][1] / self.ks_limits[name])

    @property
    def misfit_by_value(self) -> dict[str, float]:
        return {misfit.columns: misfit.error for misfit in self.shared_misfits}

    def __getstate__(self) -> dict[str, Any]:
        """Its parts are pickled as plain values, since their classes may move."""
        parts = {name: [vars(part) for part in getattr(self, name)] for name in PARTS}
        return vars(self) | parts

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name, kind in PARTS.items():
            setattr(self, name, tuple(kind(**fields) for fields in state[name]))

    def _lacks_overlap_or_rows(self) -> tuple[bool, bool]:
        before, after = self.effective_size
        return (
            self.overlap < MIN_OVERLAP or self.uncovered > MAX_UNCOVERED,
            after < MIN_EFFECTIVE_SHARE * before
            or self.largest_row_share > row_share_limit(before),
        )

    def _coverage(self) -> Iterator[TrustWarning]:
        lacks_overlap, lacks_rows = self._lacks_overlap_or_rows()
        before, after = self.effective_size
        column = max(self.ks, key=lambda name: self.ks[name][0])
        if lacks_overlap:
            yield PoorOverlapWarning(
                f"the samples overlap poorly: they share {self.overlap:.0%} of their mass, and "
                f"{self.uncovered:.0%} of the numerator has a ratio over {LARGE_RATIO}. The column "
                f"that differs most is {column!r}; to reweight, --cut both to their common range"
            )
        if lacks_rows:
            yield DominantWeightsWarning(
                f"after reweighting a few rows carry the weight: the denominator's effective size "
                f"goes from {before:,.0f} to {after:,.0f}, and one row holds "
                f"{self.largest_row_share:.1%}; give more rows where the numerator lies in "
                f"{column!r}, or use `lrbench weigh --trim`"
            )

    def _closure(self) -> Iterator[PoorClosureWarning]:
        remedy = "try auto without --seconds, or give more rows"
        if self.has_overlap and abs(self.mean_ratio[0] - 1) > self.mean_shift_limit:
            yield PoorClosureWarning(
                f"the mean ratio over the denominator is {self.mean_ratio[0]:.3g}, not 1; look "
                f"for a region that only the numerator reaches, or {remedy}"
            )
        if self.auc_after and self.auc_after[0] > self.auc_limit:
            yield PoorClosureWarning(
                f"after reweighting a classifier still reaches AUC {self.auc_after[0]:.3f}; "
                + remedy
            )
        column = self.worst_column
        if self.ks[column][1] > self.ks_limits[column]:
            yield PoorClosureWarning(
                f"after reweighting, column {column!r} still has a KS distance of "
                f"{self.ks[column][1]:.3f} between the samples; {remedy}"
            )
        if self.misfit and self.misfit[0] > MAX_MISFIT and self.misfit[1] > MIN_MISFIT_GAIN:
            yield PoorClosureWarning(
                f"a second fit does better on held-out rows, and its log ratio differs by "
                f"{self.misfit[0]:.2f}, so this method underfits or overfits; try auto"
            )
        for misfit in self.shared_misfits[:3]:
            if misfit.error > MAX_MISFIT:
                yield PoorClosureWarning(
                    f"an error of about {misfit.error:.2f} in the log ratio is shared by "
                    f"{misfit.pattern}"
                )

    def _notices(self) -> Iterator[TrustWarning]:
        if not self.causes and self.gain[0] <= SIGNAL_ERRORS * self.gain[1]:
            why = "the samples do not clearly differ, so they need no weights"
            if self.p_value < SIGNIFICANT:
                why = "the samples differ, but it takes more rows or another method to learn how"
            yield NoSignalWarning(
                f"the estimate is not clearly better than a constant ratio of 1: {why} "
                f"(p = {self.p_value:.2g})"
            )
        if self.cut_short:
            yield CutShortWarning(
                "the time limit cut the fit short; with more --seconds it may be more precise"
            )


def row_share_limit(rows: float) -> float:
    """The share of a sample's weight that one of so many rows may hold."""
    return max(MAX_ROW_SHARE, FEW_ROWS / rows)
