"""The findings that make a measurement's verdict."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lrbench.core.verdict import Verdict
from lrbench.errors import (
    DegenerateWarning,
    ExtrapolationWarning,
    FewEventsWarning,
    OutdatedWarning,
    PoorFitWarning,
    TrustWarning,
)
from lrbench.inference import goodness
from lrbench.inference.interpolation import MAX_UNMOVED_STRIDE, OF_YIELD
from lrbench.inference.intervals import Profile
from lrbench.inference.model import AnalysisModel
from lrbench.inference.morphing import INNER, Morph
from lrbench.inference.pooling import Admixture
from lrbench.inference.solution import Solution
from lrbench.inference.tails import FEW_EVENTS

POOR_FIT = 0.01  # the goodness of fit below which the verdict fails
OUTLYING = 1e-3  # the chance of the events beyond all simulated ones, below which it fails too
DEGENERATE = 1000  # how many times the nuisances may raise a measured parameter's variance
OVERREACH = 0.5  # of its simulated range, by which a nuisance may lie beyond it
LARGE_CROSS_TERM = 0.5  # of a measured parameter's error, beyond which its estimate is too rough
MAX_STRIDE = 6.0  # widths of a peak, beyond which two variations cannot be interpolated
ZIGZAG = 1.5  # the doubt of a yield that its templates' noise may cause, in units of that noise
UNKNOWN_YIELD = 0.07  # the doubt of an interpolated yield, as a share of it
EXCESS = 2.0  # the significance from which a thin background may have made a false signal
NOISY = 0.3  # the share of a score's variance from which one process's simulation decides it
RISING = 3.0  # times its usual weight, from which a process's thin tail is not trusted
TAIL_ROWS = 20  # that are most like the signal
FINE_JUMP = 0.1  # of a score's error, up to which no single event or row matters


@dataclass(frozen=True)
class Finding:
    warning: TrustWarning
    fails: bool


def judge(solution: Solution) -> Verdict:
    profile = solution.profile
    findings = [
        *outdated_training(profile, solution.stored.is_migrated),
        *unforeseen_levels(solution.observed.unforeseen),
        *outlying_events(profile, solution.observed.outlying),
        *poor_fit(solution.p_values),
        *extrapolations(profile),
        *coarse_variations(profile, solution.stored.trained.strides),
        *unknown_yields(profile),
        *rising_weights(profile),
        *missing_joint_points(profile),
        *degeneracies(profile),
        *few_events(profile),
    ]
    return Verdict(
        failures=[finding.warning for finding in findings if finding.fails],
        notices=[finding.warning for finding in findings if not finding.fails],
    )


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


def outlying_events(profile: Profile, events: dict[str, int]) -> Iterator[Finding]:
    """If the model is right, the outermost of all rows are the data's only by chance."""
    equations = profile.equations
    pooled = equations.pool(profile.best.point, equations.moments.axes)
    blend = pooled.blend
    weight = np.sum(
        np.sum(blend.mass * pooled.weight, axis=(1, 2)) / (blend.mass.sum(axis=(1, 2)) + 1e-300)
    )
    odds = weight / pooled.clump
    for name, count in events.items():
        if (odds / (1 + odds)) ** (count / pooled.clump) < OUTLYING:
            message = (
                f"{count:,} events lie far beyond all simulated ones in column {name!r}; cut "
                "them, or simulate them"
            )
            yield Finding(PoorFitWarning(message), fails=True)


def poor_fit(p_values: dict[str, float]) -> Iterator[Finding]:
    chance = goodness.joint_p_value(p_values)
    if chance < POOR_FIT:
        worst = min(p_values, key=p_values.__getitem__)
        message = (
            f"the model does not describe the data (p = {chance:.2g}), least of all in {worst}; "
            "look for a missing process or nuisance, other units, or variations too far apart"
        )
        yield Finding(PoorFitWarning(message), fails=True)


def extrapolations(profile: Profile) -> Iterator[Finding]:
    model = profile.equations.model
    for index, value in enumerate(profile.best.point):
        low, high = _trusted_range(model, index)
        beyond = max(low - value, value - high)
        if beyond > 1e-6 * (high - low):
            message = (
                f"{model.names[index]} = {value:.4g} lies outside its simulated range, {low:g} to "
                f"{high:g}, where the shapes are extrapolated; add a variation beyond it"
            )
            fails = index in model.measured or beyond > OVERREACH * (high - low)
            yield Finding(ExtrapolationWarning(message), bool(fails))


def _trusted_range(model: AnalysisModel, index: int) -> tuple[float, float]:
    """A constrained nuisance's single variation stands for its mirror image too, as is usual."""
    ranges = []
    for morph in model.morphs_of(index):
        values = morph.values
        if len(values) == 2 and model.precision[index] and index not in model.measured:
            values = np.r_[values, 2 * morph.nominal - values]
        ranges.append((values.min(), values.max()))
    lows, highs = zip((-np.inf, np.inf), *ranges, strict=True)
    return max(lows), min(highs)


def coarse_variations(profile: Profile, strides: Sequence[float]) -> Iterator[Finding]:
    """A peak must overlap itself from one inner point to the next. `strides` are the gaps'."""
    model = profile.equations.model
    owners = [morph for morph in model.morphs for _ in morph.inner]
    corrections = profile.equations.moments.corrections
    for morph in model.morphs:
        step = np.searchsorted(morph.values[1:-1], profile.best.point[morph.parameter])
        gap = owners.index(morph) + step * len(INNER)
        if strides[gap] > (MAX_STRIDE if corrections[gap].any() else MAX_UNMOVED_STRIDE):
            message = (
                f"a peak of {model.processes[morph.process]} moves by {strides[gap]:.2g} of its "
                f"widths between {model.names[morph.parameter]} = {morph.values[step]:g} and "
                f"{morph.values[step + 1]:g}; simulate steps of one width at most"
            )
            yield Finding(ExtrapolationWarning(message), fails=True)


def unknown_yields(profile: Profile) -> Iterator[Finding]:
    """Where the yield between two variations is a guess, so is the error of that guess."""
    model = profile.equations.model
    moments = profile.equations.moments
    first = 0
    for morph in model.morphs:
        step = np.searchsorted(morph.values[1:-1], profile.best.point[morph.parameter])
        misses = moments.misses[first + step * len(INNER) :][: len(INNER)]
        first += len(morph.inner)
        beside = slice(step, step + 2)
        # The first statistic is a constant, so its sums are the yields.
        size = np.abs(moments.mean[morph.templates[beside], 0]).max()
        doubts = np.abs(misses[..., 0]).max(axis=0) / (size + 1e-300)
        # Few simulated rows make the yields zigzag, which the errors hold already.
        each = np.eye(len(model.templates))[morph.templates[beside]]
        noise = moments.of_simulation(each)[:, 0, 0].clip(0).max() ** 0.5 / (size + 1e-300)
        allowed = np.hypot(UNKNOWN_YIELD, ZIGZAG * noise)
        # The series' own may be large for a coupling, whose parabola is exact all the same.
        is_unknown = doubts.max() > 1 or doubts[OF_YIELD:].sum() > allowed
        if is_unknown and not model.precision[morph.parameter]:
            low, high = morph.values[beside]
            message = (
                f"the yield of {model.processes[morph.process]} cannot be interpolated between "
                f"{model.names[morph.parameter]} = {low:g} and {high:g}; simulate a value there"
            )
            yield Finding(ExtrapolationWarning(message), fails=True)


def rising_weights(profile: Profile) -> Iterator[Finding]:
    """An excess where a reweighted sample runs out of rows may be of rows that it never drew."""
    equations = profile.equations
    model = equations.model
    cells = equations.moments.cells
    for index in filter(model.is_rate, model.measured):
        signal = cells.counts[model.signal_of(index)[model.owners]].sum(axis=0)
        most_like_signal = np.argsort(-signal / (cells.reference + 1e-300))
        null = model.moved(index, [0.0], profile.best.point)[0]
        is_rising = Admixture.at(cells, model, null).rise(most_like_signal, TAIL_ROWS) > RISING
        if not is_rising.any():
            continue
        test = profile.unbounded(index).test(index, 0.0)
        factors = test.efficient.score.on_sums
        variances = equations.pool(null, factors[:, None]).simulation_variances(factors)
        culprits = np.flatnonzero(is_rising & (variances > NOISY))
        is_thin = test.efficient.distribution().graininess > FINE_JUMP
        if len(culprits) and is_thin and test.significance > EXCESS:
            process = model.processes[culprits[0]]
            message = (
                f"the excess lies where the weights of {process} keep rising and its rows run "
                f"out, so it may be {process} alone; simulate more of it there"
            )
            yield Finding(ExtrapolationWarning(message), fails=True)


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
        vary = model.spec.samples[process].vary
        if all(vary[name][value].weight for name, value in at.items()):
            remedy = f"give its weight at {{{point}}} under `joint`, or only `at` if they multiply"
        else:
            remedy = (
                f"simulate {process} at {{{point}}} and give that under `joint`, or write one "
                "variation with `define`"
            )
        message = (
            f"{' and '.join(at)} both move {process}, and their cross term may shift "
            f"{model.names[index]} by {lacking.variance**0.5:.1f} of its error; {remedy}"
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
        yield Finding(DegenerateWarning(message), fails=bool(set(stuck) & set(model.measured)))
    for index in (index for index in model.measured if index not in stuck):
        name = model.names[index]
        is_flat = variances[index] > (DEGENERATE * model.steps[index]) ** 2
        # Where the rates turn or fade, chi2 is flat too, but rises further out.
        if is_flat and (model.morphs_of(index) or _is_open(profile, index)):
            message = f"the data say nothing of {name}; add a column that does"
            yield Finding(DegenerateWarning(message), fails=True)
        for other in profile.minima[1:]:
            if abs(profile.significance(index, other.point[index])) < 2:
                message = (
                    f"{name} = {other.point[index]:.4g} fits the data too, and an interval that "
                    "holds both solutions also holds what lies between; see the scan"
                )
                yield Finding(DegenerateWarning(message), fails=False)


def _is_open(profile: Profile, index: int) -> bool:
    return bool(np.isin(profile.interval(index, 0.68), profile.bounds[:, index]).all())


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
