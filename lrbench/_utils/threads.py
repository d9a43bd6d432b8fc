"""Single-threaded arithmetic, whose sums do not depend on the machine's number of cores."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import lru_cache
from threading import Event
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Value = TypeVar("Value")

_is_limited = ContextVar("is_limited", default=False)
_abandoned = ContextVar[Event | None]("abandoned", default=None)


@contextmanager
def one_thread() -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(_is_limited.reset, _is_limited.set(True))
        torch = sys.modules.get("torch")
        if torch:  # which takes seconds to import, if no one needs it
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(limit_pools())
        yield


def limit_pools(kind: str | None = None) -> AbstractContextManager:
    """One thread for the loaded "blas" or "openmp" libraries, or for both."""
    return _pools(len(sys.modules)).limit(limits=1, user_api=kind)


@lru_cache(maxsize=1)
def _pools(modules: int) -> ThreadpoolController:
    """Finding the libraries is slow, so it is repeated only after an import."""
    return ThreadpoolController()


def thread_count() -> int:
    """As many as torch may use, or else as OMP_NUM_THREADS says, or else one for each core."""
    from joblib import cpu_count

    if _is_limited.get():
        return 1
    torch = sys.modules.get("torch")
    if torch:
        return torch.get_num_threads()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return (asked.isdecimal() and int(asked)) or cpu_count()


def in_threads(jobs: Sequence[Callable[[], Value]], are_small: bool = False) -> list[Value]:
    """Run jobs side by side, each on one thread. They start in the order given.

    Those that `are_small` would mostly wait for Python's lock, so they run in turn.
    """
    abandoned = Event()
    threads = 1 if are_small else thread_count()

    def alone(job: Callable[[], Value]) -> Value:
        _abandoned.set(abandoned)
        with limit_pools("openmp"):  # this limit holds per thread
            return job()

    with one_thread():
        if threads == 1:
            return [job() for job in jobs]
        pool = ThreadPoolExecutor(threads)
        try:
            futures = [pool.submit(copy_context().run, alone, job) for job in jobs]
            for future in as_completed(futures):
                future.result()  # so that the first failure ends the others
            return [future.result() for future in futures]
        finally:
            abandoned.set()
            pool.shutdown(wait=False, cancel_futures=True)


def raise_if_abandoned() -> None:
    """Ctrl-C reaches the main thread alone, so a long job asks whether anyone still waits."""
    abandoned = _abandoned.get()
    if abandoned and abandoned.is_set():
        raise CancelledError
