"""Measures `auto`: `python -m bench.auto ablation`, `rival`, `scaling` and so on.

docs/auto.md has the methods and the figures. Each fit has one core.
"""

import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from inspect import signature
from itertools import product
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import special

import lrbench
from lrbench._utils.threads import one_thread
from lrbench.benchmark.tasks.hard import HARD, SUITE
from lrbench.cli.display import print_table
from lrbench.core.rows import Rows
from lrbench.methods.learners.auto import AutoLearner, model_selection
from lrbench.methods.learners.auto.polynomials import BASES

DRAWS = (30, 31)  # not the leaderboard's, nor those on which the recipe was set
FRESH = 5000  # the first variant and draw that nothing else has used
PEERS = ("lightgbm", "catboost", "hep-ml", "spline-logistic", "mlp", "tabm", "bce-sigmoid")
NEAR = [name for name in SUITE if name not in ("far:nats=10", "far:nats=40")]
PARTS = {
    "polynomials": tuple(BASES),
    **{
        name: (name,)
        for name in ("normals", "mixtures", "smooths", "trees", "boxes", "corrections")
    },
    **{
        net.name: (net.name,)
        for net in (model_selection.SMALL, model_selection.WAVES, model_selection.SPARSE)
    },
}
Table = Iterator[dict[str, Any]]


def sample(task: str, size: int, draw: int) -> tuple[Rows, np.ndarray, np.ndarray]:
    """Rows to fit, and other rows with their true log ratio."""
    if task != "step":
        chosen = lrbench.get_task(task)
        X = chosen.scored_rows(draw)[0][:20_000]
        return chosen.training_rows(size, draw), X, chosen.log_ratio(X)
    rng = np.random.default_rng(draw)
    X = rng.normal(size=(size + 20_000, 4))
    logit = X[:, 0] - 0.7 * X[:, 1] + 2 * (np.abs(X[:, 2] - 0.3) < 0.03)  # narrow, on a slope
    y, offset = rng.logistic(size=len(X)) < logit, special.logit(special.expit(logit).mean())
    return Rows(X, y)[:size], X[size:], logit[size:] - offset


def rmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(estimate - truth))))


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        return work(*arguments), time.perf_counter() - start


def ablation(size: int = 10_000) -> Table:
    def error(left_out: tuple[str, ...], task: str, draw: int) -> float:
        rows, X, truth = sample(task, size, draw)
        model, _ = timed(AutoLearner(left_out=left_out).fit, rows, rows[:0], draw)
        return rmse(model.log_ratio(X), truth)

    few = ["tilted-interacting", "signed", "step"]  # all would take an hour
    tasks = [*NEAR, "far:nats=10", "gamma", "step"] if size <= 30_000 else few
    jobs = (delayed(error)(*job) for job in product([(), *PARTS.values()], tasks, DRAWS))
    whole, *without = np.log(Parallel(-1)(jobs)).reshape(-1, len(tasks), len(DRAWS)).mean(axis=2)
    for part, ratios in zip(PARTS, np.exp(without - whole), strict=True):
        mean, worst = np.exp(np.log(ratios).mean()), ratios.argmax()
        yield {"without": part, "error": mean, "at worst": ratios[worst], "on": tasks[worst]}


def fresh(size: int = 1000, draws: int = 2) -> Table:
    """The error over the best peer's, on tasks whose shapes were drawn after the recipe was set."""
    peers = [name for name in PEERS if name != "tabm" or size <= 10_000]  # it would take hours
    rows = []
    for name, build in HARD.items():
        errors = []
        for draw in range(FRESH, FRESH + 10 * draws, 10):
            task = build(variant=draw) if "variant" in signature(build).parameters else build()
            out = f"results/fresh/{draw}"
            scores = lrbench.run(task, ["auto", *peers], samples=size, seed=draw, models=1, out=out)
            errors.append([own["log_rmse"] or np.inf for own in scores])
        ours, *others = np.exp(np.log(errors).mean(axis=0))
        rows.append(ours / min(others))
        yield {"task": name, "error": rows[-1], "best peer": peers[int(np.argmin(others))]}
    yield {"task": "geometric mean", "error": np.exp(np.log(rows).mean()), "best peer": ""}


def rival(size: int = 30_000) -> Table:
    """The whole of `fit`, with its errors and checks: freely, and in the time of `lightgbm`'s."""

    def fit(task: str, **settings: Any) -> tuple[float, float]:
        rows, X, truth = sample(task, size, DRAWS[0])
        model, seconds = timed(
            lrbench.RatioEstimator(random_state=0, **settings).fit, rows.X, rows.y
        )
        return rmse(timed(model.log_ratio, X)[0], truth), seconds

    fit("gauss")  # so that no import is timed
    for task in (name for name in NEAR if name != "signed"):
        error, seconds = fit(task, method="lightgbm")
        free, hurried = (np.divide(fit(task, seconds=s), (error, seconds)) for s in (None, seconds))
        ratios = {"error": free[0], "time": free[1], "hurried": hurried[0], "its time": hurried[1]}
        yield {"task": task, "lightgbm's seconds": seconds, **ratios}


def _cost(size: int) -> dict[str, float]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(size, 10))
    y = rng.logistic(size=size) < np.sin(X[:, 0] + X[:, 1]) + 0.5 * np.abs(X[:, 2]) * X[:, 3]
    seconds = timed(lrbench.RatioEstimator(random_state=0).fit, X, y)[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {"rows": size, "seconds": seconds, "peak GB": peak}


def scaling(largest: int = 10**7) -> Table:
    for size in (largest // 100, largest // 10, largest):
        with ProcessPoolExecutor(1) as alone:
            yield alone.submit(_cost, size).result()


def prediction(size: int = 30_000) -> Table:
    for task in ("gauss", "edges", "tilted-interacting", "wide"):
        rows, X, _ = sample(task, size, DRAWS[0])
        model = timed(lrbench.RatioEstimator(random_state=0).fit, rows.X, rows.y)[0]
        plain, with_std, single = (
            np.median([timed(model.log_ratio, *arguments)[1] for _ in range(9)])
            for arguments in ((X,), (X, True), (X[:1],))
        )
        micro = {"µs a row": plain * 1e6 / len(X), "with its error": with_std * 1e6 / len(X)}
        yield {"task": task, **micro, "ms for one row": single * 1e3}


if __name__ == "__main__":
    tables = ablation, fresh, rival, scaling, prediction
    measure = {table.__name__: table for table in tables}
    print_table(list(measure[sys.argv[1]](*(int(float(size)) for size in sys.argv[2:]))))
