"""From two samples to a task: fit a flow to each, select checkpoints, and measure the fit."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import torch
from nflows.transforms import Transform

from lrbench._version import VERSION
from lrbench.core import storage
from lrbench.core.digests import digest
from lrbench.core.separation import classifier_auc, two_samples
from lrbench.errors import InputError, PoorSurrogateWarning
from lrbench.tasks.flows.columns import Normaliser, dequantise
from lrbench.tasks.flows.fitting import Checkpoint, train_flow
from lrbench.tasks.flows.flow import SIDES, Flow, build, save_flows

MIN_ROWS = 200
POOR_AUC = 0.52
MAX_CLASSIFIER_ROWS = 100_000
ACCEPTANCE_DRAWS = 200_000
CORNER_COLUMNS, CORNER_BINS = 6, 24
TUNING_SHARE = 4  # each side trains for this fraction of the pooled steps


@dataclass(frozen=True)
class Parts:
    """Rows to fit on (70%), to select a checkpoint on (15%), and to quote the AUC on (15%)."""

    fitting: np.ndarray
    selection: np.ndarray
    test: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray, rng: np.random.Generator) -> "Parts":
        return cls(*np.split(rng.permutation(X), [int(0.7 * len(X)), int(0.85 * len(X))]))

    def imitation(self, flow: Flow, rng: np.random.Generator) -> "Parts":
        sizes = (len(self.fitting), len(self.selection), len(self.test))
        return Parts(*(flow.rvs(min(size, MAX_CLASSIFIER_ROWS), rng) for size in sizes))

    def seen(self) -> np.ndarray:
        return np.concatenate([self.fitting, self.selection])[:MAX_CLASSIFIER_ROWS]


def total_steps(steps: int) -> int:
    return steps + 2 * max(1, steps // TUNING_SHARE)


def fit_surrogate(
    samples: Sequence[np.ndarray],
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
    """Write the task for (numerator, denominator) to a folder, and return its quality record.

    Both flows start from one fitted to the pooled samples. Their errors are then mostly shared
    and cancel in the ratio, where independent fits would add structure that the data lack.
    """
    _check(samples, columns, steps, folder)
    rng = np.random.default_rng(seed)
    pooled = dequantise(np.concatenate(samples), rng)
    parts = [Parts.of(X, rng) for X in np.split(pooled, [len(samples[0])])]
    fitting = np.concatenate([own.fitting for own in parts])
    normaliser = Normaliser.fit(fitting)

    def train(start: Transform, chosen: list[Parts], steps: int, rate: float) -> list[Checkpoint]:
        training, validation = (
            normaliser.forward(rng.permutation(np.concatenate(rows)))[0]
            for rows in ([own.fitting for own in chosen], [own.selection for own in chosen])
        )
        return train_flow(start, training, validation, steps, rate, rng, advance)

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        untrained = build(architecture, len(columns))
    common = min(train(untrained, parts, steps, 5e-3), key=lambda own: own.loss).transform
    flows, imitations, fits = [], [], {}
    for side, own in zip(SIDES, parts, strict=True):
        checkpoints = train(common, [own], max(1, steps // TUNING_SHARE), 1e-3)
        chosen = _select(checkpoints, candidates, own, normaliser, seed)
        flow = Flow(chosen.transform, normaliser)
        flow.acceptance = len(flow.propose(ACCEPTANCE_DRAWS, rng)) / ACCEPTANCE_DRAWS
        flows.append(flow)
        imitations.append(own.imitation(flow, rng))
        fits[side] = {
            "rows": len(own.fitting) + len(own.selection) + len(own.test),
            **_held_out_auc(own, imitations[-1]),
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
        "corner": _corner(fitting, [own.seen() for own in (*parts, *imitations)]),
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


def _check(samples: Sequence[np.ndarray], columns: Sequence[str], steps: int, folder: Path) -> None:
    if folder.is_file():
        raise InputError(f"cannot write a surrogate to {folder}: it is a file")
    if steps < 1:
        raise InputError(f"steps must be at least 1; got {steps}")
    for side, X in zip(SIDES, samples, strict=True):
        if len(X) < MIN_ROWS:
            raise InputError(f"the {side} has {len(X)} rows; a flow needs at least {MIN_ROWS}")
    for name, spread in zip(columns, np.ptp(np.concatenate(samples), axis=0), strict=True):
        if spread == 0:
            raise InputError(f"column {name!r} is constant and has no density; use --columns")


def _select(
    checkpoints: list[Checkpoint], candidates: int, parts: Parts, normaliser: Normaliser, seed: int
) -> Checkpoint:
    """Of the checkpoints of lowest loss, the one that is hardest to tell from the data."""
    real, held_out = parts.fitting[:30_000], parts.selection[:30_000]

    def auc(checkpoint: Checkpoint) -> float:
        # The same noise for each, so that luck in the draw does not decide.
        flow, rng = Flow(checkpoint.transform, normaliser), np.random.default_rng(seed)
        training, test = (two_samples(X, flow.rvs(len(X), rng)) for X in (real, held_out))
        return classifier_auc(training, test)[0]

    return min(sorted(checkpoints, key=lambda own: own.loss)[:candidates], key=auc)


def _held_out_auc(first: Parts, second: Parts) -> dict[str, float]:
    training, test = two_samples(first.seen(), second.seen()), two_samples(first.test, second.test)
    auc, error = classifier_auc(training, test)
    return {"auc": auc, "auc_error": error}


def _corner(pooled: np.ndarray, samples: list[np.ndarray]) -> dict[str, Any]:
    """Histograms of each column and pair, for the two samples and then the two flows."""
    edges = []
    for column in pooled.T[:CORNER_COLUMNS]:
        low, high = np.quantile(column, [0.002, 0.99])
        edges.append(np.linspace(low, high, CORNER_BINS + 1))
    panels = [(i,) for i in range(len(edges))] + list(combinations(range(len(edges)), 2))
    corner: dict[str, Any] = {"edges": [own.tolist() for own in edges]}
    for panel in panels:
        bins = [edges[i] for i in panel]
        counts = [np.histogramdd(X[:, panel], bins)[0].astype(int).tolist() for X in samples]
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
