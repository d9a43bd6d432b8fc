"""Families of losses as Optuna searches them: their ranges, first trials and samplers."""

import inspect
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import optuna
from optuna.distributions import CategoricalDistribution, FloatDistribution
from optuna.samplers import BaseSampler, RandomSampler, TPESampler
from optuna.trial import TrialState

from lrbench._utils import names, plugins
from lrbench.errors import InputError

MAX_DISTANCE = 2.0
RANDOM_TRIALS = 6  # including the fixed first ones
FINISHED = (TrialState.COMPLETE, TrialState.PRUNED)

Point = dict[str, float]


@dataclass(frozen=True)
class Family:
    """The methods `loss:key=value` over `ranges`. The `first` points are always tried.

    The first of them is the default, which `default_method` names as other studies do.
    """

    name: str
    loss: str
    ranges: dict[str, Any]
    first: tuple[Point, ...]
    default_method: str

    digits: ClassVar[int] = 3

    def method(self, point: Point) -> str:
        return names.spell(self.loss, point)

    def rounded(self, point: Point) -> Point:
        """With few digits, since the values become a method's name."""
        short = {key: float(f"{point[key]:.{self.digits}g}") for key in self.ranges}
        return {k: min(max(short[k], own.low), own.high) for k, own in self.ranges.items()}

    def allows(self, point: Point) -> bool:
        return True

    def sampler(self, seed: int, trial: int) -> BaseSampler:
        """A new one for each trial, which makes a resumed search the same as a whole one."""
        trial_seed = int(np.random.SeedSequence([seed, trial]).generate_state(1)[0])
        return TPESampler(n_startup_trials=RANDOM_TRIALS, seed=trial_seed)

    def grid(self, task: str) -> list[Point]:
        raise InputError(f"the paper has no grid for {self.name}; leave --grid out")


@dataclass(frozen=True)
class Exponents(Family):
    """Exponents lie above or below an excluded range, at a distance searched on a log scale."""

    excluded: tuple[float, float]
    min_distance: float

    digits: ClassVar[int] = 9

    def allows(self, point: Point) -> bool:
        return not self.excluded[0] <= point[self.name] <= self.excluded[1]

    def sampler(self, seed: int, trial: int) -> BaseSampler:
        return ByDistance(self, super().sampler(seed, trial))

    def grid(self, task: str) -> list[Point]:
        """The paper's scan."""
        if self.name == "p":
            values = np.arange(-50, 76 if task == "jets" else 51) * 0.04
        else:
            values = np.concatenate([np.arange(-40, 41) * 0.05, np.arange(-23, 24, 2) * 0.002])
        points = ({self.name: value} for value in np.unique(values.round(9)).tolist())
        return list(filter(self.allows, points))


class ByDistance(RandomSampler):
    """The study records exponents, for Optuna's plots. `inner` sees their sides and distances."""

    def __init__(self, family: Exponents, inner: BaseSampler) -> None:
        super().__init__()
        self.family = family
        self.inner = inner

    def sample_independent(self, study: optuna.Study, *asked: Any, **more: Any) -> float:
        (low, high) = self.family.excluded
        least = self.family.min_distance
        space = {
            "branch": CategoricalDistribution(["above", "below"]),
            "distance": FloatDistribution(least, MAX_DISTANCE, log=True),
        }
        shadow = optuna.create_study(sampler=self.inner)
        for past in study.get_trials(states=FINISHED):
            exponent = past.params[self.family.name]
            distance = min(
                max(round(exponent - high, 9), round(low - exponent, 9), least), MAX_DISTANCE
            )
            past.params = {"branch": "above" if exponent > high else "below", "distance": distance}
            past.distributions = space
            shadow.add_trial(past)
        chosen = shadow.ask(space).params
        distance = float(f"{chosen['distance']:.3g}")
        return round(high + distance if chosen["branch"] == "above" else low - distance, 9)


def _exponents(
    letter: str, loss: str, default: str, first: list[float], low: float, high: float, least: float
) -> Exponents:
    ranges = {letter: FloatDistribution(low - MAX_DISTANCE, high + MAX_DISTANCE)}
    points = tuple({letter: value} for value in first)
    return Exponents(letter, loss, ranges, points, default, (low, high), least)


SCALE = {"scale": FloatDistribution(0.002, 2, log=True)}
WEIGHTS = dict.fromkeys(["w1", "w2", "w3", "w4"], FloatDistribution(0.03, 30, log=True))
# The weightings and scales of cross-entropy, and nearly those of rsqr:r=0.1 and pmse:p=1.25.
SPLINES = [(1, 1, 1, 1, 1), (2.35, 1.13, 1.13, 2.35, 0.1), (0.03, 0.057, 0.057, 0.03, 0.25)]
FAMILIES: dict[str, Family] = {
    # First come the default, the paper's advice, and the advice mirrored onto the other side.
    "p": _exponents("p", "pmse", "mse-sigmoid", [2, 1.25, -0.25], 0, 1, least=0.01),
    "r": _exponents("r", "rsqr", "sqr-exp", [1, 0.1, -0.1], 0, 0, least=0.002),
    "scale": Family("scale", "bce-sigmoid", SCALE, ({"scale": 1}, {"scale": 0.1}), "bce-sigmoid"),
    "spline": Family(
        "spline",
        "spline",
        WEIGHTS | SCALE,
        tuple(dict(zip(WEIGHTS | SCALE, values, strict=True)) for values in SPLINES),
        "bce-sigmoid",
    ),
}


def get_family(name: str) -> Family:
    if plugins.is_reference(name):
        return _users_family(name)
    if name not in FAMILIES:
        raise names.unknown("family", name, FAMILIES)
    return FAMILIES[name]


def _users_family(text: str) -> Family:
    """A function that returns a loss. Its `ranges` give each argument's bounds."""
    function, reference, _ = plugins.load(text)
    declared = getattr(function, "ranges", None)
    if plugins.options_of(reference):
        raise InputError(f"a search chooses the values itself; leave them out of {reference}")
    if not (callable(function) and isinstance(declared, dict) and declared):
        name = reference.rpartition(":")[2]
        raise InputError(
            f"{reference} must be a function that returns a Loss, with the bounds of its "
            f'arguments below it, as in {name}.ranges = {{"a": (0.1, 0.9)}}'
        )
    arguments = inspect.signature(function).parameters
    ranges = {}
    default = {}
    names.check_options(reference, declared, arguments)
    for key, given in declared.items():
        try:
            own = given if isinstance(given, FloatDistribution) else FloatDistribution(*given)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{reference}: the range of {key} must be (low, high) or Optuna's "
                f"FloatDistribution, not {given!r}"
            ) from error
        usual = arguments[key].default
        middle = (own.low * own.high) ** 0.5 if own.log else (own.low + own.high) / 2
        is_usable = isinstance(usual, int | float) and own.low <= usual <= own.high
        ranges[key] = own
        default[key] = usual if is_usable else middle
    first = Family(reference, reference, ranges, (), "").rounded(default)
    return Family(reference, reference, ranges, (first,), names.spell(reference, first))
