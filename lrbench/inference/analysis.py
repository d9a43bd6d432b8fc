"""A trained analysis: the public door to `inference`."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from lrbench._utils import plugins
from lrbench._utils.digests import digest
from lrbench._utils.workers import start_workers
from lrbench.errors import DamagedFileError
from lrbench.inference import folder as out_folder
from lrbench.inference.checks import judge
from lrbench.inference.estimates import sensitive_steps
from lrbench.inference.measurement import Measurement
from lrbench.inference.model import AnalysisModel
from lrbench.inference.observed import expect, observe, read_data
from lrbench.inference.reading import TemplateRows, read_templates
from lrbench.inference.recipes import open_files, with_combinations
from lrbench.inference.simulation import prepare_simulation
from lrbench.inference.solution import solve
from lrbench.inference.spec import read_analysis_file
from lrbench.inference.stored import Stored, read_stored, stored_bytes
from lrbench.inference.training import train
from lrbench.inference.trends import find_trends, without_trends
from lrbench.tables.files import open_sample
from lrbench.tables.table import EmptyFileError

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

    def __init__(self, stored: Stored) -> None:
        self._stored = stored

    @cached_property
    def _model(self) -> AnalysisModel:
        stored = self._stored
        trends = stored.trained.trends
        steps = sensitive_steps(AnalysisModel(stored.spec, trends), stored.trained.moments)
        return AnalysisModel(stored.spec, trends, steps)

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
        out_folder.check_folder(Path(out))
        stored = train_or_reuse(Path(path), Path(out), workers=workers, scheduler=scheduler)
        out_folder.publish(Path(out), stored_bytes(stored))
        return cls(stored)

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
        return cls(read_stored(Path(folder) / out_folder.TRAINING))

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
        stored = self._stored
        if data is None:
            observed = expect(self._model, stored.trained, self._model.nominal)
        else:
            sample = read_data(data, stored.spec, stored.reading, stored.trained.coding)
            observed = observe(sample, stored.trained)
        solution = solve(self._model, stored, observed)
        verdict = judge(solution)
        verdict.warn()
        return Measurement(solution, verdict, is_expected=data is None)


def train_or_reuse(
    path: Path, out: Path, *, workers: int | None, scheduler: str | None, data: str | None = None
) -> Stored:
    """It writes nothing. Any `data` are read before a training, which bad ones would waste."""
    file = read_analysis_file(path)
    tables = open_files(file)
    file = with_combinations(file, tables)
    with file.at("samples"):
        model = AnalysisModel(file.spec)
        model.coefficients(model.nominal[None])
    rows = read_templates(file, model, tables)
    origin = _origin(model, rows)
    earlier = out / out_folder.TRAINING
    with suppress(DamagedFileError):  # it is trained again
        if earlier.exists() and (stored := read_stored(earlier)).origin == origin:
            return replace(stored, spec=file.spec)
    reading = rows.reading
    simulation = prepare_simulation(file, model, rows)
    del rows  # the simulation has its own copy, and training needs the memory
    model = AnalysisModel(file.spec, find_trends(model, simulation))
    simulation = without_trends(model, simulation)
    if data:
        read_data(data, file.spec, reading, simulation.coding)
    with start_workers(workers, scheduler) as pool:
        trained = train(model, simulation, pool)
    stem = re.sub(r"\W", "_", path.stem, flags=re.ASCII)
    return Stored(file.spec, reading, trained, origin, name=f"{stem}_{origin[:6]}")


def input_files(path: Path, data: str | None) -> list[Path]:
    """The analysis file, and those of its samples and the data."""
    samples = list(open_files(read_analysis_file(path)).values())
    with suppress(EmptyFileError):  # no event was recorded
        samples.append(open_sample(data) if data else [])
    return [path, *(table.path for tables in samples for table in tables)]


def _origin(model: AnalysisModel, rows: TemplateRows) -> str:
    """A digest of all that training depends on. Constraints and bounds may change without it."""
    spec = model.spec
    settings = spec.model_dump()
    settings["parameters"] = {name: own.nominal for name, own in spec.parameters.items()}
    code = plugins.file_of(spec.method).read_bytes() if plugins.is_reference(spec.method) else b""
    return digest(str(settings), rows.digest(), code.hex())
