"""Keeps the workers busy with whatever the store lacks."""

import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field, replace
from typing import Any

from lrbench.datasets import Datasets, check_size
from lrbench.errors import InputError
from lrbench.results import Result, Settings
from lrbench.studies.members import numerical_code, train_members
from lrbench.studies.store import Cell, Ensemble, Store
from lrbench.studies.workers import Workers


class Observer:
    """Told what happens, for progress bars and tracking. Work is counted in rows x members."""

    def planned(self, work: int) -> None:
        """More work is ahead or, if negative, some turned out to be done already."""

    def trained(self, cell: Cell, members: int) -> None:
        """Members have been trained."""

    def finished(self, cell: Cell, result: Result) -> None:
        """An ensemble has grown to the size that was asked for."""

    def searched(self, record: dict[str, Any]) -> None:
        """A search has finished."""


@dataclass
class Runner:
    """No member starts after `deadline`, a time on the monotonic clock.

    With `keep_published`, an ensemble that is large enough stands whichever code made it, and
    no stored member is trained again.
    """

    store: Store
    workers: Workers
    datasets: Datasets = field(default_factory=Datasets)
    observers: Sequence[Observer] = ()
    deadline: float = math.inf
    keep_published: bool = False

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() > self.deadline

    def check(self, cells: Sequence[Cell]) -> None:
        for cell in cells:
            if cell.models < 1:
                raise InputError(f"models must be at least 1; got {cell.models}")
            if cell.seed < 0:
                raise InputError(f"the seed must not be negative; got {cell.seed}")
            check_size(cell.task, cell.samples, self.workers.local_size)

    def published(self, cell: Cell) -> Result | None:
        """With `keep_published`, the largest ensemble that any code has made on the cell's data."""
        if not self.keep_published:
            return None
        dataset = self.datasets.get(cell.task, cell.samples, cell.seed)
        return self.store.largest(cell.settings, dataset.digest)

    def run(self, cells: Sequence[Cell]) -> list[Result]:
        """Each cell's first `models` members. Cells that time ran out on are left out."""
        self.check(cells)
        largest: dict[Settings, Cell] = {}
        for cell in cells:
            first = largest.setdefault(cell.settings, cell)
            largest[cell.settings] = replace(first, models=max(first.models, cell.models))
        self._plan(sum(cell.samples * cell.models for cell in largest.values()))

        results: dict[Settings, Result] = {}
        running: dict[Future, Ensemble] = {}
        for ensemble, indices in self._jobs(list(largest.values()), results):
            cell = ensemble.cell
            arguments = (cell.learner, cell.seed, indices, numerical_code(cell.learner))
            running[self.workers.submit(train_members, ensemble.dataset, *arguments)] = ensemble
            # One job waits in line, so that no worker idles while a result is saved.
            self._collect(running, results, until=self.workers.size)
        self._collect(running, results, until=0)
        done = [cell for cell in cells if cell.settings in results]
        return [results[cell.settings].first(cell.models) for cell in done]

    def _jobs(
        self, cells: list[Cell], results: dict[Settings, Result]
    ) -> Iterator[tuple[Ensemble, list[int]]]:
        for cell in cells:
            if self.out_of_time:
                return
            kept = self.published(cell)
            if kept and len(kept.members) >= cell.models:
                results[cell.settings] = kept
                self._plan(-cell.samples * cell.models)
                continue
            ensemble = self.store.open(cell, self.datasets.get(cell.task, cell.samples, cell.seed))
            if self.keep_published:
                ensemble.keep_members()
            missing = ensemble.missing()
            self._plan(-cell.samples * (cell.models - len(missing)))
            if ensemble.result and ensemble.complete:
                results[cell.settings] = ensemble.result
            size = cell.learner.stack_size(cell.samples)
            for start in missing[::size]:
                if self.out_of_time:
                    return
                yield ensemble, list(range(start, min(start + size, cell.models)))

    def _collect(
        self, running: dict[Future, Ensemble], results: dict[Settings, Result], until: int
    ) -> None:
        """Save what has finished, and wait until at most `until` jobs are left."""
        while True:
            timeout = None if len(running) > until else 0
            done = wait(running, timeout, FIRST_COMPLETED).done
            if not done:
                return
            for future in done:
                ensemble, outcomes = running.pop(future), future.result()
                ensemble.add(outcomes)
                for observer in self.observers:
                    observer.trained(ensemble.cell, len(outcomes))
                if ensemble.result and ensemble.complete:
                    results[ensemble.cell.settings] = ensemble.result
                    for observer in self.observers:
                        observer.finished(ensemble.cell, ensemble.result)

    def _plan(self, work: int) -> None:
        for observer in self.observers:
            observer.planned(work)
