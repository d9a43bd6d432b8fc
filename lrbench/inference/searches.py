"""Whether a signal is there, and how large it can be."""

import math
from itertools import pairwise

import numpy as np
from scipy import special

from lrbench.inference.intervals import Profile
from lrbench.inference.scores import efficient_direction

PLACES = 25  # across the range of a signal's free shape, at which its direction is taken


def discovery_significance(profile: Profile, index: int) -> float:
    """Against a rate of 0. If the signal has a free shape, it allows for looking elsewhere.

    The chance of so high a score anywhere on a path of length L is at most the local chance plus
    L exp(-z^2 / 2) / (2 pi) (Davies, 1987).
    """
    profile = profile.unbounded(index)
    local = profile.significance(index, 0.0)
    length = _search_length(profile, index)
    if local <= 0 or not length:
        return local
    elsewhere = math.log(length / (2 * math.pi)) - local**2 / 2
    log_chance = np.logaddexp(special.log_ndtr(-local), elsewhere)
    return float(-special.ndtri_exp(min(log_chance, math.log(0.5))))


def upper_limit(profile: Profile, index: int, level: float) -> float:
    """By CLs (Read, 2002), which never excludes a rate that the data could not have seen.

    Both of its tails are those of the statistic that tests the rate in question.
    """
    profile = profile.unbounded(index)
    null = profile.test(index, 0.0).efficient.point

    def excess(value: float) -> float:
        test = profile.test(index, value)
        score = test.efficient.score
        with_signal = test.efficient.distribution()
        ties = with_signal.ties(test.statistic)
        shift = score.value(null) - score.value(test.efficient.point)
        without_signal = score.distribution(null, test.efficient.cross_terms.variance)
        log_cls = with_signal.log_below(test.statistic, ties)
        log_cls -= without_signal.log_below(test.statistic + shift, ties)
        # Whatever the background does, the signal may have given no event at all.
        log_cls = max(log_cls, -_signal_events(profile, index, test.efficient.point))
        return math.log(1 - level) - log_cls

    return profile.crossing(index, max(0.0, profile.best.point[index]), 2.0, excess)


def _signal_events(profile: Profile, index: int, point: np.ndarray) -> float:
    """The fewer of those at `point`, and of those with nominal shapes and constrained factors."""
    model = profile.equations.model
    cells = profile.equations.moments.cells
    is_rate = [model.is_rate(other) for other in range(len(point))]
    points = np.array([point, np.where(is_rate, point, model.nominal)])
    weights = model.coefficients(points)[0] * model.signal_of(index)[model.owners]
    rows = np.abs(weights @ cells.counts.sum(axis=1)).min()
    return rows / cells.group_size if profile.equations.is_grouped else rows


def _search_length(profile: Profile, index: int) -> float:
    """The angle through which the rate's score turns, as shapes that only the signal has vary."""
    equations = profile.equations
    model = equations.model
    is_signal = model.signal_of(index)
    null = model.moved(index, [0.0], profile.best.point)[0]
    length = 0.0
    for shape in np.flatnonzero(model.precision == 0).tolist():
        morphs = model.morphs_of(shape)
        if not morphs or not all(is_signal[morph.process] for morph in morphs):
            continue
        total = equations.total_covariance(null, equations.covariance(null))
        ends = np.clip([*model.simulated_range(shape), null[shape]], *profile.bounds[:, shape])
        points = model.moved(shape, np.linspace(ends.min(), ends.max(), PLACES), null)
        designs = [equations.design(point, total) * model.steps for point in points]
        directions = [efficient_direction(design, index) for design in designs]
        units = [own / (np.linalg.norm(own) or 1) for own in directions]
        length += sum(np.linalg.norm(one - other) for one, other in pairwise(units))
    return float(length)
