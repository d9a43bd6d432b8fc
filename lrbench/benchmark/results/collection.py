"""A results folder as tracking and reports see it. Nothing here trains."""

import warnings
from collections import defaultdict
from functools import cached_property
from pathlib import Path
from typing import Any

from lrbench._utils import storage
from lrbench.benchmark.results.result import FILE_PATTERN, Result, Settings, read_results
from lrbench.errors import DamagedFileError, DamagedFileWarning, InputError

Record = dict[str, Any]


class Collection:
    """Reads each kind of file in the folder once, when it is first asked for."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.name = folder.resolve().name

    @cached_property
    def results(self) -> dict[str, Result]:
        """Every ensemble, by key."""
        return {result.key: result for result in read_results(self.folder)}

    @cached_property
    def standalone(self) -> list[Result]:
        """The ensembles that are not a search's trials."""
        paths = self.folder.rglob(FILE_PATTERN)
        keys = {path.stem.rpartition("-")[2] for path in paths if path.parent.name != "trials"}
        return [result for key, result in self.results.items() if key in keys]

    @cached_property
    def plans(self) -> dict[str, list[Record]]:
        return {plan["study"]: plan["cells"] for plan in self._records("*/plan.json", "plan")}

    @cached_property
    def searches(self) -> list[Record]:
        records = self._records("**/*.search.json", "search")
        return sorted(records, key=lambda record: record["updated"])

    @cached_property
    def planned_searches(self) -> list[Record]:
        """Without those of `learned`, and those that `search --out` put beside the studies."""
        loose = self.searches_of(".") + self.searches_of("learned") if self.plans else []
        return [record for record in self.searches if record not in loose]

    @cached_property
    def surrogates(self) -> dict[str, Record]:
        return {
            record["task"]: record for record in self._records("**/*.surrogate.json", "surrogate")
        }

    @cached_property
    def landscapes(self) -> Record | None:
        return next(iter(self._records("*/landscapes.json", "landscapes")), None)

    @cached_property
    def intervals(self) -> Record | None:
        return next(iter(self._records("*/intervals.json", "intervals")), None)

    @cached_property
    def sampling(self) -> Record | None:
        return next(iter(self._records("*/sampling.json", "sampling")), None)

    @cached_property
    def splits(self) -> list[Record]:
        return self._records("*/*.split.json", "split")

    def stored_in(self, study: str) -> list[Result]:
        """The ensembles in a study's own folder."""
        keys = (path.stem.rpartition("-")[2] for path in (self.folder / study).glob(FILE_PATTERN))
        return [self.results[key] for key in sorted(keys) if key in self.results]

    def searches_of(self, study: str) -> list[Record]:
        own = self._records(f"{study}/*.search.json", "search")
        return [record for record in self.searches if record in own]

    def study(self, name: str) -> list[Result]:
        """The ensembles that a study's plan lists, as far as they have been run."""
        cells = [(Settings(**cell), cell["models"]) for cell in self.plans.get(name, [])]
        return [
            self.best(settings, models)
            for settings, models in cells
            if settings in self._by_settings
        ]

    def unplanned(self) -> list[Result]:
        """The newest ensemble of each setting, for a folder that `run` and `search` wrote."""
        listed = dict.fromkeys(result.settings for result in self.standalone)
        return [self.best(settings, 1) for settings in listed if settings in self._by_settings]

    def best(self, settings: Settings, models: int) -> Result:
        """Where other code or data made several ensembles: the newest that is large enough."""
        return max(
            self._by_settings[settings], key=lambda r: (min(len(r.members), models), r.updated)
        )

    @cached_property
    def _by_settings(self) -> dict[Settings, list[Result]]:
        """Where a task has been redefined under its name, only its newest data count."""
        results = sorted(self.results.values(), key=lambda result: result.updated)
        draws = [
            (result.settings.task, result.settings.samples, result.settings.seed)
            for result in results
        ]
        newest = {draw: result.provenance for draw, result in zip(draws, results, strict=True)}
        grouped = defaultdict(list)
        outdated = set()
        for draw, result in zip(draws, results, strict=True):
            if result.provenance.has_data_of(newest[draw]):
                grouped[result.settings].append(result)
            else:
                outdated.add(result.settings.task)
        for task in sorted(outdated):
            message = f"results on an earlier definition of {task} are left out of comparisons"
            warnings.warn(message, stacklevel=2)
        return dict(grouped)

    def _records(self, pattern: str, kind: str) -> list[Record]:
        records = []
        for path in sorted(self.folder.glob(pattern)):
            try:
                records.append(storage.read_json(path, kind))
            except DamagedFileError as error:
                warnings.warn(f"{error}; run it again to mend it", DamagedFileWarning, stacklevel=2)
        return records


def find_collections(folders: list[Path]) -> list[Collection]:
    """Each folder's collection. A folder that only holds others, as results/ does, gives those."""

    def is_collection(folder: Path) -> bool:
        patterns = (FILE_PATTERN, "*/plan.json")
        return any(next(folder.glob(pattern), None) for pattern in patterns)

    found = []
    for folder in folders:
        inner = [folder] if is_collection(folder) else []
        if folder.is_dir() and not next(folder.glob("*/plan.json"), None):
            others = (path for path in sorted(folder.iterdir()) if path.name != "trials")
            inner += filter(is_collection, others)
        if not inner:
            raise InputError(f"there are no results in {folder}; `lrbench run` makes some")
        found += inner
    return [Collection(folder) for folder in found]
