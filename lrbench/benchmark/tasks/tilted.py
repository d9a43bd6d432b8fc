"""Tasks made by dealing the rows of one real sample to two sides."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import ClassVar

import numpy as np
from scipy import optimize, special

from lrbench._utils import storage
from lrbench.benchmark.tasks.base import Task
from lrbench.errors import InputError

FILE = "tilt.safetensors"
MIN_ROWS = 300
MAX_TEST_ROWS = 20_000
KINDS = ("smooth", "local", "interacting")
TERMS = 4  # of each kind
STRENGTH = 0.8  # the standard deviation of s over the rows


@dataclass(frozen=True)
class TiltFunction:
    """A known function s(x): `offset` + the sum over terms of `heights` x shape(a, b).

    With u = asinh((x - centre) / spread), a term has two projections (a, b) = u `axes` - `places`,
    where `axes` is (terms, D, 2). By its entry in `kinds`, its shape is

        smooth: tanh(a)        local: exp(-2 a^2 - 2 b^2)        interacting: tanh(2 a) tanh(2 b).
    """

    centre: np.ndarray
    spread: np.ndarray
    kinds: np.ndarray
    axes: np.ndarray
    places: np.ndarray
    heights: np.ndarray
    offset: np.ndarray

    @classmethod
    def random(cls, X: np.ndarray, kinds: tuple[str, ...], seed: int) -> "TiltFunction":
        """Terms that lie where the rows do, scaled to `STRENGTH` and centred on even odds."""
        rng = np.random.default_rng(seed)
        count = TERMS * len(kinds)
        low, centre, high = np.quantile(X, [0.16, 0.5, 0.84], axis=0)
        spread = np.where(
            high > low, (high - low) / 2, np.ptp(X, axis=0) + (np.ptp(X, axis=0) == 0)
        )
        u = np.arcsinh((X - centre) / spread)
        axes = rng.normal(size=(count, X.shape[1], 2))
        # An axis mixes up to three columns: more would favour networks, and one would favour trees.
        axes *= rng.random(axes.shape).argsort(axis=1) < rng.integers(1, 4, (count, 1, 2))
        axes /= np.array([(u @ pair).std(axis=0) + 1e-9 for pair in axes])[:, None]
        places = np.einsum("td,tdk->tk", u[rng.integers(len(u), size=count)], axes) * 0.7
        codes = np.repeat([KINDS.index(kind) for kind in kinds], TERMS)
        shapes = cls(centre, spread, codes, axes, places, np.ones(count), np.zeros(1)).shapes(X)
        heights = rng.choice([-1, 1], count) / (shapes.std(axis=0) + 0.05)
        heights *= STRENGTH / ((shapes @ heights).std() or 1)
        s = shapes @ heights
        offset = optimize.brentq(lambda shift: special.expit(s + shift).mean() - 0.5, -50, 50)
        return cls(centre, spread, codes, axes, places, heights, np.array([offset]))

    def shapes(self, X: np.ndarray) -> np.ndarray:
        """(n, terms)"""
        u = np.arcsinh((X - self.centre) / self.spread)
        a, b = (u @ self.axes[:, :, k].T - self.places[:, k] for k in range(2))
        forms = [np.tanh(a), np.exp(-2 * a**2 - 2 * b**2), np.tanh(2 * a) * np.tanh(2 * b)]
        return np.choose(self.kinds, forms)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.shapes(X) @ self.heights + self.offset


@dataclass(frozen=True, eq=False)
class TiltedTask(Task):
    """Each of the `rows` goes to the numerator with probability sigmoid(s(x)).

    The log ratio is then s(x) minus the logit of the mean probability, whatever the rows' density.
    A fixed seventh of the rows, up to 20,000, is for testing, and `sample` never gives those.
    """

    rows: np.ndarray
    tilt: TiltFunction
    probe_size: ClassVar[int] = MIN_ROWS // 2

    @classmethod
    def of(cls, name: str, rows: np.ndarray, tilt: TiltFunction) -> "TiltedTask":
        return cls(name, None, None, np.random.default_rng(0).permutation(rows), tilt)

    @cached_property
    def dimension(self) -> int:
        return self.rows.shape[1]

    @property
    def available(self) -> int:
        """The rows that can be trained on."""
        return len(self.rows) - min(len(self.rows) // 7, MAX_TEST_ROWS)

    @cached_property
    def _mean_logit(self) -> float:
        return float(special.logit(special.expit(self.tilt(self.rows)).mean()))

    def sample(
        self, n: int, seed: int | np.random.SeedSequence = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        if not 0 <= n <= self.available:
            raise InputError(
                f"{self.name} has {self.available:,} rows to train on, besides those kept for "
                f"testing, so it cannot give {n:,}; lower --samples"
            )
        rng = np.random.default_rng(seed)
        return self._dealt(self.rows[rng.permutation(self.available)[:n]], rng)

    def usual_samples(self) -> int:
        return min(self.available, 100_000)

    def scored_rows(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        return self._dealt(self.rows[self.available :], np.random.default_rng([seed, 1]))

    def _dealt(self, X: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return X.astype(float), (rng.logistic(size=len(X)) < self.tilt(X)).astype(int)

    def log_densities(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Relative to the denominator's, which is not known."""
        return self.tilt(X) - self._mean_logit, np.zeros(len(X))


def write_tilt(folder: Path, X: np.ndarray, columns: list[str], seed: int) -> TiltedTask:
    """Make a task of a user's rows, with terms of all three kinds."""
    if folder.is_file():
        raise InputError(f"cannot write a task to {folder}: it is a file")
    # A copy in the training rows would give a test row away. Where most rows repeat, they are
    # taken for draws of discrete columns.
    distinct = np.unique(X, axis=0)
    if len(distinct) > len(X) / 2 or any(
        len(np.unique(column)) > 0.9 * len(distinct) > MIN_ROWS for column in X.T
    ):
        X = distinct
    if len(X) < MIN_ROWS:
        raise InputError(f"a tilt needs {MIN_ROWS} distinct rows, and there are {len(X)}")
    # Learners get float32, in which a large offset, such as a time's, would swallow the rest.
    centre = np.where(np.abs(X.mean(axis=0)) > 1000 * X.std(axis=0), X.mean(axis=0), 0)
    X = (X - centre).astype(np.float32)
    arrays = {"rows": X, **vars(TiltFunction.random(X.astype(float), KINDS, seed))}
    storage.write_arrays(folder / FILE, "tilt", {"columns": columns, "seed": seed}, arrays)
    return read_tilt(folder)


def read_tilt(folder: Path) -> TiltedTask:
    arrays = storage.read_arrays(folder / FILE, "tilt")[1]
    return TiltedTask.of(folder.as_posix(), arrays.pop("rows"), TiltFunction(**arrays))
