"""The headline scores and the exponent scans, as DVC's metrics and plots read them."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from lrbench._utils import writing
from lrbench.benchmark.report.leaderboard import Board
from lrbench.benchmark.report.palette import family
from lrbench.benchmark.report.statistics import grouped, summaries
from lrbench.benchmark.results.collection import Collection
from lrbench.render.document import TableBlock, csv_table


def write_headline(collection: Collection, folder: Path) -> None:
    writing.write_text(folder / "scores.json", json.dumps(scores(collection), indent=2) + "\n")
    for letter in "pr":
        scans = [s for s in collection.planned_searches if s["family"] == letter and s["grid"]]
        rows = [
            [task, f"{trial['exponent']:g}", f"{trial['value']:.4g}"]
            for task, scan in sorted({scan["task"]: scan for scan in scans}.items())  # the newest
            for trial in sorted(scan["history"], key=lambda trial: trial["exponent"])
            if trial["state"] == "complete"
        ]
        table = TableBlock("", "", ["task", letter, "mae"], rows)
        writing.write_text(folder / f"scan-{letter}.csv", csv_table(table))


def scores(collection: Collection) -> dict[str, Any]:
    """Keyed by a loss's family, so that runs with different exponents share their columns."""
    found: dict[str, dict[str, Any]] = {"mae": {}}
    by_family = grouped(summaries(collection.study("experiment")), lambda s: family(s["method"]))
    for name, own in by_family.items():
        found["mae"][name] = stats.gmean([summary["mae"] or np.nan for summary in own])
    results = collection.study("leaderboard")
    if results:
        board = Board(results)
        found["leaderboard"] = board.overall(board.sizes[-1]).error.to_dict()
    for command, own in (collection.intervals or {}).items():
        # DVC would take a key "error" for a failure to load.
        found[command] = {
            "stated_error": np.mean(own["errors"]),
            "coverage": np.mean(own["covered_95"]),
        }
    return {
        group: {key: float(f"{value:.4g}") for key, value in own.items() if np.isfinite(value)}
        for group, own in found.items()
    }
