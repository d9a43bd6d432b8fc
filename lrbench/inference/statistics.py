"""The learned statistics: functions of one event whose sums tell most about the parameters.

The best such functions are the scores, d ln v(x) / d parameter, of the total intensity v. For a
rate that is the share of v which a process has, and for a shape the relative change between two
templates. Both follow from classifiers between simulated samples.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise

import numpy as np
from scipy import optimize, special

from lrbench._utils import plugins, progress
from lrbench._utils.threads import in_threads, one_thread
from lrbench._utils.workers import Workers
from lrbench.core.folds import FOLDS
from lrbench.core.rows import Rows
from lrbench.errors import DivergedError, TrustWarning
from lrbench.inference.model import Model, Morph
from lrbench.inference.simulation import Simulation
from lrbench.methods.crossfit import by_member
from lrbench.methods.learners import get_learner
from lrbench.methods.learners.base import Learner
from lrbench.methods.learners.base import Model as Member
from lrbench.methods.learners.ridge import MIN_ROWS
from lrbench.stats.resampling import systematic

MAX_ROWS, ALL_FITS_ROWS = 200_000, 1_500_000  # of one fit, and of all together
IMITATING_TREES = 150
MANY_PREDICTIONS = 1e8  # rows x fits, from which auto does without its slowest parts
SLOW_PARTS = (
    "trees",
    "boxes",
    "corrections",
    "mixtures",
    "smooths",
    "wave network",
    "sparse network",
)
MIN_NEGATIVE = 0.02  # of a process's absolute weight, from which that part is a class of its own
MAX_STEPS = 4  # between the templates of a measured shape, each of which takes a fit
MIN_INTENSITY = 0.2  # of the reference mixture, where processes or signed weights cancel
MAX_LOGIT = 30.0

Mixture = list[tuple[int, float]]  # templates and their factors


@dataclass(frozen=True)
class Classifier:
    """The log ratio of two samples, by the member for a row's fold, times a calibrating `slope`."""

    members: Sequence[Member]
    slope: float = 1.0

    def __call__(self, X: np.ndarray, fold: int) -> np.ndarray:
        if not self.members:
            return np.zeros(len(X))
        member = self.members[fold % len(self.members)]
        return self.slope * np.nan_to_num(by_member([member], X, MAX_LOGIT)[0])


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
    """1, then a share for each process but the largest, then a contrast for each step of a shape.

    A class is a process, or the part of one that has weights of one sign. The classes, largest
    first, make a reference mixture, and `splits[k]` tells class k + 1 from all those before it.
    `to_processes` turns the classes' shares of that mixture into those of the `processes`, and
    `to_intensity` into the nominal intensity.
    """

    log_odds: np.ndarray
    splits: Sequence[Classifier]
    shapes: Sequence[Shape]
    to_processes: np.ndarray
    to_intensity: np.ndarray
    processes: np.ndarray

    def __call__(self, X: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """The statistics (n, K) of expanded rows, each from the members for its fold."""
        size = len(self.to_processes) + 1 + sum(len(shape.steps) for shape in self.shapes)
        values = np.empty((len(X), size))

        def fill(rows: np.ndarray, k: int) -> None:
            values[rows] = self._of_fold(X[rows], k).T

        jobs = [partial(fill, np.flatnonzero(fold == k), k) for k in np.unique(fold)]
        in_threads(jobs) if len(X) > 20_000 else [job() for job in jobs]
        return values

    def _of_fold(self, X: np.ndarray, fold: int) -> np.ndarray:
        shares = np.ones((1, len(X)))
        for split, log_odds in zip(self.splits, self.log_odds, strict=True):
            own = special.expit(split(X, fold) + log_odds)
            shares = np.vstack([shares * (1 - own), own])
        shares /= (self.to_intensity @ shares).clip(MIN_INTENSITY)
        values = [np.ones((1, len(X))), self.to_processes @ shares]
        for shape in self.shapes:
            by_value = special.softmax(shape.log_ratios(X, fold) + shape.log_totals[:, None], 0)
            values.append(np.diff(by_value, axis=0) * (shape.classes @ shares))
        return np.vstack(values)


def train_statistics(model: Model, simulation: Simulation, workers: Workers) -> Statistics:
    """One fit for each class but the largest, and one for each step of a shape."""
    sizes, nominal_rates = model.typical_rates(), model.rates(model.nominal[None])[0]
    classes = []  # each one's total, process, sign and templates
    for index, name in enumerate(model.processes):
        # A measured shape may lie anywhere in its range, so the reference covers all of it.
        own = (m for m in model.morphs if m.process == name and m.shape in model.spec.measure)
        templates = sorted({index}.union(*(morph.templates for morph in own)))
        mixture, weight = (
            [(j, sizes[index] / len(templates)) for j in templates],
            simulation.weights[index],
        )
        for sign in (1, -1):
            if (part := (sign * weight).clip(0).sum()) > MIN_NEGATIVE * np.abs(weight).sum():
                classes.append((sizes[index] * part, index, sign, mixture))
    classes.sort(key=lambda found: -found[0])
    totals, owners, signs = (np.array([found[k] for found in classes]) for k in range(3))

    signed = [[(j, sign * factor) for j, factor in mixture] for _, _, sign, mixture in classes]
    pairs = [(signed[k], [*chain(*signed[:k])]) for k in range(1, len(classes))]
    varied = {name: _shape_samples(model, name, sizes) for name in model.names}
    varied = {name: by_value for name, by_value in varied.items() if by_value}
    steps = [pair[::-1] for by_value in varied.values() for pair in pairwise(by_value.values())]
    fitted = iter(_fit_all(model, simulation, pairs, steps, workers))

    splits, shapes = [next(fitted) for _ in pairs], []
    absolute = np.array([np.abs(weight).sum() for weight in simulation.weights])
    for name, by_value in varied.items():
        changed = [model.processes.index(m.process) for m in model.morphs if m.shape == name]
        log_totals = np.log([sum(f * absolute[j] for j, f in own) for own in by_value.values()])
        between = [next(fitted) for _ in range(len(by_value) - 1)]
        shapes.append(
            Shape(name, np.array([*by_value]), between, log_totals, 1.0 * np.isin(owners, changed))
        )
    others = np.delete(np.arange(len(model.processes)), owners[0])
    return Statistics(
        log_odds=np.log(totals[1:] / np.cumsum(totals)[:-1]),
        splits=splits,
        shapes=shapes,
        to_processes=1.0 * (others[:, None] == owners) * signs,
        processes=others,
        to_intensity=signs * (nominal_rates / sizes)[owners],
    )


def _shape_samples(model: Model, name: str, sizes: np.ndarray) -> dict[float, Mixture]:
    """At each of a few values, the mixture of the processes that the parameter shapes."""
    morphs = [morph for morph in model.morphs if morph.shape == name]
    if not morphs:
        return {}
    values = np.unique(np.concatenate([morph.values for morph in morphs]))
    count = min(len(values), MAX_STEPS + 1) if name in model.spec.measure else 2

    def nearest(morph: Morph, value: float) -> tuple[int, float]:
        template = morph.templates[int(np.abs(morph.values - value).argmin())]
        return template, sizes[model.processes.index(morph.process)]

    chosen = values[np.linspace(0, len(values) - 1, count).round().astype(int)]
    return {value: [nearest(morph, value) for morph in morphs] for value in chosen}


def _fit_all(
    model: Model,
    simulation: Simulation,
    splits: list[tuple[Mixture, Mixture]],
    steps: Sequence[tuple[Mixture, ...]],
    workers: Workers,
) -> list[Classifier]:
    count, spec = len(splits) + len(steps), model.spec
    most = min(MAX_ROWS, ALL_FITS_ROWS // max(count, 1)) // 2
    is_light = count * sum(len(source.codes) for source in simulation.sources) > MANY_PREDICTIONS
    rng, jobs, done = np.random.default_rng(spec.seed), [], set[object]()
    learner = get_learner(spec.method)
    if is_light and learner.name == "auto":
        learner = type(learner)(left_out=SLOW_PARTS)  # type: ignore[call-arg]
    for number, pair in enumerate([*splits, *steps]):
        sides = [_draw(simulation, own, most, number < len(splits)) for own in pair]
        X, weight, event, fold = (np.concatenate(parts) for parts in zip(*sides, strict=True))
        y, group = np.arange(len(X)) < len(sides[0][0]), np.unique(event, return_inverse=True)[1]
        rows = Rows(X, y, weight, group if group.max() + 1 < len(X) else None)
        jobs.append(workers.submit(_fit, rows, fold, learner, int(rng.integers(2**31))))
    while len(done) < len(jobs):
        done |= workers.finished([job for job in jobs if job not in done], block=True)
        progress.reached(len(done) / len(jobs))
    found = [workers.result(job) for job in jobs]
    if any(classifier is None for classifier in found):
        message = f"{spec.method} diverged in a fit, so intervals are wider than need be; try auto"
        warnings.warn(message, TrustWarning, stacklevel=1)
    return [classifier or Classifier(()) for classifier in found]


def _draw(
    simulation: Simulation, mixture: Mixture, most: int, by_sign: bool
) -> tuple[np.ndarray, ...]:
    """About `most` expanded rows of a mixture, with positive weights, and their events and folds.

    With `by_sign` it has the rows whose weight has the factor's sign, and otherwise all.
    """
    sizes = [simulation.weights[j] * factor for j, factor in mixture]
    sizes = [size.clip(0) if by_sign else np.abs(size) for size in sizes]
    total, parts = sum(size.sum() for size in sizes), []
    for (template, _), size in zip(mixture, sizes, strict=True):
        source, rows = simulation.rows(template), np.flatnonzero(size)
        weight, count = size[rows], math.ceil(most * (size.sum() / total + 1 / len(sizes)) / 2)
        if len(rows) > count:  # in the same order for one file's templates, so that they pair up
            order = rows[np.random.default_rng(source.family).permutation(len(rows))]
            if np.ptp(weight) < 10 * weight.mean():
                rows, weight = order[:count], size[order[:count]] * len(rows) / count
            else:
                rows, times = np.unique(
                    order[systematic(size[order], count, 0.5)], return_counts=True
                )
                weight = times * size.sum() / count
        event = source.event[rows] + (source.family << 40)
        parts.append(
            (simulation.coding.expand(source.codes[rows]), weight, event, source.fold[rows])
        )
    return tuple(np.concatenate(part) for part in zip(*parts, strict=True))


def _fit(rows: Rows, fold: np.ndarray, learner: Learner, seed: int) -> Classifier | None:
    """None if training fails. With too few rows for every fold, it learns nothing."""
    if len(rows) < MIN_ROWS or len(np.unique(2 * fold + rows.y)) < 2 * FOLDS:
        return Classifier(())
    rows, held_out = rows.balanced(), np.zeros(len(rows))
    with one_thread():
        try:
            members = learner.fit_folds(rows, fold, seed)
        except DivergedError:
            return None
        if any(getattr(member, "diverged", False) for member in members):
            return None
        if plugins.is_reference(learner.name):
            members = [_as_trees(member, rows.X[fold != k]) for k, member in enumerate(members)]
        for k in range(FOLDS):
            held_out[fold == k] = Classifier(members)(rows.X[fold == k], k)
    return Classifier(members, _slope(rows, held_out))


def _slope(rows: Rows, held_out: np.ndarray) -> float:
    """It tames an overconfident classifier, and is never so small as to erase one."""
    margin = np.where(rows.y, held_out, -held_out)
    if not np.ptp(held_out):
        return 1.0
    least = optimize.minimize_scalar(
        lambda log: rows.weights() @ np.logaddexp(0, -np.exp(log) * margin),
        bounds=(math.log(0.05), math.log(20)),
    )
    return float(np.exp(least.x))


def _as_trees(member: Member, X: np.ndarray) -> Member:
    """A user's model is code, which no file may hold, so trees are fitted to imitate it."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    from lrbench.methods.learners.trees import Trees

    trees = HistGradientBoostingRegressor(
        max_iter=IMITATING_TREES, early_stopping=False, random_state=0
    )
    return Trees.from_booster(trees.fit(X, Classifier([member])(X, 0)))
