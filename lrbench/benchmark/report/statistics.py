"""Grouping results, and comparing methods with their uncertainty."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import stats

from lrbench.benchmark.learners import BENCHMARK_METHODS
from lrbench.benchmark.report.palette import family, order
from lrbench.benchmark.results.result import Member, Result, summarise

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)
Summary = dict[str, Any]


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def labelled(results: Iterable[Result]) -> list[Result]:
    """A user's loss under its own name in place of its file's, unless another has that name."""
    results = list(results)
    owners = grouped(results, lambda result: result.label or result.settings.method)

    def renamed(result: Result) -> Result:
        label = result.label or ""
        is_free = len({other.settings.method for other in owners.get(label, [])}) == 1
        if not is_free or family(label) in BENCHMARK_METHODS:
            return result
        settings = result.settings.model_copy(update={"method": label})
        return result.model_copy(update={"settings": settings})

    return list(map(renamed, results))


def summaries(results: Iterable[Result]) -> list[Summary]:
    """One for each task, size and method, over all its data draws, in the methods' usual order."""
    cells = grouped(results, lambda result: result.settings.model_copy(update={"seed": 0}))
    return sorted(map(summarise, cells.values()), key=lambda summary: order(summary["method"]))


def best(candidates: Iterable[Summary]) -> Summary | None:
    """Neither the oracle wins, nor a mean that leaves diverged members out."""
    fair = [
        summary for summary in candidates if not summary["failed"] and summary["method"] != "oracle"
    ]
    return min(fair, key=lambda summary: summary["mae"], default=None)


@dataclass(frozen=True)
class Ratio:
    """A ratio of two MAEs with its 95% interval, which is unbounded if nothing was repeated."""

    value: float
    low: float = 0.0
    high: float = math.inf

    @classmethod
    def from_log(cls, mean: float, variance: float, freedom: float) -> "Ratio":
        if not (freedom > 0 and math.isfinite(variance)):
            return cls(math.exp(mean))
        reach = min(float(stats.t.ppf(0.975, freedom)) * math.sqrt(variance), 50)
        return cls(math.exp(mean), math.exp(mean - reach), math.exp(mean + reach))

    def decimals(self) -> int:
        """Enough to show on which side of 1 each end lies, as verdicts hang on it."""
        ends = self.low, self.high
        return next((n for n in range(2, 6) if all(round(end, n) != 1 for end in ends)), 2)

    def written(self, decimals: int) -> str:
        if not math.isfinite(self.high):
            return f"{self.value:.{decimals}f}"
        high = f"{self.high:.{decimals}f}" if self.high < 100 else "over 100"
        return f"{self.value:.{decimals}f} ({self.low:.{decimals}f} to {high})"

    def __str__(self) -> str:
        return self.written(self.decimals())


def paired_ratio(ratios: Sequence[float] | np.ndarray) -> Ratio:
    """The geometric mean of ratios from independent repeats: data draws, or unrelated tasks."""
    logs = np.log(ratios)
    variance = logs.var(ddof=1) / len(logs) if len(logs) > 1 else math.inf
    return Ratio.from_log(logs.mean(), variance, len(logs) - 1)


def pooled_ratio(tasks: Sequence[np.ndarray]) -> Ratio:
    """The geometric mean over these very tasks, each of which has ratios from draws of its own."""
    logs = [np.log(ratios) for ratios in tasks]
    variance = sum(own.var(ddof=1) / len(own) if len(own) > 1 else math.inf for own in logs)
    mean = np.mean([own.mean() for own in logs])
    return Ratio.from_log(float(mean), variance / len(logs) ** 2, sum(map(len, logs)) - len(logs))


def seed_ratio(pairs: Sequence[tuple[Result, Result]]) -> Ratio:
    """The geometric mean of first / second on one data draw, with an interval over seeds.

    Member k of every ensemble has the same seed, and tasks may share their noise. So the units are
    the seeds that both sides of a pair have, and a seed's deviations are added up over the pairs.
    """
    logs = []
    sizes = []
    deviations = defaultdict[int, float](float)
    for pair in pairs:
        first, second = (
            {member.index: member.mae for member in result.members if member.mae is not None}
            for result in pair
        )
        shared = sorted(first.keys() & second.keys())
        sizes.append(len(shared))
        if len(shared) < 2:
            logs.append(np.log(pair[0].scores().mean() / pair[1].scores().mean()))
            continue
        maes = np.array([[side[index] for index in shared] for side in (first, second)])
        logs.append(np.log(maes[0].mean() / maes[1].mean()))
        gaps = maes[0] / maes[0].mean() - maes[1] / maes[1].mean()
        for index, gap in zip(shared, gaps, strict=True):
            deviations[index] += gap / math.sqrt(len(shared) * (len(shared) - 1)) / len(pairs)
    variance = sum(deviation**2 for deviation in deviations.values())
    return Ratio.from_log(float(np.mean(logs)), variance, min(sizes) - 1)


def draw_ratio(draws: Sequence[Sequence[tuple[Result, Result]]]) -> Ratio:
    """The same over data draws, each of which has a pair for every task."""
    return paired_ratio([seed_ratio(pairs).value for pairs in draws])


def protocol_changes(result: Result) -> str:
    """Such as ", patience 3": how its protocol differs from the paper's, beyond its name."""
    settings = result.settings
    changed = settings.protocol.model_dump(exclude_defaults=True) if settings.protocol else {}
    return "".join(f", {k} {v}" for k, v in changed.items() if f"{k}=" not in settings.method)


def member_table(results: Iterable[Result]) -> pd.DataFrame:
    """A row for each member. One whose estimate is constant has an infinite `interval_width`."""
    settings = ["task", "method", "samples", "seed"]
    rows = [
        {name: getattr(result.settings, name) for name in settings}
        | member.model_dump(exclude={"seed", "coverage"})
        for result in results
        for member in result.members
    ]
    fields = [name for name in Member.model_fields if name not in ("seed", "coverage")]
    table = pd.DataFrame(rows, columns=settings + fields)
    numbers = [name for name in fields if Member.model_fields[name].annotation == float | None]
    table = table.astype(dict.fromkeys(numbers, float))
    table.loc[table.plug_in_coverage.notna() & table.interval_width.isna(), "interval_width"] = (
        np.inf
    )
    return table
