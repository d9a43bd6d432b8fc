"""Pairs of distributions whose ratio is known, by name, and the datasets drawn from them.

`flows` and `jets` make tasks of real samples.
"""

import copy
import os
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

from lrbench._utils import names, plugins
from lrbench.benchmark.tasks import hard, jets, tilted
from lrbench.benchmark.tasks.analytic import ANALYTIC, diagonal
from lrbench.benchmark.tasks.base import Task
from lrbench.errors import InputError

TASK_NAMES = (*ANALYTIC, "diagonal:d=2", *jets.TASK_COLUMNS, *hard.SUITE)
SUITES = {"hard": hard.SUITE}


def get_task(name: str | os.PathLike[str] | Task) -> Task:
    """Find a task by its name.

    Args:
        name: A built-in task such as "circle" or "diagonal:d=8", the folder of a surrogate or a
            tilt, or a task of your own as "mine.py:MyTask".

    Returns:
        The task.

    Raises:
        InputError: If there is no such task. The message suggests the nearest name.

    Examples:
        >>> get_task("gamma").log_ratio([5.0]).round(9).item() == 0
        True
    """
    if isinstance(name, Task):
        return name
    text = os.fspath(name)
    family = text.partition(":")[0]
    if isinstance(name, str) and family in (*ANALYTIC, *hard.HARD, "diagonal", "far", "jets"):
        return _built_in(text)
    if (Path(text) / tilted.FILE).is_file():
        return tilted.read_tilt(Path(text))
    if plugins.is_reference(text):
        return _users_task(text)
    if Path(text).is_dir():
        return _surrogate(Path(text).as_posix(), Path(text))
    raise names.unknown("task", text, TASK_NAMES)


def expand_suites(tasks: Iterable[Any]) -> list[Any]:
    """A suite's name stands for its tasks."""
    return [
        name
        for task in tasks
        for name in (SUITES.get(task, [task]) if isinstance(task, str) else [task])
    ]


def surrogate_folder(name: str) -> Path | None:
    """Where the flows behind a task's name are, if it has any."""
    if name in jets.TASK_COLUMNS:
        return jets.shipped_folder(name)
    return Path(name) if (Path(name) / "surrogate.json").is_file() else None


@cache
def _built_in(text: str) -> Task:
    family, options = names.parse(text)
    plain = ANALYTIC | hard.HARD
    if family in plain:
        names.check_options(family, options, [])
        return plain[family]()
    if family == "far":
        names.check_options(family, options, ["nats"])
        return hard.far(options.get("nats", 10))
    names.check_options(family, options, ["d"])
    if family == "diagonal":
        if "d" not in options:
            raise InputError("diagonal needs a dimension, as in diagonal:d=8")
        return diagonal(options["d"])
    name = names.spell(family, options)
    if name not in jets.TASK_COLUMNS:
        raise InputError(f"there is no task {name}; choose from {', '.join(jets.TASK_COLUMNS)}")
    return _surrogate(name, jets.shipped_folder(name))


def _users_task(text: str) -> Task:
    found, reference, _ = plugins.load(text)
    task = copy.copy(plugins.made(found, reference))
    if not isinstance(task, Task):
        raise InputError(f"{reference} is no lrbench.Task")
    object.__setattr__(task, "name", reference)  # it is frozen
    return task


def _surrogate(name: str, folder: Path) -> Task:
    from lrbench.benchmark.tasks.surrogate import surrogate_task

    return surrogate_task(name, folder)
