"""The page that `lrbench fit` writes: the checks on a ratio."""

from collections.abc import Sequence

import numpy as np

from lrbench.core.rows import Rows
from lrbench.estimation.diagnostics.checks import SUMMABLE
from lrbench.estimation.diagnostics.diagnosis import (
    MAX_MISFIT,
    MIN_EFFECTIVE_SHARE,
    MIN_OVERLAP,
    Diagnosis,
    row_share_limit,
)
from lrbench.estimation.diagnostics.plots import Replicas, calibration, closure
from lrbench.estimation.model import RatioModel
from lrbench.render.document import (
    Block,
    Heading,
    Paragraph,
    Picture,
    Table,
    number,
    page_with_charts,
)

DRAWN_COLUMNS, REPLICAS, REPLICA_ROWS = 24, 100, 10_000
LISTED, SMALLEST_P = 8, 1e-12


def difference(diagnosis: Diagnosis) -> Table:
    p = diagnosis.p_value
    rows = [
        ["p-value of no difference", f"{p:.2g}" if p > SMALLEST_P else f"under {SMALLEST_P}"],
        ["AUC", number(*diagnosis.auc_before) if diagnosis.auc_before else "n/a"],
        ["Jensen-Shannon divergence, in nats", number(*diagnosis.gain)],
    ]
    for found in diagnosis.differences[:LISTED]:
        what = " with ".join(found.columns) + " (their dependence)" * (len(found.columns) > 1)
        rows.append([f"share of the difference: {what}", f"{found.share:.0%}"])
    caption = (
        "The AUC is 0.5 for equal samples and 1 for separate ones, and the divergence runs from 0 "
        "to 0.69. Shares compare the histograms of single columns and of pairs."
    )
    return Table("difference", caption, ["how the samples differ", "value"], rows)


def checks(diagnosis: Diagnosis) -> Table:
    before, after = diagnosis.effective_size
    rows = [
        [
            "mean ratio over the denominator",
            number(*diagnosis.mean_ratio),
            f"within {diagnosis.mean_shift_limit:.2g} of 1",
        ],
        ["numerator's effective size", f"{diagnosis.numerator_size:,.0f}", "not just a few rows"],
        [
            "denominator's, after reweighting",
            f"{after:,.0f}",
            f"over {MIN_EFFECTIVE_SHARE:.0%} of the {before:,.0f} before",
        ],
        [
            "heaviest row's share",
            f"{diagnosis.largest_row_share:.2%}",
            f"under {min(1, row_share_limit(before)):.0%}",
        ],
        ["overlap of the samples", f"{diagnosis.overlap:.0%}", f"over {MIN_OVERLAP:.0%}"],
    ]
    if diagnosis.auc_after:
        limit = f"under {diagnosis.auc_limit:.3f}"
        rows.append(["classifier's AUC after reweighting", number(*diagnosis.auc_after), limit])
    worst = diagnosis.worst_column
    value = "{1:.3f} ({0:.3f} before)".format(*diagnosis.ks[worst])
    rows.append([f"KS distance in {worst}", value, f"under {diagnosis.ks_limits[worst]:.3f}"])
    if diagnosis.misfit:
        limit = f"under {MAX_MISFIT}, or that fit no better"
        rows.append(["distance from a second fit", f"{diagnosis.misfit[0]:.2f}", limit])
    for name, misfit in diagnosis.misfit_by_value.items():
        rows.append([f"error shared along {name}", f"{misfit:.2f}", f"under {MAX_MISFIT}"])
    caption = "Each row is judged by the member that did not train on it."
    if not diagnosis.has_overlap:
        caption += " The AUC and the KS distances are those where the samples overlap."
    return Table("checks", caption, ["check", "value", "should be"], rows)


def _replicas(rows: Rows, fitted: RatioModel) -> Replicas:
    some = np.random.default_rng(0).permutation(np.flatnonzero(~rows.y))[:REPLICA_ROWS]
    log_ratios = fitted.replicas(rows.X[some], fitted.by_member(rows.X[some]), REPLICAS)
    return Replicas(some, rows.weights()[some] * np.exp(log_ratios.clip(-SUMMABLE, SUMMABLE)))


def verdict_page(
    title: str,
    diagnosis: Diagnosis,
    rows: Rows,
    log_ratio: np.ndarray,
    fitted: RatioModel,
    names: Sequence[str],
) -> str:
    views = fitted.coding.views(rows.X, names)
    sources = [names[index] for index in fitted.coding.sources]
    misses = {
        name if name in views else source: after / diagnosis.ks_limits[name]
        for source, (name, (_, after)) in sorted(
            zip(sources, diagnosis.ks.items(), strict=False), key=lambda item: item[1][1][1]
        )
    }
    # First the columns that fail to close, and then those in which the samples differ most.
    failing = sorted((name for name in misses if misses[name] > 1), key=lambda name: -misses[name])
    failing += [misfit.columns for misfit in diagnosis.shared_misfits if misfit.columns in views]
    differing = [name for found in diagnosis.differences for name in found.columns]
    order = [*dict.fromkeys([*failing, *differing, *views])][:DRAWN_COLUMNS]
    columns = {name: views[name] for name in order}
    blocks: list[Block] = [
        Heading("Verdict"),
        Paragraph(
            "Passing these checks is necessary for a right ratio, but is no proof of one.",
            lead=f"{diagnosis.verdict[0].upper()}{diagnosis.verdict[1:]}.",
        ),
        *(Paragraph(f"{found}.", lead=f"{type(found).__name__}:") for found in diagnosis.warnings),
        checks(diagnosis),
        Heading("How the samples differ"),
        difference(diagnosis),
        Heading("Columns"),
        Picture(
            "histograms",
            "The reweighted denominator should lie on the numerator, and their ratio on 1. Bars "
            "and the grey band are the samples' statistical errors, and the red band is the "
            "standard error of the weights, from replicas. The outer 0.5% of rows on each side, "
            "and missing values, are not drawn.",
            closure,
            (rows, log_ratio, _replicas(rows, fitted), columns),
        ),
        Table(
            "ks",
            "Weighted Kolmogorov-Smirnov distances.",
            ["column", "before", "after", "limit"],
            [
                [name, *(f"{value:.4f}" for value in (*pair, diagnosis.ks_limits[name]))]
                for name, pair in diagnosis.ks.items()
            ],
        ),
        Heading("Calibration"),
        Picture(
            "calibration",
            "Left: in bins of the estimate, the ratio of the two samples' counts should equal "
            "it. Right: where the samples lie.",
            calibration,
            (rows, log_ratio),
        ),
    ]
    return page_with_charts(title, blocks)
