"""The learned statistics: functions of one event whose sums tell most about the parameters.

The best such functions are the scores, d ln v(x) / d parameter, of the total intensity v. For a
rate that is the share of v which a process has, and for a shape the relative change between two
templates. Both follow from classifiers between simulated samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise

import numpy as np
from scipy import optimize, special
from scipy.spatial import distance

from lrbench._utils.threads import in_threads
from lrbench._utils.workers import Workers
from lrbench.inference.classifiers import Classifier, TemplateMix, fit_classifiers
from lrbench.inference.model import AnalysisModel
from lrbench.inference.morphing import Morph
from lrbench.inference.simulation import Simulation

MIN_NEGATIVE = 0.02  # of a process's absolute weight, from which that part is a class of its own
MAX_STEPS = 4  # between the templates of a free shape, each of which takes a fit
MIN_INTENSITY = 0.2  # of the reference mixture, where processes or signed weights cancel
VISIBLE = 4.0  # the squared significance of a signal that is just visible
STRONG = 3.0  # times that signal, from which a second share serves the search for a weak one
VAST = 1e3  # times the other events, the most that a signal has in the reference
PROBED_ROWS = 2000  # of a signal, to find that strength

MAX_KINDS = 32


@dataclass(frozen=True)
class Shape:
    """The classifiers between successive `values` of a parameter, and their samples' log totals."""

    name: str
    values: np.ndarray
    steps: Sequence[Classifier]
    log_totals: np.ndarray
    classes: np.ndarray  # marks those that it changes

    def log_ratios(self, X: np.ndarray, fold: int) -> np.ndarray:
        """Of the sample at each value to the first (values, n)."""
        return np.cumsum([np.zeros(len(X)), *(step(X, fold) for step in self.steps)], axis=0)


@dataclass(frozen=True)
class Statistics:
    """1, a share for each process but the largest, a contrast for each step of a shape, and last
    the share that each strong signal would have if it were just visible.

    A class is a process, or the part of one that has weights of one sign. The classes, largest
    first, make a reference mixture, and `splits[k]` tells class k + 1 from all those before it.
    `to_processes` turns the classes' shares of that mixture into those of the `processes`, and
    `to_intensity` into the intensity. `weakened` has the classes' factors for each strong signal.
    """

    log_odds: np.ndarray
    splits: Sequence[Classifier]
    shapes: Sequence[Shape]
    to_processes: np.ndarray
    to_intensity: np.ndarray
    processes: np.ndarray
    weakened: Sequence[np.ndarray] = ()

    def __call__(self, X: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """The statistics (n, K) of expanded rows, each from the members for its fold."""
        contrasts = sum(len(shape.steps) for shape in self.shapes)
        values = np.empty((len(X), 1 + len(self.processes) + contrasts + len(self.weakened)))

        def fill(rows: np.ndarray, k: int) -> None:
            values[rows] = self._of_fold(X[rows], k).T

        jobs = [partial(fill, np.flatnonzero(fold == k), k) for k in np.unique(fold)]
        in_threads(jobs, are_small=len(X) <= 20_000)
        return values

    def class_shares(self, X: np.ndarray, fold: int) -> np.ndarray:
        """Of the reference mixture (classes, n)."""
        shares = np.ones((1, len(X)))
        for split, log_odds in zip(self.splits, self.log_odds, strict=True):
            logit = split(X, fold) + log_odds
            shares = np.vstack([shares * special.expit(-logit), special.expit(logit)])
        return shares

    def _of_fold(self, X: np.ndarray, fold: int) -> np.ndarray:
        of_reference = self.class_shares(X, fold)
        shares = of_reference / (self.to_intensity @ of_reference).clip(MIN_INTENSITY)
        values = [np.ones((1, len(X))), self.to_processes @ shares]
        for shape in self.shapes:
            by_value = special.softmax(shape.log_ratios(X, fold) + shape.log_totals[:, None], 0)
            values.append(np.diff(by_value, axis=0) * (shape.classes @ shares))
        for factors in self.weakened:
            values.append((factors * (factors < 1)) @ of_reference / (factors @ of_reference))
        return np.vstack(values)


def reference_mixture(model: AnalysisModel) -> np.ndarray:
    """The templates' weights (J,) in a mixture that has rows wherever the data may.

    A free shape may lie anywhere in its range, so all its templates take part.
    """
    takes_part = np.arange(len(model.templates)) < len(model.processes)
    for morph in model.morphs:
        takes_part[morph.templates] |= _is_free(model, morph.parameter)
    templates = np.bincount(model.owners, takes_part)
    return takes_part * (model.typical_rates() / templates)[model.owners]


def without_vast_signals(
    model: AnalysisModel, simulation: Simulation, mixture: np.ndarray
) -> np.ndarray:
    """A signal's count may be that at a branching ratio of 1, which would drown all else."""
    events = np.array([np.abs(weight).sum() for weight in simulation.weights])
    for index in filter(model.is_rate, range(len(model.names))):
        is_signal = model.signal_of(index)[model.owners]
        most = max(VAST * (mixture * ~is_signal) @ events, VAST)
        mixture = mixture * np.where(is_signal, min(1, most / ((mixture * is_signal) @ events)), 1)
    return mixture


def train_statistics(
    model: AnalysisModel, simulation: Simulation, workers: Workers
) -> tuple[Statistics, np.ndarray]:
    """One fit for each class but the largest, and one for each step of a shape.

    It also returns the reference mixture, in which any faint signal has been made visible.
    """
    sizes = model.typical_rates()
    mixture = reference_mixture(model)
    totals, owners, signs = _classes(simulation, sizes)
    classes = [
        [(j, sign * mixture[j]) for j in np.flatnonzero(mixture * (model.owners == owner)).tolist()]
        for owner, sign in zip(owners, signs, strict=True)
    ]
    pairs = [(classes[k], list(chain(*classes[:k]))) for k in range(1, len(classes))]
    shaping = [index for index in range(len(model.names)) if model.morphs_of(index)]
    varied = {index: _shape_samples(model, index, sizes) for index in shaping}
    steps = [pair[::-1] for by_value in varied.values() for pair in pairwise(by_value.values())]
    fitted = iter(fit_classifiers(model.spec, simulation, pairs, steps, workers))

    splits = [next(fitted) for _ in pairs]
    shapes = []
    absolute = np.array([np.abs(weight).sum() for weight in simulation.weights])
    for index, by_value in varied.items():
        changed = np.isin(owners, [morph.process for morph in model.morphs_of(index)])
        log_totals = np.log([sum(f * absolute[j] for j, f in own) for own in by_value.values()])
        between = [next(fitted) for _ in range(len(by_value) - 1)]
        values = np.array(list(by_value))
        shapes.append(Shape(model.names[index], values, between, log_totals, 1.0 * changed))
    others = np.delete(np.arange(len(model.processes)), owners[0])
    statistics = Statistics(
        log_odds=np.log(totals[1:] / np.cumsum(totals)[:-1]),
        splits=splits,
        shapes=shapes,
        to_processes=1.0 * (others[:, None] == owners) * signs,
        processes=others,
        to_intensity=signs * (model.rates(model.nominal[None])[0] / sizes)[owners],
    )
    for index in model.measured:
        is_signal = model.signal_of(index)
        if not model.is_linear(index) or is_signal.all() or not is_signal.any():
            continue
        signal = mixture * is_signal[model.owners]
        strength = _visible_strength(statistics, simulation, signal, is_signal[owners])
        statistics = _for_search(statistics, is_signal[owners], signs, strength)
        mixture = mixture + signal * max(0, strength - 1)
    return statistics, mixture


def _is_free(model: AnalysisModel, index: int) -> bool:
    return index in model.measured or not model.precision[index]


def _classes(simulation: Simulation, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Their totals, processes and signs, largest first."""
    classes = []
    for process, size in enumerate(sizes):
        weight = simulation.weights[process]
        for sign in (1, -1):
            part = (sign * weight).clip(0).sum()
            if part > MIN_NEGATIVE * np.abs(weight).sum():
                classes.append((size * part, process, sign))
    classes.sort(key=lambda found: -found[0])
    return tuple(map(np.array, zip(*classes, strict=True)))


def _shape_samples(model: AnalysisModel, index: int, sizes: np.ndarray) -> dict[float, TemplateMix]:
    """At each of a few values, the mixture of the processes that the parameter shapes."""
    morphs = model.morphs_of(index)
    values = np.unique(np.concatenate([morph.values for morph in morphs]))
    count = min(len(values), MAX_STEPS + 1) if _is_free(model, index) else 2

    def nearest(morph: Morph, value: float) -> tuple[int, float]:
        return morph.templates[int(np.abs(morph.values - value).argmin())], sizes[morph.process]

    chosen = values[np.linspace(0, len(values) - 1, count).round().astype(int)]
    return {value: [nearest(morph, value) for morph in morphs] for value in chosen}


def _visible_strength(
    statistics: Statistics, simulation: Simulation, signal: np.ndarray, is_signal: np.ndarray
) -> float:
    """The factor on the `signal` (J,) at which it is just visible. `is_signal` marks its classes.

    The squared significance of s on b is the sum of s / (s + b) over the signal's events.
    """
    logits = []
    weights = []
    for j in np.flatnonzero(signal).tolist():
        source = simulation.rows(j)
        stride = len(source.codes) // PROBED_ROWS + 1
        for k in np.unique(source.fold[::stride]):
            rows = stride * np.flatnonzero(source.fold[::stride] == k)
            shares = statistics.class_shares(simulation.coding.expand(source.codes[rows]), k)
            logits.append(
                np.log(is_signal @ shares + 1e-300) - np.log(~is_signal @ shares + 1e-300)
            )
            weights.append(np.abs(simulation.weights[j][rows]) * signal[j] * stride)
    logit = np.concatenate(logits)
    weight = np.concatenate(weights) + 1e-300

    def excess(log_strength: float) -> float:
        terms = log_strength + special.log_expit(logit + log_strength)
        return special.logsumexp(terms, b=weight) - np.log(VISIBLE)

    return float(np.exp(optimize.brentq(excess, -700, 700)))


def _for_search(
    statistics: Statistics, is_signal: np.ndarray, signs: np.ndarray, strength: float
) -> Statistics:
    """A limit lies near the visible `strength`, whatever nominal count the signal was given."""
    factors = np.where(is_signal, max(strength, 1), 1)
    is_strong = strength * STRONG < 1
    weakened = [np.where(is_signal, strength, 1)] if is_strong else []
    return replace(
        statistics,
        shapes=[replace(shape, classes=shape.classes * factors) for shape in statistics.shapes],
        to_processes=statistics.to_processes * factors,
        to_intensity=np.where(is_signal, signs * factors, statistics.to_intensity),
        weakened=[*statistics.weakened, *weakened],
    )


@dataclass(frozen=True)
class Kinds:
    """1, and a flag for each of the distinct expanded `rows`. Any other counts as the nearest."""

    rows: np.ndarray

    def __call__(self, X: np.ndarray, fold: np.ndarray) -> np.ndarray:
        nearest = distance.cdist(X, self.rows).argmin(axis=1)
        return np.c_[np.ones(len(X)), nearest[:, None] == np.arange(len(self.rows))]


def find_kinds(simulation: Simulation) -> Kinds | None:
    """None unless the columns are categories or whole numbers, with few combinations."""
    found = []
    for source in simulation.sources:
        codes = source.codes[~np.isnan(source.codes)]
        if (codes != codes.round()).any():
            return None
        found.append(np.unique(simulation.coding.expand(source.codes), axis=0))
    rows = np.unique(np.vstack(found), axis=0)
    return Kinds(rows) if len(rows) <= MAX_KINDS else None
