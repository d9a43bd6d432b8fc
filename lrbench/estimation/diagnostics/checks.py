"""Measures a ratio without the truth, on rows that it was not trained on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lrbench.core.folds import assign_folds, independent_count, subsample
from lrbench.core.rows import Rows
from lrbench.errors import DominantWeightsWarning, PoorOverlapWarning, TrustWarning
from lrbench.estimation.diagnostics.columns import identifier_columns, weight_columns
from lrbench.estimation.diagnostics.diagnosis import (
    LARGE_RATIO,
    Diagnosis,
    row_share_limit,
)
from lrbench.estimation.diagnostics.groups import undeclared_groups
from lrbench.estimation.diagnostics.residuals import misfit_by_value
from lrbench.stats.signed_weights import log_losses, net_weight_share
from lrbench.stats.two_sample import (
    balanced_mean,
    classifier_auc,
    design_effect,
    effective_size,
    pair_noise,
    sample_mean,
    weighted_auc,
    weighted_ks,
)

MIN_TEST_ROWS = 20
MAX_KS_ROWS, MAX_TEST_CELLS, MAX_OPINION_ROWS = 400_000, 400_000, 20_000
KS_CHANCE, KS_LIMITS = 0.002, (0.03, 0.3)  # of a false alarm; the least and the most that it allows
AMPLE_SIZE, AMPLE_SHARE = 600, 0.25  # an effective size below both is the weights' doing
MIN_EXPECTED = 3  # rows of a level that the other sample should have had


def reweighted(rows: Rows, log_ratio: np.ndarray) -> Rows:
    return replace(rows, weight=rows.weights() * np.where(rows.y, 1, np.exp(log_ratio)))


def sample_faults(
    rows: Rows, columns: Sequence[str], vouched: Sequence[str] = ()
) -> tuple[list[TrustWarning], list[TrustWarning]]:
    """What is wrong before any fit, as the `causes` and the `doubts` of a `Diagnosis`."""
    causes: list[TrustWarning] = [*identifier_columns(rows, columns), *_heavy_rows(rows)]
    doubts = [*weight_columns(rows, columns, vouched), *_one_sided_levels(rows, columns)]
    return causes or [*undeclared_groups(rows)], doubts


def diagnose(
    rows: Rows,
    log_ratio: np.ndarray,
    columns: Sequence[str],
    fold: np.ndarray | None = None,
    vouched: Sequence[str] = (),
) -> Diagnosis:
    """All checks. A second fit is asked for its opinion on the folds in `fold`, if given."""
    after, below = reweighted(rows, log_ratio), rows[~rows.y]
    weight = after.weights()[~rows.y]
    factor = net_weight_share(rows)
    losses = log_losses(log_ratio, rows, factor)
    causes, doubts = sample_faults(rows, columns, vouched)
    diagnosis = Diagnosis(
        gain=balanced_mean(math.log(2) - losses, rows),
        mean_ratio=sample_mean(np.exp(log_ratio[~rows.y]), below),
        effective_size=(effective_size(below.weights()), effective_size(weight)),
        largest_row_share=float(np.abs(weight).max() / np.abs(weight).sum()),
        overlap=1 - weighted_ks(log_ratio, rows),
        uncovered=float(rows.shares() @ (rows.y & (log_ratio > math.log(LARGE_RATIO)))),
        numerator_size=effective_size(rows.weights()[rows.y]),
        causes=causes,
        doubts=doubts,
    )
    some = subsample(rows, MAX_KS_ROWS)
    _compare_columns(diagnosis, rows[some], after[some], columns)
    some = subsample(rows, max(MAX_TEST_CELLS // max(len(columns), 8), 2000))
    if independent_count(rows[some]) >= MIN_TEST_ROWS:
        half = assign_folds(rows[some], seed=0) % 2 == 0
        diagnosis.auc_after = classifier_auc(after[some[half]], after[some[~half]])
        diagnosis.auc_before = weighted_auc(log_ratio[some], rows[some]), diagnosis.auc_after[1]
        diagnosis.misfit_by_value = _by_value(rows[some], log_ratio[some], columns)
        if fold is not None:
            some = subsample(rows, MAX_OPINION_ROWS)
            diagnosis.misfit = _misfit(rows[some], fold[some], log_ratio[some], factor[some])
    return diagnosis


def _compare_columns(diagnosis: Diagnosis, rows: Rows, after: Rows, columns: Sequence[str]) -> None:
    critical = math.sqrt(math.log(2 * len(columns) / KS_CHANCE) / 2)  # Kolmogorov's, for any column
    for name, values in zip(columns, rows.X.T, strict=True):
        diagnosis.ks[name] = (weighted_ks(values, rows), weighted_ks(values, after))
        noise = pair_noise(after, values[:, None])
        diagnosis.ks_limits[name] = float(np.clip(critical * noise, *KS_LIMITS))


def _by_value(rows: Rows, log_ratio: np.ndarray, columns: Sequence[str]) -> dict[str, float]:
    misfits = (misfit_by_value(rows, log_ratio, values) for values in rows.X.T)
    return {name: misfit for name, misfit in zip(columns, misfits, strict=True) if misfit}


def _misfit(
    rows: Rows, fold: np.ndarray, log_ratio: np.ndarray, factor: np.ndarray
) -> tuple[float, float]:
    from lrbench.methods.learners.auto import second_opinion

    better, shares = second_opinion(rows, fold, log_ratio), rows.shares()
    gaps = log_losses(log_ratio, rows, factor) - log_losses(better, rows, factor)
    distance = np.average(np.square(better - log_ratio), weights=np.abs(shares) * factor)
    gain = balanced_mean(gaps, rows)[0]
    return math.sqrt(distance), gain * effective_size(shares * factor) / design_effect(rows)


def _heavy_rows(rows: Rows) -> Iterator[DominantWeightsWarning]:
    for name, side in rows.sides():
        weight = rows.weights()[side]
        size, largest = effective_size(weight), np.abs(weight).max() / np.abs(weight).sum()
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
                f"the samples do not overlap everywhere: only the {name} has rows with {listed}"
            )
