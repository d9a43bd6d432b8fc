"""Progress on standard error: a bar on a terminal, a line for each ensemble in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from lrbench.results import Result, summarise
from lrbench.studies.cell import Cell
from lrbench.studies.runner import Observer


def _progress(*last: TextColumn | TimeRemainingColumn) -> Progress:
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn())
    return Progress(
        *columns, *last, console=console, transient=True, disable=not console.is_terminal
    )


@contextmanager
def step_bar(description: str, steps: int) -> Iterator[Callable[[int], None]]:
    """A bar for a known number of steps, and the function that advances it."""
    with _progress(TimeRemainingColumn()) as progress:
        bar = progress.add_task(description, total=steps)
        yield lambda count: progress.advance(bar, count)


class ProgressBar(Observer):
    def __init__(self) -> None:
        self._progress = _progress(TextColumn("{task.fields[left]}"))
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
        failed = f", {scores['failed']} diverged" if scores["failed"] else ""
        left = f"; {self._left()}" if self._done < self._total else ""
        self._progress.console.print(
            f"{cell.task.name} {cell.learner.name}, N={cell.samples}, seed {cell.seed}: "
            f"{mae} over {scores['models']} model(s){failed}{left}"
        )

    def _left(self) -> str:
        seconds = (time.monotonic() - self._start) * (self._total - self._done) / max(self._done, 1)
        return f"{timedelta(seconds=round(seconds))} left"
