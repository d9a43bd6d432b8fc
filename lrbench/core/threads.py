"""Single-threaded arithmetic, whose sums do not depend on the machine's number of cores."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import torch
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

Value = TypeVar("Value")


@contextmanager
def one_thread() -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(before)


def in_threads(jobs: Sequence[Callable[[], Value]]) -> list[Value]:
    """Run jobs side by side on as many threads as torch may use, each job on one."""

    def alone(job: Callable[[], Value]) -> Value:
        with threadpool_limits(1, "openmp"):  # this limit holds per thread
            return job()

    threads = torch.get_num_threads()
    with one_thread():
        return Parallel(threads, backend="threading")(delayed(alone)(job) for job in jobs)
