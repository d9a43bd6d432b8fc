"""Whether a better ratio gives a better measurement, and a better reweighted mean."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from lrbench._utils.names import counted, slug
from lrbench.benchmark.report.cells import ScoreCell
from lrbench.benchmark.report.palette import order
from lrbench.benchmark.report.statistics import member_table
from lrbench.benchmark.results.metrics import EVENTS, FRACTION
from lrbench.benchmark.results.result import Result
from lrbench.render.document import Block, Heading, Paragraph, TableBlock

SCORES = {
    "mae": "MAE",
    "log_rmse": "Log RMSE",
    "histogram_bias": "Histogram bias",
    "null_statistic": "Null statistic",
}
ANSWERS = {
    "interval_width": "Width of the interval",
    "plug_in_coverage": "Plug-in coverage",
    "means_error": "Error of means",
}
MEANINGS = {
    "interval_width": f"the size of measure's interval for a signal fraction of {FRACTION:g}, "
    "over that of the exact likelihood",
    "plug_in_coverage": "how often the 95% interval covers the signal fraction if the ratio is "
    f"simply put into a likelihood of {EVENTS:,} events",
    "means_error": f"how far the means of {EVENTS:,} reweighted rows are off, over the same with "
    "the true weights",
}


def explained(scores: Iterable[str]) -> str:
    return " ".join(f"The {ANSWERS[score].lower()} is {MEANINGS[score]}." for score in scores)


def member_scores(results: list[Result]) -> pd.DataFrame:
    """A row for each member that has these scores."""
    table = member_table(results).dropna(subset="plug_in_coverage").reset_index(drop=True)
    return table[["task", "method", "samples", "seed", *SCORES, *ANSWERS]]


def cell(score: str, value: float) -> str:
    if score == "interval_width" and np.isinf(value):
        return "no interval"
    if score == "plug_in_coverage" and np.isfinite(value):
        return f"{value:.0%}"
    return ScoreCell(value).written(2 if score == "means_error" else 3)


def correlations(scores: pd.DataFrame) -> pd.DataFrame:
    """Spearman's, between a score and an answer over the methods, as a mean over the datasets."""
    scores = scores.assign(plug_in_coverage=-scores.plug_in_coverage)  # so that less is better
    with warnings.catch_warnings(action="ignore"):  # of a dataset on which all methods tie
        ranks = scores.groupby(["task", "samples", "seed"])[[*SCORES, *ANSWERS]]
        found = [own.astype(float).rank().corr() for _, own in ranks]
    return pd.concat(found).groupby(level=0).mean().loc[list(SCORES), list(ANSWERS)]


def predictors(name: str, results: list[Result]) -> Iterator[Block]:
    scores = member_scores(results)
    if scores.method.nunique() < 3:
        return
    table = correlations(scores)
    if table.isna().all().any():
        return
    spoken = {score: title[0].lower() + title[1:] for score, title in SCORES.items()}
    spoken["mae"] = SCORES["mae"]
    best = {
        answer: f"{spoken[own.idxmax()]} (rank correlation {own.max():.2f})"
        for answer, own in table.items()
    }
    yield Paragraph(
        f"The best guide to the interval's width is the {best['interval_width']}, to the plug-in "
        f"coverage the {best['plug_in_coverage']}, and to the means the {best['means_error']}.",
        lead="Which score predicts the answer:",
    )
    yield TableBlock(
        name,
        "How well each score of the ratio ranks the methods by their answers: Spearman's "
        "correlation on one dataset, as a mean over the datasets. It is 1 for the same order.",
        ["Score", *ANSWERS.values()],
        [[SCORES[score], *(f"{value:.2f}" for value in own)] for score, own in table.iterrows()],
    )


def section(results: list[Result]) -> Iterator[Block]:
    scores = member_scores(results)
    yield Heading("Does a lower error buy a better answer")
    yield Paragraph(f"We score three things. {explained(ANSWERS)}")
    for (task, samples), own in scores.groupby(["task", "samples"], sort=False):
        # Medians, since a model that learned nothing has an infinite width.
        medians = own.groupby("method")[[*SCORES, *ANSWERS]].median()
        low = medians.min()
        high = medians.max()
        counts = own.method.value_counts()
        yield Paragraph(
            f"The worst loss has {high.mae / low.mae:.1f} times the best one's MAE. Their "
            f"intervals are {low.interval_width:.3f} to {high.interval_width:.3f} times as wide "
            f"as the exact one. The plug-in likelihood covers {low.plug_in_coverage:.0%} to "
            f"{high.plug_in_coverage:.0%} of the time, and reweighted means have "
            f"{low.means_error:.2f} to {high.means_error:.2f} times the true weights' error.",
            lead=f"{task}, N = {samples:,}:",
        )
        yield TableBlock(
            f"answers-{slug(task)}",
            "Each loss's error in the ratio, and the three scores above. A cell is a median over "
            f"the models, which are on {counted(own.seed.nunique(), 'data draw')}.",
            ["Method", "Models", "MAE", "Log RMSE", *ANSWERS.values()],
            [
                [
                    method,
                    str(counts[method]),
                    ScoreCell(row.mae).written(4),
                    cell("log_rmse", row.log_rmse),
                ]
                + [cell(answer, row[answer]) for answer in ANSWERS]
                for method, row in medians.loc[sorted(medians.index, key=order)].iterrows()
            ],
        )
    yield from predictors("answers-predictors", results)
