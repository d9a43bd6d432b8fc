"""Counts that are not linear in their parameter: couplings, angles and interpolated totals."""

import numpy as np
import pytest
from scipy import optimize

from tests.inference.analyses import counting, kinds, levels, train


def interfering(seen, **parameter):
    """1000 - 600 c + 200 c^2 events, which is least at c = 1.5."""
    samples = {"s": {"count": 200, "times": "c**2 - 3 * c"}, "b": {"count": 1000}}
    settings = {"parameters": {"c": {"nominal": 0} | parameter}, "measure": ["c"]}
    return train(samples, {"s": levels(20), "b": levels(20)}, **settings).measure(levels(seen))


def test_a_second_solution_is_found_and_enters_the_interval():
    result = interfering(1000)
    expected = np.polynomial.Polynomial([1000, -600, 200])
    low = optimize.brentq(lambda c: expected(c) - 1000 - 1.96 * expected(c) ** 0.5, -1, 0)
    assert result.interval("c") == pytest.approx((low, 3 - low), abs=0.005)
    assert (kinds(result), result.passed) == (["DegenerateWarning"], True)
    assert "c = 3 fits the data too" in str(result.warnings[0])
    alone = interfering(1000, bounds=[-1, 1.5])
    assert (alone.interval("c"), alone.warnings) == (pytest.approx((low, 0.105), abs=0.005), [])


def test_the_best_solution_is_found_far_from_the_nominal_value():
    samples = {
        "s": {"count": 200, "times": "c**2 - 3 * c"},
        "b": {"count": 2000},
        "t": {"count": 20, "times": "c"},
    }
    files = {"s": levels(20), "b": levels(9000, 9000), "t": levels(0, 20)}
    analysis = train(samples, files, parameters={"c": {"nominal": 0}}, measure=["c"])
    result = analysis.measure(levels(1000, 1060))
    assert (result.values["c"], len(result._profile.minima)) == (pytest.approx(3, abs=0.01), 2)
    assert result.interval("c", 0.68) == pytest.approx((2.945, 3.055), abs=0.005)
    assert result.interval("c")[0] < 0
    sure = analysis.measure(levels(1000, 1160))
    assert (sure.warnings[1:], len(sure._profile.minima), sure.interval("c")[0] > 2.8) == (
        [],
        1,
        True,
    )


def test_at_a_turning_point_the_interval_reaches_to_both_sides():
    result = interfering(540)
    reach = optimize.brentq(lambda d: 10 + 200 * d**2 - 1.96 * (550 + 200 * d**2) ** 0.5, 0, 1)
    assert result.interval("c") == pytest.approx((1.5 - reach, 1.5 + reach), abs=0.01)


def signal_rate(times, seen, count, background, **parameter):
    samples = {"s": {"count": count, "times": times}, "b": {"count": background}}
    parameters = {"mu": {"nominal": 1} | parameter}
    return train(samples, {"s": levels(20), "b": levels(20)}, parameters=parameters).measure(
        levels(seen)
    )


@pytest.mark.parametrize("seen", [160, 75])
@pytest.mark.parametrize("parameter", [{}, {"bounds": [0, 10]}, {"nominal": 0}])
def test_a_coupling_has_the_significance_of_its_square(seen, parameter):
    plain = signal_rate("mu", seen, 10, 100)
    result = signal_rate("mu**2", seen, 10, 100, **parameter)
    assert result.significance("mu") == pytest.approx(plain.significance("mu"), abs=1e-3)
    assert result.upper_limit("mu") ** 2 == pytest.approx(plain.upper_limit("mu"), rel=0.04)


@pytest.mark.parametrize("seen", [900, 990, 1010, 1100])
def test_a_limit_lies_beyond_the_last_solution_of_an_interfering_signal(seen):
    result = signal_rate("mu - 2 * sqrt(mu)", seen, 100, 1000)
    events = 1000 + 100 * (result.upper_limit("mu") - 2 * result.upper_limit("mu") ** 0.5)
    assert max(seen, 1000) + 25 < events < max(seen, 1000) + 70
    assert result.passed
    # An excess and a deficit both speak for it, so each is less significant than alone.
    alone = abs(seen - 1000) / 1000**0.5
    assert max(0, alone - 0.6) <= result.significance("mu") < alone


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_parameter_may_be_in_any_unit(unit):
    result = signal_rate(f"mu / {unit}", 400, 100, 100, nominal=unit)
    assert (result.values["mu"] / unit, result.errors["mu"] / unit) == pytest.approx(
        (3, 0.2), rel=2e-3
    )


def test_a_deficit_leaves_a_coupling_a_sensible_error():
    result = signal_rate("mu**2", 90, 10, 100)
    assert (result.values["mu"], result.errors["mu"]) == pytest.approx((0, 0.56), abs=0.04)


def test_an_angles_limit_lies_beyond_its_second_solution():
    result = signal_rate("sin(mu)**2", 600, 1000, 100, bounds=[0, np.pi])
    assert result.upper_limit("mu") == pytest.approx(3 * np.pi / 4 + 1.645 * 0.0245, abs=0.004)


def falling(factors, seen):
    vary = {"m": {m: {"count": 9000 * factor} for m, factor in factors.items()}}
    settings = {"parameters": {"m": {"nominal": 0}}, "measure": ["m"]}
    return train({"s": {"count": 9000, "vary": vary}}, {"s": levels(20)}, **settings).measure(
        levels(seen)
    )


@pytest.mark.parametrize("truth", [-0.5, 0.25, 0.5])
def test_an_exponential_between_its_templates_has_an_error_as_large_as_its_bias(truth):
    result = falling({m: 2.0**-m for m in (-1, 1)}, round(9000 * 2**-truth))
    assert 0.1 < abs(result.values["m"] - truth) / result.errors["m"] < 1.25


def test_a_third_variation_shows_that_an_exponential_is_exact():
    exact = falling({m: 4.0**-m for m in (-1, 1, 2)}, 4500)
    assert (exact.values["m"], exact.errors["m"]) == pytest.approx(
        (0.5, 4500**-0.5 / np.log(4)), rel=0.01
    )


def test_a_third_variation_shows_that_a_parabola_is_exact():
    exact = falling({m: (1 + m / 2) ** 2 for m in (-1, 1, 2)}, 14_062)
    assert (exact.values["m"], exact.errors["m"]) == pytest.approx(
        (0.5, 14_062**0.5 / 11_250), rel=0.01
    )
    doubtful = falling({m: (1 + m / 2) ** 2 for m in (-1, 1)}, 14_062)
    # The terms are 5625 and 562.5 events, so the next is taken as 2 * 56.25.
    assert doubtful.errors["m"] == pytest.approx(np.hypot(14_062**0.5, 112.5) / 11_250, rel=0.02)


def test_a_root_of_a_rate_has_the_limit_of_its_square():
    samples = {"s": {"count": 30, "times": "sqrt(mu)"}, "b": {"count": 400}}
    result = train(samples, {"s": levels(20), "b": levels(20)}).measure(levels(440))
    plain = counting([30], [400], 0.01).measure(levels(440))
    assert result.upper_limit("mu") == pytest.approx(plain.upper_limit("mu") ** 2, rel=0.02)
    assert result.interval("mu", 0.68) == pytest.approx(
        np.square(plain.interval("mu", 0.68)), rel=0.03
    )


def test_a_fraction_near_its_upper_end_is_binomial():
    samples = {"s": {"count": 500, "times": "sqrt(1 - f)**2"}, "b": {"count": 500, "times": "f"}}
    settings = {"parameters": {"f": {"nominal": 1}}, "measure": ["f"]}
    result = train(samples, {"s": levels(9000), "b": levels(0, 9000)}, **settings).measure(
        levels(100, 400)
    )
    assert (result.values["f"], result.errors["f"]) == pytest.approx(
        (0.8, (0.16 / 500) ** 0.5), rel=0.01
    )
