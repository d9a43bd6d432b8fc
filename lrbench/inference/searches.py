"""Whether a signal is there, and how large it can be."""

import math

import numpy as np
from scipy import special

from lrbench.inference.estimates import FitPoint
from lrbench.inference.intervals import Profile
from lrbench.inference.scores import Score, efficient_direction

PLACES = 40  # on a path, at which the signal's form is taken
RATES = np.geomspace(1e-3, 100, PLACES)  # in natural steps, the path of a rate that is not linear


def discovery_significance(profile: Profile, index: int) -> float:
    """Against a rate of 0.

    If the signal's form depends on a free shape or on its rate, it is that of the form which the
    data like best, allowing for all others. The chance of so high a score anywhere on a path of
    length L is at most the local one plus L exp(-z^2 / 2) / (2 pi) (Davies, 1987).
    """
    profile = profile.unbounded(index)
    paths = _paths(profile, index)
    if not paths:
        return profile.significance(index, 0.0)
    null = profile.held(index, 0.0)
    directions = [_directions(profile, index, null, path) for path in paths]
    residuals = profile.equations.residuals(null.point[None], null.covariance)[0]
    score = Score.along(profile.equations, null, max(np.vstack(directions), key=residuals.dot))
    local = score.distribution(null.point).significance(score.value(null.point))
    length = sum(np.linalg.norm(np.diff(own, axis=0), axis=1).sum() for own in directions)
    if local <= 0 or not length:
        return local
    elsewhere = math.log(length / (2 * math.pi)) - local**2 / 2
    log_chance = np.logaddexp(special.log_ndtr(-local), elsewhere)
    return abs(float(special.ndtri_exp(min(log_chance, math.log(0.5)))))


def upper_limit(profile: Profile, index: int, level: float) -> float:
    """By CLs (Read, 2002), which never excludes a rate that the data could not have seen.

    Both of its tails are those of the statistic that tests the rate in question.
    """
    profile = profile.unbounded(index)
    null = profile.held(index, 0.0).point

    def excess(value: float) -> float:
        test = profile.test(index, value)
        score = test.efficient.score
        seen = max(score.value(test.efficient.point), test.statistic, key=abs)
        with_signal = test.efficient.distribution()
        ties = with_signal.ties(seen)
        shift = abs(score.value(null) - score.value(test.efficient.point))
        without_signal = score.distribution(null, test.efficient.cross_terms.variance)
        log_cls = with_signal.log_below(seen, ties)
        log_cls -= without_signal.log_below(seen + shift, ties)
        # Whatever the background does, the signal may have given no event at all.
        log_cls = max(log_cls, _log_chance_of_nothing(profile, index, test.efficient.point, null))
        return math.log(1 - level) - log_cls

    others = [minimum.point[index] for minimum in profile.minima[1:]]
    allowed = [value for value in others if value > 0 and excess(value) < 0]
    return profile.crossing(index, max(0.0, profile.best.point[index], *allowed), 2.0, excess)


def _log_chance_of_nothing(
    profile: Profile, index: int, point: np.ndarray, null: np.ndarray
) -> float:
    """That the signal gives no event: at `point`, or else with nominal shapes and constraints.

    Pulling a constrained factor further than it is at the `null` has its price.
    """
    model = profile.equations.model
    cells = profile.equations.moments.cells
    is_rate = [model.is_rate(other) for other in range(len(point))]
    points = np.array([point, np.where(is_rate, point, model.nominal)])
    weights = model.coefficients(points)[0] * model.signal_of(index)[model.owners]
    rows = np.abs(weights @ cells.counts.sum(axis=1))
    fitted, nominal = rows / cells.group_size if profile.equations.is_grouped else rows
    pulled, before = np.sum(
        ((np.array([point, null]) - model.nominal) * model.precision) ** 2, axis=1
    )
    return -min(fitted + max(0, pulled - before) / 2, nominal)


def _paths(profile: Profile, index: int) -> list[list[dict[int, float]]]:
    """For each parameter that changes the signal's form, the signal's own parameters along it."""
    model = profile.equations.model
    is_signal = model.signal_of(index)
    places = {}
    for shape in np.flatnonzero(model.precision == 0).tolist():
        morphs = model.morphs_of(shape)
        if morphs and all(is_signal[morph.process] for morph in morphs):
            low, high = np.clip(model.simulated_range(shape), *model.bounds[:, shape])
            places[shape] = model.across(shape, low, high, PLACES)
    if not model.is_linear(index):
        places[index] = (model.steps[index] * RATES).clip(max=model.domain[1, index])
    excesses = [minimum.point for minimum in profile.minima if minimum.point[index] > 0]
    best = excesses[0] if excesses else model.moved(index, [model.steps[index] / 2])[0]
    centre = {own: best[own] for own in (index, *places)}
    return [
        [centre | {own: value} for value in np.unique([*values, best[own]])]
        for own, values in places.items()
    ]


def _directions(
    profile: Profile, index: int, null: FitPoint, path: list[dict[int, float]]
) -> np.ndarray:
    """Unit vectors (n, K + P) among the residuals: each signal, less what nuisances can imitate."""
    equations = profile.equations
    points = np.tile(null.point, (len(path), 1))
    for point, changes in zip(points, path, strict=True):
        point[list(changes)] = list(changes.values())
    signals = equations.expectation(points) - equations.expectation(null.point[None])
    root = np.linalg.cholesky(equations.total_covariance(null.point, null.covariance))
    design = equations.denoised_design(null.point, null.covariance) * equations.model.steps
    directions = []
    for signal in np.linalg.solve(root, signals.T).T:
        design[: len(root), index] = signal / (np.linalg.norm(signal) or 1)
        direction = efficient_direction(design, index)
        directions.append(direction / (np.linalg.norm(direction) or 1))
    return np.array(directions)
