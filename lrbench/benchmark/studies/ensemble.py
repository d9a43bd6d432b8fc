"""An ensemble: the cell that a study asks for, and its file, grown one member at a time."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from scipy import optimize

from lrbench._utils import storage
from lrbench.benchmark.results.result import (
    MeanRatio,
    Member,
    Provenance,
    Result,
    Settings,
    read_result,
    write_result,
)
from lrbench.benchmark.studies.members import TrainedMember
from lrbench.benchmark.tasks import Task
from lrbench.benchmark.tasks.datasets import Dataset
from lrbench.errors import DamagedFileError, DamagedFileWarning, InputError
from lrbench.methods.engines import SUCCESSORS
from lrbench.methods.learners.adapters import FromFile
from lrbench.methods.learners.base import Learner

PROFILE_BINS = 40

ROWS = 4000  # 32 kB with their indices


@dataclass(frozen=True)
class Cell:
    """An ensemble that is wanted, and the study in whose folder a new file for it goes.

    If it `needs_answers`, one that was stored without those scores is trained again beside it.
    """

    task: Task
    learner: Learner
    samples: int
    seed: int
    models: int
    study: str = ""
    needs_answers: bool = False

    @property
    def settings(self) -> Settings:
        return Settings(
            task=self.task.name,
            method=self.learner.name,
            samples=self.samples,
            seed=self.seed,
            protocol=self.learner.protocol,
        )


class Ensemble:
    """Takes members in any order and from any process, and saves each once, in index order.

    The mean ratio needs a running sum over 10^5 test rows, too large for the result file. It is
    kept at `cache`, and beside it wait the members that finished before their turn. If the sum is
    lost, topping up trains the earlier members again to refill it. With `keep_members`, or if
    another engine trained them, it goes on from the subsample of the sum that `keep_subsample`
    stores beside the result, and failing that starts afresh.
    """

    def __init__(
        self,
        cell: Cell,
        dataset: Dataset,
        provenance: Provenance,
        path: Path,
        cache: Path,
        keep_members: bool,
        keep_subsample: bool = False,
    ) -> None:
        self.cell = cell
        self.dataset = dataset
        self.provenance = provenance
        self.path = path
        self.key = cache.name
        self._cache = cache
        self._keep_members = keep_members
        self._subsample_path = path.with_suffix(".subsample")
        self._keep_subsample = keep_subsample
        self.result = read_stored(path)
        self._summed = 0
        self._sums: dict[str, np.ndarray] = {}

    @property
    def members(self) -> list[Member]:
        return self.result.members if self.result else []

    @property
    def complete(self) -> bool:
        return len(self.members) >= self.cell.models

    def missing(self) -> list[int]:
        """The indices to train, once the members that an earlier command left waiting are in."""
        if not self.complete:
            self.add([])
        wanted = range(0 if self.complete else self.cell.models)[self._summed :]
        return [index for index in wanted if not self._early(index)]

    def add(self, outcomes: list[TrainedMember]) -> None:
        with storage.locked(self._cache.with_name("ensembles.lock")):
            self._load()
            members = list(self.members)
            start = self._summed
            fresh = {outcome.member.index: outcome for outcome in outcomes}
            while outcome := fresh.get(self._summed) or self._early(self._summed):
                self._summed += 1
                member = self._accumulate(outcome)
                if member.index == len(members):
                    members.append(member)
            if len(members) > len(self.members):
                self.result = self._describe(members)
                write_result(self.path, self.result)
            # After the result, so that a kill between the two costs a member and corrupts nothing.
            if self._summed > start:
                storage.write_arrays(self._cache, "sums", {"members": self._summed}, self._sums)
                self._write_subsample()
            for index in range(start, self._summed):
                self._early_path(index).unlink(missing_ok=True)
            for index, outcome in fresh.items():
                if index > self._summed:
                    arrays = {} if outcome.ratio is None else {"ratio": outcome.ratio}
                    header = outcome.member.model_dump()
                    storage.write_arrays(self._early_path(index), "member", header, arrays)

    def _early_path(self, index: int) -> Path:
        return self._cache.with_suffix(f".{index}")

    def _early(self, index: int) -> TrainedMember | None:
        with suppress(InputError, FileNotFoundError):  # not there, or damaged and so trained again
            header, arrays = storage.read_arrays(self._early_path(index), "member")
            return TrainedMember(Member(**header), arrays.get("ratio"))
        return None

    def _load(self) -> None:
        """Another command may have added members since this one last looked."""
        self.result = read_stored(self.path)
        self._summed = 0
        self._sums = {}
        if self._cache.exists():
            with suppress(DamagedFileError):
                header, sums = storage.read_arrays(self._cache, "sums")
                if header["members"] <= len(self.members):
                    self._summed = header["members"]
                    self._sums = sums
        unsummed = self.members[self._summed :]
        engines = {SUCCESSORS.get(member.engine, member.engine) for member in unsummed}
        repeatable = engines <= {self.cell.learner.engine}
        if self.result and unsummed and (self._keep_members or not repeatable):
            self._summed = len(self.members)
            self._sums = _sums_of_figure(self.result) | self._read_subsample()

    def _write_subsample(self) -> None:
        if "test" not in self._sums or not (self._keep_subsample or self._subsample_path.exists()):
            return
        rows = self._sums.get("rows")
        total = self._sums["test"]
        if rows is None:
            rows = choose_rows(self.dataset.truth)
            total = total[rows]
        arrays = {"rows": rows, "test": total, "averaged": self._sums["averaged"]}
        storage.write_arrays(self._subsample_path, "subsample", {"members": self._summed}, arrays)

    def _read_subsample(self) -> dict[str, np.ndarray]:
        if not self._subsample_path.exists():
            return {}
        try:
            header, sums = storage.read_arrays(self._subsample_path, "subsample")
        except DamagedFileError as error:
            warnings.warn(f"{error}; averaging afresh", DamagedFileWarning, stacklevel=1)
            return {}
        # One that is ahead of its result holds members that are about to be trained again.
        return sums if header["members"] <= len(self.members) else {}

    def _accumulate(self, outcome: TrainedMember) -> Member:
        if outcome.ratio is None:
            return outcome.member
        truth = self.dataset.truth
        rows = self._sums.get("rows")
        tested = outcome.ratio[: len(truth)] if rows is None else outcome.ratio[rows]
        picture = self._picture(outcome.ratio)
        terms = {"count": np.ones(1), "picture": picture, "square": picture**2}
        terms |= {"averaged": np.ones(1), "test": tested}
        self._sums |= {name: self._sums.get(name, 0) + term for name, term in terms.items()}
        averaged = self._sums["averaged"]
        mean = self._sums["test"] / averaged
        if rows is None:
            mae = float(np.abs(mean - np.exp(truth)).mean())
        else:
            mae = estimate_mae(truth, rows, mean)
        return outcome.member.model_copy(update={"ensemble_mae": mae, "averaged": int(averaged[0])})

    def _picture(self, ratio: np.ndarray) -> np.ndarray:
        """The ratio on the grid or, where there is none, its mean in bins of the true ratio."""
        if len(self.dataset.grid):
            return ratio[len(self.dataset.truth) :].astype(float)
        bins = np.array_split(ratio[np.argsort(self.dataset.truth)], PROFILE_BINS)
        return np.array([ratios.mean(dtype=float) for ratios in bins])

    def _describe(self, members: list[Member]) -> Result:
        below = np.exp(self.dataset.truth[~self.dataset.test_y])
        return Result(
            key=self.key,
            settings=self.cell.settings,
            provenance=self.provenance,
            updated=datetime.now(UTC).isoformat(timespec="milliseconds"),
            truth_mean=below.mean(),
            truth_mean_sem=below.std(ddof=1) / np.sqrt(len(below)),
            members=members,
            fit=self._fit() if self._sums else None,
            label=self.cell.learner.label if isinstance(self.cell.learner, FromFile) else None,
        )

    def _fit(self) -> MeanRatio:
        grid = self.dataset.grid
        count = self._sums["count"].item()
        mean = self._sums["picture"] / count
        variance = (self._sums["square"] - count * mean**2).clip(0) / max(count - 1, 1)
        truth = np.exp(np.concatenate([self.dataset.truth, self.dataset.grid_truth]))
        is_map = grid.shape[1] == 2
        return MeanRatio(
            shape="map" if is_map else "curve" if len(grid) else "profile",
            axes=[_short(np.unique(axis)) for axis in grid.T] if len(grid) else [],
            truth=_short(self._picture(truth)),
            mean=_short(mean),
            std=[] if is_map or count == 1 else _short(np.sqrt(variance)),
        )


def read_stored(path: Path) -> Result | None:
    try:
        return read_result(path) if path.exists() else None
    except DamagedFileError as error:
        warnings.warn(f"{error}; computing it again", DamagedFileWarning, stacklevel=1)
        return None


def _sums_of_figure(result: Result) -> dict[str, np.ndarray]:
    """All that the result file can give back. The test rows' sum is not in it."""
    if result.fit is None:
        return {}
    count = len(result.scores())
    mean = np.array(result.fit.mean)
    std = np.array(result.fit.std or 0)
    square = count * mean**2 + (count - 1) * std**2
    return {"count": np.full(1, count), "picture": count * mean, "square": square}


def _short(values: np.ndarray) -> list[float]:
    return [float(f"{value:.5g}") for value in np.nan_to_num(values, posinf=0)]


def inclusion_probabilities(log_ratio: np.ndarray) -> np.ndarray:
    """Each row's chance (n,) of being kept: min(1, c (1 + ratio)), with `ROWS` expected in all.

    Errors grow with the true ratio, so the rows that carry a heavy tail's MAE are all kept.
    """
    if len(log_ratio) <= ROWS:
        return np.ones(len(log_ratio))
    log_size = np.logaddexp(0, log_ratio)

    def chances(log_c: float) -> np.ndarray:
        return np.exp(np.minimum(0, log_c + log_size))

    lowest = -log_size.max() - np.log(len(log_size))
    return chances(optimize.brentq(lambda log_c: chances(log_c).sum() - ROWS, lowest, 0))


def choose_rows(log_ratio: np.ndarray) -> np.ndarray:
    """The indices of a systematic sample along the true ratio, so that all its range is met."""
    order = np.argsort(log_ratio, kind="stable")
    steps = np.floor(0.5 + np.cumsum(inclusion_probabilities(log_ratio)[order]))
    return np.sort(order[np.diff(steps, prepend=0) > 0]).astype(np.uint32)


def estimate_mae(log_ratio: np.ndarray, rows: np.ndarray, estimate: np.ndarray) -> float:
    """The Horvitz-Thompson mean of |estimate - ratio|, from the `estimate` at `rows` alone."""
    errors = np.abs(estimate - np.exp(log_ratio[rows]))
    return float(np.sum(errors / inclusion_probabilities(log_ratio)[rows]) / len(log_ratio))
