"""The weights: a learned ratio, tilted until the chosen means agree."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lrbench._utils.threads import limit_pools
from lrbench.weighting import tilt
from lrbench.weighting.calibration import Calibration
from lrbench.weighting.design import Design, find_designs
from lrbench.weighting.estimator import Estimator
from lrbench.weighting.inputs import Inputs
from lrbench.weighting.linearised import Linearised
from lrbench.weighting.population import Population, find_population, normalised
from lrbench.weighting.regression import OutcomeModel
from lrbench.weighting.request import Request
from lrbench.weighting.terms import Terms, column_terms, crossed, has_strata, margin_terms
from lrbench.weighting.tilt import Tilt

ODD_LEVEL = 2.0  # standard deviations of an outcome, by which a level's mean may differ

LEAST_GROSS = 1.05  # the mean weight, up to which design weights may be only relative ones
LARGE_SHARE = 0.5  # of the units, from which design weights too are taken to show who is missing
LEAST_RESPONSE = 0.02
FULL_RESPONSE = 0.95
MOST_RESPONSE = 1.2


@dataclass(frozen=True)
class Goals:
    """The `terms` less their goals, over their spread. The weights balance those that `is_chosen`.

    `reach` is how far one unit of each could move an outcome's mean, in its standard deviations.
    """

    terms: Terms
    is_chosen: np.ndarray
    reach: np.ndarray

    @property
    def chosen(self) -> Terms:
        return self.terms[self.is_chosen]


def find_goals(
    request: Request, inputs: Inputs, population: Population, terms: Terms, means: np.ndarray | None
) -> Goals:
    """The `means` of the `terms` are the margins', or else are taken from the population."""
    is_chosen = terms.of(request.balance)
    kept = population.kept
    if kept:
        is_kept = terms.of(request.within)
        chosen = terms[is_chosen & ~is_kept]
        if has_strata(inputs.X[list(dict.fromkeys(terms.sources[is_kept]))]):
            chosen = crossed(chosen, kept, population.shares)
        terms = kept + chosen + terms[~is_chosen & ~is_kept]
        is_chosen = np.arange(len(terms.names)) < len(kept.names) + len(chosen.names)
    goals = population.shares @ terms.values if means is None else means
    is_level = terms.values.sum_of(lambda x: x * (1 - x) != 0, np.ones(len(terms.values))) == 0
    Z = terms.values - goals
    own = np.abs(normalised(inputs.weight, inputs.is_sample)) * inputs.is_sample
    about_goals = Z.sum_of(np.square, own)
    if means is None:
        variance = Z.sum_of(np.square, np.abs(population.shares))
    else:
        variance = np.where(is_level, goals * (1 - goals), about_goals - (own @ Z) ** 2)
    negligible = 1e-24 * (1 + goals**2)
    variance = np.where(variance > negligible, variance, about_goals)
    spread = np.sqrt(np.where(variance > negligible, variance, np.inf))
    Z /= spread
    # A share that one level lacks, the others have, so each counts half. A number that is
    # balanced inside a stratum can move no more than that stratum's part.
    of_level = np.minimum(ODD_LEVEL / 2 * spread, 1)
    reach = np.where(is_level, of_level, np.sqrt(Z.sum_of(lambda z: np.abs(z) > 1e-9, own).clip(0)))
    return Goals(Terms(Z, terms.names, terms.sources), is_chosen, reach)


@dataclass(frozen=True)
class Side:
    """Some `rows` of the sample or the target, and their `tilt`, which is held to `cap`.

    `start` are the weights that were tilted. If they leave a term off its goal by request, `exact`
    has them tilted all the way, unless that cannot be done.
    """

    name: str
    design: Design
    rows: np.ndarray
    goals: Goals
    start: np.ndarray
    tilt: Tilt
    untrimmed: Tilt
    cap: float
    is_loose: bool = False
    exact: "Side | None" = None

    @cached_property
    def calibration(self) -> Calibration:
        """On every term with a goal, but for those that had to be given up."""
        is_used = np.ones(len(self.goals.is_chosen), bool)
        is_used[self.goals.is_chosen] = self.tilt.softness == 0
        Z = self.goals.terms[is_used].values
        sizes = self.tilt.weights if self.is_loose else self.start
        return Calibration.of(self.design, self.rows, self.tilt.weights, sizes, Z)


@dataclass(frozen=True)
class Weights:
    """Those of the sample, and for `ate` and `overlap` of the target, in `sides`."""

    request: Request
    inputs: Inputs
    estimator: Estimator
    sides: list[Side]

    def of(self, side: Side) -> np.ndarray:
        return side.tilt.weights * self.sum_of(side).value

    def sum_of(self, side: Side) -> Linearised:
        """Unless it is given, it is that of the design weights, and has their noise."""
        margins = self.inputs.margins
        given = self.request.total or (margins and margins.count)
        if given:
            return self.estimator.exactly(given)
        return self._design_total(side.design, side.rows)

    @cached_property
    def size(self) -> Linearised:
        """Of the population that totals are over."""
        inputs = self.inputs
        sample = self.sum_of(self.sides[0])
        if self.request.total or self.request.within or inputs.target is None:
            return sample
        weight = inputs.weight[~inputs.is_sample]
        is_list = (weight == 1).all()  # of everyone, where other weights are those of a sample
        if inputs.counts is None and not is_list:
            target = self._design_total(self.estimator.target, ~inputs.is_sample)
        else:
            target = self.estimator.exactly(float(weight.sum()))
        return target if self.request.estimand == "att" else sample + target

    @cached_property
    def model(self) -> OutcomeModel | None:
        population = self.estimator.population
        if population.fitted is None:
            return None
        prepared = population.fitted.prepared
        is_category = [bool(levels) for levels in prepared.coding.levels]
        return OutcomeModel(
            prepared.coding.expand(prepared.codes),
            population.unit,
            self.request.seed,
            prepared.codes[:, is_category],
        )

    def _design_total(self, design: Design, rows: np.ndarray) -> Linearised:
        return self.estimator.total(design, rows, self.inputs.weight[rows], design.bessel)


def find_weights(request: Request, inputs: Inputs) -> Weights:
    if inputs.margins:
        terms, means = margin_terms(inputs.X, inputs.margins)
    else:
        terms = column_terms(inputs.X)
        means = None
    terms.of(request.balance)  # now, so that a slip costs no training
    population = find_population(request, inputs)
    goals = find_goals(request, inputs, population, terms, means)
    is_sample = inputs.is_sample
    sample, target = find_designs(inputs, population.unit)
    counts = np.ones(len(is_sample))
    if inputs.counts is not None and inputs.target and not inputs.target.groups:
        counts = inputs.counts.clip(1)
    own_shares = normalised(inputs.weight, is_sample)
    estimator = Estimator(
        population,
        sample,
        target,
        is_sample,
        own_shares,
        counts,
        _nonresponse(request, inputs),
        _reached(request, inputs),
    )
    with limit_pools("blas"):  # on a busy machine, threads wait longer than these products take
        sides = [balanced(request, "sample", sample, is_sample, goals, population.start)]
        if request.estimand != "att":
            sides.append(balanced(request, "target", target, ~is_sample, goals, population.start))
    return Weights(request, inputs, estimator, sides)


def _known_size(request: Request, inputs: Inputs) -> float:
    """Of the population, or else 0."""
    count = inputs.margins.count if inputs.margins else inputs.weight[~inputs.is_sample].sum()
    return float(request.total or count or 0)


def _nonresponse(request: Request, inputs: Inputs) -> float:
    """From how far the design weights fall short of the population. Clusters show it anyway."""
    if not request.strata or request.selection.groups:
        return 0.0
    weight = inputs.weight[inputs.is_sample]
    answering = weight.sum() / (_known_size(request, inputs) or inputs.strata.population.sum())
    are_grossed_up = weight.mean() > LEAST_GROSS and LEAST_RESPONSE < answering < MOST_RESPONSE
    if inputs.target and not are_grossed_up:
        return 1.0
    is_weighed = inputs.target or inputs.margins
    return 1 - answering if is_weighed and are_grossed_up and answering < FULL_RESPONSE else 0.0


def _reached(request: Request, inputs: Inputs) -> float:
    """From how far the rows of a finite population's units, grossed up, fall short of its size."""
    strata = inputs.strata
    size = _known_size(request, inputs)
    if not size and strata.drawn.sum() > LARGE_SHARE * strata.population.sum():
        if inputs.margins and request.selection.groups:  # shares cannot show who is missing
            return 0.0
        size = inputs.weight[inputs.is_sample].sum()
    if not size:
        return 1.0
    reached = np.sum((strata.population / strata.drawn)[strata.of_row]) / size
    return float(reached) if reached < FULL_RESPONSE else 1.0


def balanced(
    request: Request, name: str, design: Design, rows: np.ndarray, goals: Goals, start: np.ndarray
) -> Side:
    """The marked `rows`, with their weights in `start` (n,) tilted to the goals."""
    cap = request.trim / rows.sum() if request.trim else np.inf

    def tilted(goals: Goals, tolerance: float) -> Side:
        chosen = goals.chosen
        Z = chosen.values[rows]
        trimmed = free = tilt.balance(Z, start[rows], chosen.sources, tolerance=tolerance)
        if free.weights.max() > cap:
            trimmed = tilt.balance(Z, start[rows], chosen.sources, cap, tolerance)
        return Side(name, design, rows, goals, start[rows], trimmed, free, cap)

    side = tilted(goals, request.tolerance)
    if goals.is_chosen.all() and not request.tolerance:
        return side
    exact = tilted(replace(goals, is_chosen=np.ones_like(goals.is_chosen)), 0)
    return replace(side, is_loose=True, exact=None if exact.tilt.softness.any() else exact)
