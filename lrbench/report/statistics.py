"""Grouping results, and comparing methods with their uncertainty."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import stats

from lrbench.report.palette import order
from lrbench.results import Result, summarise

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)
Summary = dict[str, Any]


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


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

    def __str__(self) -> str:
        known = math.isfinite(self.high)
        return f"{self.value:.2f}" + (
            f" ({self.low:.2f} to {self.high:{'.2f' if self.high < 100 else '.2g'}})"
            if known
            else ""
        )


def paired_ratio(ratios: Sequence[float] | np.ndarray) -> Ratio:
    """The geometric mean of ratios from independent repeats: data draws, or tasks."""
    logs = np.log(ratios)
    variance = logs.var(ddof=1) / len(logs) if len(logs) > 1 else math.inf
    return Ratio.from_log(logs.mean(), variance, len(logs) - 1)


def seed_ratio(pairs: Sequence[tuple[Result, Result]]) -> Ratio:
    """The geometric mean of first / second, with Welch's interval from the members' spread."""
    mean = float(np.mean([np.log(a.scores().mean() / b.scores().mean()) for a, b in pairs]))
    scores = [result.scores() for pair in pairs for result in pair]
    sizes = np.array([len(maes) for maes in scores])
    if sizes.min() < 2:
        return Ratio(math.exp(mean))
    parts = np.array([maes.var(ddof=1) / maes.mean() ** 2 for maes in scores]) / sizes + 1e-18
    freedom = parts.sum() ** 2 / (parts**2 / (sizes - 1)).sum()
    return Ratio.from_log(mean, parts.sum() / len(pairs) ** 2, freedom)
