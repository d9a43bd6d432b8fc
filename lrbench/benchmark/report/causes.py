"""Why the losses differ: the report's opening finding, and the evidence for it."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from lrbench._utils.names import counted
from lrbench.benchmark.report.cells import Cell, ScoreCell, aligned
from lrbench.benchmark.report.figures import causes as figures
from lrbench.benchmark.report.figures.causes import DROPPING, PARTS, PLAIN, SMOOTH
from lrbench.benchmark.report.statistics import Ratio, member_table, paired_ratio
from lrbench.benchmark.results import published
from lrbench.benchmark.results.collection import Record
from lrbench.benchmark.results.result import Result
from lrbench.methods.recipe import Recipe
from lrbench.render.document import Block, Heading, Paragraph, Picture, TableBlock

USUAL = "bce-sigmoid"
ADVISED = "rsqr:r=0.1"
UNSCALED = "sqr-exp"  # the same loss, with r = 1
LOSSES = [*published.BEST_LINKS, ADVISED]
# What each stored ensemble stands for. The smooth recipe is the same for every r.
MEANINGS = {
    ADVISED: (DROPPING, ADVISED),
    f"{ADVISED},dropout=0": (PLAIN, ADVISED),
    **{Recipe().name(loss): (SMOOTH, loss) for loss in published.BEST_LINKS},
}


def maes(splits: Sequence[Record], results: Sequence[Result]) -> pd.DataFrame:
    """By task and draw, a column for each training and loss, at the splits' largest size.

    It has only the tasks on which all four losses were split.
    """
    samples = max(split["samples"] for split in splits)
    rows = [
        (split["task"], split["seed"] + draw, training, split["method"], mae)
        for split in splits
        if split["samples"] == samples and not split["diverged"]
        for training, key in ((DROPPING, "mae"), (PLAIN, "mae_without_dropout"))
        for draw, mae in enumerate(split[key])
    ]
    members = member_table(results).query("samples == @samples and method in @MEANINGS")
    for (task, seed, method), mae in members.groupby(["task", "seed", "method"]).mae.mean().items():
        rows.append((task, seed, *MEANINGS[method], mae))
    table = pd.DataFrame(rows, columns=["task", "draw", "training", "loss", "mae"])
    table = table.pivot_table("mae", ["task", "draw"], ["training", "loss"], sort=False)
    needed = [(DROPPING, loss) for loss in published.BEST_LINKS]
    return table.reindex(columns=table.columns.union(needed, sort=False)).dropna(subset=needed)


def quotient(first: pd.Series, second: pd.Series) -> Ratio:
    """Of two MAEs by task and draw: a geometric mean over tasks, with an interval over draws.

    A draw that some tasks have not reached yet is left out, as it would stand for other tasks.
    """
    draws = np.log(first / second).groupby(level=1).agg(["mean", "count"])
    return paired_ratio(np.exp(draws["mean"][draws["count"] == draws["count"].max()]))


def opening(splits: Sequence[Record], results: Sequence[Result]) -> Iterator[Block]:
    table = maes(splits, results).dropna(axis=1)
    if table.empty:
        return
    means = np.exp(np.log(table).mean())
    spreads = {
        training: means[training].max() / means[training].min() - 1
        for training in (DROPPING, PLAIN)
    }
    text = (
        f"With dropout, as in the paper, the worst of {len(means[DROPPING])} losses has "
        f"{spreads[DROPPING]:.0%} more error than the best. Without dropout it has "
        f"{spreads[PLAIN]:.0%} more. "
    )
    if {(DROPPING, ADVISED), (PLAIN, ADVISED)} <= set(table):
        with_it, without = (
            means[training, ADVISED] / means[training, UNSCALED] for training in (DROPPING, PLAIN)
        )
        text += (
            f"The exponent that the paper advises, r = 0.1, has {with_it:.2f} times the error of "
            f"r = 1 with dropout, and {without:.2f} times without. "
        )
    if {(SMOOTH, USUAL), (DROPPING, ADVISED)} <= set(table):
        gain = means[SMOOTH, USUAL] / means[DROPPING, ADVISED]
        text += (
            "The same network, trained by the recipe that we call smooth on plain cross-entropy, "
            f"has {gain:.2f} times the error of the paper's advice."
        )
    is_clear = spreads[PLAIN] < spreads[DROPPING] / 2
    lead = "Most of the difference between losses comes from dropout." if is_clear else ""
    tasks, draws = (table.index.get_level_values(level).nunique() for level in (0, 1))
    yield Heading("The loss or the training")
    yield Paragraph(text.strip(), lead=lead)
    yield Picture(
        "trainings",
        "The mean absolute error (MAE) of the ratio, for each loss and three ways to train. "
        f"Further left is better. Marks are geometric means over {counted(draws, 'draw')} of "
        f"{max(split['samples'] for split in splits):,} rows, and in the first panel over "
        f"{counted(tasks, 'task')} too.",
        figures.trainings,
        (table, LOSSES),
    )


def section(
    splits: Sequence[Record], sampling: Record | None, results: Sequence[Result]
) -> Iterator[Block]:
    has_sampling = sampling and sampling["rows"]
    if splits or has_sampling:
        yield Heading("Why the losses differ")
    if sampling and has_sampling:
        yield from _sampling(sampling)
    if splits:
        yield from _splits(splits)
        yield from _trainings(maes(splits, results).dropna(axis=1))


def _sampling(record: Record) -> Iterator[Block]:
    table = pd.DataFrame(record["rows"])
    settings = record["settings"]
    rows: list[list[Cell]] = []
    relative = {}
    for task, own in table.groupby("task", sort=False):
        own = own.set_index("method")
        relative[task] = own.formula / own.formula[USUAL]
        cells = [f"{row.formula:.4f}, {row.simulated:.4f}" for row in own.itertuples()]
        rows.append([task, *cells])
    best = sum(own.min() >= 1 for own in relative.values())
    gap = max(abs(own[ADVISED] / own[UNSCALED] - 1) for own in relative.values())
    noise = (table.simulated_sem / table.simulated).median()
    yield Paragraph(
        "If a task's own formula is fitted in place of a network, only sampling is left, and the "
        "sandwich formula gives each loss's error. Theory says that cross-entropy has the least "
        f"(Qin, 1998). It does on {best} of {counted(len(relative), 'task')}. The exponent r "
        f"changes the error by {gap:.1%} at most."
    )
    yield TableBlock(
        "sampling",
        f"The RMS error of the log ratio at N = {settings['samples']:,}: by the formula, and then "
        f"from fits to {settings['repeats']} draws, which have a standard error of about "
        f"{noise:.0%}. Where a loss leans on a few rows of large ratio, as mlc-exp does on "
        "hyperbola, the formula's integral is rough or infinite, and so the two part.",
        ["Task", *settings["methods"]],
        aligned(rows),
        record["rows"],
    )


def _splits(splits: Sequence[Record]) -> Iterator[Block]:
    whole = [split for split in splits if not split["diverged"]]
    if len(whole) < len(splits):
        yield Paragraph(
            f"In {len(splits) - len(whole)} of {len(splits)} settings a network diverged, so "
            "their error cannot be split, and they are missing below."
        )
    if not whole:
        return
    keys = ("task", "method", "samples", "square_without_dropout")
    table = pd.DataFrame([{key: own[key] for key in keys} | own["parts"] for own in whole])
    table["total"] = table[list(PARTS)].sum(axis=1)
    largest = table.samples.max()
    yield Paragraph(
        "A network's squared error has four causes. The optimiser's noise is the variance between "
        "two seeds on one draw of the data, and the data's part is the further variance between "
        "draws. What all draws share is bias: the rest is that which stays without dropout, and "
        "dropout's bias is what it adds."
    )
    yield Picture(
        "split",
        f"The mean squared error of the log ratio at N = {largest:,}, by cause. Each part is a "
        "difference of noisy estimates, and one that comes out below zero is not drawn.",
        figures.split,
        (table[table.samples == largest],),
    )
    rows: list[list[Cell]] = []
    for samples, own in table.groupby("samples"):
        shares = own[list(PARTS)].div(own.total, axis=0).median()
        change = np.exp(np.log(own.square_without_dropout / own.total).mean() / 2)
        cells = [f"{share:.0%}" for share in shares]
        rows.append([f"{samples:,}", str(len(own)), *cells, ScoreCell(change)])
    yield TableBlock(
        "split",
        "How the causes change with N. Shares of the squared error are medians over the tasks and "
        "losses, so they need not sum to 100%. The last column is the RMS error without dropout "
        "over that with it, as a geometric mean.",
        ["N", "Tasks times losses", *PARTS.values(), "Without dropout"],
        aligned(rows),
        table.to_dict("records"),
    )


def _trainings(table: pd.DataFrame) -> Iterator[Block]:
    if table.empty:
        return
    usual = table[DROPPING, USUAL]
    trainings = list(table.columns.unique(0))
    rows: list[list[Cell]] = []
    for loss in LOSSES:
        cells: list[Cell] = [
            quotient(table[own, loss], usual) if (own, loss) in table else "" for own in trainings
        ]
        rows.append([loss, *cells])
    yield TableBlock(
        "trainings",
        f"The first figure in numbers: each MAE over that of {USUAL} with dropout, as a geometric "
        "mean over the tasks, with a 95% interval over the draws. The smooth recipe sets the "
        "output's scale itself, so r = 0.1 is the same as sqr-exp there.",
        ["Loss", *trainings],
        aligned(rows),
    )
