"""Progress bars on standard error. They show only on a terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from lrbench._utils.progress import watched


def progress_display(*last: TextColumn | TimeRemainingColumn) -> Progress:
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn())
    return Progress(
        *columns, *last, console=console, transient=True, disable=not console.is_terminal
    )


@contextmanager
def step_bar(description: str, steps: int | None) -> Iterator[Callable[[int], None]]:
    """A bar for a number of steps, which need not be known, and the function that advances it."""
    with progress_display(TimeRemainingColumn()) as progress:
        bar = progress.add_task(description, total=steps)
        yield lambda count: progress.advance(bar, count)


@contextmanager
def stage_bar(lines: bool = False) -> Iterator[None]:
    """A bar for the stages of `progress`. Off a terminal, `lines` names each as it starts."""
    with progress_display(TimeRemainingColumn()) as progress:
        bar = progress.add_task("starting", total=1)
        seen = set[str]()

        def show(stage: str, step: float) -> None:
            progress.update(bar, advance=step, description=f"{stage:<32}")
            if lines and progress.disable and stage not in seen:
                seen.add(stage)
                progress.console.print(f"{progress.tasks[0].percentage:3.0f}% {stage}")

        with watched(show):
            yield
