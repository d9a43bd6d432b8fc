"""Decides whether a benchmark got worse, by asv's rule: 10% worse, and Mann-Whitney p < 0.002."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from lrbench.benchmark.results.collection import Collection
from lrbench.benchmark.results.result import Result
from lrbench.errors import InputError

FACTOR = 1.1
P_VALUE = 0.002
ENOUGH = 7  # values a side, below which no p-value can be that small
FAILURES = ("REGRESSION", "NAN", "MISSING")

# Each benchmark's repeated values, lower being better. None marks a member that diverged.
Measurements = dict[str, list[float | None]]


def compare(before: Measurements, after: Measurements) -> list[dict[str, Any]]:
    """A row for each benchmark, with its medians and a verdict."""
    rows = []
    for name in {**before, **after}:
        old, new = (np.array(side.get(name, []), float) for side in (before, after))
        row: dict[str, Any] = {"benchmark": name, "before": _median(old), "after": _median(new)}
        old = old[np.isfinite(old)]
        if not len(new):
            row["verdict"] = "MISSING"
        elif not np.isfinite(new).all():
            row["verdict"] = "NAN"
        elif not len(old):
            row["verdict"] = "new"
        else:
            row |= _judge(old, new)
        rows.append(
            {key: row.get(key) for key in ("benchmark", "before", "after", "ratio", "p", "verdict")}
        )
    return rows


def _judge(old: np.ndarray, new: np.ndarray) -> dict[str, Any]:
    ratio = float(np.median(new) / np.median(old))
    p = float(stats.mannwhitneyu(old, new).pvalue)
    testable = 2 / math.comb(len(old) + len(new), len(old)) < P_VALUE
    # With too few values to test, the gate must still be able to fail: disjoint ranges count.
    differs = p < P_VALUE or ((not testable) and (new.min() > old.max() or new.max() < old.min()))
    worse = differs and ratio > FACTOR
    better = differs and ratio < 1 / FACTOR
    unchanged = "ok" if testable else "ok (few values)"
    return {
        "ratio": ratio,
        "p": p,
        "verdict": "REGRESSION" if worse else "better" if better else unchanged,
    }


def _median(values: np.ndarray) -> float | None:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else None


def from_folders(before: Path, after: Path, *, speed: bool) -> tuple[Measurements, Measurements]:
    """Members are the repeats if both folders used the same data draws; otherwise the draws are."""
    old = _ensembles(before)
    new = _ensembles(after)
    if not old:
        raise InputError(f"there are no results in {before}")
    measured: tuple[Measurements, Measurements] = ({}, {})
    for name in {**old, **new}:
        sides = old.get(name, {}), new.get(name, {})
        shared = sides[0].keys() & sides[1].keys()
        by_draw = all(sides) and not shared
        if by_draw and min(map(len, sides)) < ENOUGH:
            raise InputError(
                f"{name} was run on different data draws, which move the MAE by themselves: "
                f"use the same --seed on both sides, or --draws {ENOUGH}"
            )
        compared = [[side[seed] for seed in side if seed in shared or not shared] for side in sides]
        for values, results in zip(measured, compared, strict=True):
            maes = [
                np.array([member.mae for member in result.members], float) for result in results
            ]
            values[f"mae {name}"] = [
                x for scores in maes for x in ([scores.mean()] if by_draw else scores)
            ]
        if speed:
            for values, timings in zip(measured, _timings(name, *compared), strict=True):
                values |= timings
    return measured


def _timings(name: str, old: list[Result], new: list[Result]) -> list[Measurements]:
    """Epoch times in units of a matrix product. Where a side has several engines, by engine."""
    sides: list[dict[str, list[float | None]]] = [defaultdict(list), defaultdict(list)]
    for side, results in zip(sides, (old, new), strict=True):
        for member in (member for result in results for member in result.members):
            seconds = member.train_seconds / max(member.epochs, 1)
            side[member.engine].append(seconds / member.reference_seconds)
    if all(len(side) <= 1 for side in sides):
        return [{f"time {name}": times for times in side.values()} for side in sides]
    shared = sorted(sides[0].keys() & sides[1].keys()) or list(sides[0])
    return [{f"time {name} {engine}": side[engine] for engine in shared} for side in sides]


def _ensembles(folder: Path) -> dict[str, dict[int, Result]]:
    if not folder.is_dir():
        raise InputError(f"there is no folder {folder}")
    grouped: dict[str, dict[int, Result]] = defaultdict(dict)
    for result in sorted(Collection(folder).unplanned(), key=lambda stored: stored.updated):
        settings = result.settings
        grouped[f"{settings.task} {settings.method} N={settings.samples}"][settings.seed] = result
    return grouped
