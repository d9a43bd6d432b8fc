"""Runs a profile's studies breadth first, after saying what that will cost."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, groupby
from pathlib import Path

import numpy as np

from lrbench._utils import names, storage
from lrbench._utils.threads import one_thread
from lrbench.benchmark.results.result import Settings
from lrbench.benchmark.studies import sampling
from lrbench.benchmark.studies.ensemble import Cell
from lrbench.benchmark.studies.landscapes import landscapes
from lrbench.benchmark.studies.plan import STUDIES, Planner
from lrbench.benchmark.studies.runner import Runner
from lrbench.benchmark.studies.search import Search, run_searches
from lrbench.benchmark.studies.split import Split, run_split
from lrbench.benchmark.tasks import get_task
from lrbench.core.rows import Rows
from lrbench.errors import DamagedFileError
from lrbench.methods.learners import get_learner
from lrbench.methods.protocol import Protocol

TYPICAL_EPOCHS = 35
MEMBER_OVERHEAD = 0.3  # seconds, whatever the number of rows


@dataclass(frozen=True)
class Cost:
    """What is still to do."""

    study: str
    models: int
    core_seconds: float


class Campaign:
    """Some or all of a profile's studies, on some or all of their tasks, on one runner."""

    def __init__(
        self, planner: Planner, studies: Sequence[str], runner: Runner, tasks: Sequence[str] = ()
    ) -> None:
        self.planner = planner
        self.runner = runner
        wishes = {study: planner.wishes(study) for study in studies or STUDIES}
        splits = list(planner.splits()) if "split" in wishes else []
        self.splits = [own for own in splits if not tasks or own.cells[0].task.name in tasks]
        works = [wish.work for listed in wishes.values() for wish in listed]
        known = sorted({work.task.name for work in (*works, *(own.cells[0] for own in splits))})
        for task in set(tasks).difference(known):
            raise names.unknown("task of these studies", task, known)
        self.wishes = {
            study: [wish for wish in listed if not tasks or wish.work.task.name in tasks]
            for study, listed in wishes.items()
        }

    def estimate(self) -> list[Cost]:
        """From a short trial here, and the epochs or the seconds that stored members took."""
        per_row = self._seconds_per_row()
        counted: dict[Settings, int] = {}
        costs = []
        for study, wishes in self.wishes.items():
            models = 0
            seconds = 0.0
            for work in (part for wish in wishes for part in self._parts(wish.work)):
                missing, epochs = self._remaining(work, counted)
                models += missing
                pace = (missing and self._own_pace(work)) or epochs * per_row
                seconds += missing * (pace * work.samples + MEMBER_OVERHEAD)
            for split in self._open_splits() if study == "split" else ():
                for cell in split.cells:
                    models += cell.models
                    seconds += cell.models * (
                        TYPICAL_EPOCHS * per_row * cell.samples + MEMBER_OVERHEAD
                    )
            costs.append(Cost(study, models, seconds))
        return costs

    def run(self) -> bool:
        """Fill in the studies until they are done (True) or time is up."""
        for study in self.wishes:
            self._write_plan(study)
        wishes = [wish for listed in self.wishes.values() for wish in listed]
        passes = [
            [work for wish in wishes if (work := wish.in_pass(size))]
            for size in self.planner.profile.passes
        ]
        passes.append([wish.work for wish in wishes])
        is_done = [self._run(work) for work, _ in groupby(passes)][-1]  # once for equal passes
        for split in self._open_splits():
            if self.runner.out_of_time:
                return False
            run_split(split, self.runner)
        return is_done

    def _open_splits(self) -> list[Split]:
        return [split for split in self.splits if not split.is_done(self.runner.store.folder)]

    def _run(self, work: list[Cell | Search]) -> bool:
        if self.runner.out_of_time:
            return False
        cells = [item for item in work if isinstance(item, Cell)]
        searches = [item for item in work if isinstance(item, Search)]
        return len(self.runner.run(cells)) + len(run_searches(searches, self.runner)) == len(work)

    def _write_plan(self, study: str) -> None:
        """The report reads from this which ensembles make up the study."""
        folder = self.runner.store.folder / study
        cells = self.planner.cells(study)
        listed = [
            {**cell.settings.model_dump(mode="json"), "models": cell.models} for cell in cells
        ]
        storage.write_json(folder / "plan.json", "plan", {"study": study, "cells": listed})
        self.runner.store.keep_surrogates([wish.work.task for wish in self.wishes[study]], study)
        if study == "landscapes":
            settings = self.planner.profile.landscapes
            surfaces = landscapes(settings.exponents, settings.step)
            storage.write_json(folder / "landscapes.json", "landscapes", surfaces)
        if study == "sampling":
            self._write_sampling(folder / "sampling.json")
        if study == "intervals" and (repeats := self.planner.profile.intervals.repeats):
            from lrbench.benchmark.studies.intervals import intervals

            found = intervals(repeats, 0, self.runner.workers)
            storage.write_json(folder / "intervals.json", "intervals", found)

    def _write_sampling(self, path: Path) -> None:
        study = self.planner.profile.sampling
        settings = study.model_dump() | {"methods": list(sampling.METHODS)}
        with suppress(FileNotFoundError, DamagedFileError):
            if storage.read_json(path, "sampling")["settings"] == settings:
                return
        tasks = [task for task in study.tasks if get_task(task).statistics]
        rows = [sampling.sampling_errors(task, study.samples, study.repeats) for task in tasks]
        storage.write_json(path, "sampling", {"settings": settings, "rows": list(chain(*rows))})

    def _parts(self, work: Cell | Search) -> Sequence[Cell | Search]:
        """Once a search has its winner, only the ensembles that score it are left."""
        if isinstance(work, Search) and (record := work.finished(self.runner.store.folder)):
            return work.fresh_cells(record["best"])
        return [work]

    def _remaining(self, work: Cell | Search, counted: dict[Settings, int]) -> tuple[int, float]:
        """The models still to train, and the epochs that each is likely to cost."""
        if isinstance(work, Search):
            trials = len(work.fixed_points()) if work.grid else work.trials
            return trials * work.models + work.fresh_models, TYPICAL_EPOCHS
        stored = self.runner.store.current(work)
        epochs = [member.epochs for member in stored[0].members] if stored else []
        have = max(len(epochs), counted.get(work.settings, 0))
        counted[work.settings] = max(have, work.models)
        typical = np.mean(epochs) if epochs and work.learner.protocol else TYPICAL_EPOCHS
        return max(0, work.models - have), float(typical)

    def _own_pace(self, work: Cell | Search) -> float | None:
        """The trial is of the paper's network, so it says nothing of other methods."""
        if isinstance(work, Search) or work.learner.protocol:
            return None
        return self.runner.store.seconds_per_row(work)

    def _seconds_per_row(self) -> float:
        planner = self.planner
        rng = np.random.default_rng(0)
        size = 100_000
        protocol = Protocol(hidden=planner.profile.protocol.hidden, max_epochs=2)
        learner = get_learner("bce-sigmoid", protocol, planner.engine, planner.device)
        rows = Rows(rng.normal(size=(size, 2)), rng.random(size) < 0.5)
        with one_thread():
            start = time.perf_counter()
            learner.fit(rows[: size * 3 // 4], rows[size * 3 // 4 :], seed=0)
            return (time.perf_counter() - start) / (protocol.max_epochs * size)
