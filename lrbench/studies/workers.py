"""Where members are trained: in this process, in local processes, or on a Dask cluster."""

import os
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from functools import cached_property
from typing import Any, Self

import loky

from lrbench.datasets import Dataset
from lrbench.errors import InputError, require

ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS")}


class Workers:
    """Runs `function(dataset, *arguments)`. This base class does so at once, in this process."""

    size = 1
    local_size = 1  # how many of them share this machine's memory

    def submit(self, function: Callable[..., Any], dataset: Dataset, *arguments: Any) -> Future:
        future: Future = Future()
        future.set_result(function(dataset, *arguments))
        return future

    def close(self) -> None:
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class LocalWorkers(Workers):
    def __init__(self, size: int) -> None:
        self.size = self.local_size = size

    @cached_property
    def _executor(self) -> loky.ProcessPoolExecutor:
        # Loky takes a large dataset for a leak. Its restart of that worker loses nothing.
        warnings.filterwarnings("ignore", "A worker was restarted")
        return loky.ProcessPoolExecutor(
            self.size, initializer=_follow_parent, initargs=(os.getpid(),), env=ONE_THREAD
        )

    def submit(self, function: Callable[..., Any], dataset: Dataset, *arguments: Any) -> Future:
        return self._executor.submit(function, dataset, *arguments)

    def close(self) -> None:
        if "_executor" in vars(self):
            self._executor.shutdown(kill_workers=True)


def _follow_parent(parent: int) -> None:
    """End this worker when its parent is gone: after SIGKILL nobody else will."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class DaskWorkers(Workers):
    def __init__(self, address: str) -> None:
        distributed = require("distributed", extra="dask")
        try:
            self._client = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
        self._executor = self._client.get_executor(pure=False)
        self._shared: tuple[str, Any] = ("", None)

    @property
    def size(self) -> int:  # type: ignore[override]
        return max(1, sum(self._client.nthreads().values()))  # a batch system adds workers late

    def submit(self, function: Callable[..., Any], dataset: Dataset, *arguments: Any) -> Future:
        if self._shared[0] != dataset.digest:
            # As a task and not scattered, so that the scheduler can restore it if workers die.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                handle = self._client.submit(Dataset, **dataset.arrays(), pure=False)
            self._shared = (dataset.digest, handle)
        return self._executor.submit(function, self._shared[1], *arguments)

    def close(self) -> None:
        self._executor.shutdown(wait=False)
        self._client.close()


def start_workers(count: int | None = None, scheduler: str | None = None) -> Workers:
    """By default, one local worker for each core. Processes start with the first job."""
    if count is not None and count < 1:
        raise InputError(f"workers must be at least 1; got {count}")
    if scheduler:
        return DaskWorkers(scheduler)
    count = count or loky.cpu_count()
    return Workers() if count == 1 else LocalWorkers(count)
