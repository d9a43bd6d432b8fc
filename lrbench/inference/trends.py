"""How a process's yield changes with a shape parameter, such as a mass.

A cross section may fall severalfold from one template to the next, which no spline follows. Where
its logarithm is the smoother, the templates are scaled to one yield, and the trend joins the rate.
Three templates whose rows stay in place keep the spline, since a coupling is exactly a parabola.
"""

from dataclasses import replace

import numpy as np

from lrbench.inference.frames import find_frames
from lrbench.inference.model import Model
from lrbench.inference.morphing import NEXT_TERM, Morph
from lrbench.inference.simulation import Simulation
from lrbench.inference.tracks import find_tracks

NEGLIGIBLE = 1e-3  # of the yield, between its spline and that of its logarithm


def find_trends(model: Model, simulation: Simulation) -> list[np.ndarray]:
    """Each morph's `log_yields`."""
    return [_log_yields(morph, simulation) for morph in model.morphs]


def without_trends(model: Model, simulation: Simulation) -> Simulation:
    """The model's rates put back at each template what this takes from its weights."""
    weights = [*simulation.weights]
    for index, template in enumerate(model.templates):
        for morph in model.morphs:
            value = template.at.get(model.names[morph.parameter])
            if morph.process == model.owners[index] and value is not None:
                weights[index] = weights[index] / morph.trend(np.array([value]))[0]
    return replace(simulation, weights=weights)


def yield_doubts(morph: Morph, simulation: Simulation) -> np.ndarray:
    """The share (inner,) of the yield that may be wrong between the templates.

    It has the next term of the series, and some of the difference from the other scale: all of it
    if that is just as smooth.
    """
    yields = _yields(morph, simulation) * morph.trend(morph.values)
    if (yields <= 0).any():
        return np.zeros(len(morph.inner))
    plain, logarithmic = _terms(morph, yields)
    terms = logarithmic if morph.log_yields.any() else plain
    smoother, rougher = sorted([plain[-1].max(), logarithmic[-1].max()])
    of_scale = _difference(morph, yields) * smoother / (rougher + 1e-300)
    if len(terms) == 1:
        return of_scale
    heights = morph.heights if len(terms) == 2 else 1
    ratio = terms[-1] / (heights * terms[-2] + 1e-300)
    return np.hypot(of_scale, NEXT_TERM * terms[-1] * ratio.clip(max=1))


def _log_yields(morph: Morph, simulation: Simulation) -> np.ndarray:
    yields = _yields(morph, simulation)
    none = np.zeros(len(yields))
    if len(yields) < 3 or (yields <= 0).any() or _difference(morph, yields).max() < NEGLIGIBLE:
        return none
    plain, logarithmic = _terms(morph, yields)
    if plain[-1].max() < logarithmic[-1].max():
        return none
    if len(yields) == 3 and not _moves_rows(morph, simulation):
        return none
    return np.log(yields / simulation.weights[morph.process].sum())


def _moves_rows(morph: Morph, simulation: Simulation) -> bool:
    if len({simulation.source_of[j] for j in morph.templates}) == 1:
        return False
    return bool(find_frames(morph, simulation) or find_tracks(morph, simulation))


def _yields(morph: Morph, simulation: Simulation) -> np.ndarray:
    return np.array([simulation.weights[j].sum() for j in morph.templates])


def _difference(morph: Morph, yields: np.ndarray) -> np.ndarray:
    """(inner,): of the yields' spline from that of their logarithms, as a share of the latter."""
    basis = morph.basis(morph.inner)
    return np.abs(basis @ yields / np.exp(basis @ np.log(yields)) - 1)


def _terms(morph: Morph, yields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The relative sizes (orders, inner) of the terms of the yields, and of their logarithms."""
    series = np.stack([morph.series(value) for value in morph.inner], axis=1)
    between = np.exp(morph.basis(morph.inner) @ np.log(yields))
    return np.abs(series @ yields) / between, np.abs(series @ np.log(yields))
