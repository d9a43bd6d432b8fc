"""Where members are trained: in this process, in local processes, or on a Dask cluster."""

import logging
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any, Self

import loky

from lrbench.errors import InputError, WaitingWarning, WorkerLostError, require

ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS")}
POLL_SECONDS = 2
RESUME = "finished members are kept, and the same command goes on from them"


class Workers:
    """Runs `function(dataset, *arguments)`. This base class does so at once, in this process."""

    size = 1
    local_size = 1  # how many of them share this machine's memory

    def submit(self, function: Callable[..., Any], dataset: Any, *arguments: Any) -> Future:
        future: Future = Future()
        future.set_result(function(dataset, *arguments))
        return future

    def finished(self, jobs: Iterable[Future], block: bool) -> set[Future]:
        """The jobs that have ended; with `block`, at least one."""
        return wait(jobs, None if block else 0, FIRST_COMPLETED).done

    def result(self, job: Future) -> Any:
        return job.result()

    def close(self) -> None:
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class LocalWorkers(Workers):
    """Processes of one thread each. They take seconds to start, so a lone job is done here."""

    def __init__(self, size: int) -> None:
        self.size = self.local_size = size
        self._lone: tuple[Future, Callable[[], Any]] | None = None

    @cached_property
    def _executor(self) -> loky.ProcessPoolExecutor:
        # Loky takes a large dataset for a leak. Its restart of that worker loses nothing.
        warnings.filterwarnings("ignore", "A worker was restarted")
        return loky.ProcessPoolExecutor(
            self.size, initializer=_follow_parent, initargs=(os.getpid(),), env=ONE_THREAD
        )

    def submit(self, function: Callable[..., Any], dataset: Any, *arguments: Any) -> Future:
        job = partial(function, dataset, *arguments)
        if self._lone is None and "_executor" not in vars(self):
            self._lone = (Future(), job)
            return self._lone[0]
        if self._lone:
            waiting, first = self._lone
            self._lone = None
            self._executor.submit(first).add_done_callback(
                lambda done: _settle(waiting, done.result)
            )
        return self._executor.submit(job)

    def finished(self, jobs: Iterable[Future], block: bool) -> set[Future]:
        if self._lone and block:
            waiting, job = self._lone
            self._lone = None
            _settle(waiting, job)
        return super().finished(jobs, block)

    def close(self) -> None:
        if "_executor" in vars(self):
            self._executor.shutdown(kill_workers=True)


def _settle(future: Future, job: Callable[[], Any]) -> None:
    try:
        future.set_result(job())
    except Exception as error:
        future.set_exception(error)


def _follow_parent(parent: int) -> None:
    """End this worker when its parent is gone: after SIGKILL nobody else will."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class DaskWorkers(Workers):
    """A cluster, to which each dataset is sent once."""

    def __init__(self, address: str) -> None:
        self._dask = require("distributed", extra="dask")
        self._address = address
        try:
            self._client = self._dask.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
        # Its tracebacks on losing the scheduler would bury our one line.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        self._executor = self._client.get_executor(pure=False)
        self._shared: tuple[Any, Any] = (None, None)
        self._threads: int | None = None
        self._count_threads()

    @property
    def size(self) -> int:  # type: ignore[override]
        return self._threads or 1

    def submit(self, function: Callable[..., Any], dataset: Any, *arguments: Any) -> Future:
        with self._connected():
            if self._shared[0] is not dataset:
                # As a task and not scattered, so that the scheduler can restore it if workers die.
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    handle = self._client.submit(partial(_same, dataset), pure=False)
                self._shared = (dataset, handle)
            return self._executor.submit(function, self._shared[1], *arguments)

    def finished(self, jobs: Iterable[Future], block: bool) -> set[Future]:
        while not (done := wait(jobs, POLL_SECONDS * block, FIRST_COMPLETED).done):
            self._count_threads()  # a batch system adds workers late
            if not block:
                break
        return done

    def result(self, job: Future) -> Any:
        try:
            return job.result()
        except CancelledError as error:
            raise self._lost() from error
        except self._dask.KilledWorker as error:
            cause = "Dask workers died again and again on one member, perhaps short of memory"
            raise WorkerLostError(f"{cause}; {RESUME}") from error

    def close(self) -> None:
        with suppress(WorkerLostError), self._connected():
            self._executor.shutdown(wait=False)
        self._client.close()

    def _count_threads(self) -> None:
        with self._connected():
            threads = sum(self._client.nthreads().values())
        if not threads and self._threads != 0:
            message = f"the Dask cluster at {self._address} has no workers; waiting for one"
            warnings.warn(message, WaitingWarning, stacklevel=1)
        self._threads = threads

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a client without its scheduler fails in many ways
            if self._client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise
            raise self._lost() from error

    def _lost(self) -> WorkerLostError:
        return WorkerLostError(f"the Dask scheduler at {self._address} is gone; {RESUME}")


def _same(dataset: Any) -> Any:
    return dataset


def start_workers(count: int | None = None, scheduler: str | None = None) -> Workers:
    """By default, one local worker for each core."""
    if count is not None and count < 1:
        raise InputError(f"workers must be at least 1; got {count}")
    if scheduler:
        return DaskWorkers(scheduler)
    count = count or loky.cpu_count()
    return Workers() if count == 1 else LocalWorkers(count)
