"""The result store: finds what is already done."""

from collections.abc import Iterable
from math import log
from pathlib import Path
from statistics import fmean

from lrbench._utils import storage
from lrbench._utils.digests import digest
from lrbench._utils.names import slug
from lrbench.benchmark.results.result import FILE_PATTERN, Result, file_prefix
from lrbench.benchmark.studies.ensemble import Cell, Ensemble, read_stored
from lrbench.benchmark.studies.identity import Identity
from lrbench.benchmark.tasks import Task, surrogate_folder
from lrbench.benchmark.tasks.datasets import Dataset


class Store:
    """A folder of results. Studies keep theirs in subfolders, and reuse each other's.

    If it is `published`, its members are too dear to train twice: none is trained again to refill
    a cache, or because another engine was asked for.
    """

    def __init__(self, folder: Path, published: bool = False) -> None:
        self.folder = folder
        self.published = published
        self.scan()

    def scan(self) -> None:
        """Take note of the files that other commands have written meanwhile."""
        self._paths = {path.name: path for path in sorted(self.folder.rglob(FILE_PATTERN))}

    def current(self, cell: Cell) -> list[Result]:
        """The ensembles that today's code would make of the cell, on any data, largest first."""
        prefix = file_prefix(cell.settings)
        identity = Identity(cell.learner, cell.task)
        paths = [path for name, path in self._paths.items() if name.startswith(prefix)]
        engine = self._required_engine(cell)
        found = [
            result
            for result in filter(None, map(read_stored, paths))
            if result.settings == cell.settings
            and identity.made(result)
            and (result.has_answers or not cell.needs_answers)
            and all(
                member.engine.startswith(engine) and member.device == cell.learner.device
                for member in result.members[: cell.models]
                if engine
            )
        ]
        return sorted(found, key=lambda result: len(result.members), reverse=True)

    def size(self, cell: Cell) -> int:
        """The number of members in the largest of those."""
        return max((len(result.members) for result in self.current(cell)), default=0)

    def seconds_per_row(self, cell: Cell) -> float | None:
        """What the method took on the task, at the stored size that is nearest to the cell's."""
        prefix = file_prefix(cell.settings).rpartition("-n")[0] + "-n"
        paths = [path for name, path in self._paths.items() if name.startswith(prefix)]
        stored = [result for result in map(read_stored, paths) if result and result.members]
        if not stored:
            return None
        nearest = min(stored, key=lambda result: abs(log(result.settings.samples / cell.samples)))
        return fmean(member.train_seconds for member in nearest.members) / nearest.settings.samples

    def open(self, cell: Cell, dataset: Dataset) -> Ensemble:
        """The cell's ensemble on this data, which may still be empty."""
        provenance = Identity(cell.learner, cell.task).provenance(dataset)
        stored = [
            result for result in self.current(cell) if provenance.has_data_of(result.provenance)
        ]
        if stored:
            key = stored[0].key
        else:
            engine = self._required_engine(cell)
            key = digest(cell.settings.model_dump_json(), provenance.data, provenance.code, engine)
            while self._is_taken(cell, key):  # by one that will not do
                key = digest(key)
        name = f"{file_prefix(cell.settings)}{key}.json"
        path = self._paths.setdefault(name, self.folder / cell.study / name)
        # Only the tables of `losses` show the mean ratio's MAE, which is worth 32 kB there.
        keep_subsample = self.published and cell.study == "losses"
        cache = self.folder / ".sums" / key
        return Ensemble(cell, dataset, provenance, path, cache, self.published, keep_subsample)

    def keep_surrogates(self, tasks: Iterable[Task], study: str = "") -> None:
        """Copy the quality records of tasks made of flows, so that results stand alone."""
        for name in {task.name for task in tasks}:
            source = surrogate_folder(name)
            if source:
                record = {"task": name, **storage.read_json(source / "surrogate.json", "surrogate")}
                path = self.folder / study / f"{slug(name)}.surrogate.json"
                storage.write_json(path, "surrogate", record)

    def _required_engine(self, cell: Cell) -> str:
        """Whoever names an engine wants that engine's figures, and not another's."""
        asked = getattr(cell.learner, "asked_engine", "auto")
        return "" if asked == "auto" or self.published else asked

    def _is_taken(self, cell: Cell, key: str) -> bool:
        path = self._paths.get(f"{file_prefix(cell.settings)}{key}.json")
        is_choosy = self._required_engine(cell) or cell.needs_answers
        return bool(is_choosy and path and read_stored(path))
