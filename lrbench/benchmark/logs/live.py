"""Logs work as it finishes."""

import warnings
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from lrbench.benchmark.logs.collection import SINGLE_FITS
from lrbench.benchmark.logs.entries import (
    ensemble_entry,
    flow_entries,
    search_entries,
)
from lrbench.benchmark.logs.experiments import experiment_of
from lrbench.benchmark.results.collection import Collection, Record
from lrbench.benchmark.results.result import Result
from lrbench.benchmark.studies.ensemble import Cell
from lrbench.benchmark.studies.runner import Observer
from lrbench.errors import TrackingWarning
from lrbench.tracking.log import Entry, Log, TrackingError


class LiveTracker(Observer):
    """After a failure it says so once, and lets the work go on."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._failed = False
        self._log = cache(lambda study: Log(experiment_of(folder.resolve().name, study)))

    def finished(self, cell: Cell, result: Result) -> None:
        # Trials are logged under their search.
        if Path(cell.study).name != "trials" and cell.study not in SINGLE_FITS:
            self._write([ensemble_entry(result, cell.study)], cell.study)

    def searched(self, record: Record, study: str) -> None:
        self._write(search_entries(record, Collection(self._folder).results), study)

    def fitted(self, surrogate: Record) -> None:
        self._write(flow_entries(surrogate), "")

    def _write(self, entries: Iterable[Entry], study: str) -> None:
        try:
            if not self._failed:
                self._log(study).write(entries)
        except TrackingError as error:
            self._failed = True
            advice = f"the results are kept, and `lrbench track {self._folder}` logs them later"
            warnings.warn(f"{error}; {advice}", TrackingWarning, stacklevel=2)
