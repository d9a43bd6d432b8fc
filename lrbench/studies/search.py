"""Searches for the best exponent: Optuna trials of small ensembles, then a fresh score."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import optuna
from optuna.trial import TrialState
from scipy.stats import wilcoxon

from lrbench._utils import names, storage
from lrbench._utils.digests import digest
from lrbench.core.protocol import Protocol
from lrbench.errors import DamagedFileError, InputError
from lrbench.methods.exponents import Family
from lrbench.methods.learners import get_learner
from lrbench.results import Result, summarise
from lrbench.results.metrics import SCORES
from lrbench.studies.cell import Cell
from lrbench.studies.runner import Runner
from lrbench.tasks import Task

# Losing to the best trial on both of two seeds (one-sided p = 1/4) is enough to be pruned.
PRUNING_P = 0.26
FINISHED = (TrialState.COMPLETE, TrialState.PRUNED)

Record = dict[str, Any]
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

    def __post_init__(self) -> None:
        if self.objective not in SCORES:
            raise names.unknown("objective", self.objective, SCORES)
        if self.models < 1:
            raise InputError(f"models must be at least 1; got {self.models}")
        if self.trials < 2:
            raise InputError("a search needs at least 2 trials: the default and the paper's advice")

    @property
    def draws(self) -> int:
        return trial_draws(self.models, self.grid, self.objective)

    @property
    def settings(self) -> Record:
        return {
            "task": self.task.name,
            "family": self.family.letter,
            "samples": self.samples,
            "seed": self.seed,
            "models": self.models,
            "draws": self.draws,
            "grid": self.grid,
            "objective": self.objective,
            "protocol": self.protocol.model_dump(mode="json"),
            **({} if self.prune else {"prune": False}),  # so that stored searches keep their names
        }

    @property
    def name(self) -> str:
        return f"{names.slug(self.task.name)}-{self.family.letter}-{digest(str(self.settings))[:8]}"

    def record_path(self, results: Path) -> Path:
        return results / self.study / f"{self.name}.search.json"

    def finished(self, results: Path) -> Record | None:
        """The stored record, if it has all the trials."""
        record = _read(self.record_path(results))
        return record if record and (self.grid or record["trials"] >= self.trials) else None

    def fixed_exponents(self) -> list[float]:
        first = self.family.first_exponents()
        if not self.grid:
            return first[: self.trials]
        return list(dict.fromkeys([*first[:2], *self.family.grid(self.task.name)[:: self.grid]]))

    def trial_cells(self, exponent: float, models: int) -> list[Cell]:
        """The ensembles that hold a trial's first members."""
        method, folder = self.family.method(exponent), str(Path(self.study, "trials"))
        if self.draws == 1:
            return [self._cell(method, self.seed, models, folder)]
        return [self._cell(method, self.seed + draw, 1, folder) for draw in range(models)]

    def fresh_cells(self, exponent: float) -> list[Cell]:
        """The winner and then the default, draw by draw. The default may be the winner."""
        default = self.family.default_method
        winner = default if exponent == self.family.default else self.family.method(exponent)
        return [
            self._cell(method, seed, self.fresh_models, self.study)
            for seed in self.fresh_seeds
            for method in (winner, default)
        ]

    def _cell(self, method: str, seed: int, models: int, study: str) -> Cell:
        learner = get_learner(method, self.task, self.protocol, self.engine, self.device)
        return Cell(self.task, learner, self.samples, seed, models, study)


def run_searches(searches: Sequence[Search], runner: Runner) -> list[Record]:
    """Advance the searches together, and return those that finish in time."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    for search in searches:
        runner.check(search.trial_cells(search.family.default, search.models))
    if not searches:
        return []
    # A second command would take the first one's running trials for killed ones.
    waiting = f"another command is searching in {runner.store.folder}; waiting for it to end"
    with storage.locked(runner.store.folder / ".sums" / "searches.lock", waiting):
        runner.store.scan()
        return _advance(searches, runner)


def _advance(searches: Sequence[Search], runner: Runner) -> list[Record]:
    ahead = math.ceil(runner.workers.size / len(searches))
    waiting = [
        (steps, next(steps)) for steps in (_steps(search, runner, ahead) for search in searches)
    ]
    records = []
    while waiting:
        cells = [cell for _, wanted in waiting for cell in wanted]
        results = runner.run(cells)
        if len(results) < len(cells):
            break
        answered, waiting = waiting, []
        for steps, wanted in answered:
            answer, results = results[: len(wanted)], results[len(wanted) :]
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
    (first,) = search.trial_cells(search.family.default, 1)
    study_name = f"{search.name}-{runner.open(first).key[:8]}"
    record = search.finished(runner.store.folder) if runner.store.published else None
    if record is None or record["study_name"] != study_name:
        study = _open_study(study_name, path.with_name("optuna.db"))
        record = yield from _trials(search, study, ahead)
    results = yield search.fresh_cells(record["best"])
    winner, default = results[::2], results[1::2]
    scores = summarise(winner)
    fresh = {
        "method": search.family.method(record["best"]),
        "fresh_seeds": list(search.fresh_seeds),
        "fresh_models": sum(len(result.members) for result in winner),
        "fresh_results": [result.key for result in winner],
        **{name: scores[name] for name in ("failed", "mae_sem", *SCORES)},
        "default_mae": summarise(default)["mae"],
    }
    stored = _read(path) or {}
    is_same_winner = stored.get("fresh_results") == fresh["fresh_results"]
    if runner.store.published and is_same_winner and stored["fresh_models"] > fresh["fresh_models"]:
        fresh = {name: stored[name] for name in fresh}  # a resumed study repeats its early passes
    record = {**record, **fresh, "updated": stored.get("updated")}
    if record != stored:
        record["updated"] = datetime.now(UTC).isoformat(timespec="milliseconds")
        storage.write_json(path, "search", record)
    for observer in runner.observers:
        observer.searched(record)
    return record


def _trials(search: Search, study: optuna.Study, ahead: int) -> Steps:
    family, fixed = search.family, search.fixed_exponents()
    prunes = search.prune and not search.grid
    if search.grid:
        yield [cell for exponent in fixed for cell in search.trial_cells(exponent, search.models)]
    count = len(fixed) if search.grid else search.trials
    while (done := len(study.get_trials(deepcopy=False, states=FINISHED))) < count:
        if done < len(fixed) and not study.get_trials(states=[TrialState.WAITING]):
            study.enqueue_trial(family.parameters(fixed[done]))
        trial, exponent = family.ask(study, search.seed)
        values: list[float] = []
        for step in range(search.models):
            if step == len(values):
                # Pruning goes seed by seed, but members are trained ahead to keep workers busy.
                wanted = min(search.models, max(2, step + ahead)) if prunes else search.models
                results = yield search.trial_cells(exponent, wanted)
                values = objective_values(results, search.objective)
            if math.isinf(values[step]):
                break
            trial.report(values[step], step)
            if prunes and step + 1 < search.models and _loses(values[: step + 1], study):
                break
        values = values[: step + 1]
        value = values[-1] if search.objective == "ensemble_mae" else sum(values) / len(values)
        trial.set_user_attr("results", [result.key for result in results[: len(values)]])
        trial.set_user_attr("models", len(values))
        trial.set_user_attr("value", value if math.isfinite(value) else None)
        if len(values) < search.models or math.isinf(value):
            study.tell(trial, state=TrialState.PRUNED)
        else:
            study.tell(trial, value)
    record = _record(search, study)
    # These are stored already, unless a file has been damaged since.
    history = record["history"]
    yield [
        cell for past in history for cell in search.trial_cells(past["exponent"], past["models"])
    ]
    return record


def _loses(values: list[float], study: optuna.Study) -> bool:
    """Whether a trial's first members lose to the best trial's, pair by pair.

    Optuna's WilcoxonPruner also compares unpaired means, so easy first draws would stop it.
    """
    if len(values) < 2 or not study.get_trials(deepcopy=False, states=[TrialState.COMPLETE]):
        return False
    best = study.best_trial.intermediate_values
    gaps = [value - best[step] for step, value in enumerate(values)]
    return any(gaps) and wilcoxon(gaps, alternative="greater").pvalue < PRUNING_P


def _open_study(name: str, path: Path) -> optuna.Study:
    path.parent.mkdir(parents=True, exist_ok=True)
    url, is_new = storage.sqlite_url(path), not path.exists() or not path.stat().st_size
    try:
        database = optuna.storages.RDBStorage(url, skip_table_creation=not is_new)
    except Exception as error:  # SQLAlchemy's, or Optuna's with its command for an upgrade
        cause = str(error).splitlines()[0]
        raise DamagedFileError(
            f"Optuna cannot open {path} ({cause}). If you move it aside, the search is rebuilt "
            "from its stored ensembles"
        ) from error
    study = optuna.create_study(
        storage=database, study_name=name, direction="minimize", load_if_exists=True
    )
    for killed in study.get_trials(states=[TrialState.RUNNING]):
        study.tell(killed.number, state=TrialState.FAIL)  # asked again, it finds its members stored
    return study


def _record(search: Search, study: optuna.Study) -> Record:
    history = [
        {
            "exponent": trial.user_attrs[search.family.letter],
            "state": "diverged" if trial.user_attrs["value"] is None else trial.state.name.lower(),
            **{key: trial.user_attrs[key] for key in ("value", "models", "results")},
        }
        for trial in study.get_trials(states=FINISHED)
    ]
    complete = [trial for trial in history if trial["state"] == "complete"]
    if not complete:
        raise InputError(f"every trial on {search.task.name} had a member that diverged")
    best = min(complete, key=lambda trial: trial["value"])
    return {
        **search.settings,
        "study_name": study.study_name,
        "best": best["exponent"],
        "search_value": best["value"],
        "trials": len(history),
        "trial_models": sum(trial["models"] for trial in history),
        "history": history,
    }


def _read(path: Path) -> Record | None:
    try:
        return storage.read_json(path, "search") if path.exists() else None
    except DamagedFileError:
        return None  # the Optuna study holds all that is needed to write it again
