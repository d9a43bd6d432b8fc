import itertools

import numpy as np
import pytest
from scipy import special, stats

from lrbench.inference.tails import CompoundPoisson, Ties

SHARP = Ties(0.0, 0.5)


def jumps(sizes, rates, normal=0.0, data_jumps=None):
    sizes = np.array(sizes, float)
    return CompoundPoisson(
        sizes, np.array(rates, float), normal, len(sizes) if data_jumps is None else data_jumps
    )


@pytest.mark.parametrize("size", [1, 1e-7, -300])
@pytest.mark.parametrize(
    ("mean", "seen"), [(1e-6, 1), (1e-3, 3), (0.05, 1), (0.5, 9), (3, 0), (3, 8), (9, 1), (40, 0)]
)
def test_few_events_have_the_exact_poisson_significance(size, mean, seen):
    exact = (
        stats.norm.isf(stats.poisson.sf(seen - 1, mean))
        if seen > mean
        else stats.norm.ppf(stats.poisson.cdf(seen, mean))
    )
    found = jumps([size], [mean]).significance(size * (seen - mean))
    assert found == pytest.approx(np.sign(size) * exact, abs=0.004)


def test_the_most_likely_count_is_significant_of_nothing():
    assert jumps([1], [3]).significance(0.0) == 0


@pytest.mark.parametrize(
    ("mean", "seen"), [(60, 45), (60, 80), (400, 460), (1e4, 9700), (1e6, 1_010_000)]
)
def test_among_many_events_a_tie_counts_half(mean, seen):
    below = stats.poisson.cdf(seen - 1, mean) + stats.poisson.pmf(seen, mean) / 2
    above = stats.poisson.sf(seen, mean) + stats.poisson.pmf(seen, mean) / 2
    exact = stats.norm.ppf(below) if seen < mean else stats.norm.isf(above)
    assert jumps([2], [mean]).significance(2 * (seen - mean)) == pytest.approx(exact, abs=0.006)


def test_ties_fade_between_few_events_and_many():
    found = [
        jumps([2], [mean], normal).ties(0.0) for mean, normal in ((9, 0), (25, 0), (5, 80), (50, 0))
    ]
    assert [own.weight for own in found] == pytest.approx([1, 0.75, 0.75, 0.5], abs=1e-4)
    assert [own.step for own in found] == pytest.approx([2] * 4)


def test_events_of_unlike_sizes_hardly_tie():
    sizes = np.linspace(0.1, 1, 10)
    typical = np.sum(sizes**3) / np.sum(sizes**2)
    assert jumps(sizes, np.full(10, 0.3)).ties(0.0).step == pytest.approx(0.2 * typical)
    assert 0.3 < jumps([0.96, 1.04], [1, 1]).ties(0.0).step < 0.9


def test_simulated_rows_make_no_ties():
    noise = jumps([-1], [3], data_jumps=0)
    assert (noise.ties(0.5), noise.events) == (SHARP, np.inf)
    assert jumps([1, -7], [3, 0.01], data_jumps=1).ties(0.0).step == pytest.approx(1)


@pytest.mark.parametrize("difference", [-12, -3, 0, 2, 9, 25])
def test_data_less_simulation_follow_skellams_distribution(difference):
    found = jumps([1, -1], [4, 3]).log_below(difference - 1, Ties(1.0, 1.0))
    assert found == pytest.approx(stats.skellam.logcdf(difference, 4, 3), rel=2e-3, abs=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_any_mixture_agrees_with_summing_over_its_outcomes(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([-1, 1], 3) * 10 ** rng.uniform(-2, 1.5, 3)
    rates = 10 ** rng.uniform(-3, 0.6, 3)
    noise = np.sqrt(rates @ sizes**2) * rng.uniform(0.2, 1)
    counts = np.array([*itertools.product(range(30), repeat=3)])
    chances = stats.poisson.pmf(counts, rates).prod(axis=1)
    sums = (counts - rates) @ sizes
    for value in noise * np.array([-7, -2, -0.1, 0, 0.3, 3]):
        exact = special.ndtri(chances @ special.ndtr((value - sums) / noise))
        found = special.ndtri_exp(jumps(sizes, rates, noise**2).log_below(value, SHARP))
        assert found == pytest.approx(exact, abs=0.03)


def test_without_events_the_sum_is_normal():
    found = [jumps([], [], normal=4).significance(value) for value in (-100, -3, 1, 60)]
    assert found == pytest.approx([-50, -1.5, 0.5, 30], abs=0.002)


def test_a_value_that_cannot_occur_is_rejected():
    assert jumps([1], [2]).significance(-3) < -100
    assert jumps([], []).significance(1e-3) > 100


def test_a_count_knows_its_events_and_its_grain():
    count = jumps([-3], [16])
    assert (count.variance, count.events, count.graininess) == pytest.approx((144, 16, 0.25))
    assert jumps([-3], [16], normal=81).events == pytest.approx(25)


@pytest.mark.parametrize("mean", [150, 2000, 20_000])
@pytest.mark.parametrize("z", [-4, -1, 0.5, 3])
def test_many_events_keep_their_skew(mean, z):
    counts = np.arange(2 * mean)
    value = z * (mean + 4) ** 0.5
    exact = stats.poisson.pmf(counts, mean) @ special.ndtr((value - counts + mean) / 2)
    found = special.ndtri_exp(jumps([1], [mean], normal=4).log_below(value, SHARP))
    assert found == pytest.approx(special.ndtri(exact), abs=1e-4 if mean > 1000 else 3e-3)


@pytest.mark.parametrize("size", [-1000, 1000])
def test_a_rare_huge_jump_moves_the_rest_by_its_mean(size):
    rare = jumps([size], [0.002], normal=1)
    for value in (-5, -2, 1, 4):
        exact = np.exp(-0.002) * special.ndtr(value + 0.002 * size) - np.expm1(-0.002) * (size < 0)
        assert rare.log_below(value, SHARP) == pytest.approx(np.log(exact), rel=0.25, abs=0.005)


def test_ties_weigh_the_chances_half_a_step_to_each_side():
    found = jumps([], [], normal=1).log_below(-2, Ties(1.0, 0.8))
    assert np.exp(found) == pytest.approx(
        0.8 * special.ndtr(-1.5) + 0.2 * special.ndtr(-2.5), rel=1e-3
    )


def test_events_too_small_to_matter_leave_the_step_of_the_others():
    assert jumps([3.3, 0.01], [2, 100]).ties(0.0).step == pytest.approx(3.3, rel=0.01)


def test_the_likeness_of_events_is_weighed_by_their_variance():
    sizes, rates = np.array([1.0, 0.1]), np.array([1.0, 5.0])
    shares = rates * sizes**2 / (rates @ sizes**2)
    step = shares @ sizes
    likeness = shares @ np.cos(2 * np.pi * sizes / step)
    assert jumps(sizes, rates).ties(0.0).step == pytest.approx(step * likeness**8)
