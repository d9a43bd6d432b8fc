"""The parts that errors are made of."""

import operator

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lrbench.weighting.design import OUTSIDE, Design
from lrbench.weighting.intervals import of_difference
from lrbench.weighting.linearised import Linearised
from lrbench.weighting.replicas import FLOOR, _floored
from tests.weighting.surveys import even, outcome
from tests.weighting.test_design import freedom


def linearised(value, *parts):
    return Linearised(value, *4 * [np.array(parts)])


@pytest.mark.parametrize("combine", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_arithmetic_gives_the_change_that_each_unit_makes(combine):
    found = combine(linearised(3, 1e-6, -2e-6), linearised(5, 4e-6, 1e-6))
    changes = combine(3, 5) - combine(3 - np.array([1e-6, -2e-6]), 5 - np.array([4e-6, 1e-6]))
    assert found.value == combine(3, 5)
    for part in (found.influence, found.left_out, found.by_row, found.doubts):
        assert part == pytest.approx(changes, rel=1e-5)


def test_leaving_a_unit_out_of_a_ratio_is_exact_however_large_it_is():
    assert (linearised(3, 2) / linearised(5, 1)).left_out == pytest.approx(3 / 5 - 1 / 4)


def test_signs_are_uncorrelated_and_raise_half_of_each_stratum():
    stratum = np.array([0, 1, 1, OUTSIDE, 2, 2, 2, OUTSIDE, 3, 3, 3, 3])
    design = Design(np.arange(12), stratum, np.ones(12))
    rng = np.random.default_rng(0)
    signs = np.array([design.signs(rng) for _ in range(3000)])
    assert signs.T @ signs / 3000 == pytest.approx(np.eye(12), abs=0.08)
    factors = np.sqrt(design.bessel) * design.deviations(signs[0])
    assert sorted(factors[8:]) + sorted(factors[4:7]) == pytest.approx(
        [-1, -1, 1, 1, -(0.5**0.5), -(0.5**0.5), 2**0.5]
    )
    assert factors[[3, 7]].tolist() == [0, 0]


def test_a_replicas_weights_keep_their_signs_their_zeros_and_their_sum():
    found = _floored(np.array([1, 1, 0, -0.5]), np.array([0.5, -3, 9, 0.25]))
    assert found == pytest.approx(np.array([1.5, FLOOR, 0, -0.25]) / (1.25 + FLOOR))


def test_an_open_interval_or_a_correlation_beyond_one_leaves_a_sensible_difference():
    assert of_difference((0, 0), ((-np.inf, 1), (-1, 1)), np.eye(2)) == (-np.inf, np.inf)
    for covariance, reach in ((1.1, 0), (-1.1, 2)):
        matrix = np.array([[1, covariance], [covariance, 1]])
        assert of_difference((0, 0), ((-1, 1), (-1, 1)), matrix) == pytest.approx((-reach, reach))


@pytest.mark.usefixtures("no_fit_checks")
def test_a_few_people_in_cells_have_their_own_degrees_of_freedom(monkeypatch):
    monkeypatch.setattr("lrbench.weighting.intervals.SKEW_FACTOR", 0)
    sample = pd.DataFrame({"x": [0, 1] * 20, "y": [0, 7] * 20}) + pd.DataFrame(
        {"x": 0, "y": even(40) / 1e4}
    )
    cells = pd.DataFrame({"x": [0, 1], "n": [2, 4]})
    found = outcome(sample, cells, target_counts="n")
    assert (found.error, freedom(found)) == pytest.approx(
        (7 * stats.sem([0, 0, 1, 1, 1, 1]), 5), rel=1e-3
    )


def test_the_skewness_of_clusters_counts_only_where_it_exceeds_that_of_the_rows():
    y = even(400, stats.lognorm(1))
    cluster = np.argsort(np.argsort(y))
    cluster = np.minimum(cluster, 399 - cluster) % 10
    cluster[y.argmin()] = cluster[y.argmax()]
    table = pd.DataFrame({"y": y - 3 * (cluster == 4), "c": cluster})
    found = outcome(table, group="c")
    below, above = np.abs(np.subtract(found.interval_95, found["mean"]))
    assert below < above < 1.02 * below
