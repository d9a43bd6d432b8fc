"""Measures a ratio without the truth, on rows that it was not trained on."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from lrbench.core.differences import p_value, ranked_differences
from lrbench.core.folds import assign_folds, independent_count, subsample
from lrbench.core.rows import Rows
from lrbench.core.signed_weights import log_losses, net_weight_share
from lrbench.core.two_sample import (
    auc_with_error,
    balanced_mean,
    classifier_auc,
    design_effect,
    effective_size,
    pair_noise,
    sample_mean,
    weighted_ks,
)
from lrbench.errors import (
    DominantWeightsWarning,
    GroupedRowsWarning,
    PoorOverlapWarning,
    TrustWarning,
)
from lrbench.estimation.diagnostics.columns import identifier_columns, rounded_alike, weight_columns
from lrbench.estimation.diagnostics.diagnosis import (
    LARGE_RATIO,
    SIGNIFICANT,
    Diagnosis,
    row_share_limit,
)
from lrbench.estimation.diagnostics.groups import undeclared_groups
from lrbench.estimation.diagnostics.residuals import misfits

MIN_TEST_ROWS = 20
MAX_KS_ROWS = 400_000
MAX_TEST_CELLS = 400_000
MAX_OPINION_ROWS = 20_000
KS_CHANCE = 0.002  # of a false alarm
KS_LIMITS = (0.03, 0.3)  # the least distance that is allowed, and the most
AMPLE_SIZE = 600  # an effective size below this, and below that share, is the weights' doing
AMPLE_SHARE = 0.25
MIN_EXPECTED = 3  # rows of a level that the other sample should have had
MAX_COMPARED_CELLS = 1_000_000
SUMMABLE = 100  # a log ratio; the squares of larger ratios could overflow when they are summed

Views = Mapping[str, tuple[np.ndarray, Sequence[str]]]  # each column's codes and levels


def reweighted(rows: Rows, log_ratio: np.ndarray) -> Rows:
    ratio = np.exp(log_ratio.clip(-SUMMABLE, SUMMABLE))
    return replace(rows, weight=rows.weights() * np.where(rows.y, 1, ratio))


def overlap_weighted(rows: Rows, log_ratio: np.ndarray) -> Rows:
    """Both samples weighted towards where they overlap. If the ratio is right, they then agree.

    These weights are bounded, however far apart the samples lie (Li, Morgan and Zaslavsky, 2018).
    """
    logit = np.where(rows.y, -log_ratio, log_ratio).clip(-SUMMABLE, SUMMABLE)
    return replace(rows, weight=rows.shares() * special.expit(logit))


def sample_faults(
    rows: Rows, columns: Sequence[str], vouched: Sequence[str] = ()
) -> tuple[list[TrustWarning], list[TrustWarning]]:
    """What is wrong before any fit, as the `causes` and the `doubts` of a `Diagnosis`."""
    return _faults(rows, rounded_alike(rows, columns)[0], columns, vouched)


def _faults(
    rows: Rows, aligned: Rows, columns: Sequence[str], vouched: Sequence[str]
) -> tuple[list[TrustWarning], list[TrustWarning]]:
    causes: list[TrustWarning] = [*identifier_columns(rows, columns), *_heavy_rows(rows)]
    doubts = [*weight_columns(rows, columns, vouched), *_one_sided_levels(rows, columns)]
    return causes, [*([] if causes else undeclared_groups(aligned)), *doubts]


def diagnose(
    rows: Rows,
    log_ratio: np.ndarray,
    columns: Sequence[str],
    fold: np.ndarray | None = None,
    vouched: Sequence[str] = (),
    views: Callable[[np.ndarray], Views] | None = None,
) -> Diagnosis:
    """All checks. A second fit is asked for its opinion on the folds in `fold`, if given.

    `views` gives the user's own columns back from expanded rows, to say where the samples differ.
    """
    aligned, explanations = rounded_alike(rows, columns)
    causes, doubts = _faults(rows, aligned, columns, vouched)
    after = reweighted(aligned, log_ratio)
    below = rows[~rows.y]
    factor = net_weight_share(rows)
    weight = after.weights()[~rows.y]
    diagnosis = Diagnosis(
        gain=balanced_mean(math.log(2) - log_losses(log_ratio, rows, factor), rows),
        mean_ratio=sample_mean(weight / below.weights(), below),
        effective_size=(effective_size(below.weights()), effective_size(weight)),
        largest_row_share=float(np.abs(weight).max() / np.abs(weight).sum()),
        overlap=1 - weighted_ks(log_ratio, rows),
        uncovered=float(rows.shares() @ (rows.y & (log_ratio > math.log(LARGE_RATIO)))),
        numerator_size=effective_size(rows.weights()[rows.y]),
        causes=causes,
        doubts=doubts,
        explanations=tuple(explanations),
    )
    if not diagnosis.has_overlap:  # the ratio's own weights could not show whether it is right
        after = overlap_weighted(aligned, log_ratio)
    some = subsample(rows, MAX_KS_ROWS)
    _compare_columns(diagnosis, aligned[some], after[some], columns)
    _describe_difference(diagnosis, aligned, log_ratio, columns, views)
    some = subsample(rows, max(MAX_TEST_CELLS // max(len(columns), 8), 2000))
    if independent_count(rows[some]) >= MIN_TEST_ROWS:
        half = assign_folds(rows[some], seed=0) % 2 == 0
        diagnosis.auc_after = classifier_auc(after[some[half]], after[some[~half]])
        if not any(isinstance(doubt, GroupedRowsWarning) for doubt in doubts):
            diagnosis.shared_misfits = tuple(misfits(aligned[some], log_ratio[some], columns))
        if fold is not None:
            some = subsample(rows, MAX_OPINION_ROWS)
            diagnosis.misfit = _misfit(aligned[some], fold[some], log_ratio[some], factor[some])
    return diagnosis


def _compare_columns(diagnosis: Diagnosis, rows: Rows, after: Rows, columns: Sequence[str]) -> None:
    critical = math.sqrt(math.log(2 * len(columns) / KS_CHANCE) / 2)  # Kolmogorov's, for any column
    # Where the samples lie apart, so few rows overlap that any distance may be chance.
    limits = KS_LIMITS if diagnosis.has_overlap else (KS_LIMITS[0], 1)
    for name, values in zip(columns, rows.X.T, strict=True):
        diagnosis.ks[name] = (weighted_ks(values, rows), weighted_ks(values, after))
        noise = pair_noise(after, values[:, None])
        diagnosis.ks_limits[name] = float(np.clip(critical * noise, *limits))


def _describe_difference(
    diagnosis: Diagnosis,
    rows: Rows,
    log_ratio: np.ndarray,
    columns: Sequence[str],
    views: Callable[[np.ndarray], Views] | None,
) -> None:
    kept = subsample(rows, max(MAX_COMPARED_CELLS // len(columns), 4000))
    some = rows[kept]
    diagnosis.auc_before = auc_with_error(log_ratio[kept], some)
    size = effective_size(rows.shares()) / max(1, design_effect(some))
    diagnosis.p_value = p_value(some, diagnosis.gain[0] * size)
    if diagnosis.p_value < SIGNIFICANT:
        plain = {name: (values, ()) for name, values in zip(columns, some.X.T, strict=True)}
        diagnosis.differences = tuple(ranked_differences(some, views(some.X) if views else plain))


def _misfit(
    rows: Rows, fold: np.ndarray, log_ratio: np.ndarray, factor: np.ndarray
) -> tuple[float, float]:
    from lrbench.methods.learners.auto import second_opinion

    better = second_opinion(rows, fold, log_ratio)
    shares = rows.shares()
    gaps = log_losses(log_ratio, rows, factor) - log_losses(better, rows, factor)
    distance = np.average(np.square(better - log_ratio), weights=np.abs(shares) * factor)
    gain = balanced_mean(gaps, rows)[0]
    return math.sqrt(distance), gain * effective_size(shares * factor) / design_effect(rows)


def _heavy_rows(rows: Rows) -> Iterator[DominantWeightsWarning]:
    for name, side in rows.sides():
        weight = rows.weights()[side]
        size = effective_size(weight)
        largest = np.abs(weight).max() / np.abs(weight).sum()
        is_small = size < min(AMPLE_SIZE, AMPLE_SHARE * len(weight))
        if is_small or largest > row_share_limit(len(weight)):
            yield DominantWeightsWarning(
                f"the {name}'s weights leave too little: its {len(weight):,} rows have an "
                f"effective size of {size:,.1f}, and one row, with any copies of it, holds "
                f"{largest:.1%}; check the weights"
            )


def _one_sided_levels(rows: Rows, columns: Sequence[str]) -> Iterator[PoorOverlapWarning]:
    """Flags, such as a category's levels, that only one sample ever raises."""
    for name, side in rows.sides():
        lone = []
        for column, values in zip(columns, rows.X.T, strict=True):
            if set(values[:100]) <= {0, 1}:
                raised = values == 1
                is_flag = (raised | (values == 0)).all()
                expected = raised[side].mean() * np.sum(~side)
                if (
                    is_flag
                    and not raised[~side].any()
                    and min(expected, raised.sum()) >= MIN_EXPECTED
                ):
                    lone.append(column)
        if lone:
            listed = ", ".join(map(repr, lone[:5])) + (", ..." if len(lone) > 5 else "")
            yield PoorOverlapWarning(
                f"the samples do not overlap everywhere: only the {name} has rows with {listed}; "
                "leave them out with --cut, or merge levels"
            )
