"""Splits the mean squared error of the paper's network, in its log ratio, into four causes.

Networks are trained on several draws of the data, and compared on common test rows:

- the optimiser's noise is the variance between two seeds on one draw;
- the data's draw is the further variance between draws;
- what all draws share is bias. The rest is the bias that stays without dropout, and dropout's
  bias is what it adds to that.
"""

from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lrbench._utils import storage
from lrbench._utils.names import slug
from lrbench._utils.threads import one_thread
from lrbench.benchmark.results.collection import Record
from lrbench.benchmark.studies.ensemble import Cell
from lrbench.benchmark.studies.identity import Identity
from lrbench.benchmark.studies.members import member_seed
from lrbench.benchmark.studies.runner import Runner
from lrbench.benchmark.tasks.datasets import Dataset, scored_rows
from lrbench.errors import DamagedFileError
from lrbench.methods.learners.base import Learner

COMMON_ROWS = 20_000
SEEDS = 2  # on each draw with dropout. Without it one will do, as only the bias is wanted.


@dataclass(frozen=True)
class Split:
    """One task, loss and size: its ensemble on each draw, with dropout and without."""

    dropping: Sequence[Cell]
    plain: Sequence[Cell]

    @property
    def cells(self) -> list[Cell]:
        return [*self.dropping, *self.plain]

    def settings(self) -> Record:
        first = self.dropping[0]
        return first.settings.model_dump(mode="json") | {
            "draws": len(self.dropping),
            "code": Identity(first.learner, first.task).code,
            "data": first.task.fingerprint,
        }

    def path(self, results: Path) -> Path:
        first = self.dropping[0]
        name = f"{slug(first.task.name)}-{slug(first.learner.name)}-{first.samples}.split.json"
        return results / "split" / name

    def is_done(self, results: Path) -> bool:
        try:
            stored = storage.read_json(self.path(results), "split")
        except (FileNotFoundError, DamagedFileError):
            return False
        return all(stored.get(key) == value for key, value in self.settings().items())


def variance_parts(dropping: np.ndarray, plain: np.ndarray) -> dict[str, float]:
    """From errors (draws, seeds, n) with dropout and (draws, n) without; they sum to the former's.

    Each is unbiased, so one that is small may come out below 0.

    >>> parts = variance_parts(np.full((5, 2, 1), 3.0), np.full((5, 1), 2.0))
    >>> parts["dropout"], parts["rest"], parts["optimiser"]
    (5.0, 4.0, 0.0)
    """
    optimiser = dropping.var(axis=1, ddof=1).mean()
    by_draw = dropping.mean(axis=1)
    data = by_draw.var(axis=0, ddof=1).mean() - optimiser / dropping.shape[1]
    rest = _squared_bias(plain)
    parts = {"dropout": _squared_bias(by_draw) - rest, "optimiser": optimiser, "data": data}
    return {name: float(value) for name, value in (parts | {"rest": rest}).items()}


def _squared_bias(errors: np.ndarray) -> float:
    """From independent errors (draws, n), whose mean still holds a part of their variance."""
    return float(np.mean(errors.mean(axis=0) ** 2 - errors.var(axis=0, ddof=1) / len(errors)))


def run_split(split: Split, runner: Runner) -> None:
    """Trains all its networks, and stores what they show. Their predictions are not kept."""
    first = split.dropping[0]
    X, _, truth, *_ = scored_rows(first.task, first.seed)
    jobs: list[Future] = []
    for cell in split.cells:
        dataset = runner.datasets.get(cell.task, cell.samples, cell.seed)
        for index in range(cell.models):
            seed = member_seed(cell.seed, index)
            jobs.append(runner.workers.submit(_train, dataset, cell.learner, seed, X[:COMMON_ROWS]))
    for job in jobs:
        runner.workers.finished([job], block=True)
    maes, estimates = map(np.array, zip(*map(runner.workers.result, jobs), strict=True))
    errors = estimates - truth[:COMMON_ROWS]
    draws = len(split.dropping)
    record: dict[str, Any] = {"diverged": int(np.sum(~np.isfinite(maes)))}
    if not record["diverged"]:
        record |= {
            "parts": variance_parts(errors[:-draws].reshape(draws, SEEDS, -1), errors[-draws:]),
            "mae": maes[:-draws].reshape(draws, SEEDS).mean(axis=1).tolist(),
            "mae_without_dropout": maes[-draws:].tolist(),
            "square_without_dropout": float(np.mean(errors[-draws:] ** 2)),
        }
    storage.write_json(split.path(runner.store.folder), "split", split.settings() | record)


def _train(
    dataset: Dataset, learner: Learner, seed: int, X: np.ndarray
) -> tuple[float, np.ndarray]:
    """The MAE on its own draw's test rows, or NaN if it diverged; and the log ratio at X."""
    with one_thread():
        (model,) = learner.fit_members(*dataset.split(), [seed])
        misses = np.exp(model.log_ratio(dataset.test_X)) - np.exp(dataset.truth)
        return np.nan if model.diverged else float(np.abs(misses).mean()), model.log_ratio(X)
