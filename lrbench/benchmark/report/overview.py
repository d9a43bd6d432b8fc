"""The report's first screen: which method to use, at what cost, and whether that matters."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lrbench._utils.names import counted, joined
from lrbench.benchmark.report import answers
from lrbench.benchmark.report.figures.overview import overview
from lrbench.benchmark.report.leaderboard import OURS, Board, in_no_family
from lrbench.benchmark.report.statistics import member_table, paired_ratio
from lrbench.benchmark.results.result import Result
from lrbench.render.document import Block, Paragraph, Picture


def section(results: list[Result]) -> Iterator[Block]:
    """From the leaderboard's results. It is empty until two methods can be compared."""
    board = Board(in_no_family(results))
    tables = {samples: board.overall(samples) for samples in board.sizes}
    tables = {samples: table for samples, table in tables.items() if table.error.count() > 1}
    if not tables:
        return
    errors = pd.DataFrame({samples: table.error for samples, table in tables.items()})
    methods = list(errors.sort_values(list(reversed(tables))).index)
    yield _advice(board, tables, methods[0])
    yield from _caveats(results)
    yield from _consequence(tables, *methods[:2])
    yield Picture(
        "overview",
        "Further left is better. The first two panels have geometric means over the hard tasks, "
        "and the others medians. A mark is missing where a method diverged or was not run.",
        overview,
        (tables, methods),
    )


def _advice(board: Board, tables: dict[int, pd.DataFrame], leader: str) -> Paragraph:
    leads = {}
    for samples in tables:
        relative = board.relative(samples).reindex(columns=board.methods)
        gaps = (relative[leader] - relative.drop(columns=leader).min(axis=1)).dropna()
        if len(gaps):
            leads[samples] = paired_ratio(np.exp(gaps))
    clear = [samples for samples, lead in leads.items() if lead.high < 1]
    advice = f"Use {leader}." if clear else f"{leader} leads, but not surely."
    unclear = [f"{samples:,}" for samples in leads if samples not in clear]
    largest = max(tables)
    return Paragraph(
        f"We set it against the best of {counted(len(board.methods) - 1, 'other method')} on each "
        f"of {counted(board.scores.task.nunique(), 'hard task')}. Its error in the log ratio is "
        + joined(f"{lead} times theirs at {samples:,} rows" for samples, lead in leads.items())
        + ". The brackets are 95% intervals over the tasks"
        + (f", so at {joined(unclear)} rows the lead is not sure" if clear and unclear else "")
        + f". A fit to {largest:,} rows takes {tables[largest].seconds[leader]:.2g} CPU seconds.",
        lead=advice,
    )


def _caveats(results: list[Result]) -> Iterator[Paragraph]:
    members = member_table(results)
    sentences = []
    if OURS in set(members.method):
        sentences.append(f"{OURS} was tuned on tasks like these, though on other draws.")
    for task, own in members[members.status == "refused"].groupby("task"):
        sentences.append(
            f"{counted(own.method.nunique(), 'method')} cannot run {task}, which has negative "
            "weights, so the figure and the overall table leave that task out."
        )
    if sentences:
        yield Paragraph(" ".join(sentences))


def _consequence(tables: dict[int, pd.DataFrame], leader: str, second: str) -> Iterator[Paragraph]:
    smallest = min(tables)
    largest = max(tables)
    first, other = (tables[largest].loc[method] for method in (leader, second))
    if not np.isfinite([own[score] for own in (first, other) for score in answers.ANSWERS]).all():
        return
    text = (
        f"At {largest:,} rows, measure's interval is {first.interval_width - 1:.1%} wider than "
        f"the exact one with {leader}, and {other.interval_width - 1:.1%} wider with the "
        f"runner-up, {second}. Reweighted means have {first.means_error:.2f} and "
        f"{other.means_error:.2f} times the error that the true weights give. If the ratio is "
        f"simply put into a likelihood, the 95% interval covers {first.plug_in_coverage:.0%} "
        f"and {other.plug_in_coverage:.0%} of the time."
    )
    few = tables[smallest].reindex([leader]).iloc[0]
    if smallest < largest and np.isfinite(few.interval_width):
        text += (
            f" At {smallest:,} rows, that likelihood covers {few.plug_in_coverage:.0%} of the time "
            f"with {leader}, and measure's interval is {few.interval_width - 1:.0%} wider than the "
            "exact one."
        )
    yield Paragraph(text, lead="What that does for a measurement:")
