"""Keeps the workers busy with whatever the store lacks."""

import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Any

from lrbench._utils.workers import Workers
from lrbench.benchmark.results.result import Result, Settings
from lrbench.benchmark.studies.ensemble import Cell, Ensemble
from lrbench.benchmark.studies.identity import revisions
from lrbench.benchmark.studies.members import train_members
from lrbench.benchmark.studies.store import Store
from lrbench.benchmark.tasks.datasets import Datasets, check_size
from lrbench.errors import InputError


class Observer:
    """Told what happens, for progress bars and tracking. Work is counted in rows x members."""

    def planned(self, work: int) -> None:
        """More work is ahead or, if negative, some turned out to be done already."""

    def trained(self, cell: Cell, members: int) -> None:
        """Members have been trained."""

    def finished(self, cell: Cell, result: Result) -> None:
        """An ensemble has grown to the size that was asked for."""

    def searched(self, record: dict[str, Any], study: str) -> None:
        """A search has finished."""


@dataclass
class Runner:
    """No member starts after `deadline`, a time on the monotonic clock."""

    store: Store
    workers: Workers
    datasets: Datasets = field(default_factory=Datasets)
    observers: Sequence[Observer] = ()
    deadline: float = math.inf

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

    def open(self, cell: Cell) -> Ensemble:
        return self.store.open(cell, self.datasets.get(cell.task, cell.samples, cell.seed))

    def run(self, cells: Sequence[Cell]) -> list[Result]:
        """Each cell's first `models` members. Cells that time ran out on are left out."""
        self.check(cells)
        self.store.scan()
        largest: dict[Settings, Cell] = {}
        for cell in cells:
            first = largest.setdefault(cell.settings, cell)
            largest[cell.settings] = replace(
                first,
                models=max(first.models, cell.models),
                needs_answers=first.needs_answers or cell.needs_answers,
            )

        results: dict[Settings, Result] = {}
        running: dict[Future, Ensemble] = {}
        for ensemble, indices in self._jobs(list(largest.values()), results):
            cell = ensemble.cell
            arguments = (cell.learner, cell.seed, indices, revisions(cell.learner))
            running[self.workers.submit(train_members, ensemble.dataset, *arguments)] = ensemble
            # One job waits in line, so that no worker idles while a result is saved.
            self._collect(running, results, until=self.workers.size)
        self._collect(running, results, until=0)
        done = [cell for cell in cells if cell.settings in results]
        return [results[cell.settings].first(cell.models) for cell in done]

    def _jobs(
        self, cells: list[Cell], results: dict[Settings, Result]
    ) -> Iterator[tuple[Ensemble, list[int]]]:
        # An estimate: only a cell's data can tell for sure, and they are drawn in its turn.
        lacking = [max(0, cell.models - self.store.size(cell)) for cell in cells]
        self._plan(sum(cell.samples * count for cell, count in zip(cells, lacking, strict=True)))
        for cell, expected in zip(cells, lacking, strict=True):
            if self.out_of_time:
                return
            ensemble = self.open(cell)
            missing = ensemble.missing()
            self._plan(cell.samples * (len(missing) - expected))
            if ensemble.result and ensemble.complete:
                results[cell.settings] = ensemble.result
            size = cell.learner.stack_size(cell.samples)
            for start in range(0, len(missing), size):
                if self.out_of_time:
                    return
                yield ensemble, missing[start : start + size]

    def _collect(
        self, running: dict[Future, Ensemble], results: dict[Settings, Result], until: int
    ) -> None:
        """Save what has finished, and wait until at most `until` jobs are left."""
        while done := self.workers.finished(running, block=len(running) > until):
            # Failures last, so that all else is saved before one is raised.
            for future in sorted(done, key=lambda job: job.cancelled() or bool(job.exception())):
                ensemble = running.pop(future)
                outcomes = self.workers.result(future)
                ensemble.add(outcomes)
                for observer in self.observers:
                    observer.trained(ensemble.cell, len(outcomes))
                if ensemble.result and ensemble.complete and ensemble.cell.settings not in results:
                    results[ensemble.cell.settings] = ensemble.result
                    for observer in self.observers:
                        observer.finished(ensemble.cell, ensemble.result)

    def _plan(self, work: int) -> None:
        for observer in self.observers:
            observer.planned(work)
