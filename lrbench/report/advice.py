"""The report's opening: which method to use, and how sure that is."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lrbench.render.document import Block, Bold, Paragraph, Table
from lrbench.report.statistics import Ratio, paired_ratio, seed_ratio
from lrbench.results import Result, published

BASELINE = "bce-sigmoid"


class Ranking:
    """Methods compared on the datasets that all of them have been run on."""

    def __init__(self, results: list[Result], pool_optima: bool = False) -> None:
        def label(result: Result) -> str:
            task, method = result.settings.task, result.settings.method
            tuned = [
                family for family in published.ADVICE if method == published.optimum(task, family)
            ]
            return f"{tuned[0]} at the paper's optimum" if tuned and pool_optima else method

        cells = {
            (
                result.settings.task,
                result.settings.samples,
                result.settings.seed,
                label(result),
            ): result
            for result in results
            if result.settings.method != "oracle" and len(result.scores())
        }
        self.results: dict[tuple, Result] = cells
        maes = pd.Series(
            {key: result.scores().mean() for key, result in cells.items()}, dtype=float
        )
        table = maes.unstack() if cells else pd.DataFrame()
        # The largest block of methods and datasets without a gap.
        sets = [row.dropna().index for _, row in table.iterrows() if row.count() > 1]
        blocks = [table[methods].dropna() for methods in sets]
        self.maes = max(blocks, key=lambda block: block.size, default=pd.DataFrame())
        self.failed = {
            method: sum(
                len(result.members) - len(result.scores()) for result in self._ensembles(method)
            )
            for method in self.maes
        }
        means = np.log(self.maes).mean() if len(self.maes) else {}
        self.methods = sorted(
            means.keys(), key=lambda method: (self.failed[method] > 0, means[method])
        )

    def _ensembles(self, method: str) -> list[Result]:
        return [self.results[(*dataset, method)] for dataset in self.maes.index]

    @property
    def tasks(self) -> int:
        return self.maes.index.get_level_values(0).nunique()

    @property
    def repeats(self) -> str:
        return "tasks" if self.tasks > 1 else "datasets" if len(self.maes) > 1 else "seeds"

    def ratio(self, method: str, other: str) -> Ratio:
        if self.repeats == "seeds":
            return seed_ratio([(self._ensembles(method)[0], self._ensembles(other)[0])])
        logs = np.log(self.maes[method] / self.maes[other])
        return paired_ratio(np.exp(logs.groupby(level=0).mean() if self.tasks > 1 else logs))

    def wins(self, method: str) -> int:
        return int((np.log(self.maes).groupby(level=0).mean().idxmin(axis=1) == method).sum())


def advise(ranking: Ranking, name: str, among: str) -> Iterator[Block]:
    if len(ranking.methods) < 2:
        return
    first, second = ranking.methods[:2]
    lead, baseline = ranking.ratio(first, second), BASELINE
    if baseline not in ranking.methods:
        baseline = ranking.methods[-1]
    clear = lead.high < 1
    sizes = ", ".join(f"{size:,}" for size in sorted(set(ranking.maes.index.get_level_values(1))))
    yield Paragraph(
        f"It has the lowest MAE on {ranking.wins(first)} of {ranking.tasks} task(s), from "
        f"{len(ranking.maes)} dataset(s) of N = {sizes}. Its MAE is {lead} times that of the "
        f"runner-up, {second}, so the lead is {'clear' if clear else 'within the noise'}.",
        lead=f"{among}: use {first}." if clear else f"{among}: {first} leads, but not surely.",
    )
    rows = [
        [
            Bold(method) if method == first else method,
            "1" if method == baseline else str(ranking.ratio(method, baseline)),
            str(ranking.wins(method)),
            str(ranking.failed[method]),
        ]
        for method in ranking.methods
    ]
    yield Table(
        name,
        f"Geometric mean of the MAE relative to {baseline} on the same data. In brackets, a 95% "
        f"interval from the spread over {ranking.repeats}, if there are several.",
        ["Method", "Relative MAE", "Tasks won", "Diverged models"],
        rows,
    )
