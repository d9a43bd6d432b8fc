"""The analysis as binned templates for pyhf, so that others can check it and combine it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrbench.errors import InputError
from lrbench.inference.model import AnalysisModel
from lrbench.inference.training import Trained

MIN_EVENTS = 1.5  # that a bin expects
MIN_ROWS = 10.0  # of a bin's background, in effect, as HistFactory takes their noise for normal
REACH = 100  # in natural steps, of a free parameter's bounds
MAX_PULL = 5  # pyhf's own bound on a constrained parameter
RESERVED = {"lumi": "luminosity"}  # HistFactory keeps this name for a modifier of its own

Json = dict[str, Any]


@dataclass(frozen=True)
class _Bins:
    """The templates' `counts` and their `variances` (J, bins), in a `channel`."""

    channel: str
    counts: np.ndarray
    variances: np.ndarray


def workspace(model: AnalysisModel, trained: Trained, observed: np.ndarray, channel: str) -> Json:
    """In pyhf's JSON format, with the rows that were `observed` in each cell.

    Raises `InputError` with the reason if HistFactory's modifiers cannot express the model.
    """
    cells = trained.moments.cells
    is_signal = np.any([model.signal_of(index) for index in model.measured], axis=0)
    is_signal &= ~is_signal.all()
    variances = np.einsum("jcs,js->jc", cells.mass, np.abs(cells.weight))
    by_cell = _Bins(channel, cells.counts, variances)
    merged = _merged(model, by_cell, cells.centres @ trained.binning.scores, is_signal)
    bins = _Bins(channel, by_cell.counts @ merged.T, variances @ merged.T)
    samples = [_sample(model, bins, index, own) for index, own in enumerate(is_signal)]
    settings = list(_settings(model))
    measurements = [
        {
            "name": re.sub(r"\W", "_", f"{name}_{channel}"),
            "config": {"poi": _pyhf_name(model, name), "parameters": settings},
        }
        for name in model.spec.measure
    ]
    return {
        "channels": [{"name": channel, "samples": samples}],
        "observations": [{"name": channel, "data": (merged @ observed).tolist()}],
        "measurements": measurements,
        "version": "1.0.0",
    }


def _merged(
    model: AnalysisModel, cells: _Bins, scores: np.ndarray, is_signal: np.ndarray
) -> np.ndarray:
    """Marks each bin's cells (bins, C). A bin that is too thin joins the one most like it."""
    rates = model.typical_rates()
    nominal = slice(len(rates))
    background = rates * ~is_signal
    size = np.abs(rates @ cells.counts[nominal]) + 1e-300
    backgrounds = [background @ cells.counts[nominal]]
    for morph in model.morphs:
        changes = cells.counts[morph.templates] - cells.counts[morph.process]
        backgrounds += list(backgrounds[0] + background[morph.process] * changes)
    merged = np.eye(len(size))
    while len(merged) > 1:
        least = np.min(np.array(backgrounds) @ merged.T, axis=0).clip(0)
        rows = least**2 / (merged @ (background**2 @ cells.variances[nominal]) + 1e-300)
        fullness = np.minimum(rows / MIN_ROWS, merged @ size / MIN_EVENTS)
        thinnest = fullness.argmin()
        if fullness[thinnest] >= 1:
            break
        centres = (merged * size) @ scores / (merged @ size)[:, None]
        distances = np.linalg.norm(centres - centres[thinnest], axis=1)
        distances[thinnest] = np.inf
        merged[distances.argmin()] += merged[thinnest]
        merged = np.delete(merged, thinnest, axis=0)
    return merged


def _settings(model: AnalysisModel) -> Iterator[Json]:
    """pyhf has a constrained parameter as its pull, and can take no negative factor."""
    for index, name in enumerate(model.names):
        nominal = model.nominal[index]
        bounds = model.bounds[:, index]
        if not model.precision[index]:
            ends = np.clip([0, nominal + REACH * model.steps[index]], *bounds)
            start = np.clip(nominal, *ends)
        elif np.isfinite(bounds).any():
            ends = ((bounds - nominal) * model.precision[index]).clip(-MAX_PULL, MAX_PULL)
            start = 0
        else:
            continue
        yield {"name": _pyhf_name(model, name), "inits": [float(start)], "bounds": [ends.tolist()]}


def _sample(model: AnalysisModel, bins: _Bins, process: int, is_signal: bool) -> Json:
    shapes = {model.names[own.parameter]: own for own in model.morphs if own.process == process}
    free = [name for name in shapes if not model.spec.parameters[name].error]
    if free:
        raise InputError(f"{free[0]} changes a shape and has no constraint")
    scale, modifiers = _rate_modifiers(model, process)
    for name, morph in shapes.items():
        at = morph.nominal + np.array([1, -1]) / model.precision[morph.parameter]
        high, low = (scale * morph.basis(at) @ bins.counts[morph.templates]).tolist()
        shifted = {"hi_data": high, "lo_data": low}
        modifiers.append({"name": _pyhf_name(model, name), "type": "histosys", "data": shifted})
    # One modifier for all would give the background the signal's smaller relative error.
    role = "signal" if is_signal else "background"
    noise = (abs(scale) * np.sqrt(bins.variances[process])).tolist()
    modifiers.append(
        {"name": f"staterror_{role}_{bins.channel}", "type": "staterror", "data": noise}
    )
    data = (scale * bins.counts[process]).tolist()
    return {"name": model.processes[process], "data": data, "modifiers": modifiers}


def _rate_modifiers(model: AnalysisModel, process: int) -> tuple[float, list[Json]]:
    """A process's `times` as a constant, a normfactor for each free parameter, and a normsys for
    each constrained one.
    """
    trends = {model.names[own.parameter] for own in model.trending if own.process == process}
    names = sorted({*model.spec.rates_of(model.processes[process]), *trends})
    indices = [model.names.index(name) for name in names]
    base = np.where(model.precision > 0, model.nominal, 1.0)

    def rate(points: np.ndarray) -> np.ndarray:
        return model.rates(points)[:, process]

    scale = float(rate(base[None])[0])
    probes = base + np.random.default_rng(0).uniform(0.1, 0.9, (8, len(base))) * model.steps
    product = np.full(len(probes), scale)
    modifiers: list[Json] = []
    for name, index in zip(names, indices, strict=True):
        if not model.precision[index]:
            product *= probes[:, index]
            modifiers.append({"name": _pyhf_name(model, name), "type": "normfactor", "data": None})
            continue
        ends = base[index] + np.array([1, -1]) / model.precision[index]
        high, low = (rate(model.moved(index, ends, base)) / (scale or np.nan)).tolist()
        if not (high > 0 and low > 0):
            raise InputError(f"the constraint of {name} lets a rate reach 0, which normsys cannot")
        product *= rate(model.moved(index, probes[:, index], base)) / scale
        data = {"hi": high, "lo": low}
        modifiers.append({"name": _pyhf_name(model, name), "type": "normsys", "data": data})
    if not np.allclose(rate(probes), product, rtol=1e-9, atol=0):
        times = model.spec.samples[model.processes[process]].times
        raise InputError(
            f"the rate {times!r} is not a product of free parameters and of factors that each "
            "have one constrained parameter"
        )
    return scale, modifiers


def _pyhf_name(model: AnalysisModel, name: str) -> str:
    if name not in RESERVED:
        return name
    other = RESERVED[name]
    while other in model.names:
        other += "_"
    return other
