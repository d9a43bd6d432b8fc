"""The scales on which a process is interpolated: of its yield, and of the parameter.

A cross section may fall severalfold from one template to the next, which no spline follows. Where
its logarithm is the smoother, the templates are scaled to one yield, and the trend joins the rate.
Three templates whose rows stay in place keep the spline, since a coupling is exactly a parabola.

A lifetime may be simulated in decades, over which the spline runs in its logarithm.
"""

from dataclasses import replace
from itertools import repeat

import numpy as np

from lrbench.inference.frames import find_frames
from lrbench.inference.model import AnalysisModel
from lrbench.inference.morphing import INNER, NEXT_TERM, Morph, Trend
from lrbench.inference.simulation import Simulation
from lrbench.inference.tracks import find_tracks

NEGLIGIBLE = 1e-3  # of the yield, between its spline and that of its logarithm
UNEVEN = 1.5  # times as uneven as the steps of their logarithms, from which values may be geometric
BENT = 0.02  # of the fullest bin, from which a bin that bends down does not do so by chance
QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)  # of a column, between which the templates are compared


def find_trends(model: AnalysisModel, simulation: Simulation) -> list[Trend]:
    """One for each morph."""
    trends = []
    for plain in model.morphs:
        geometric = replace(plain, trend=replace(plain.trend, is_geometric=True))
        morph = geometric if _is_smoother(geometric, plain, simulation) else plain
        trends.append(replace(morph.trend, log_yields=_log_yields(morph, simulation)))
    return trends


def without_trends(model: AnalysisModel, simulation: Simulation) -> Simulation:
    """The model's rates put back at each template what this takes from its weights."""
    weights = list(simulation.weights)
    for index, template in enumerate(model.templates):
        for morph in model.morphs:
            value = template.at.get(model.names[morph.parameter])
            if morph.process == model.owners[index] and value is not None:
                weights[index] = weights[index] / morph.rate(np.array([value]))[0]
    return replace(simulation, weights=weights)


def yield_doubts(morph: Morph, simulation: Simulation) -> np.ndarray:
    """The share (inner,) of the yield that may be wrong between the templates.

    It has the next term of the series, and some of the difference from the other scale: all of it
    if that is just as smooth.
    """
    yields = _yields(morph, simulation) * morph.rate(morph.values)
    if (yields <= 0).any():
        return np.zeros(len(morph.inner))
    plain, logarithmic = _terms(morph, yields)
    terms = logarithmic if morph.trend.log_yields.any() else plain
    smoother, rougher = np.sort([plain[-1], logarithmic[-1]], axis=0)
    of_scale = _difference(morph, yields) * smoother / (rougher + 1e-300)
    if len(terms) == 1:
        return of_scale
    heights = morph.heights if len(terms) == 2 else 1
    ratio = terms[-1] / (heights * terms[-2] + 1e-300)
    # An odd term may be small by chance, but the bend shows how fast the series can fall at best.
    least = terms[1].clip(max=1) ** ((len(terms) + 1) / 2)
    return np.hypot(of_scale, np.maximum(NEXT_TERM * terms[-1] * ratio.clip(max=1), least))


def _is_smoother(geometric: Morph, plain: Morph, simulation: Simulation) -> bool:
    if len(plain.values) < 3 or plain.values[0] <= 0:
        return False
    steps = np.diff(plain.values)
    ratios = np.diff(np.log(plain.values))
    if steps.max() / steps.min() < UNEVEN * ratios.max() / ratios.min():
        return False
    if len(plain.values) == 3 and not _is_of_own_files(plain, simulation):
        return False
    contents = _contents(plain, simulation)
    if len(plain.values) == 3 and _could_be_a_coupling(plain, contents):
        return False
    return _last_term(geometric, contents) < _last_term(plain, contents)


def _contents(morph: Morph, simulation: Simulation) -> np.ndarray:
    """The templates' events (values, bins) in a few bins of each column."""
    codes = [simulation.rows(j).codes for j in morph.templates]
    weights = [simulation.weights[j] for j in morph.templates]
    histograms = []
    for columns in zip(*(own.T for own in codes), strict=True):
        edges = np.quantile(np.nan_to_num(np.concatenate(columns)), QUANTILES)
        bins = [np.searchsorted(edges, own) for own in columns]
        histograms.append(list(map(np.bincount, bins, weights, repeat(len(edges) + 1))))
    return np.hstack(histograms)


def _could_be_a_coupling(morph: Morph, contents: np.ndarray) -> bool:
    """A squared amplitude is a parabola that is nowhere negative and nowhere bends down."""
    bends = morph.series(morph.inner[1])[-1] @ contents
    return bool(bends.max() <= BENT * np.abs(contents[:2]).max())


def _last_term(morph: Morph, contents: np.ndarray) -> float:
    """The largest that its series has, as a share of the larger template beside it."""
    sizes = np.linalg.norm(contents, axis=1)
    beside = np.repeat(np.maximum(sizes[1:], sizes[:-1]), len(INNER))
    terms = [np.linalg.norm(morph.series(value)[-1] @ contents) for value in morph.inner]
    return float(np.max(terms / (beside + 1e-300)))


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


def _is_of_own_files(morph: Morph, simulation: Simulation) -> bool:
    return len({simulation.source_of[j] for j in morph.templates}) > 1


def _moves_rows(morph: Morph, simulation: Simulation) -> bool:
    if not _is_of_own_files(morph, simulation):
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
