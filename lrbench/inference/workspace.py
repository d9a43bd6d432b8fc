"""The analysis as binned templates for pyhf, so that others can check it and combine it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrbench.errors import InputError
from lrbench.inference.estimates import Equations
from lrbench.inference.intervals import Events
from lrbench.inference.model import Model
from lrbench.inference.moments import Moments
from lrbench.inference.simulation import Simulation
from lrbench.methods.learners.trees import LEAF, Trees

MAX_BINS, MIN_EVENTS, MIN_ROWS = 40, 1.5, 50  # of a bin: expected events, and simulated rows
MEASURED = 4.0  # how much more a measured parameter's score counts in choosing the bins


@dataclass(frozen=True)
class Binning:
    """A `tree` on the `scores` (K, P) of the statistics, whose leaves are the bins' numbers.

    `counts` and `variances` (templates, bins) are the simulation's.
    """

    scores: np.ndarray
    tree: Trees
    counts: np.ndarray
    variances: np.ndarray

    def observed(self, values: np.ndarray) -> np.ndarray:
        bins = self.tree.log_ratio(values @ self.scores).astype(int)
        return np.bincount(bins, minlength=self.counts.shape[1])


def fit_binning(
    model: Model,
    simulation: Simulation,
    moments: Moments,
    events: Events,
    values: Callable[[int], np.ndarray],
) -> Binning:
    """A regression tree keeps as much of the scores' variance, and so information, as it can."""
    from sklearn.tree import DecisionTreeRegressor

    equations = Equations(model, moments, np.zeros(moments.mean.shape[1]))
    covariance = equations.data_covariance(model.nominal)
    design, root = equations.design(model.nominal, covariance)
    scores = np.linalg.solve(root.T, design[: len(root)])
    measured = [*map(model.names.index, model.spec.measure)]
    efficient = scores @ equations.parameter_covariance(model.nominal, covariance)[:, measured]
    scores = np.c_[efficient, scores]
    scores /= np.sqrt(np.einsum("kp,kl,lp->p", scores, covariance, scores)) + 1e-300
    scores[:, : len(measured)] *= MEASURED

    weight = np.abs(events.weight) * model.typical_rates()[events.process]
    tree = DecisionTreeRegressor(
        max_leaf_nodes=MAX_BINS,
        min_samples_leaf=MIN_ROWS,
        min_weight_fraction_leaf=min(0.5, MIN_EVENTS / weight.sum()),
        random_state=0,
    )
    nodes = tree.fit(events.values @ scores, events.values @ scores, weight).tree_
    is_leaf = nodes.children_left < 0
    value = np.where(is_leaf, np.cumsum(is_leaf) - 1, nodes.threshold)
    feature = np.where(is_leaf, LEAF, nodes.feature)
    found = Trees.join(0.0, [(feature, value, nodes.children_left, nodes.children_right)], 1)
    bins = [
        found.log_ratio(values(k) @ scores).astype(np.int8) for k in range(len(simulation.sources))
    ]
    counts, variances = np.zeros((2, len(simulation.weights), is_leaf.sum()))
    for j, (source, own) in enumerate(zip(simulation.source_of, simulation.weights, strict=True)):
        counts[j], variances[j] = (
            np.bincount(bins[source], w, is_leaf.sum()) for w in (own, own**2)
        )
    return Binning(scores, found, counts, variances)


def workspace(model: Model, binning: Binning, observed: np.ndarray) -> dict[str, Any]:
    """In pyhf's JSON format.

    Raises `InputError` with the reason if HistFactory's modifiers cannot express the model.
    """
    samples = [_sample(model, binning, index) for index in range(len(model.processes))]
    settings = []
    for index, name in enumerate(model.names):
        if not model.precision[index]:
            reach = model.nominal[index] + 100 * model.steps[index] * np.array([-1, 1])
            low, high = reach.clip(*model.bounds[:, index])
            settings.append(
                {"name": name, "inits": [model.nominal[index]], "bounds": [[low, high]]}
            )
    return {
        "channels": [{"name": "scores", "samples": samples}],
        "observations": [{"name": "scores", "data": observed.astype(float).tolist()}],
        "measurements": [
            {"name": re.sub(r"\W", "_", name), "config": {"poi": name, "parameters": settings}}
            for name in model.spec.measure
        ],
        "version": "1.0.0",
    }


def _sample(model: Model, binning: Binning, index: int) -> dict[str, Any]:
    name, parameters = model.processes[index], model.spec.parameters
    rates = sorted(model.spec.rates_of(name))
    scale = _factor(model, index, [*map(model.names.index, rates)])
    modifiers: list[dict[str, Any]] = []
    for rate in rates:
        error, nominal = parameters[rate].error, parameters[rate].nominal
        if error and error >= nominal:
            raise InputError(f"the constraint of {rate} reaches 0, which pyhf's normsys cannot")
        scale *= nominal if error else 1
        data = {"hi": 1 + error / nominal, "lo": 1 - error / nominal} if error else None
        modifiers.append({"name": rate, "type": "normsys" if error else "normfactor", "data": data})
    for morph in (morph for morph in model.morphs if morph.process == name):
        parameter = parameters[morph.shape]
        if not parameter.error:
            raise InputError(f"{morph.shape} changes a shape and has no constraint")
        at = parameter.nominal + parameter.error * np.array([1, -1])
        high, low = (scale * morph.basis(at) @ binning.counts[morph.templates]).tolist()
        shifted = {"hi_data": high, "lo_data": low}
        modifiers.append({"name": morph.shape, "type": "histosys", "data": shifted})
    noise = (abs(scale) * np.sqrt(binning.variances[index])).tolist()
    modifiers.append({"name": "staterror_scores", "type": "staterror", "data": noise})
    return {"name": name, "data": (scale * binning.counts[index]).tolist(), "modifiers": modifiers}


def _factor(model: Model, process: int, rates: list[int]) -> float:
    """The constant c, if the process's `times` is c times the product of its rates."""
    points = np.random.default_rng(0).uniform(0.2, 3, (8, len(model.names)))
    factors = model.rates(points)[:, process] / points[:, rates].prod(axis=1)
    if not np.allclose(factors, factors[0], rtol=1e-9, atol=0):
        times = model.spec.samples[model.processes[process]].times
        raise InputError(f"the rate {times!r} is not a product of parameters")
    return float(factors[0])
