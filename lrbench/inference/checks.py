"""The findings that make a measurement's verdict."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lrbench.errors import (
    DegenerateWarning,
    ExtrapolationWarning,
    FewEventsWarning,
    OutdatedWarning,
    PoorFitWarning,
    TrustWarning,
)
from lrbench.inference import goodness
from lrbench.inference.intervals import Profile
from lrbench.inference.morphing import Morph
from lrbench.inference.tails import FEW_EVENTS

POOR_FIT = 0.01  # the goodness of fit below which the verdict fails
DEGENERATE = 1000  # how many times the nuisances may raise a measured parameter's variance
OVERREACH = 0.5  # of its simulated range, by which a nuisance may lie beyond it
LARGE_CROSS_TERM = 0.5  # of a measured parameter's error, beyond which its estimate is too rough
FINE_JUMP = 0.1  # of a score's error, up to which no single event or row needs finer cells


@dataclass(frozen=True)
class Finding:
    warning: TrustWarning
    fails: bool


def outdated_training(profile: Profile, is_migrated: bool) -> Iterator[Finding]:
    """One of format 1 is sound for plain analyses with ample events and simulation."""
    if is_migrated and (cause := next(_outdated_parts(profile), None)):
        message = f"this training is from an earlier release, which {cause}; train it again"
        yield Finding(OutdatedWarning(message), fails=True)


def _outdated_parts(profile: Profile) -> Iterator[str]:
    model = profile.equations.model
    fixed = profile.equations.moments.cells.fixed
    for (name, process), is_fixed in zip(model.spec.samples.items(), fixed, strict=True):
        variations = [own for by_value in process.vary.values() for own in by_value.values()]
        if model.spec.cut and any(own.count for own in (process, *variations)):
            yield f"took the count of {name} to be after the cut, in every variation"
        if is_fixed and not process.count:
            yield f"took the round sum of the weights of {name} to have no error"
    for index in model.measured:
        tested = [profile.at_best(index)]
        if model.is_rate(index):
            tested.append(profile.unbounded(index).test(index, 0.0).efficient)
        if max(own.distribution().graininess for own in tested) > FINE_JUMP:
            yield f"kept too little of the simulation to test {model.names[index]} on so few rows"


def unforeseen_levels(events: dict[str, int]) -> Iterator[Finding]:
    for name, count in events.items():
        message = (
            f"{count:,} events have a level or a missing value in column {name!r} that no "
            "simulated event has; cut them, or simulate them"
        )
        yield Finding(PoorFitWarning(message), fails=True)


def poor_fit(p_values: dict[str, float]) -> Iterator[Finding]:
    chance = goodness.joint_p_value(p_values)
    if chance < POOR_FIT:
        worst = min(p_values, key=p_values.__getitem__)
        message = (
            f"the model does not describe the data (p = {chance:.2g}), least of all in {worst}; "
            "look for a missing process or nuisance, or for other units"
        )
        yield Finding(PoorFitWarning(message), fails=True)


def extrapolations(profile: Profile) -> Iterator[Finding]:
    model = profile.equations.model
    for index, value in enumerate(profile.best.point):
        low, high = model.simulated_range(index)
        beyond = max(low - value, value - high)
        if beyond > 1e-6 * (high - low):
            message = (
                f"{model.names[index]} = {value:.4g} lies outside its simulated range, {low:g} to "
                f"{high:g}, where the shapes are extrapolated; add a variation beyond it"
            )
            fails = index in model.measured or beyond > OVERREACH * (high - low)
            yield Finding(ExtrapolationWarning(message), bool(fails))


def missing_joint_points(profile: Profile) -> Iterator[Finding]:
    model = profile.equations.model
    for index in model.measured:
        lacking = profile.at_best(index).cross_terms
        if not lacking.worst or lacking.variance <= LARGE_CROSS_TERM**2:
            continue
        at = {
            model.names[morph.parameter]: _nearest_variation(morph, profile.best.point)
            for morph in lacking.worst
        }
        process = model.processes[lacking.worst[0].process]
        point = ", ".join(f"{name}: {value:g}" for name, value in at.items())
        message = (
            f"{' and '.join(at)} both move {process}, and adding their effects may shift "
            f"{model.names[index]} by {lacking.variance**0.5:.1f} of its error; simulate {process} "
            f"at {{{point}}} and give that under `joint`, or write one variation with `define`"
        )
        yield Finding(ExtrapolationWarning(message), fails=True)


def _nearest_variation(morph: Morph, point: np.ndarray) -> float:
    values = morph.values[morph.values != morph.nominal]
    return values[np.abs(values - point[morph.parameter]).argmin()]


def degeneracies(profile: Profile) -> Iterator[Finding]:
    model = profile.equations.model
    variances = profile.covariance.diagonal()
    stuck = np.flatnonzero(variances * np.sum(profile.design**2, axis=0) > DEGENERATE).tolist()
    if stuck:
        pairs = combinations(range(len(variances)), 2)
        closest = max(pairs, key=lambda pair: abs(profile.correlations[pair]))
        names = [model.names[index] for index in (stuck if len(stuck) > 1 else closest)]
        message = (
            f"{' and '.join(names)} cannot be told apart by these columns; constrain one with "
            "`error`, fix it, or add a column"
        )
        yield Finding(DegenerateWarning(message), fails=bool({*stuck} & {*model.measured}))
    for index in (index for index in model.measured if index not in stuck):
        name = model.names[index]
        if variances[index] > (DEGENERATE * model.steps[index]) ** 2:
            message = f"the data say nothing of {name}; add a column that does"
            yield Finding(DegenerateWarning(message), fails=True)
        for other in profile.minima[1:]:
            if abs(profile.significance(index, other.point[index])) < 2:
                message = (
                    f"{name} = {other.point[index]:.4g} fits the data too, and an interval that "
                    "holds both solutions also holds what lies between; see the scan"
                )
                yield Finding(DegenerateWarning(message), fails=False)


def few_events(profile: Profile) -> Iterator[Finding]:
    model = profile.equations.model
    for index in model.measured:
        events = profile.at_best(index).distribution().events
        if events < FEW_EVENTS:
            message = (
                f"{model.names[index]} rests on about {events:.2g} events, so its intervals may "
                "cover more often than they say, as exact Poisson intervals do"
            )
            yield Finding(FewEventsWarning(message), fails=False)
