"""One draw of a task: the rows to learn from, and the test rows with their true ratio."""

import warnings
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
import psutil

from lrbench._utils import storage
from lrbench._utils.digests import digest
from lrbench._utils.names import counted, slug
from lrbench.benchmark.tasks import Task
from lrbench.core.rows import Rows
from lrbench.errors import DamagedFileError, DamagedFileWarning, InputError

# Of how rows are drawn, split and scored. Raising it starts every ensemble and dataset again.
REVISION = 1

MIN_SAMPLES = 20
TRAINING_SHARE = 0.75
GRID_POINTS = {1: 121, 2: 25}  # along each axis, by dimension


@dataclass(frozen=True, eq=False)
class Dataset:
    """`truth` and `grid_truth` are log ratios. The grid, for figures, is empty beyond 2-D.

    `weight` is empty unless the task weights its training rows.
    """

    X: np.ndarray
    y: np.ndarray
    test_X: np.ndarray
    test_y: np.ndarray
    truth: np.ndarray
    grid: np.ndarray
    grid_truth: np.ndarray
    weight: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def split(self) -> tuple[Rows, Rows]:
        """The training and the validation rows."""
        rows = (
            Rows(self.X, self.y, self.weight).balanced()
            if len(self.weight)
            else Rows(self.X, self.y)
        )
        cut = round(TRAINING_SHARE * len(rows))
        return rows[:cut], rows[cut:]

    def arrays(self) -> dict[str, np.ndarray]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @property
    def _weights(self) -> list[np.ndarray]:
        return [self.weight] if len(self.weight) else []

    @cached_property
    def digest(self) -> str:
        # In float32, since the last bits of a logarithm differ between CPUs.
        inexact = (array.astype(np.float32) for array in (self.truth, self.grid))
        return digest(self.X, self.y, self.test_X, self.test_y, *inexact, *self._weights)

    @cached_property
    def sketch(self) -> tuple[float, float]:
        """Sums of the columns' sizes and projections on a wave. Rounding hardly moves them."""
        truth = self.truth.clip(-1e3)
        size = projection = 0.0
        for column in (*self.X.T, self.y, *self.test_X.T, self.test_y, truth, *self._weights):
            values = column.astype(float)
            norm = np.linalg.norm(values) or 1.0
            size += np.log(norm)
            projection += values @ (np.cos(np.arange(len(values))) + len(values) ** -0.5) / norm
        return round(float(size), 9), round(float(projection), 9)


def check_size(task: Task, samples: int, workers: int = 1) -> None:
    """Refuse a size that is too small to train on or too large for this machine."""
    if samples < MIN_SAMPLES:
        raise InputError(f"too few samples: {samples}; at least {MIN_SAMPLES} are needed")
    # Drawn once in float64; then each worker holds the rows and a standardised copy.
    needed = samples * (12 * task.dimension + 9 + workers * (12 * task.dimension + 8))
    available = psutil.virtual_memory().available
    if needed > available:
        raise InputError(
            f"{samples:,} rows of {task.name} need about {needed / 1e9:,.1f} GB of memory with "
            f"{counted(workers, 'worker')}, and {available / 1e9:,.1f} GB are free"
        )


def draw_dataset(task: Task, samples: int, seed: int) -> Dataset:
    """The rows are `task.sample(samples, seed)`; the test rows do not depend on `samples`."""
    rows = task.training_rows(samples, seed)
    dataset = Dataset(rows.X.astype(np.float32), rows.y, *scored_rows(task, seed))
    if rows.weight is not None:
        dataset = replace(dataset, weight=rows.weight)
    if len(np.unique(rows.y[: round(TRAINING_SHARE * samples)])) < 2:
        raise InputError(f"too few samples: the {samples} of seed {seed} leave a class untrained")
    return dataset


@lru_cache(maxsize=2)
def scored_rows(task: Task, seed: int) -> tuple[np.ndarray, ...]:
    X, y = task.scored_rows(seed)
    truth = task.log_ratio(X)
    if not (truth < np.inf).all():
        raise InputError(
            f"the true ratio of {task.name} is infinite or undefined on some rows: "
            "the denominator must cover the numerator's range"
        )
    grid = _grid(task, X)
    return X.astype(np.float32), y == 1, truth, grid, task.log_ratio(grid)


def _grid(task: Task, X: np.ndarray) -> np.ndarray:
    if task.dimension not in GRID_POINTS:
        return X[:0]
    spans = [task.span or np.quantile(column, [0.002, 0.998]) for column in X.T]
    axes = [np.linspace(low, high, GRID_POINTS[task.dimension]) for low, high in spans]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, task.dimension)


class Datasets:
    """Hands out datasets: from files in a folder, written when missing, or else from memory."""

    def __init__(self, folder: Path | None = None, in_memory: int = 2) -> None:
        self.folder = folder
        self.get = lru_cache(maxsize=in_memory)(self._get)

    def _get(self, task: Task, samples: int, seed: int) -> Dataset:
        if self.folder is None:
            return draw_dataset(task, samples, seed)
        family = slug(task.name.partition(":")[0])
        path = self.folder / family / f"{slug(task.name)}-n{samples}-s{seed}.safetensors"
        origin = digest(task.fingerprint, f"revision {REVISION}")
        if path.exists():
            try:
                header, arrays = storage.read_arrays(path, "dataset")
                if header["origin"] == origin:
                    return Dataset(**arrays)
            except DamagedFileError as error:
                warnings.warn(f"{error}; drawing it again", DamagedFileWarning, stacklevel=2)
        dataset = draw_dataset(task, samples, seed)
        header = {"task": task.name, "samples": samples, "seed": seed, "origin": origin}
        storage.write_arrays(path, "dataset", header, dataset.arrays())
        return dataset
