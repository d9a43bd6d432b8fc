"""A search's Optuna study, which several processes can serve at once."""

from contextlib import suppress
from pathlib import Path

import optuna
from filelock import FileLock, Timeout
from optuna.pruners import BasePruner
from optuna.samplers import BaseSampler
from optuna.storages import BaseStorage
from optuna.trial import FrozenTrial, TrialState
from scipy.stats import wilcoxon

from lrbench._utils import storage
from lrbench._utils.digests import digest
from lrbench.errors import DamagedFileError, InputError
from lrbench.methods.families import FINISHED, Family, Point

# Losing to the best trial on both of two seeds (one-sided p = 1/4) is enough to be pruned.
PRUNING_P = 0.26
MAX_REFUSALS = 100


class PairedPruner(BasePruner):
    """Prunes a trial whose first members lose to the best trial's, pair by pair.

    Optuna's WilcoxonPruner also compares unpaired means, so easy first draws would stop it.
    """

    def prune(self, study: optuna.Study, trial: FrozenTrial) -> bool:
        values = trial.intermediate_values
        if len(values) < 2 or not study.get_trials(deepcopy=False, states=[TrialState.COMPLETE]):
            return False
        best = study.best_trial.intermediate_values
        gaps = [value - best[step] for step, value in values.items()]
        return any(gaps) and wilcoxon(gaps, alternative="greater").pvalue < PRUNING_P


class Trials:
    """A process holds a lock in `locks` for each trial that it runs, so a killed one is noticed.

    A study that an earlier release kept under `former_name` is copied, and left as it is.
    """

    def __init__(
        self,
        family: Family,
        name: str,
        former_name: str,
        database: Path | str | BaseStorage,
        locks: Path,
        pruner: BasePruner,
    ) -> None:
        self.family = family
        self._locks = locks
        self._held = dict[int, FileLock]()
        self.exhausted = False  # whether a user's sampler has nothing left to try
        self._turn = locks / "trials.lock"
        with storage.locked(self._turn):
            kept = _open(database) if isinstance(database, Path) else database
            self.study = optuna.create_study(
                storage=kept,
                study_name=name,
                direction="minimize",
                pruner=pruner,
                load_if_exists=True,
            )
            if former_name in optuna.get_all_study_names(kept):
                self._take_over(optuna.load_study(study_name=former_name, storage=kept))

    def finished(self) -> list[FrozenTrial]:
        return self.study.get_trials(deepcopy=False, states=FINISHED)

    def running(self) -> list[FrozenTrial]:
        """Those that live processes run in this folder. Killed ones are marked as failed."""
        alive = []
        for trial in self.study.get_trials(deepcopy=False, states=[TrialState.RUNNING]):
            path = self._lock_path(trial.number)
            if path.exists():
                try:
                    with FileLock(path, timeout=0, mode=0o666):
                        # Asked again, it finds its members stored.
                        self.study.sampler = optuna.samplers.RandomSampler()
                        self.study.tell(trial.number, state=TrialState.FAIL, skip_if_finished=True)
                except Timeout:
                    alive.append(trial)
        return alive

    def ask(
        self, count: int, fixed: list[Point], seed: int, sampler: BaseSampler | None
    ) -> optuna.Trial | None:
        """The next of `count` trials, `fixed` ones first, or None if all have been started."""
        with storage.locked(self._turn):
            started = [*self.running(), *self.finished()]
            if len(started) >= count or self.exhausted:
                return None
            due = [point for point in fixed if all(point != past.params for past in started)]
            if due and not self.study.get_trials(states=[TrialState.WAITING]):
                self.study.enqueue_trial(due[0])
            self.study.sampler = sampler or self.family.sampler(seed, len(started))
            for _ in range(MAX_REFUSALS):
                trial = self.study.ask(self.family.ranges)
                if self.family.allows(self.family.rounded(trial.params)):
                    self._held[trial.number] = FileLock(self._lock_path(trial.number), mode=0o666)
                    self._held[trial.number].acquire()
                    return trial
                self._tell(trial, None, TrialState.FAIL)
                if self.exhausted:
                    return None
        raise InputError(f"the sampler keeps proposing {trial.params}, where there is no loss")

    def tell(self, trial: optuna.Trial, value: float | None) -> None:
        """Without a value, the trial is pruned."""
        with storage.locked(self._turn):
            self._tell(trial, value, TrialState.PRUNED if value is None else TrialState.COMPLETE)
            self._held.pop(trial.number).release()
            with suppress(OSError):
                self._lock_path(trial.number).unlink()

    def release(self) -> None:
        for number in list(self._held):
            self._held.pop(number).release()
            self._lock_path(number).touch()  # so that the next search knows it for an ended one

    def _tell(self, trial: optuna.Trial, value: float | None, state: TrialState) -> None:
        try:
            self.study.tell(trial, value, state)
        except RuntimeError as error:  # how a grid sampler ends outside `Study.optimize`
            if "Study.stop" not in str(error):
                raise
            self.exhausted = True

    def _lock_path(self, number: int) -> Path:
        return self._locks / f"trial-{digest(self.study.study_name)}-{number}.lock"

    def _take_over(self, former: optuna.Study) -> None:
        """There a trial's parameters were its side and its distance."""
        name = self.family.name
        for trial in former.get_trials(states=FINISHED)[len(self.finished()) :]:
            trial.params = {name: trial.user_attrs[name]}
            trial.distributions = self.family.ranges
            trial.system_attrs.pop("fixed_params", None)
            self.study.add_trial(trial)


def _open(path: Path) -> BaseStorage:
    path.parent.mkdir(parents=True, exist_ok=True)
    url = storage.sqlite_url(path)
    is_new = not path.exists() or not path.stat().st_size
    try:
        patient = {"connect_args": {"timeout": 60}}
        return optuna.storages.RDBStorage(url, patient, skip_table_creation=not is_new)
    except Exception as error:  # SQLAlchemy's, or Optuna's with its command for an upgrade
        cause = str(error).splitlines()[0]
        raise DamagedFileError(
            f"Optuna cannot open {path} ({cause}). If you move it aside, the search is rebuilt "
            "from its stored ensembles"
        ) from error
