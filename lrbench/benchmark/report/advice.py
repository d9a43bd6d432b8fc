"""Ranks methods by their MAE over several tasks, and says how sure the first place is."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lrbench._utils.names import counted
from lrbench.benchmark.report.cells import aligned
from lrbench.benchmark.report.statistics import (
    Ratio,
    grouped,
    paired_ratio,
    protocol_changes,
    seed_ratio,
)
from lrbench.benchmark.results import published
from lrbench.benchmark.results.result import Result
from lrbench.render.document import Block, Bold, Paragraph, TableBlock

BASELINE = "bce-sigmoid"
# One draw gives these the same labels and the same noise, so together they count once.
PLANAR = dict.fromkeys(["vertical", "slant", "circle", "hyperbola", "checker"], "the 2-D tasks")


class Ranking:
    """Methods compared on the datasets that all of them have been run on."""

    def __init__(self, results: list[Result], pool_optima: bool = False) -> None:
        protocols = {protocol_changes(result) for result in results if result.settings.protocol}

        def label(result: Result) -> str:
            task = result.settings.task
            method = result.settings.method
            tuned = [
                family for family in published.ADVICE if method == published.optimum(task, family)
            ]
            name = f"{tuned[0]} at the paper's optimum" if tuned and pool_optima else method
            return name + protocol_changes(result) * (len(protocols) > 1)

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
        means = self._units().mean() if len(self.maes) else {}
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
        if len(self._by_source()) > 1:
            has_planar = any(task in PLANAR for task, *_ in self.maes.index)
            return "tasks, the 2-D ones counting as one" if has_planar else "tasks"
        return "data draws" if len(self._units()) > 1 else "seeds"

    def _by_source(self) -> pd.DataFrame:
        by_task = np.log(self.maes).groupby(level=0).mean()
        return by_task.groupby(lambda task: PLANAR.get(task, task)).mean()

    def _units(self) -> pd.DataFrame:
        """Each method's log MAE, in rows that are independent of each other."""
        sources = self._by_source()
        return sources if len(sources) > 1 else np.log(self.maes).groupby(level=2).mean()

    def ratio(self, method: str, other: str) -> Ratio:
        units = self._units()
        if len(units) > 1:
            return paired_ratio(np.exp(units[method] - units[other]))
        return seed_ratio(list(zip(self._ensembles(method), self._ensembles(other), strict=True)))

    def seconds(self, method: str) -> float:
        """The median time of one model, on the engine that trained most of them."""
        members = [member for result in self._ensembles(method) for member in result.members]
        timed = max(grouped(members, lambda member: member.engine).values(), key=len)
        return float(np.median([member.train_seconds for member in timed]))

    def wins(self, method: str) -> int:
        return int((np.log(self.maes).groupby(level=0).mean().idxmin(axis=1) == method).sum())


def advise(ranking: Ranking, name: str, among: str) -> Iterator[Block]:
    if len(ranking.methods) < 2:
        return
    first, second = ranking.methods[:2]
    lead = ranking.ratio(first, second)
    baseline = BASELINE
    if baseline not in ranking.methods:
        baseline = ranking.methods[-1]
    clear = lead.high < 1
    sizes = ", ".join(f"{size:,}" for size in sorted(set(ranking.maes.index.get_level_values(1))))
    yield Paragraph(
        f"It has the lowest MAE on {ranking.wins(first)} of {counted(ranking.tasks, 'task')}, from "
        f"{counted(len(ranking.maes), 'dataset')} of N = {sizes}. Its MAE is {lead} times that of "
        f"the runner-up, {second}, so the lead is {'clear' if clear else 'within the noise'}. One "
        f"model takes {ranking.seconds(first):.3g} s, against the runner-up's "
        f"{ranking.seconds(second):.3g} s.",
        lead=f"{among}: use {first}." if clear else f"{among}: {first} leads, but not surely.",
    )
    rows = aligned(
        [
            Bold(method) if method == first else method,
            Ratio(1) if method == baseline else ranking.ratio(method, baseline),
            str(ranking.wins(method)),
            str(ranking.failed[method]),
            f"{ranking.seconds(method):.1f}",
        ]
        for method in ranking.methods
    )
    yield TableBlock(
        name,
        f"Each method's mean absolute error (MAE) of the ratio, divided by that of {baseline} on "
        "the same data, as a geometric mean. Lower is better. In brackets is a 95% interval from "
        f"the spread over {ranking.repeats}. The seconds are one core's for one model, as "
        "medians from whichever machines trained them, so compare them only roughly.",
        ["Method", "Relative MAE", "Tasks won", "Diverged models", "Seconds"],
        rows,
    )
