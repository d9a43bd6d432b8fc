"""Analyses whose truth is known, for `bench.measure` and the tests."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy import stats

import lrbench

Rng = np.random.Generator
Point = dict[str, float]


@dataclass(frozen=True)
class Process:
    """`columns` gives an independent distribution for each column, at some parameters."""

    columns: Callable[[Point], dict]
    count: float
    times: str = "1"
    vary: dict[str, tuple[float, ...]] = field(default_factory=dict)

    def draw(self, point: Point, size: int, rng: Rng) -> pd.DataFrame:
        return pd.DataFrame(
            {k: own.rvs(size, random_state=rng) for k, own in self.columns(point).items()}
        )

    def intensity(self, point: Point, rows: pd.DataFrame) -> np.ndarray:
        densities = [own.pdf(rows[name]) for name, own in self.columns(point).items()]
        return self.expected(point) * np.prod(densities, axis=0)

    def expected(self, point: Point) -> float:
        return self.count * eval(self.times, {"sqrt": np.sqrt}, point)


@dataclass(frozen=True)
class Case:
    """The first parameter is measured. `truth` has those that are not at their nominal value."""

    processes: dict[str, Process]
    parameters: dict[str, dict]
    truth: Point = field(default_factory=dict)

    @property
    def nominal(self) -> Point:
        return {"shift": 0, "rate": 3} | {k: own["nominal"] for k, own in self.parameters.items()}

    @property
    def measured(self) -> str:
        return next(iter(self.parameters))

    def write(self, folder: Path, rows: int, rng: Rng, **settings: object) -> Path:
        """The samples and the analysis file."""

        def sample(process: Process, name: str, **changed: float) -> str:
            process.draw(self.nominal | changed, rows, rng).to_parquet(folder / name, index=False)
            return name

        samples = {}
        for name, process in self.processes.items():
            vary = {
                shape: {
                    x: sample(process, f"{name}-{shape}{x}.parquet", **{shape: x}) for x in values
                }
                for shape, values in process.vary.items()
                if shape in self.parameters
            }
            own = {
                "file": sample(process, f"{name}.parquet"),
                "count": process.count,
            }
            samples[name] = own | {"times": process.times, "vary": vary}
        columns = list(process.columns(self.nominal))
        content = {"columns": columns, "measure": [self.measured], "parameters": self.parameters}
        text = yaml.safe_dump(content | settings | {"samples": samples}, sort_keys=False)
        (folder / "analysis.yaml").write_text(text)
        return folder / "analysis.yaml"

    def train(self, folder: Path, rows: int, rng: Rng, **settings: object) -> lrbench.Analysis:
        return lrbench.Analysis.train(self.write(folder, rows, rng, **settings), folder, workers=1)

    def true_point(self, rng: Rng) -> Point:
        """A constrained parameter's true value scatters as its constraint says."""
        drawn = {
            k: rng.normal(own["nominal"], own["error"])
            for k, own in self.parameters.items()
            if "error" in own
        }
        return self.nominal | drawn | self.truth

    def data(self, point: Point, rng: Rng) -> pd.DataFrame:
        """By rejection from the processes with a positive rate, since others may subtract."""
        adding = [own for own in self.processes.values() if own.expected(point) > 0]
        rows = pd.concat([own.draw(point, rng.poisson(own.expected(point)), rng) for own in adding])
        if all(own.expected(point) >= 0 for own in self.processes.values()):
            return rows
        total, proposed = (
            sum(own.intensity(point, rows) for own in some)
            for some in (self.processes.values(), adding)
        )
        return rows[rng.random(len(rows)) * proposed < total]


def normal(x: float, y: float = 0, width: float = 1) -> Callable[[Point], dict]:
    return lambda point: {"x": stats.norm(x, width), "y": stats.norm(y, width)}


def toy(**nuisances: dict) -> Case:
    """That of de Castro and Dorigo (arXiv:1806.04743), with 50 signal events at mu = 1."""
    signal = Process(
        lambda p: {"x": stats.norm(), "y": stats.norm(), "t": stats.expon(0, 1 / 2)}, 50, "mu"
    )
    background = Process(
        lambda p: {
            "x": stats.norm(2 + p["shift"], 5**0.5),
            "y": stats.norm(0, 3),
            "t": stats.expon(0, 1 / p["rate"]),
        },
        1000,
        "k" if "k" in nuisances else "1",
        {"shift": (-0.4, 0.4), "rate": (2, 4)},
    )
    return Case({"signal": signal, "background": background}, {"mu": {"nominal": 1}, **nuisances})


CONSTRAINED = {"shift": {"nominal": 0, "error": 0.4}, "rate": {"nominal": 3, "error": 1}}
TOYS = {
    "none": toy(),
    "shift": toy(shift={"nominal": 0}),
    "shift, rate": toy(shift={"nominal": 0}, rate={"nominal": 3}),
    "both constrained": toy(**CONSTRAINED),
    "and the yield": toy(**CONSTRAINED, k={"nominal": 1, "error": 0.1}),
}
MU = {"mu": {"nominal": 1}}
RATE = {"signal": Process(normal(1, 0.5), 300, "mu"), "background": Process(normal(0), 5000)}
CASES = {
    "rate": Case(RATE, MU),
    "mass": Case(
        {
            "signal": Process(
                lambda p: {"x": stats.norm(p["mass"]), "y": stats.norm(0.5)},
                400,
                "mu",
                {"mass": (124, 126)},
            ),
            "background": Process(lambda p: {"x": stats.norm(123, 5), "y": stats.norm()}, 2000),
        },
        {"mass": {"nominal": 125}, **MU},
        {"mass": 125.3},
    ),
    "fraction": Case(
        {"one": Process(normal(1), 2000, "f"), "other": Process(normal(0, 0, 1.3), 2000, "1 - f")},
        {"f": {"nominal": 0.5, "bounds": [0, 1]}},
        {"f": 0.3},
    ),
    "interference": Case(
        {
            "signal": Process(normal(1.5, 0, 0.7), 300, "mu - sqrt(mu)"),
            "both": Process(normal(0.1, 0, 1.05), 2100, "sqrt(mu)"),
            "background": Process(normal(0), 2000, "1 - sqrt(mu)"),
        },
        MU,
        {"mu": 1.5},
    ),
}
