"""Progress on standard error: a bar on a terminal, a line for each ensemble in a log."""

import time
from datetime import timedelta
from typing import Self

from rich.progress import TextColumn

from lrbench._utils.names import counted
from lrbench.benchmark.results.result import Result, summarise
from lrbench.benchmark.studies.ensemble import Cell
from lrbench.benchmark.studies.runner import Observer
from lrbench.render.bars import progress_display


class ProgressBar(Observer):
    def __init__(self) -> None:
        self._progress = progress_display(TextColumn("{task.fields[left]}"))
        self._bar = self._progress.add_task("starting", total=None, left="")
        self._total = self._done = 0
        self._start = time.monotonic()

    def __enter__(self) -> Self:
        self._progress.__enter__()
        return self

    def __exit__(self, *exception: object) -> None:
        if not self._progress.disable:
            self._progress.stop()

    def planned(self, work: int) -> None:
        self._total += work
        self._progress.update(self._bar, total=self._total or None)

    def trained(self, cell: Cell, members: int) -> None:
        self._done += cell.samples * members
        description = f"{cell.task.name} {cell.learner.name}"
        self._progress.update(
            self._bar, completed=self._done, description=description, left=self._left()
        )

    def finished(self, cell: Cell, result: Result) -> None:
        scores = summarise([result])
        mae = "no MAE" if scores["mae"] is None else f"MAE {scores['mae']:.3g}"
        failed = f", {scores['failed']} failed" if scores["failed"] else ""
        left = f"; {self._left()}" if self._done < self._total else ""
        self._progress.console.print(
            f"{cell.task.name} {cell.learner.name}, N={cell.samples}, seed {cell.seed}: "
            f"{mae} over {counted(scores['models'], 'model')}{failed}{left}"
        )

    def _left(self) -> str:
        seconds = (time.monotonic() - self._start) * (self._total - self._done) / max(self._done, 1)
        return f"{timedelta(seconds=round(seconds))} left"
