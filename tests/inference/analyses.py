"""Small analyses for the tests, which train in milliseconds."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy import special, stats

import lrbench
from lrbench.inference.analysis import train_or_reuse
from lrbench.inference.model import AnalysisModel
from lrbench.inference.reading import read_templates
from lrbench.inference.recipes import open_files, with_combinations
from lrbench.inference.simulation import prepare_simulation
from lrbench.inference.spec import Spec, read_analysis_file

MU = {"mu": {"nominal": 1}}
PULL = {"nominal": 0, "error": 1}
MASS = {"parameters": MU | {"mass": {"nominal": 0}}, "measure": ["mass"]}
GRID, STEP = np.linspace(-12, 12, 4801, retstep=True)


@dataclass
class Quadratic(lrbench.Model):
    centre: np.ndarray
    spread: np.ndarray
    coefficients: np.ndarray

    def terms(self, X):
        standard = (X - self.centre) / self.spread
        return np.c_[np.ones(len(X)), standard, standard**2]

    def log_ratio(self, X):
        return self.terms(X) @ self.coefficients


class QuadraticLearner(lrbench.Learner):
    """Logistic regression, which is exact for normal samples."""

    name = "quadratic"

    def fit(self, training, validation, seed):
        X, weight = training.X, training.weights() / training.weights().mean()
        model = Quadratic(X.mean(axis=0), X.std(axis=0) + 1e-9, np.zeros(1 + 2 * X.shape[1]))
        terms = model.terms(X)
        for _ in range(12):
            chance = special.expit(terms @ model.coefficients)
            gradient = (weight * (training.y - chance)) @ terms - 0.01 * model.coefficients
            curvature = (terms.T * weight * chance * (1 - chance)) @ terms
            model.coefficients += np.linalg.solve(
                curvature + 0.01 * np.eye(len(gradient)), gradient
            )
        return model


def write(samples, files, folder=None, **settings):
    """An analysis file. A sample's file is its name unless it says otherwise."""
    folder = Path(folder or tempfile.mkdtemp(dir="."))
    for name, columns in files.items():
        pd.DataFrame(columns).to_parquet(folder / name)
    samples = {name: {"file": name} | sample for name, sample in samples.items()}
    content = {"columns": ["x"], "measure": ["mu"], "parameters": MU, "samples": samples}
    (folder / "analysis.yaml").write_text(yaml.safe_dump(content | settings, sort_keys=False))
    return folder / "analysis.yaml"


def train(samples, files, **settings):
    path = write(samples, files, **settings)
    return lrbench.Analysis(train_or_reuse(path, path.parent, workers=1, scheduler=None))


def simulate(samples, files, **settings):
    """The model and the simulation, without any training."""
    file = read_analysis_file(write(samples, files, **settings))
    tables = open_files(file)
    file = with_combinations(file, tables)
    model = AnalysisModel(file.spec)
    return model, prepare_simulation(file, model, read_templates(file, model, tables))


def model_of(parameters, measure=None, **samples):
    samples = {name: {"file": "-", "count": 1} | sample for name, sample in samples.items()}
    content = {"columns": ["x"], "measure": measure or [*parameters][:1], "samples": samples}
    return AnalysisModel(Spec.model_validate(content | {"parameters": parameters}))


def levels(*counts, **others):
    """So many rows of x = 0, 1, ..., whose counts are the statistics."""
    return pd.DataFrame({"x": np.repeat(np.arange(len(counts)), counts), **others})


def counting(signal, background, weight=1e-3, times="1", **settings):
    """From each level's expected events. Only the background's rows have much noise."""
    rows = np.round(np.divide(background, weight)).astype(int)
    shares = np.round(20_000 * np.divide(signal, np.sum(signal))).astype(int)
    samples = {
        "s": {"count": float(np.sum(signal)), "times": "mu"},
        "b": {"weight": "w", "times": times},
    }
    return train(samples, {"s": levels(*shares), "b": levels(*rows, w=weight)}, **settings)


def even(count, shape=stats.norm):
    """Rows at a distribution's quantiles, in a fixed disorder: a sample without noise."""
    return np.random.default_rng(count).permutation(shape.ppf((np.arange(count) + 0.5) / count))


def rows(*parts):
    return pd.DataFrame({"x": np.concatenate(parts)})


def peak(signal, background, centre=2.0, size=2000, **settings):
    """A normal signal beside a normal background."""
    samples = {"s": {"count": signal, "times": "mu"}, "b": {"count": background}}
    return train(samples, {"s": rows(centre + even(size)), "b": rows(even(size + 1))}, **settings)


def kinds(result):
    return [type(found).__name__ for found in result.warnings]


def exact_errors(intensity, point):
    """From the Fisher information of the unbinned likelihood."""
    slopes = (
        np.array(
            [intensity(*(point + 1e-5 * axis)) - intensity(*point) for axis in np.eye(len(point))]
        )
        / 1e-5
    )
    return (
        np.linalg.inv(STEP * (slopes / (intensity(*point) + 1e-300)) @ slopes.T).diagonal() ** 0.5
    )


def normal(centre, width=1):
    return stats.norm.pdf(GRID, centre, width)
