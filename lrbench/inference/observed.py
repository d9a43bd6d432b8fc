"""What an analysis needs of some data: the sums of its statistics, and histograms."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lrbench.core.folds import FOLDS
from lrbench.errors import FileWarning, InputError
from lrbench.inference.cells import Recorded
from lrbench.inference.goodness import in_bins
from lrbench.inference.model import AnalysisModel
from lrbench.inference.reading import group_hashes, selection_of
from lrbench.inference.spec import Spec
from lrbench.inference.training import Trained
from lrbench.tables.files import open_sample
from lrbench.tables.formats.arrow import frame_table
from lrbench.tables.labels import share_labels, with_fitted_levels
from lrbench.tables.preprocessing.coding import Coding
from lrbench.tables.preprocessing.duplicates import row_hashes
from lrbench.tables.reader import Reading
from lrbench.tables.samples import Sample, read_sample
from lrbench.tables.scope import Scope
from lrbench.tables.table import EmptyFileError

FAR_OUT = 0.25  # of a column's simulated range, beyond which an event is outlying
TELLING_ROWS = 20  # from which data without a repeated group show that their rows are independent


@dataclass(frozen=True)
class Observed:
    """The `sums` (K,), the rows `recorded` in the cells, and those in each of the `histograms`."""

    sums: np.ndarray
    recorded: Recorded
    histograms: Sequence[np.ndarray]
    is_grouped: bool
    unforeseen: dict[str, int]  # by column, the events with a level or a gap that no sample has
    outlying: dict[str, int]  # by column, the events far beyond all simulated ones


def read_data(data: Any, spec: Spec, reading: Reading, coding: Coding) -> Sample:
    """From a table or the name of a file. Data need not have the simulation's groups."""
    if not isinstance(data, str | os.PathLike):
        tables = [frame_table(data)]
    else:
        try:
            tables = open_sample(os.fspath(data))
        except EmptyFileError:
            return _no_events(Path(data), spec, reading)
    spelt = {name: name for name in reading.features}
    [tables] = share_labels([tables], with_fitted_levels(reading.labels, spelt, coding.levels))
    scope = Scope(tables[0], spec.define)
    has_groups = all(map(scope.knows, spec.group))
    return read_sample(tables, selection_of(spec, has_groups), reading, allow_empty=True)


def _no_events(path: Path, spec: Spec, reading: Reading) -> Sample:
    """A header alone says that nothing was recorded, but a file of no bytes was never written."""
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty; for no events, give a file with the columns' names")
    warnings.warn(f"{path} has no rows, so no event was recorded", FileWarning, stacklevel=1)
    X = pd.DataFrame({name: np.zeros(0) for name in reading.features})
    return Sample(
        X, set(), {}, {}, [np.zeros(0) for _ in spec.group], reading, [], np.zeros(0, bool)
    )


def observe(sample: Sample, trained: Trained) -> Observed:
    coding = sample.readers[0].adapted(trained.coding) if sample.readers else trained.coding
    codes = coding.codes(sample.X)
    hashes = row_hashes(codes)
    event = np.argsort(np.argsort(hashes, kind="stable"))  # whatever the rows' order
    if sample.groups:
        event = pd.factorize(group_hashes(sample), sort=True)[0]
    # Each event goes to one member at random, as a simulated one did. Then the expectations
    # and their covariance are exactly those of the simulation's held-out rows.
    rng = np.random.default_rng(int(hashes.sum()))
    fold = rng.integers(FOLDS, size=len(codes))[event]
    raw = trained.statistics(trained.coding.expand(codes), fold).astype(np.float32)
    raw = raw.clip(*trained.limits)
    values = raw @ trained.basis
    columns = [*codes.T, *raw.T]
    is_unseen = trained.coding.unseen(codes)
    low, high = trained.ranges
    is_outlying = np.maximum(low - codes, codes - high) > FAR_OUT * (high - low)
    is_independent = len(np.unique(event)) == len(event) >= TELLING_ROWS
    places = trained.binning.places(values)
    return Observed(
        sums=values.sum(axis=0),
        recorded=Recorded.of(values, places, trained.moments.cells),
        histograms=[in_bins(columns[own.index], own.edges).sum(0) for own in trained.histograms],
        is_grouped=bool(sample.groups) and not is_independent,
        unforeseen=_by_column(sample, is_unseen),
        outlying=_by_column(sample, is_outlying & ~is_unseen),
    )


def _by_column(sample: Sample, is_marked: np.ndarray) -> dict[str, int]:
    counts = zip(sample.X.columns, is_marked.sum(axis=0).tolist(), strict=True)
    return {name: count for name, count in counts if count}


def expect(model: AnalysisModel, trained: Trained, point: np.ndarray) -> Observed:
    """The data that are exactly as expected at a point (the Asimov dataset)."""
    weights, gaps = model.coefficients(point[None])
    cells = trained.moments.cells
    return Observed(
        sums=trained.moments.expectation(weights, gaps)[0],
        recorded=Recorded.at_centres((weights[0] @ cells.counts).clip(0), cells),
        histograms=[own.moments.expectation(weights, gaps)[0] for own in trained.histograms],
        is_grouped=bool(model.spec.group),
        unforeseen={},
        outlying={},
    )
