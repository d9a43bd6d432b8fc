"""A worker's job: train some members of an ensemble, and score them."""

import platform
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lrbench._utils.threads import one_thread
from lrbench._version import VERSION
from lrbench.benchmark.results import metrics
from lrbench.benchmark.results.metrics import answer_scores
from lrbench.benchmark.results.result import Member, describe_environment
from lrbench.benchmark.studies.identity import revisions
from lrbench.benchmark.tasks.datasets import Dataset
from lrbench.errors import InputError
from lrbench.methods.learners.base import Learner, Model
from lrbench.methods.learners.network import Network

MAX_FLOAT32_LOG = 70.0  # beyond this a sum of ratios would overflow float32
COVERAGE_ROWS = 20_000
REPLICAS = 200


@dataclass(frozen=True)
class TrainedMember:
    """A member, and its ratio on the test rows and then the grid, unless it diverged."""

    member: Member
    ratio: np.ndarray | None


def member_seed(seed: int, index: int) -> int:
    """The same for every method, so that methods can be compared in pairs."""
    return int(np.random.SeedSequence(seed, spawn_key=(2, index)).generate_state(1)[0])


def train_members(
    dataset: Dataset, learner: Learner, seed: int, indices: Sequence[int], code: str | None = None
) -> list[TrainedMember]:
    """`code` is the caller's `revisions`, which a remote worker must share."""
    if code not in (None, revisions(learner)):
        raise InputError("a worker has other lrbench code than this machine; install the same")
    seeds = [member_seed(seed, index) for index in indices]
    training, validation = dataset.split()
    is_refused = (training.weights() < 0).any() and not learner.signed_weights
    with one_thread():
        start = time.perf_counter()
        cpu_start = time.process_time()
        models = (
            [None] * len(seeds) if is_refused else learner.fit_members(training, validation, seeds)
        )
        shared = {
            "version": VERSION,
            "engine": learner.engine,
            "device": learner.device,
            "environment": _environment(),
            "train_seconds": round((time.perf_counter() - start) / len(seeds), 4),
            "cpu_seconds": round((time.process_time() - cpu_start) / len(seeds), 4),
            "reference_seconds": round(_reference_seconds(), 6),
        }
        return [
            _outcome(model, dataset, shared | {"index": index, "seed": used_seed})
            for index, used_seed, model in zip(indices, seeds, models, strict=True)
        ]


def _outcome(model: Model | None, dataset: Dataset, facts: dict[str, Any]) -> TrainedMember:
    if model is None:
        return TrainedMember(Member(status="refused", epochs=0, **facts), None)
    rows = np.concatenate([dataset.test_X, dataset.grid.astype(np.float32)])
    truth = dataset.truth
    estimate = np.asarray(model.log_ratio(rows), float).reshape(len(rows))
    tested = estimate[: len(truth)]
    below = ~dataset.test_y
    # Where the truth itself is that large, so may an estimate be.
    limit = MAX_FLOAT32_LOG if truth.max() < MAX_FLOAT32_LOG / 2 else 4 * MAX_FLOAT32_LOG
    epochs = getattr(model, "epochs", 0)  # a user's model may have nothing but `log_ratio`
    if getattr(model, "diverged", False) or not (tested < limit).all():
        return TrainedMember(Member(status="diverged", epochs=epochs, **facts), None)
    facts = facts | metrics.score(truth, tested, dataset.test_y)
    facts |= metrics.reweighting_scores(truth[below], tested[below], dataset.test_X[below])
    facts |= answer_scores(truth, tested, dataset.test_X, dataset.test_y)
    facts["slope"] = model.slope if isinstance(model, Network) else None
    draw = getattr(model, "log_ratio_replicas", None)
    if draw:
        X = dataset.test_X[:COVERAGE_ROWS]
        some = slice(COVERAGE_ROWS)
        facts["coverage"] = metrics.coverage(
            truth[some], tested[some], draw(X, REPLICAS), X, below[some]
        )
    ratio = np.exp(np.fmin(estimate, MAX_FLOAT32_LOG)).astype(np.float32)
    return TrainedMember(Member(status="done", epochs=epochs, **facts), ratio)


def _reference_seconds() -> float:
    """The time of a fixed matrix product, which lets timings from two machines be compared."""
    matrix = torch.ones(256, 256)
    timings = []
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
