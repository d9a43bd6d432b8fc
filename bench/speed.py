"""Prints the tables of docs/performance.md: `python -m bench.speed TABLE [ARGUMENT...]`."""

import cProfile
import importlib.util
import multiprocessing
import pstats
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np
import torch
from scipy import stats

import lrbench
from bench.commands import areas, commands
from bench.keras_reference import classifier, import_keras
from lrbench._utils.threads import one_thread
from lrbench.benchmark.studies.members import train_members
from lrbench.benchmark.studies.speed import PLAIN, epoch_seconds
from lrbench.benchmark.tasks.datasets import Dataset, draw_dataset
from lrbench.cli.display import print_table
from lrbench.methods.learners import get_learner

ROUNDS = 3
EPOCHS = 5
# Run by the Python of another release, it times an epoch of each engine that it is told.
EARLIER = f"""
import sys, lrbench
from lrbench.studies.speed import epoch_seconds
from lrbench.tasks.datasets import draw_dataset
dataset = draw_dataset(lrbench.get_task("circle"), 1_000_000, seed=0)
for engine in sys.stdin:
    print(epoch_seconds(engine.strip(), dataset, {EPOCHS}), flush=True)
"""
# Forward and two backward products for a training row, forward alone for a third as many others.
MULTIPLY_ADDS = (3 + 1 / 3) * (2 * 64 + 64 * 128 + 128 * 64 + 64)


def keras_epoch(dataset: Dataset) -> Callable[[], float]:
    network = classifier(import_keras(), dataset.X.shape[1])
    training, validation = dataset.split()

    def epoch() -> float:
        start, held_out = time.perf_counter(), (validation.X, validation.y)
        network.fit(
            training.X, training.y, len(dataset.y) // 10, validation_data=held_out, verbose=0
        )
        return time.perf_counter() - start

    epoch()  # compiles the graph
    return epoch


def dense_limit(rows: int) -> float:
    """The time that an epoch's multiply-adds take at the best rate of a large matrix product.

    NumPy is tried too, since torch's library is not at its best on every maker's CPU.
    """
    matrix, seconds = torch.ones(1024, 1024), []
    with one_thread():
        for square in 10 * [matrix, matrix.numpy()]:
            start = time.perf_counter()
            square @ square
            seconds.append(time.perf_counter() - start)
    return min(seconds) / 1024**3 * MULTIPLY_ADDS * rows


def speed() -> list[dict]:
    dataset = draw_dataset(lrbench.get_task("circle"), 1_000_000, seed=0)
    rows = len(dataset.split()[0])
    loops = {
        PLAIN: lambda: epoch_seconds(PLAIN, dataset),
        **({"keras": keras_epoch(dataset)} if importlib.util.find_spec("tensorflow") else {}),
        "torch": lambda: epoch_seconds("torch", dataset, epochs=2),
        "dense limit": lambda: dense_limit(rows),
        "native": lambda: epoch_seconds("native", dataset, EPOCHS),
    }
    rounds = np.array([[loop() for loop in loops.values()] for _ in range(ROUNDS)])
    seconds = dict(zip(loops, rounds.T, strict=True))
    return [
        {
            "loop": name,
            "us_per_row": np.median(taken) / rows * 1e6,
            "speedup": np.median(seconds[PLAIN] / taken),
        }
        for name, taken in seconds.items()
    ]


def earlier(python: str, *engines: str) -> list[dict]:
    """`native` in turns with some `engines` of the lrbench that another `python` has."""
    dataset = draw_dataset(lrbench.get_task("circle"), 1_000_000, seed=0)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, "-I", "-c", EARLIER], **pipes) as other:

        def theirs(engine: str) -> float:
            print(engine, file=other.stdin, flush=True)
            return float(other.stdout.readline())

        rounds = [
            [epoch_seconds("native", dataset, EPOCHS), *map(theirs, engines)] for _ in range(8)
        ]
    ours, *others = np.array(rounds[1:]).T / len(dataset.split()[0]) * 1e6  # the first warms up
    return [
        {
            "engine": engine,
            "us_per_row": np.median(taken),
            "native_over_it": np.median(ours / taken),
        }
        for engine, taken in zip(engines, others, strict=True)
    ]


def profile() -> list[dict]:
    """Where the epochs of the fastest engine spend their time."""
    dataset = draw_dataset(lrbench.get_task("circle"), 1_000_000, seed=0)
    learner = get_learner("bce-sigmoid", protocol=lrbench.Protocol(max_epochs=10))
    with one_thread(), cProfile.Profile() as profiler:
        learner.fit(*dataset.split(), seed=0)
    found = pstats.Stats(profiler).get_stats_profile()
    shares = sorted((f.tottime / found.total_tt, name) for name, f in found.func_profiles.items())
    return [{"function": name[:70], "share": share} for share, name in shares[:-9:-1]]


def _at_size(samples: int) -> dict:
    dataset = draw_dataset(lrbench.get_task("circle"), samples, seed=0)
    epochs = max(2, 4_000_000 // samples)
    learner = get_learner(
        "bce-sigmoid", protocol=lrbench.Protocol(max_epochs=epochs, patience=epochs)
    )
    (outcome,) = train_members(dataset, learner, 0, [0])
    per_row = outcome.member.train_seconds / epochs / len(dataset.split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    return {"samples": samples, "us_per_row": per_row * 1e6, "peak_mb": round(peak)}


def scaling() -> list[dict]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return pool.map(_at_size, [10**5, 10**6, 10**7], chunksize=1)


def workers() -> list[dict]:
    """Members of equal length, so that neither worker idles at the end."""
    protocol, rows = lrbench.Protocol(max_epochs=25, patience=25), []
    for count in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            lrbench.run(
                "gauss", "bce-sigmoid", models=16, protocol=protocol, workers=count, out=folder
            )
            rows.append({"workers": count, "seconds": time.perf_counter() - start})
    return [{**row, "speedup": rows[0]["seconds"] / row["seconds"]} for row in rows]


def agreement() -> list[dict]:
    """Each engine's MAE over 20 members on the same data."""
    tasks, methods, rows = ["gauss", "circle"], ["bce-sigmoid", "rsqr:r=0.018"], []
    settings = {"samples": 20_000, "models": 20, "out": "results/agreement"}
    scores = {
        engine: lrbench.run(tasks, methods, engine=engine, **settings)
        for engine in ("native", "torch")
    }
    for cell in zip(*scores.values(), strict=True):
        row = {"task": cell[0]["task"], "method": cell[0]["method"]}
        for engine, score in zip(scores, cell, strict=True):
            row[engine] = f"{score['mae']:.5f} ± {score['mae_sem']:.5f}"
            if engine != "torch":
                moments = [
                    side[key] for side in (score, cell[-1]) for key in ("mae", "mae_std", "models")
                ]
                row[engine] += (
                    f" (p = {stats.ttest_ind_from_stats(*moments, equal_var=False).pvalue:.2f})"
                )
        rows.append(row)
    return rows


if __name__ == "__main__":
    tables = (speed, earlier, profile, scaling, workers, agreement, commands, areas)
    by_name = {table.__name__: table for table in tables}
    print_table(by_name[sys.argv[1]](*sys.argv[2:]))
