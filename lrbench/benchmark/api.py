"""`lrbench.run` and `lrbench.search`: the benchmark from Python, and behind the commands."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lrbench._utils.workers import start_workers
from lrbench.benchmark.learners import learner_for
from lrbench.benchmark.results.result import summarise
from lrbench.benchmark.studies.ensemble import Cell
from lrbench.benchmark.studies.runner import Observer, Runner
from lrbench.benchmark.studies.store import Store
from lrbench.benchmark.tasks import Task, expand_suites, get_task
from lrbench.benchmark.tasks.datasets import Datasets
from lrbench.errors import InputError
from lrbench.methods.learners import Method
from lrbench.methods.protocol import Protocol

if TYPE_CHECKING:
    from optuna.pruners import BasePruner
    from optuna.samplers import BaseSampler
    from optuna.storages import BaseStorage

PathLike = str | os.PathLike[str]
TaskLike = PathLike | Task


def run(
    tasks: TaskLike | Sequence[TaskLike],
    methods: Method | Sequence[Method],
    *,
    samples: int | None = None,
    models: int = 10,
    seed: int = 0,
    draws: int = 1,
    protocol: Protocol | None = None,
    engine: str = "auto",
    device: str = "cpu",
    workers: int | None = None,
    scheduler: str | None = None,
    out: PathLike = "results/runs",
    track: bool = False,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Train what `out` lacks, and return the scores of each task and method.

    Args:
        tasks: One or several names, folders or `Task` objects. "hard" stands for twelve tasks.
        methods: One or several names, `Loss` or `Learner` objects, or scikit-learn classifiers.
        samples: The rows of both samples together. The default is 10^6, and on a hard or tilted
            task 10^5 or all the rows that it has.
        models: The members of each ensemble.
        seed: Fixes the data and the members.
        draws: The number of datasets. Draw k is that of the seed `seed + k`.
        protocol: How networks are trained. The default is the paper's.
        engine: What trains them: "auto", "native" or "torch".
        device: The torch device to train on.
        workers: The number of local processes. The default is one for each core.
        scheduler: The address of a Dask cluster to train on instead.
        out: The folder of results. What it holds already is not trained again.
        track: Whether to log each ensemble to MLflow.
        progress: Whether to show progress on standard error.

    Returns:
        A dictionary for each task and method, with `mae`, `log_rmse` and the other scores.

    Raises:
        InputError: If a name is unknown, a number is out of range or `out` cannot be written.
        WorkerLostError: If a worker or the scheduler is lost. Finished members are kept.

    Examples:
        >>> (scores,) = run("gauss", "oracle", samples=10_000, models=1, workers=1)
        >>> scores["mae"] < 0.05
        True
    """
    if draws < 1:
        raise InputError(f"draws must be at least 1; got {draws}")
    chosen = [get_task(task) for task in expand_suites(_several(tasks))]
    _check_names("tasks", chosen, lambda task: task.fingerprint)
    cells = []
    for task in chosen:
        learners = [
            learner_for(method, task, protocol, engine, device) for method in _several(methods)
        ]
        _check_names("methods", learners, lambda learner: learner.identity())
        size = task.usual_samples() if samples is None else samples
        for draw in range(draws):
            cells += [Cell(task, learner, size, seed + draw, models) for learner in learners]
    with open_runner(out, workers, scheduler, track, progress) as runner:
        results = runner.run(cells)
        runner.store.keep_surrogates(chosen)
    grouped: dict[tuple[str, str], dict] = {}
    for result in results:
        settings = result.settings
        grouped.setdefault((settings.task, settings.method), {})[settings.seed] = result
    return [summarise(list(by_seed.values())) for by_seed in grouped.values()]


def search(
    task: TaskLike,
    family: str,
    *,
    trials: int = 20,
    grid: bool = False,
    objective: str = "mae",
    samples: int | None = None,
    models: int | None = None,
    seed: int = 0,
    protocol: Protocol | None = None,
    engine: str = "auto",
    device: str = "cpu",
    workers: int | None = None,
    scheduler: str | None = None,
    out: PathLike = "results/runs",
    track: bool = False,
    progress: bool = False,
    sampler: "BaseSampler | None" = None,
    pruner: "BasePruner | None" = None,
    storage: "str | BaseStorage | None" = None,
) -> dict[str, Any]:
    """Search a family of losses with Optuna, and score the winner on fresh data.

    The arguments that are not listed here are those of `run`.

    Args:
        task: A name, a folder or a `Task`.
        family: "p" for `pmse`, "r" for `rsqr`, "scale" for the scale of `bce-sigmoid`, "spline",
            or one of your own as "mine.py:alpha".
        trials: How many losses to try. A larger number extends a stored search.
        grid: Whether to scan the paper's grid instead.
        objective: The score to minimise.
        models: The members of a trial. The default is 5, or 20 on the grid.
        sampler: An Optuna sampler, which proposes the trials after the family's fixed first ones.
        pruner: An Optuna pruner. Its steps are a trial's members.
        storage: An Optuna storage or its URL. The default is `optuna.db` in `out`.

    Returns:
        A dictionary with the `best` exponent (for other families, the values by name), its
            `method`, its `mae` and the `default_mae` on fresh draws, and the number of `trials`.

    Raises:
        InputError: If a name is unknown, a number is out of range or `out` cannot be written.

    Examples:
        >>> search("gauss", "r", trials=2, samples=200, models=1, workers=1)["trials"]
        2
    """
    from lrbench.benchmark.studies.search import Search, run_searches, trial_draws
    from lrbench.methods.families import get_family

    if models is None:
        models = 20 if grid else 5
    draws = max(1, trial_draws(models, grid, objective))
    chosen = get_task(task)
    wanted = Search(
        task=chosen,
        family=get_family(family),
        samples=chosen.usual_samples() if samples is None else samples,
        seed=seed,
        models=models,
        trials=trials,
        fresh_seeds=range(seed + draws, seed + 2 * draws),
        fresh_models=models // draws,
        grid=int(grid),
        objective=objective,
        protocol=protocol or Protocol(),
        engine=engine,
        device=device,
        sampler=sampler,
        pruner=pruner,
        storage=storage,
    )
    with open_runner(out, workers, scheduler, track, progress) as runner:
        runner.datasets = Datasets(in_memory=draws)
        (record,) = run_searches([wanted], runner)
        runner.store.keep_surrogates([wanted.task])
    return record


@contextmanager
def open_runner(
    out: PathLike, workers: int | None, scheduler: str | None, track: bool, progress: bool
) -> Iterator[Runner]:
    folder = Path(out)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot keep results in {folder}: {nearest} is no writable folder")
    with ExitStack() as stack:
        observers: list[Observer] = []
        if progress:
            from lrbench.benchmark.studies.monitor import ProgressBar

            observers.append(stack.enter_context(ProgressBar()))
        if track:
            from lrbench.benchmark.logs.live import LiveTracker

            observers.append(LiveTracker(folder))
        pool = stack.enter_context(start_workers(workers, scheduler))
        yield Runner(Store(folder), pool, observers=observers)


def _several(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [items]


def _check_names(kind: str, items: list[Any], identify: Callable[[Any], str]) -> None:
    seen: dict[str, Any] = {}
    for item in items:
        first = seen.setdefault(item.name, item)
        if first is not item and identify(first) != identify(item):
            raise InputError(f"two different {kind} are both named {item.name!r}")
