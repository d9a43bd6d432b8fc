"""Losses that are learned: searched splines and adapted exponents, against a tuned scale."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from lrbench._utils import plugins
from lrbench._utils.names import counted, joined
from lrbench.benchmark.report.cells import Cell, ScoreCell, aligned
from lrbench.benchmark.report.figures.scores import weightings
from lrbench.benchmark.report.statistics import Ratio, grouped, paired_ratio, pooled_ratio
from lrbench.benchmark.results.collection import Record
from lrbench.benchmark.results.result import Result
from lrbench.render.document import Block, Heading, Paragraph, Picture, TableBlock

YARDSTICK = "scale"


def section(
    searches: list[Record], unsearched: list[Result], results: dict[str, Result]
) -> Iterator[Block]:
    """`searches` and `unsearched` methods of one task have the same fresh data draws."""
    rows: list[list[Cell]] = []
    records = []
    against_scale = defaultdict(list)
    for task, own in grouped(searches, lambda search: search["task"]).items():
        entries = {
            f"best {search['family']}": (
                [results[key] for key in search["fresh_results"] if key in results],
                search["trial_models"],
            )
            for search in sorted(own, key=lambda search: search["family"] != YARDSTICK)
        }
        plain = [result for result in unsearched if result.settings.task == task]
        entries |= {
            m: (draws, 0) for m, draws in grouped(plain, lambda r: r.settings.method).items()
        }
        maes = {name: _by_draw(draws) for name, (draws, _) in entries.items()}
        seeds = sorted(set.intersection(*map(set, maes.values())))
        values = {name: np.array([found[seed] for seed in seeds]) for name, found in maes.items()}
        first = next(iter(values))
        for name, (draws, cost) in entries.items() if seeds else ():
            ratio = paired_ratio(values[name] / values[first])
            if first == f"best {YARDSTICK}" != name:
                against_scale[name].append(values[name] / values[first])
            mae = values[name].mean()
            failed = len(draws) - len(maes[name])
            shown = Ratio(1) if name == first else ratio
            method = draws[0].settings.method
            rows.append(
                [task, name, method, ScoreCell(mae), shown, *map(str, (len(seeds), failed, cost))]
            )
            records.append(
                {"task": task, "chosen": name, "method": method, "mae": mae, **vars(ratio)}
            )
    yield Heading("Losses that are learned")
    if against_scale:
        yield finding(against_scale)
    yield TableBlock(
        "learned",
        "The mean MAE of each way to choose a loss, on the same fresh data draws, without those on "
        "which a model diverged. The relative MAE is over that of the task's first row, with a 95% "
        "interval over the draws. Each search has the same number of trials. The cost is the "
        "number of the search's models.",
        ["Task", "Chosen as", "Method", "MAE", "Relative MAE", "Draws", "Diverged", "Cost"],
        aligned(rows),
        records,
    )
    yield from pictures("weightings", searches)


def finding(quotients: dict[str, list[np.ndarray]]) -> Paragraph:
    """From each way's MAE over the tuned scale's, by task and draw."""
    ratios = {name: pooled_ratio(tasks) for name, tasks in quotients.items()}
    better = [name for name, ratio in ratios.items() if ratio.high < 1]
    return Paragraph(
        "We divide each MAE by that of cross-entropy with a tuned output scale. Over "
        f"{counted(max(map(len, quotients.values())), 'task')}, the geometric mean is "
        + joined(f"{ratio} for {name}" for name, ratio in ratios.items())
        + ". The brackets are 95% intervals over fresh data draws. Each best is the winner of a "
        "search, which needs the true ratio. An exponent of auto adapts during one training.",
        lead=f"A tuned scale is beaten by {joined(better)}."
        if better
        else "No learned loss is surely better than a tuned scale.",
    )


def pictures(name: str, searches: list[Record]) -> Iterator[Picture]:
    """For the tasks on which a spline was searched. A user's own loss is never loaded."""
    tasks = grouped(searches, lambda search: f"{search['task']}, N = {search['samples']:,}")
    methods = {
        task: [search["method"] for search in own if not plugins.is_reference(search["method"])]
        for task, own in tasks.items()
        if any(search["family"] == "spline" for search in own)
    }
    if methods:
        caption = (
            "How much each loss weights the rows of a given log ratio, relative to those at 0. "
            "Cross-entropy weights all alike, whatever its scale."
        )
        yield Picture(name, caption, weightings, (methods,))


def _by_draw(draws: list[Result]) -> dict[int, float]:
    return {one.settings.seed: one.scores().mean() for one in draws if len(one.scores())}
