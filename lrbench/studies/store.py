"""The result store: finds what is already done, and grows ensembles one member at a time."""

import platform
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

from lrbench import storage
from lrbench.datasets import Dataset
from lrbench.digests import digest
from lrbench.errors import DamagedFileError, DamagedFileWarning
from lrbench.learners.base import Learner
from lrbench.names import slug
from lrbench.results import (
    FILE_PATTERN,
    Fit,
    Member,
    Provenance,
    Result,
    Settings,
    file_prefix,
    read_result,
    result_key,
    write_result,
)
from lrbench.studies.members import Outcome, numerical_code
from lrbench.tasks import Task, surrogate_folder

PROFILE_BINS = 40


@dataclass(frozen=True)
class Cell:
    """An ensemble that is wanted, and the study in whose folder a new file for it goes."""

    task: Task
    learner: Learner
    samples: int
    seed: int
    models: int
    study: str = ""

    @property
    def settings(self) -> Settings:
        return Settings(
            task=self.task.name,
            method=self.learner.name,
            samples=self.samples,
            seed=self.seed,
            protocol=self.learner.protocol,
        )


def provenance_of(learner: Learner, dataset: Dataset) -> Provenance:
    code = digest(numerical_code(learner), learner.identity())
    return Provenance(data=dataset.digest, code=code, engine=learner.engine, device=learner.device)


class Store:
    """A folder of results. Studies keep theirs in subfolders, and reuse each other's."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._paths = {path.name: path for path in sorted(folder.rglob(FILE_PATTERN))}

    def open(self, cell: Cell, dataset: Dataset) -> "Ensemble":
        """The ensemble of exactly these settings, data and code, which may still be empty."""
        provenance = provenance_of(cell.learner, dataset)
        key = result_key(cell.settings, provenance)
        name = f"{file_prefix(cell.settings)}{key}.json"
        path = self._paths.setdefault(name, self.folder / cell.study / name)
        return Ensemble(cell, dataset, provenance, path, self.folder / ".sums" / key)

    def largest(self, settings: Settings, data: str | None = None) -> Result | None:
        """The largest ensemble of these settings, on this data if given, whichever code made it."""
        prefix = file_prefix(settings)
        paths = [path for name, path in self._paths.items() if name.startswith(prefix)]
        found = [result for result in map(_read, paths) if result and result.settings == settings]
        found = [result for result in found if data in (None, result.provenance.data)]
        return max(found, key=lambda result: (len(result.members), result.updated), default=None)

    def keep_surrogates(self, tasks: Iterable[Task], study: str = "") -> None:
        """Copy the quality records of tasks made of flows, so that results stand alone."""
        for name in {task.name for task in tasks}:
            if source := surrogate_folder(name):
                record = {"task": name, **storage.read_json(source / "surrogate.json", "surrogate")}
                path = self.folder / study / f"{slug(name)}.surrogate.json"
                storage.write_json(path, "surrogate", record)


class Ensemble:
    """Takes members in any order, and saves them in index order so that results never vary.

    The mean ratio needs a running sum over 10^5 test rows, too large for the result file. It is
    cached apart. If that cache is lost, topping up trains the earlier members again to refill it,
    unless `keep_members` is called.
    """

    def __init__(
        self, cell: Cell, dataset: Dataset, provenance: Provenance, path: Path, sums_path: Path
    ) -> None:
        self.cell, self.dataset, self.provenance = cell, dataset, provenance
        self.path, self._sums_path = path, sums_path
        self.result = _read(path)
        self._waiting: dict[int, Outcome] = {}
        self._summed = 0
        self._sums: dict[str, np.ndarray] = {}
        if not self.complete:
            self._load_sums()

    @property
    def key(self) -> str:
        return result_key(self.cell.settings, self.provenance)

    @property
    def members(self) -> list[Member]:
        return self.result.members if self.result else []

    @property
    def complete(self) -> bool:
        return len(self.members) >= self.cell.models

    def missing(self) -> range:
        return range(0) if self.complete else range(self._summed, self.cell.models)

    def keep_members(self) -> None:
        """Go on from the stored figure if the cache is lost. The test rows' sum starts afresh."""
        if self._summed or not self.result:
            return
        self._summed, count = len(self.members), len(self.result.scores())
        if fit := self.result.fit:
            mean, std = np.array(fit.mean), np.array(fit.std or 0.0)
            square = count * mean**2 + (count - 1) * std**2
            self._sums = {"count": np.full(1, count), "picture": count * mean, "square": square}

    def add(self, outcomes: list[Outcome]) -> None:
        self._waiting |= {outcome.member.index: outcome for outcome in outcomes}
        members = list(self.members)
        while outcome := self._waiting.pop(self._summed, None):
            self._summed += 1
            member = self._accumulate(outcome)
            if member.index == len(members):
                members.append(member)
        if len(members) > len(self.members):
            self.result = self._describe(members)
            write_result(self.path, self.result)
        # After the result, so that a kill between the two costs a member and corrupts nothing.
        storage.write_arrays(self._sums_path, "sums", {"members": self._summed}, self._sums)

    def _load_sums(self) -> None:
        if self._sums_path.exists():
            try:
                header, sums = storage.read_arrays(self._sums_path, "sums")
            except DamagedFileError:
                return
            if header["members"] <= len(self.members):
                self._summed, self._sums = header["members"], sums

    def _accumulate(self, outcome: Outcome) -> Member:
        if outcome.ratio is None:
            return outcome.member
        tested, picture = outcome.ratio[: len(self.dataset.truth)], self._picture(outcome.ratio)
        terms = {"count": np.ones(1), "picture": picture, "square": picture**2}
        terms |= {"averaged": np.ones(1), "test": tested}
        self._sums = {name: self._sums.get(name, 0) + term for name, term in terms.items()}
        averaged = self._sums["averaged"]
        mae = float(np.abs(self._sums["test"] / averaged - np.exp(self.dataset.truth)).mean())
        return outcome.member.model_copy(update={"ensemble_mae": mae, "averaged": int(averaged[0])})

    def _picture(self, ratio: np.ndarray) -> np.ndarray:
        """The ratio on the grid or, where there is none, its mean in bins of the true ratio."""
        if len(self.dataset.grid):
            return ratio[len(self.dataset.truth) :].astype(float)
        bins = np.array_split(ratio[np.argsort(self.dataset.truth)], PROFILE_BINS)
        return np.array([own.mean(dtype=float) for own in bins])

    def _describe(self, members: list[Member]) -> Result:
        below = np.exp(self.dataset.truth[~self.dataset.test_y])
        return Result(
            settings=self.cell.settings,
            provenance=self.provenance,
            environment=_environment(),
            updated=datetime.now(UTC).isoformat(timespec="milliseconds"),
            truth_mean=below.mean(),
            truth_mean_sem=below.std(ddof=1) / np.sqrt(len(below)),
            members=members,
            fit=self._fit() if self._sums else None,
        )

    def _fit(self) -> Fit:
        grid, count = self.dataset.grid, self._sums["count"].item()
        mean = self._sums["picture"] / count
        variance = (self._sums["square"] - count * mean**2).clip(0) / max(count - 1, 1)
        truth = np.exp(np.concatenate([self.dataset.truth, self.dataset.grid_truth]))
        is_map = grid.shape[1] == 2
        return Fit(
            shape="map" if is_map else "curve" if len(grid) else "profile",
            axes=[_short(np.unique(axis)) for axis in grid.T] if len(grid) else [],
            truth=_short(self._picture(truth)),
            mean=_short(mean),
            std=[] if is_map or count == 1 else _short(np.sqrt(variance)),
        )


def _read(path: Path) -> Result | None:
    try:
        return read_result(path) if path.exists() else None
    except DamagedFileError as error:
        warnings.warn(f"{error}; computing it again", DamagedFileWarning, stacklevel=2)
        return None


def _short(values: np.ndarray) -> list[float]:
    return [float(f"{value:.5g}") for value in np.nan_to_num(values, posinf=0)]


@cache
def _environment() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "torch", "scikit-learn")}
    return {"python": platform.python_version(), "machine": platform.machine(), **libraries}
