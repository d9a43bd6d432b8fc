"""Searches for the best loss of a family: Optuna trials of small ensembles, then a fresh score."""

import math
import time
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import optuna
from optuna.pruners import BasePruner, NopPruner
from optuna.samplers import BaseSampler
from optuna.storages import BaseStorage

from lrbench._utils import names
from lrbench._utils.digests import digest
from lrbench._utils.storage import read_json, write_json
from lrbench.benchmark.learners import learner_for
from lrbench.benchmark.results.collection import Record
from lrbench.benchmark.results.metrics import SEARCH_OBJECTIVES
from lrbench.benchmark.results.result import Result, as_point, summarise
from lrbench.benchmark.studies.ensemble import Cell
from lrbench.benchmark.studies.runner import Runner
from lrbench.benchmark.studies.trials import PairedPruner, Trials
from lrbench.benchmark.tasks import Task
from lrbench.errors import DamagedFileError, InputError
from lrbench.methods.families import Exponents, Family, Point
from lrbench.methods.protocol import Protocol

PATIENCE = 0.2  # seconds between looks at another process's trials

# A search asks for ensembles and is sent them, so that many searches can share the workers.
Steps = Generator[list[Cell], list[Result], Record]


def trial_draws(models: int, grid: int, objective: str = "mae") -> int:
    """Each member of a trial has its own data draw, or the search would fit one draw's noise.

    The paper's scan has a single draw, and so has an objective that averages the members.
    """
    return 1 if grid or objective == "ensemble_mae" else models


@dataclass(frozen=True)
class Search:
    """All trials share their data and seeds, from `seed` on. The winner and the default are then
    scored with `fresh_models` members on each of `fresh_seeds`.

    A `grid` stride other than 0 scans the paper's grid, unpruned, in place of `trials` trials.
    """

    task: Task
    family: Family
    samples: int
    seed: int
    models: int
    trials: int
    fresh_seeds: range
    fresh_models: int
    grid: int = 0
    prune: bool = True
    objective: str = "mae"
    protocol: Protocol = Protocol()  # noqa: RUF009 (it is immutable)
    engine: str = "auto"
    device: str = "cpu"
    study: str = ""
    sampler: BaseSampler | None = None
    pruner: BasePruner | None = None
    storage: str | BaseStorage | None = None

    def __post_init__(self) -> None:
        if self.objective not in SEARCH_OBJECTIVES:
            raise names.unknown("objective", self.objective, SEARCH_OBJECTIVES)
        if self.models < 1:
            raise InputError(f"models must be at least 1; got {self.models}")
        if self.trials < 2:
            raise InputError("a search needs at least 2 trials: the default and the paper's advice")

    @property
    def draws(self) -> int:
        return trial_draws(self.models, self.grid, self.objective)

    @property
    def prunes(self) -> bool:
        return bool(self.pruner) or (self.prune and not self.grid)

    @property
    def settings(self) -> Record:
        given = {"sampler": self.sampler, "pruner": self.pruner}
        return {
            "task": self.task.name,
            "family": self.family.name,
            "samples": self.samples,
            "seed": self.seed,
            "models": self.models,
            "draws": self.draws,
            "grid": self.grid,
            "objective": self.objective,
            "protocol": self.protocol.model_dump(mode="json"),
            **({} if self.prune else {"prune": False}),  # so that stored searches keep their names
            **{role: type(own).__name__ for role, own in given.items() if own},
            **({"ranges": str(self.family.ranges)} if ":" in self.family.name else {}),
        }

    @property
    def name(self) -> str:
        parts = names.slug(self.task.name), names.slug(self.family.name)
        return "-".join([*parts, digest(str(self.settings))[:8]])

    def title(self, key: str) -> str:
        """The Optuna study's name. The end tells apart those that read alike."""
        kind = "scan" if self.grid else "search"
        return (
            f"{self.task.name}: {self.family.name} {kind} by {self.objective}, N={self.samples}, "
            f"{names.counted(self.models, 'model')} a trial, seed {self.seed} ({digest(key)[:6]})"
        )

    def record_path(self, results: Path) -> Path:
        return results / self.study / f"{self.name}.search.json"

    def finished(self, results: Path) -> Record | None:
        """The stored record, if it has all the trials."""
        record = _read(self.record_path(results))
        return record if record and (self.grid or record["trials"] >= self.trials) else None

    def fixed_points(self) -> list[Point]:
        first = list(self.family.first)
        if not self.grid:
            return first[: self.trials]
        grid = self.family.grid(self.task.name)[:: self.grid]
        return first[:2] + [point for point in grid if point not in first[:2]]

    def shown(self, point: Point) -> float | Point:
        """In a record, an exponent is a plain number."""
        return point[self.family.name] if isinstance(self.family, Exponents) else point

    def trial_cells(self, point: Point, models: int) -> list[Cell]:
        """The ensembles that hold a trial's first members."""
        method = self.family.method(point)
        folder = str(Path(self.study, "trials"))
        if self.draws == 1:
            return [self._cell(method, self.seed, models, folder)]
        return [self._cell(method, self.seed + draw, 1, folder) for draw in range(models)]

    def fresh_cells(self, best: float | Point) -> list[Cell]:
        """The winner and then the default, draw by draw. The default may be the winner."""
        point = as_point(self.family.name, best)
        default = self.family.default_method
        winner = default if point == self.family.first[0] else self.family.method(point)
        return [
            self._cell(method, seed, self.fresh_models, self.study)
            for seed in self.fresh_seeds
            for method in (winner, default)
        ]

    def _cell(self, method: str, seed: int, models: int, study: str) -> Cell:
        learner = learner_for(method, self.task, self.protocol, self.engine, self.device)
        return Cell(self.task, learner, self.samples, seed, models, study)


def run_searches(searches: Sequence[Search], runner: Runner) -> list[Record]:
    """Advance the searches together, and return those that finish in time."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    for search in searches:
        runner.check(search.trial_cells(search.fixed_points()[0], search.models))
    if not searches:
        return []
    runner.store.scan()
    ahead = math.ceil(runner.workers.size / len(searches))
    with ExitStack() as stack:
        begun = [stack.enter_context(closing(_steps(one, runner, ahead))) for one in searches]
        return _advance(begun, runner)


def _advance(searches: Sequence[Steps], runner: Runner) -> list[Record]:
    waiting = [(steps, next(steps)) for steps in searches]
    records = []
    while waiting:
        cells = [cell for _, wanted in waiting for cell in wanted]
        if not cells:
            time.sleep(PATIENCE)
        results = runner.run(cells)
        if len(results) < len(cells):
            break
        answered = waiting
        waiting = []
        for steps, wanted in answered:
            answer = results[: len(wanted)]
            results = results[len(wanted) :]
            try:
                waiting.append((steps, steps.send(answer)))
            except StopIteration as end:
                records.append(end.value)
    return records


def objective_values(results: list[Result], objective: str) -> list[float]:
    """Each member's value, lower being better. A member that diverged scores infinity."""
    values = [getattr(member, objective) for result in results for member in result.members]
    target = 1 if objective == "mean_ratio" else 0
    return [math.inf if value is None else abs(value - target) for value in values]


def _steps(search: Search, runner: Runner, ahead: int) -> Steps:
    path = search.record_path(runner.store.folder)
    # The default's key stands for the data and the code, so trials are never reused for others.
    (first,) = search.trial_cells(search.family.first[0], 1)
    key = f"{search.name}-{runner.open(first).key[:8]}"
    record = search.finished(runner.store.folder) if runner.store.published else None
    locks = runner.store.folder / ".sums"
    if record is None or record.get("key", record["study_name"]) != key:
        database = search.storage or path.with_name("optuna.db")
        pruner = search.pruner or (PairedPruner() if search.prunes else NopPruner())
        trials = Trials(search.family, search.title(key), key, database, locks, pruner)
        try:
            record = {**(yield from _trials(search, trials, ahead)), "key": key}
        finally:
            trials.release()
    results = yield search.fresh_cells(record["best"])
    winner = results[::2]
    default = results[1::2]
    scores = summarise(winner)
    fresh = {
        "method": search.family.method(as_point(search.family.name, record["best"])),
        "fresh_seeds": list(search.fresh_seeds),
        "fresh_models": sum(len(result.members) for result in winner),
        "fresh_results": [result.key for result in winner],
        **{name: scores[name] for name in ("failed", "mae_sem", *SEARCH_OBJECTIVES)},
        "default_mae": summarise(default)["mae"],
    }
    stored = _read(path) or {}
    is_same_winner = stored.get("fresh_results") == fresh["fresh_results"]
    if runner.store.published and is_same_winner and stored["fresh_models"] > fresh["fresh_models"]:
        fresh = {name: stored[name] for name in fresh}  # a resumed study repeats its early passes
    record = {**record, **fresh, "updated": stored.get("updated")}
    if record != stored:
        record["updated"] = datetime.now(UTC).isoformat(timespec="milliseconds")
        write_json(path, "search", record)
    for observer in runner.observers:
        observer.searched(record, search.study)
    return record


def _trials(search: Search, trials: Trials, ahead: int) -> Steps:
    fixed = search.fixed_points()
    if search.grid:
        yield [cell for point in fixed for cell in search.trial_cells(point, search.models)]
    count = len(fixed) if search.grid else search.trials
    while len(trials.finished()) < count and not trials.exhausted:
        trial = trials.ask(count, fixed, search.seed, search.sampler)
        if trial:
            trials.tell(trial, (yield from _trial(search, trial, ahead)))
        else:
            yield []  # other processes have the rest
    # These are stored already, unless a file has been damaged since.
    yield [
        cell
        for past in trials.finished()
        for cell in search.trial_cells(
            search.family.rounded(past.params), past.user_attrs["models"]
        )
    ]
    return _record(search, trials)


def _trial(
    search: Search, trial: optuna.Trial, ahead: int
) -> Generator[list[Cell], list[Result], float | None]:
    """Its value, or None if it was pruned or a member diverged."""
    point = search.family.rounded(trial.params)
    values = list[float]()
    for step in range(search.models):
        if step == len(values):
            # Pruning goes seed by seed, but members are trained ahead to keep workers busy.
            wanted = min(search.models, max(2, step + ahead)) if search.prunes else search.models
            results = yield search.trial_cells(point, wanted)
            values = objective_values(results, search.objective)
        if math.isinf(values[step]):
            break
        trial.report(values[step], step)
        if step + 1 < search.models and trial.should_prune():
            break
    values = values[: step + 1]
    value = values[-1] if search.objective == "ensemble_mae" else sum(values) / len(values)
    facts = {
        search.family.name: search.shown(point),
        "results": [result.key for result in results[: len(values)]],
        "models": len(values),
        "value": value if math.isfinite(value) else None,
    }
    for name, fact in facts.items():
        trial.set_user_attr(name, fact)
    return None if len(values) < search.models or math.isinf(value) else value


def _record(search: Search, trials: Trials) -> Record:
    place = "exponent" if isinstance(search.family, Exponents) else "parameters"
    history = [
        {
            place: trial.user_attrs[search.family.name],
            "state": "diverged" if trial.user_attrs["value"] is None else trial.state.name.lower(),
            **{key: trial.user_attrs[key] for key in ("value", "models", "results")},
        }
        for trial in trials.finished()
    ]
    complete = [trial for trial in history if trial["state"] == "complete"]
    if not complete:
        raise InputError(f"every trial on {search.task.name} was pruned, or a member diverged")
    best = min(complete, key=lambda trial: trial["value"])
    return {
        **search.settings,
        "study_name": trials.study.study_name,
        "best": best[place],
        "search_value": best["value"],
        "trials": len(history),
        "trial_models": sum(trial["models"] for trial in history),
        "history": history,
    }


def _read(path: Path) -> Record | None:
    try:
        return read_json(path, "search") if path.exists() else None
    except DamagedFileError:
        return None  # the Optuna study holds all that is needed to write it again
