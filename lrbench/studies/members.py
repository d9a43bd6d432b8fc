"""A worker's job: train some members of an ensemble, and score them."""

import platform
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch

from lrbench._version import VERSION
from lrbench.core.threads import one_thread
from lrbench.errors import InputError
from lrbench.methods.learners.base import Learner
from lrbench.results import Member, describe_environment, metrics
from lrbench.studies.identity import revisions
from lrbench.tasks.datasets import Dataset

MAX_LOG_RATIO = 70.0  # beyond this a sum of ratios would overflow float32


@dataclass(frozen=True)
class Outcome:
    """A member, and its ratio on the test rows and then the grid, unless it diverged."""

    member: Member
    ratio: np.ndarray | None


def member_seed(seed: int, index: int) -> int:
    """The same for every method, so that methods can be compared in pairs."""
    return int(np.random.SeedSequence(seed, spawn_key=(2, index)).generate_state(1)[0])


def train_members(
    dataset: Dataset, learner: Learner, seed: int, indices: Sequence[int], code: str | None = None
) -> list[Outcome]:
    """`code` is the caller's `revisions`, which a remote worker must share."""
    if code not in (None, revisions(learner)):
        raise InputError("a worker has other lrbench code than this machine; install the same")
    seeds = [member_seed(seed, index) for index in indices]
    outcomes = []
    with one_thread():
        start = time.perf_counter()
        models = learner.fit_members(*dataset.split(), seeds)
        seconds = (time.perf_counter() - start) / len(models)
        reference = _reference_seconds()
        rows = np.concatenate([dataset.test_X, dataset.grid.astype(np.float32)])
        for index, used_seed, model in zip(indices, seeds, models, strict=True):
            estimate = np.asarray(model.log_ratio(rows), float).reshape(len(rows))
            tested = estimate[: len(dataset.truth)]
            diverged = model.diverged or not (tested < MAX_LOG_RATIO).all()
            member = Member(
                index=index,
                seed=used_seed,
                status="diverged" if diverged else "done",
                version=VERSION,
                engine=learner.engine,
                device=learner.device,
                environment=_environment(),
                epochs=model.epochs,
                train_seconds=round(seconds, 4),
                reference_seconds=round(reference, 6),
                **({} if diverged else metrics.score(dataset.truth, tested, dataset.test_y)),  # type: ignore[arg-type]
            )
            ratio = np.exp(np.fmin(estimate, MAX_LOG_RATIO)).astype(np.float32)
            outcomes.append(Outcome(member, None if diverged else ratio))
    return outcomes


def _reference_seconds() -> float:
    """The time of a fixed matrix product, which lets timings from two machines be compared."""
    matrix, timings = torch.ones(256, 256), []
    for _ in range(9):
        start = time.perf_counter()
        matrix @ matrix
        timings.append(time.perf_counter() - start)
    return float(np.median(timings))


@cache
def _environment() -> str:
    listing = Path("/proc/cpuinfo")
    model = listing.exists() and re.search(r"model name\s*: (.+)", listing.read_text())
    libraries = {name: version(name) for name in ("numpy", "scipy", "torch", "scikit-learn")}
    cpu = model[1] if model else platform.processor() or platform.machine()
    return describe_environment(cpu, {"python": platform.python_version(), **libraries})
