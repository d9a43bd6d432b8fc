"""Variations of other events, with few rows."""

import numpy as np
import pytest
from scipy import optimize

from tests.inference.analyses import MU, PULL, kinds, levels, train

NOMINAL = np.array([30_000, 15_000, 4800, 200])


def analysis(variation, parameter=PULL):
    """The variation has a 25th of the nominal rows, and the signal is in the last level."""
    samples = {
        "s": {"count": 100, "times": "mu"},
        "b": {"weight": "w", "vary": {"t": {1: "up"}}},
    }
    files = {"s": levels(0, 0, 0, 1000), "b": levels(*NOMINAL, w=1), "up": levels(*variation, w=25)}
    return train(samples, files, parameters=MU | {"t": parameter})


def likelihood_root(variation, data):
    """Of mu = 0, with every template's cell as a Poisson count (Barlow and Beeston, 1993)."""
    counts = np.r_[NOMINAL, variation, data]

    def deviance(x, is_free):
        nominal, up = np.exp(x[:4]), np.exp(x[4:8])
        mean = (1 - x[8]) * nominal + x[8] * 25 * up + is_free * x[9] * np.array([0, 0, 0, 100])
        means = np.r_[nominal, up, mean.clip(1e-9)]
        return 2 * np.sum(means - counts + counts * np.log(counts / means)) + x[8] ** 2

    def least(is_free):
        starts = [np.r_[np.log(counts[:8]), t, 0] for t in (-1, -0.3, 0.3, 1)]
        return min(optimize.minimize(deviance, x, (is_free,)).fun for x in starts)

    return np.sqrt(least(False) - least(True))


def test_a_subtracted_variation_with_few_rows_in_a_level_makes_no_false_deficit():
    variation = [1000, 750, 249, 1]  # where eight rows are due
    data = [35_000, 11_250, 3375, 200]  # at t = -1
    found = analysis(variation).measure(levels(*data)).significance("mu")
    assert abs(found) < 1.1 * likelihood_root(variation, data) < 3.5


def test_both_sides_of_a_noisy_variation_are_searched():
    variation = [1183, 624, 181, 14]
    data = [29_021, 15_395, 5234, 273]
    found = analysis(variation).measure(levels(*data)).significance("mu")
    assert abs(found) == pytest.approx(likelihood_root(variation, data), abs=0.2)


@pytest.mark.parametrize(
    ("parameter", "warned"), [(PULL, []), ({"nominal": 0}, ["ExtrapolationWarning"])]
)
def test_a_single_variation_stands_for_both_sides_of_a_constraint(parameter, warned):
    result = analysis([1000, 750, 242, 8], parameter).measure(levels(34_000, 12_000, 3800, 200))
    assert result.values["t"] == pytest.approx(-0.8, abs=0.1)
    assert kinds(result) == warned
