"""A trained analysis: the public door to `inference`."""

import hashlib
import os
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from lrbench._utils import plugins, storage
from lrbench._utils.digests import digest
from lrbench._utils.kinds import check_replaceable
from lrbench._utils.workers import start_workers
from lrbench._version import VERSION
from lrbench.core.folds import FOLDS
from lrbench.errors import DamagedFileError, PoorFitWarning
from lrbench.estimation import saving
from lrbench.inference.estimates import Equations
from lrbench.inference.goodness import in_bins
from lrbench.inference.intervals import Profile
from lrbench.inference.measurement import Measurement
from lrbench.inference.model import Model
from lrbench.inference.simulation import open_files, read_simulation, selection_of
from lrbench.inference.spec import Spec, read_analysis_file
from lrbench.inference.training import Observed, Trained, train
from lrbench.preprocessing.duplicates import row_hashes
from lrbench.tables.files import open_sample
from lrbench.tables.formats.parquet import frame_table
from lrbench.tables.reader import Reading
from lrbench.tables.samples import read_sample
from lrbench.tables.scope import Scope
from lrbench.tables.table import Table

FILE = "analysis.safetensors"
# With the fields of these classes, they are the stored format.
CLASSES = saving.CLASSES | {
    "binning": "inference.workspace.Binning",
    "classifier": "inference.statistics.Classifier",
    "events": "inference.intervals.Events",
    "histogram": "inference.goodness.Histogram",
    "moments": "inference.moments.Moments",
    "shape": "inference.statistics.Shape",
    "statistics": "inference.statistics.Statistics",
    "trained": "inference.training.Trained",
}

PathLike = str | os.PathLike[str]


class Analysis:
    """The classifiers and expectations of one analysis file, ready to measure any data.

    Get one from `Analysis.train`, or with `Analysis.load` from a folder of `lrbench measure`.

    Examples:
        >>> import numpy as np, pandas as pd, pathlib
        >>> rng = np.random.default_rng(0)
        >>> def events(count, centre):
        ...     return pd.DataFrame({"x": rng.normal(centre, 1, count)})
        >>> events(2000, 2).to_csv("signal.csv", index=False)
        >>> events(2000, 0).to_csv("background.csv", index=False)
        >>> _ = pathlib.Path("analysis.yaml").write_text('''
        ... columns: [x]
        ... measure: [mu]
        ... parameters: {mu: {nominal: 1}}
        ... samples:
        ...   signal: {file: signal.csv, count: 100, times: mu}
        ...   background: {file: background.csv, count: 500}
        ... ''')
        >>> analysis = Analysis.train("analysis.yaml", "fits", workers=1)
        >>> round(analysis.measure().errors["mu"], 1)  # as expected, without data
        0.1
        >>> result = Analysis.load("fits").measure(pd.concat([events(200, 2), events(500, 0)]))
        >>> low, high = result.interval("mu", 0.95)
        >>> result.passed, low < 2 < high
        (True, True)
        >>> result.significance("mu") > 5, result.upper_limit("mu") < 3
        (True, True)
    """

    def __init__(self, spec: Spec, reading: Reading, trained: Trained) -> None:
        self._model, self._reading, self._trained = Model(spec), reading, trained

    @classmethod
    def train(
        cls,
        path: PathLike,
        out: PathLike,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
    ) -> Self:
        """Train on the samples of an analysis file, unless `out` holds that training already.

        Args:
            path: The analysis file.
            out: The folder in which the training is kept.
            workers: The number of local processes. The default is one for each core.
            scheduler: The address of a Dask cluster to fit the classifiers on instead.

        Returns:
            The trained analysis.

        Raises:
            InputError: For a mistake in the file or a sample, with its line, before training.
        """
        file, stored = read_analysis_file(Path(path)), Path(out) / FILE
        check_replaceable(stored, "analysis")
        with file.at("samples"):
            model = Model(file.spec)
            model.coefficients(model.nominal[None])
        tables = open_files(file, model)
        origin, spec = _origin(file.spec, tables), file.spec
        with suppress(DamagedFileError):  # it is trained again
            header, kept = cls._read(stored) if stored.exists() else ({}, None)
            if kept and header["origin"] == origin:
                analysis = cls(spec, kept._reading, kept._trained)
                if spec != kept._model.spec:
                    analysis._write(stored, origin)
                return analysis
        simulation = read_simulation(file, model, tables)
        with start_workers(workers, scheduler) as pool:
            analysis = cls(spec, simulation.reading, train(model, simulation, pool))
        analysis._write(stored, origin)
        return analysis

    @classmethod
    def load(cls, folder: PathLike) -> Self:
        """Read a trained analysis. It needs neither the analysis file nor the samples.

        Args:
            folder: What `lrbench measure` was given as `--out`.

        Returns:
            The analysis.

        Raises:
            InputError: If the folder holds none, or a damaged one.
        """
        return cls._read(Path(folder) / FILE)[1]

    def measure(self, data: Any = None) -> Measurement:
        """Fit the parameters to some events.

        Args:
            data: A pandas, polars or Arrow table with a row for each event, or the name of a file.
                The analysis's cut and definitions are applied to it. Without data, the result is
                the one to expect if every parameter has its nominal value.

        Returns:
            The values, errors, intervals and verdict.

        Raises:
            InputError: If a column is missing, or a cell is no number.

        Warns:
            TrustWarning: One for each finding in the result's `warnings`.
        """
        model, trained = self._model, self._trained
        observed = self._expected() if data is None else self._observe(data)
        equations = Equations(model, trained.moments, observed.sums, observed.is_grouped)
        findings = [
            PoorFitWarning(
                f"{count:,} events have a level or a missing value in column {name!r} that no "
                "simulated event has; cut them, or simulate them"
            )
            for name, count in observed.unforeseen.items()
        ]
        profile = Profile(equations, trained.events, model.bounds)
        result = Measurement(profile, trained, observed, data is None, findings)
        result.warn()
        return result

    def _expected(self) -> Observed:
        trained, weights = self._trained, self._model.coefficients(self._model.nominal[None])[0][0]
        counts = [weights @ histogram.moments.mean for histogram in trained.histograms]
        bins = weights @ trained.binning.counts
        return Observed(
            weights @ trained.moments.mean, counts, bins, bool(self._model.spec.group), {}
        )

    def _observe(self, data: Any) -> Observed:
        spec, trained = self._model.spec, self._trained
        tables = (
            open_sample(os.fspath(data))
            if isinstance(data, str | os.PathLike)
            else [frame_table(data)]
        )
        scope = Scope(tables[0], spec.define)
        has_groups = bool(spec.group) and all(map(scope.knows, spec.group))
        sample = read_sample(
            tables, selection_of(spec, has_groups), self._reading, allow_empty=True
        )
        codes = trained.coding.codes(sample.X)
        hashes = row_hashes(codes)
        event = np.argsort(np.argsort(hashes, kind="stable"))  # whatever the rows' order
        if has_groups:
            event = pd.factorize(pd.util.hash_pandas_object(sample.group_labels, False), True)[0]
        # Each event goes to one member at random, as a simulated one did. Then the expectations
        # and their covariance are exactly those of the simulation's held-out rows.
        rng = np.random.default_rng(int(hashes.sum()))
        fold = rng.integers(FOLDS, size=len(codes))[event]
        raw = trained.statistics(trained.coding.expand(codes), fold).astype(np.float32)
        values, columns = raw @ trained.basis, [*codes.T, *raw.T]
        counts = [in_bins(columns[own.index], own.edges).sum(axis=0) for own in trained.histograms]
        unseen = zip(spec.columns, trained.coding.unseen(codes).sum(axis=0).tolist(), strict=True)
        return Observed(
            sums=values.sum(axis=0),
            counts=counts,
            bins=trained.binning.observed(values),
            is_grouped=len(np.unique(event)) < len(event),
            unforeseen={name: count for name, count in unseen if count},
        )

    def _write(self, path: Path, origin: str) -> None:
        arrays: dict[str, np.ndarray] = {}
        header = {
            "version": VERSION,
            "origin": origin,
            "spec": self._model.spec.model_dump(),
            "reading": asdict(self._reading),
            "trained": saving.encode(self._trained, arrays, CLASSES),
        }
        storage.write_arrays(path, "analysis", header, arrays)

    @classmethod
    def _read(cls, path: Path) -> tuple[storage.Header, Self]:
        header, arrays = storage.read_arrays(path, "analysis")
        try:
            spec = Spec.model_validate(header["spec"])
            loss = saving.loss_named(spec.method) if saving.needs_loss(header["trained"]) else None
            trained = saving.decode(header["trained"], arrays, loss, CLASSES)
            return header, cls(spec, Reading(**header["reading"]), trained)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise DamagedFileError(f"{path} is damaged ({error!r})") from error


def check_data(path: Path, data: str) -> None:
    """Refuse data that lack a column now, and not after the training."""
    spec = read_analysis_file(path).spec
    for expression in filter(None, [*spec.columns, spec.cut]):
        selection_of(spec).check(open_sample(data)[0], expression)


def input_files(path: Path, data: str | None) -> list[Path]:
    """The analysis file, and those of its samples and the data."""
    file = read_analysis_file(path)
    samples = [*open_files(file, Model(file.spec)).values(), open_sample(data) if data else []]
    return [path, *(table.path for tables in samples for table in tables)]


def _origin(spec: Spec, tables: dict[str, list[Table]]) -> str:
    """A digest of all that training depends on. Constraints and bounds may change without it."""
    settings = spec.model_dump()
    settings["parameters"] = {name: own.nominal for name, own in spec.parameters.items()}
    paths = [table.path for own in tables.values() for table in own]
    if plugins.is_reference(spec.method):
        paths.append(plugins.file_of(spec.method))
    contents = []
    for path in paths:
        with path.open("rb") as file:
            contents.append(hashlib.file_digest(file, "sha256").hexdigest())
    return digest(str(settings), *contents)
