"""From two samples to a task: fit a flow to each, select checkpoints, and measure the fit."""

import operator
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import torch
from nflows.transforms import Transform

from lrbench._utils import storage
from lrbench._utils.digests import digest
from lrbench._version import VERSION
from lrbench.benchmark.tasks.flows.columns import Normaliser, dequantise
from lrbench.benchmark.tasks.flows.flow import (
    SIDES,
    Checkpoint,
    Flow,
    build,
    save_flows,
    train_flow,
)
from lrbench.core.folds import assign_folds, independent_count
from lrbench.core.rows import Rows
from lrbench.core.two_sample import classifier_auc, two_samples
from lrbench.errors import InputError, PoorSurrogateWarning

MIN_ROWS = 200
MIN_GROUPS = 20
POOR_AUC = 0.52
MAX_CLASSIFIER_ROWS = 100_000
ACCEPTANCE_DRAWS = 200_000
CORNER_COLUMNS = 6
CORNER_BINS = 24
TUNING_SHARE = 4  # each side trains for this fraction of the pooled steps


@dataclass(frozen=True)
class Parts:
    """Rows to fit on (70%), to select a checkpoint on (15%), and to quote the AUC on (15%)."""

    fitting: Rows
    selection: Rows
    test: Rows

    @classmethod
    def of(cls, rows: Rows, part: np.ndarray | None, rng: np.random.Generator) -> "Parts":
        """`part` is each row's, where groups have decided that already."""
        order = rng.permutation(len(rows))
        if part is None:
            return cls(
                *(
                    rows[some]
                    for some in np.split(order, [int(0.7 * len(rows)), int(0.85 * len(rows))])
                )
            )
        return cls(*(rows[order[part[order] == k]] for k in range(3)))

    def imitation(self, flow: Flow, rng: np.random.Generator) -> "Parts":
        sizes = (len(self.fitting), len(self.selection), len(self.test))
        return Parts(*(_drawn(flow, min(size, MAX_CLASSIFIER_ROWS), rng) for size in sizes))

    def seen(self) -> Rows:
        return (self.fitting + self.selection)[:MAX_CLASSIFIER_ROWS]


def _drawn(flow: Flow, size: int, rng: np.random.Generator) -> Rows:
    return Rows(flow.rvs(size, rng), np.ones(size, bool))


def total_steps(steps: int) -> int:
    return steps + 2 * max(1, steps // TUNING_SHARE)


def fit_surrogate(
    rows: Rows,
    columns: Sequence[str],
    folder: Path,
    *,
    architecture: str = "spline",
    steps: int = 2000,
    candidates: int = 8,
    seed: int = 0,
    description: str = "",
    advance: Callable[[int], None] = lambda steps: None,
) -> dict[str, Any]:
    """Write the task for two samples to a folder, and return its quality record.

    Both flows start from one fitted to the pooled samples. Their errors are then mostly shared
    and cancel in the ratio, where independent fits would add structure that the data lack.
    """
    rows = rows[np.argsort(~rows.y, kind="stable")]
    samples = [rows.X[side] for side in (rows.y, ~rows.y)]
    _check(rows, columns, steps, folder)
    rng = np.random.default_rng(seed)
    weight = None if rows.weight is None else rows.balanced().weight
    pooled = replace(rows, X=dequantise(rows.X, rng), weight=weight)
    part = None
    if rows.group is not None:
        part = np.digitize(assign_folds(rows, seed, most=MIN_GROUPS), [14, 17])
    parts = [
        Parts.of(pooled[side], None if part is None else part[side], rng)
        for side in (rows.y, ~rows.y)
    ]
    fitting = (parts[0].fitting + parts[1].fitting).X
    normaliser = Normaliser.fit(fitting)

    def train(start: Transform, chosen: list[Parts], steps: int, rate: float) -> list[Checkpoint]:
        def normalised(pieces: list[Rows]) -> Rows:
            joined = reduce(operator.add, pieces)
            joined = joined[rng.permutation(len(joined))]
            return replace(joined, X=normaliser.forward(joined.X)[0])

        training = normalised([sample.fitting for sample in chosen])
        validation = normalised([sample.selection for sample in chosen])
        return train_flow(start, training, validation, steps, rate, rng, advance)

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        untrained = build(architecture, len(columns))
    common = min(
        train(untrained, parts, steps, 5e-3), key=lambda checkpoint: checkpoint.loss
    ).transform
    flows = []
    imitations = []
    fits = {}
    for side, sample in zip(SIDES, parts, strict=True):
        checkpoints = train(common, [sample], max(1, steps // TUNING_SHARE), 1e-3)
        chosen = _select(checkpoints, candidates, sample, normaliser, seed)
        flow = Flow(chosen.transform, normaliser)
        flow.acceptance = len(flow.propose(ACCEPTANCE_DRAWS, rng)) / ACCEPTANCE_DRAWS
        flows.append(flow)
        imitations.append(sample.imitation(flow, rng))
        fits[side] = {
            "rows": len(sample.fitting) + len(sample.selection) + len(sample.test),
            **_held_out_auc(sample, imitations[-1]),
            "acceptance": flow.acceptance,
            "step": chosen.step,
            "losses": [[checkpoint.step, round(checkpoint.loss, 5)] for checkpoint in checkpoints],
        }

    record = {
        "description": description,
        "columns": list(columns),
        "settings": recipe(samples, architecture, steps, candidates, seed),
        "version": VERSION,
        **fits,
        "between_samples": _held_out_auc(*parts),
        "between_flows": _held_out_auc(*imitations),
        "corner": _corner(fitting, [sample.seen() for sample in (*parts, *imitations)]),
    }
    save_flows(folder, architecture, flows)
    storage.write_json(folder / "surrogate.json", "surrogate", record)
    _warn_if_poor(fits)
    return record


def recipe(
    samples: Sequence[np.ndarray], architecture: str, steps: int, candidates: int, seed: int
) -> dict[str, Any]:
    data = digest(*(X.astype(np.float32) for X in samples))
    return {
        "flow": architecture,
        "steps": steps,
        "candidates": candidates,
        "seed": seed,
        "data": data,
    }


def _check(rows: Rows, columns: Sequence[str], steps: int, folder: Path) -> None:
    if folder.is_file():
        raise InputError(f"cannot write a surrogate to {folder}: it is a file")
    if steps < 1:
        raise InputError(f"steps must be at least 1; got {steps}")
    for side, count in zip(SIDES, (rows.y.sum(), (~rows.y).sum()), strict=True):
        if count < MIN_ROWS:
            raise InputError(
                f"the {side} has {count} distinct rows; a flow needs at least {MIN_ROWS}"
            )
    if independent_count(rows) < MIN_GROUPS:
        raise InputError(f"a flow needs at least {MIN_GROUPS} groups in each sample")
    if (rows.weights() < 0).any():
        raise InputError(
            "a flow cannot take negative weights, as its likelihood then has no maximum"
        )
    for name, spread in zip(columns, np.ptp(rows.X, axis=0), strict=True):
        if spread == 0:
            raise InputError(f"column {name!r} is constant and has no density; use --columns")


def _select(
    checkpoints: list[Checkpoint], candidates: int, parts: Parts, normaliser: Normaliser, seed: int
) -> Checkpoint:
    """Of the checkpoints of lowest loss, the one that is hardest to tell from the data."""
    real = parts.fitting[:30_000]
    held_out = parts.selection[:30_000]

    def auc(checkpoint: Checkpoint) -> float:
        # The same noise for each, so that luck in the draw does not decide.
        flow = Flow(checkpoint.transform, normaliser)
        rng = np.random.default_rng(seed)
        training, test = (
            two_samples(rows, _drawn(flow, len(rows), rng)) for rows in (real, held_out)
        )
        return classifier_auc(training, test)[0]

    return min(sorted(checkpoints, key=lambda checkpoint: checkpoint.loss)[:candidates], key=auc)


def _held_out_auc(first: Parts, second: Parts) -> dict[str, float]:
    training = two_samples(first.seen(), second.seen())
    test = two_samples(first.test, second.test)
    auc, error = classifier_auc(training, test)
    return {"auc": auc, "auc_error": error}


def _corner(pooled: np.ndarray, samples: list[Rows]) -> dict[str, Any]:
    """Histograms of each column and pair, for the two samples and then the two flows."""
    edges = []
    for column in pooled.T[:CORNER_COLUMNS]:
        low, high = np.quantile(column, [0.002, 0.99])
        edges.append(np.linspace(low, high, CORNER_BINS + 1))
    panels = [(i,) for i in range(len(edges))] + list(combinations(range(len(edges)), 2))
    corner: dict[str, Any] = {"edges": [column.tolist() for column in edges]}
    for panel in panels:
        bins = [edges[i] for i in panel]
        counts = [
            np.histogramdd(rows.X[:, panel], bins, weights=rows.weight)[0]
            .round()
            .astype(int)
            .tolist()
            for rows in samples
        ]
        corner[",".join(map(str, panel))] = counts
    return corner


def _warn_if_poor(fits: dict[str, dict[str, Any]]) -> None:
    for side, fit in fits.items():
        if fit["auc"] > max(POOR_AUC, 0.5 + 2 * fit["auc_error"]):
            message = (
                f"a classifier tells the {side}'s flow from its sample (AUC {fit['auc']:.3f}), so "
                "this task resembles your data only roughly; try more steps or fewer columns"
            )
        elif fit["auc_error"] > POOR_AUC - 0.5:
            message = f"the {side} has too few rows to show that its flow is good"
        else:
            continue
        warnings.warn(message, PoorSurrogateWarning, stacklevel=3)
