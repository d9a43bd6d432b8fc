"""Tells whoever is watching how far a long computation has got. Unwatched, it does nothing.

>>> heard = []
>>> with watched(lambda name, step: heard.append((name, step))):
...     with stage("trees", 0.5):
...         reached(0.25)
>>> heard
[('trees', 0.0), ('trees', 0.125), ('trees', 0.375)]
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from lrbench._utils.threads import raise_if_abandoned

Listener = Callable[[str, float], None]  # hears a stage's name, and a step as a share of the whole


@dataclass
class Stage:
    name: str
    tell: Listener
    done: float = 0.0

    def advance(self, name: str, step: float) -> None:
        step = max(0.0, min(step, 1 - self.done))
        self.done += step
        self.tell(name, step)


_current = ContextVar[Stage | None]("stage", default=None)


@contextmanager
def watched(listener: Listener) -> Iterator[None]:
    token = _current.set(Stage("", listener))
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def stage(name: str, share: float) -> Iterator[None]:
    """A part of the work, which takes about `share` of the stage around it."""
    outer = _current.get()
    inner = outer and Stage(
        f"{outer.name}: {name}".strip(": "), lambda name, step: outer.advance(name, step * share)
    )
    token = _current.set(inner)
    try:
        reached(0)
        yield
        reached(1)
    finally:
        _current.reset(token)


def reached(fraction: float) -> None:
    """Say how much of this stage is done. Work that was interrupted ends here."""
    raise_if_abandoned()
    current = _current.get()
    if current:
        current.advance(current.name, fraction - current.done)
