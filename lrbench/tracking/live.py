"""Logs work as it finishes."""

import warnings
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from lrbench.errors import TrackingWarning
from lrbench.results import Result
from lrbench.results.collection import Collection, Record
from lrbench.studies.cell import Cell
from lrbench.studies.runner import Observer
from lrbench.tracking.collection import SINGLE_FITS
from lrbench.tracking.entries import Entry, ensemble_entry, flow_entries, search_entries
from lrbench.tracking.experiments import Experiment
from lrbench.tracking.log import Log, TrackingError


class LiveTracker(Observer):
    """After a failure it says so once, and lets the work go on."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._failed = folder, False
        self._log = cache(lambda study: Log(Experiment.of(folder.resolve().name, study)))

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
