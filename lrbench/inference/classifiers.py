"""Cross-fitted classifiers between mixtures of the simulated samples."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from lrbench._utils import plugins, progress
from lrbench._utils.threads import one_thread
from lrbench._utils.workers import Workers
from lrbench.core.arrays import systematic
from lrbench.core.folds import FOLDS
from lrbench.core.rows import Rows
from lrbench.errors import DivergedError, TrustWarning
from lrbench.inference.simulation import Simulation
from lrbench.inference.spec import Spec
from lrbench.methods.crossfit import by_member, cross_fit
from lrbench.methods.learners import get_learner
from lrbench.methods.learners.base import Learner, Model
from lrbench.methods.learners.ridge import MIN_ROWS

MAX_ROWS = 200_000  # of one fit
ALL_FITS_ROWS = 1_500_000  # of all together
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
MAX_LOGIT = 30.0

TemplateMix = list[tuple[int, float]]  # templates and their factors


@dataclass(frozen=True)
class Classifier:
    """The log ratio of two samples, by the member for a row's fold, times a calibrating `slope`."""

    members: Sequence[Model]
    slope: float = 1.0

    def __call__(self, X: np.ndarray, fold: int) -> np.ndarray:
        if not self.members:
            return np.zeros(len(X))
        member = self.members[fold % len(self.members)]
        return self.slope * np.nan_to_num(by_member([member], X, MAX_LOGIT)[0])


def fit_classifiers(
    spec: Spec,
    simulation: Simulation,
    splits: list[tuple[TemplateMix, TemplateMix]],
    steps: Sequence[tuple[TemplateMix, ...]],
    workers: Workers,
) -> list[Classifier]:
    """One for each pair of mixtures. The `splits` take only rows of their factors' sign."""
    count = len(splits) + len(steps)
    most = min(MAX_ROWS, ALL_FITS_ROWS // max(count, 1)) // 2
    is_light = count * sum(len(source.codes) for source in simulation.sources) > MANY_PREDICTIONS
    rng = np.random.default_rng(spec.seed)
    jobs = []
    done = set[object]()
    learner = get_learner(spec.method)
    if is_light and learner.name == "auto":
        learner = type(learner)(left_out=SLOW_PARTS)  # type: ignore[call-arg]
    for number, pair in enumerate([*splits, *steps]):
        sides = [_draw(simulation, own, most, number < len(splits)) for own in pair]
        X, weight, event, fold = (np.concatenate(parts) for parts in zip(*sides, strict=True))
        y = np.arange(len(X)) < len(sides[0][0])
        group = np.unique(event, return_inverse=True)[1]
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
    simulation: Simulation, mixture: TemplateMix, most: int, by_sign: bool
) -> tuple[np.ndarray, ...]:
    """About `most` expanded rows of a mixture, with positive weights, and their events and folds.

    With `by_sign` it has the rows whose weight has the factor's sign, and otherwise all.
    """
    sizes = [simulation.weights[j] * factor for j, factor in mixture]
    sizes = [size.clip(0) if by_sign else np.abs(size) for size in sizes]
    total = sum(size.sum() for size in sizes)
    parts = []
    for (template, _), size in zip(mixture, sizes, strict=True):
        source = simulation.rows(template)
        rows = np.flatnonzero(size)
        weight = size[rows]
        count = math.ceil(most * (size.sum() / total + 1 / len(sizes)) / 2)
        if len(rows) > count:  # in the same order for one file's templates, so that they pair up
            order = rows[np.random.default_rng(source.family).permutation(len(rows))]
            if np.ptp(weight) < 10 * weight.mean():
                weight = size[order[:count]] * len(rows) / count
                rows = order[:count]
            else:
                rows, times = np.unique(
                    order[systematic(size[order], count, 0.5)], return_counts=True
                )
                weight = times * size.sum() / count
        X = simulation.coding.expand(source.codes[rows])
        parts.append((X, weight, source.event[rows], source.fold[rows]))
    return tuple(np.concatenate(part) for part in zip(*parts, strict=True))


def _fit(rows: Rows, fold: np.ndarray, learner: Learner, seed: int) -> Classifier | None:
    """None if training fails. With too few rows for every fold, it learns nothing."""
    if len(rows) < MIN_ROWS or len(np.unique(2 * fold + rows.y)) < 2 * FOLDS:
        return Classifier(())
    with one_thread():
        try:
            fit = cross_fit(learner, rows, seed, fold)
        except DivergedError:
            return None
        members = fit.members
        if plugins.is_reference(learner.name):
            members = [_as_trees(member, rows.X[fold != k]) for k, member in enumerate(members)]
    return Classifier(members, _slope(rows.balanced(), fit.held_out.clip(-MAX_LOGIT, MAX_LOGIT)))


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


def _as_trees(member: Model, X: np.ndarray) -> Model:
    """A user's model is code, which no file may hold, so trees are fitted to imitate it."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    from lrbench.methods.learners.trees import Trees

    trees = HistGradientBoostingRegressor(
        max_iter=IMITATING_TREES, early_stopping=False, random_state=0
    )
    return Trees.from_booster(trees.fit(X, Classifier([member])(X, 0)))
