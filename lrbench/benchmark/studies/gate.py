"""The benchmarks behind `lrbench check`. They are always trained afresh."""

import platform
from pathlib import Path

from lrbench._utils import storage
from lrbench._utils.workers import start_workers
from lrbench._version import VERSION
from lrbench.benchmark.learners import learner_for
from lrbench.benchmark.results.regression import ENOUGH, Measurements
from lrbench.benchmark.studies.intervals import intervals
from lrbench.benchmark.studies.members import train_members
from lrbench.benchmark.studies.speed import PLAIN, timings
from lrbench.benchmark.tasks import get_task
from lrbench.benchmark.tasks.datasets import draw_dataset
from lrbench.errors import InputError
from lrbench.methods.engines import ENGINES

SLOWEST = ("checker", "auto")  # it gets just the members that the test needs
SUITE = (
    ("gauss", "bce-sigmoid"),
    ("gauss", "rsqr:r=0.1"),
    ("circle", "mlc-exp"),
    ("gamma", "mse-probit"),
    ("checker", "bdt"),
    SLOWEST,
)
HARD_SUITE = (("tilted-interacting", "auto"), ("edges", "bdt"))  # scored by the log RMSE
SAMPLES = 30_000
HARD_SAMPLES = 3000
MEMBERS = 10
INTERVAL_REPEATS = 10
SPEED_SAMPLES = 200_000
SPEED_REPEATS = 9


def accuracy(seed: int, engine: str, workers: int | None) -> Measurements:
    """`seed` picks the members only: another data draw would move the MAE more than most faults."""
    wanted = [("mae", SAMPLES, *pair) for pair in SUITE]
    wanted += [("log_rmse", HARD_SAMPLES, *pair) for pair in HARD_SUITE]
    jobs = {}
    with start_workers(workers) as pool:
        for score, samples, name, method in wanted:
            task = get_task(name)
            dataset = draw_dataset(task, samples, 0)
            learner = learner_for(method, task, None, engine)
            jobs[score, name, method] = [
                pool.submit(train_members, dataset, learner, seed, [index])
                for index in range(ENOUGH if (name, method) == SLOWEST else MEMBERS)
            ]
        covered = intervals(INTERVAL_REPEATS, seed, pool) if INTERVAL_REPEATS else {}
        members = {key: [job.result()[0].member for job in own] for key, own in jobs.items()}
    measured: Measurements = {}
    for (score, name, method), own in members.items():
        measured[f"{score} {name} {method}"] = [getattr(member, score) for member in own]
        if score == "log_rmse" and (found := [one.coverage for one in own if one.coverage]):
            # Errors that shrink raise the first, and errors that grow raise the second.
            measured[f"uncovered {name} {method}"] = [1 - one.rows_95 for one in found]
            measured[f"stated error {name} {method}"] = [one.rows_stated for one in found]
    for command, scores in covered.items():
        measured[f"stated error {command}"] = list(scores["errors"])
        measured[f"1 / stated error {command}"] = [1 / error for error in scores["errors"]]
        measured[f"miss / stated error {command}"] = list(scores["pulls"])
    return measured


def speed() -> Measurements:
    """Each engine's time for an epoch, as a share of the plain loop's in the same round."""
    engines = list(ENGINES)
    seconds = timings(
        [PLAIN, *engines], draw_dataset(get_task("gauss"), SPEED_SAMPLES, 0), SPEED_REPEATS
    )
    return {
        f"time {engine}": [
            taken / plain for taken, plain in zip(seconds[engine], seconds[PLAIN], strict=True)
        ]
        for engine in engines
    }


def measure_against(
    path: Path, with_speed: bool, seed: int, engine: str, workers: int | None
) -> tuple[Measurements, Measurements]:
    """The baseline's measurements, and fresh ones."""
    if not path.is_file():
        raise InputError(f"there is no baseline {path}; `lrbench check --accept` writes one")
    baseline = storage.read_json(path, "baseline")
    before = baseline["accuracy"]
    after = accuracy(seed, engine, workers)
    return (before | baseline["speed"], after | speed()) if with_speed else (before, after)


def accept(path: Path, seed: int, engine: str, workers: int | None) -> None:
    measured = accuracy(seed, engine, workers)
    for name, values in measured.items():
        if None in values:
            raise InputError(f"a member of '{name}' diverged, so this cannot be a baseline")
    origin = {"version": VERSION, "machine": platform.machine(), "seed": seed}
    storage.write_json(path, "baseline", {**origin, "accuracy": measured, "speed": speed()})
