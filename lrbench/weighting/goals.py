"""The means that the weights should give, in standard deviations."""

from dataclasses import dataclass

import numpy as np

from lrbench.weighting.inputs import Inputs
from lrbench.weighting.population import Population, normalised
from lrbench.weighting.request import Request
from lrbench.weighting.terms import Terms, crossed, has_strata

ODD_LEVEL = 2.0  # standard deviations of an outcome, by which a level's mean may differ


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
    if kept := population.kept:
        is_kept = terms.of(request.within)
        chosen = terms[is_chosen & ~is_kept]
        if has_strata(inputs.X[[*dict.fromkeys(terms.sources[is_kept])]]):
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
