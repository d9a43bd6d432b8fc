"""Yields that change steeply from one template to the next, against their formulas."""

import numpy as np
import pytest
from scipy import stats

from lrbench.inference.model import AnalysisModel
from lrbench.inference.trends import find_trends, without_trends, yield_doubts
from tests.inference.analyses import MU, even, kinds, rows, simulate, train

MASS = {"m": {"nominal": 1}}
GRIDS = [(0.8, 1.2), (0.6, 0.8, 1.2, 1.4), (0.7, 1.3, 1.6)]


def falling(m):
    return 1500 * m**-5.0


def rising(m):
    return 400 * (1 + m**2)


def turning_on(m):
    return 900 * np.tanh(2 * m - 0.8)


def resonance(count, masses, width=0.2):
    vary = {m: {"file": f"at{m}", "count": float(count(m))} for m in masses}
    samples = {"s": {"count": float(count(1)), "times": "mu", "vary": {"m": vary}}}
    files = {f"at{m}": rows(m + width * even(3000)) for m in masses}
    return samples, files | {"s": rows(1 + width * even(3000))}


def interpolated(count, masses, width):
    """The morph, and the yields that it gives at its values and at its inner points."""
    model, simulation = simulate(*resonance(count, masses, width), parameters=MU | MASS)
    model = AnalysisModel(model.spec, find_trends(model, simulation))
    simulation = without_trends(model, simulation)
    morph = model.morphs[0]
    totals = [weights.sum() for weights in simulation.weights]
    found = [
        model.coefficients(model.moved(1, at))[0] @ totals for at in (morph.values, morph.inner)
    ]
    return morph, *found, yield_doubts(morph, simulation)


@pytest.mark.parametrize("masses", GRIDS)
@pytest.mark.parametrize("count", [falling, rising, turning_on])
def test_the_yield_is_exact_at_the_templates_and_within_its_doubt_between(count, masses):
    morph, at_values, between, doubts = interpolated(count, masses, width=0.2)
    assert at_values == pytest.approx(count(morph.values))
    assert (np.abs(between / count(morph.inner) - 1) <= 2 * doubts + 1e-3).all()
    assert doubts.max() < 0.08


@pytest.mark.parametrize(("masses", "has_trend"), [(GRIDS[0], False), (GRIDS[1], True)])
def test_rows_that_stay_in_place_need_four_templates_to_leave_the_spline(masses, has_trend):
    assert interpolated(falling, masses, width=3)[0].trend.log_yields.any() == has_trend


@pytest.mark.usefixtures("quick")
def test_a_falling_cross_section_biases_no_rate_between_the_masses():
    samples, files = resonance(falling, GRIDS[1])
    samples["b"] = {"count": 500}
    analysis = train(samples, files | {"b": rows(even(4000))}, parameters=MU | MASS)
    result = analysis.measure(rows(1.3 + 0.2 * even(round(falling(1.3))), even(500)))
    assert result.passed
    assert result.values == pytest.approx({"mu": 1, "m": 1.3}, abs=0.02)


def decays(lifetime, count=4000):
    return rows(lifetime * even(count, stats.expon))


def long_lived(lifetimes):
    vary = {"m": {value: f"at{value}" for value in lifetimes}}
    samples = {
        "s": {"count_before_cut": 2000, "times": "mu", "vary": vary},
        "b": {"count_before_cut": 500},
    }
    files = {f"at{value}": decays(value) for value in lifetimes}
    return samples, files | {"s": decays(1), "b": decays(0.15)}


def measured_at(lifetime, simulated):
    settings = {"parameters": MU | MASS, "cut": "0.2 < x < 30", "measure": ["mu", "m"]}
    analysis = train(*long_lived(simulated), **settings)
    return analysis.measure(rows(decays(lifetime, 2000).x, decays(0.15, 500).x))


@pytest.mark.usefixtures("quick")
def test_a_lifetime_in_half_decades_is_interpolated_in_its_logarithm():
    result = measured_at(2, (0.1, 0.3, 3, 10, 30, 100))
    assert result.passed
    for name, truth in {"mu": 1, "m": 2}.items():
        low, high = result.interval(name, 0.95)
        assert 0.75 * truth < low < truth < high < 1.25 * truth


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize("lifetime", [0.4, 3, 30])
def test_a_yield_that_cannot_be_interpolated_fails_the_verdict(lifetime):
    result = measured_at(lifetime, (0.1, 10, 100))
    assert (result.passed, "ExtrapolationWarning" in kinds(result)) == (False, True)
    assert any("yield of s cannot be interpolated" in str(own) for own in result.warnings)


@pytest.mark.usefixtures("quick")
def test_a_long_step_is_not_moved_across_a_cut():
    coarse, fine = (measured_at(14, own) for own in ((0.3, 3, 7, 25), (0.3, 3, 7, 11, 17, 25)))
    assert not coarse.passed
    assert any("between m = 7 and 25; simulate" in str(own) for own in coarse.warnings)
    low, high = fine.interval("m", 0.95)
    assert fine.passed
    assert 10 < low < 14 < high < 20


@pytest.mark.usefixtures("quick")
def test_yields_that_zigzag_within_their_noise_raise_no_alarm():
    counts = {0: 65, 0.5: 34, 1: 69, 1.5: 81, 2: 50}
    files = {f"at{m}": {"x": m + even(count), "w": 1} for m, count in counts.items()}
    vary = {"m": {m: f"at{m}" for m in counts if m != 1}}
    analysis = train(
        {"s": {"weight": "w", "times": "mu", "vary": vary}},
        files | {"s": files["at1"]},
        parameters=MU | MASS,
        measure=["m"],
    )
    assert analysis.measure(rows(0.7 + even(60))).passed


@pytest.mark.parametrize("couplings", [(0.1, 10), (0.1, 10, 100)])
def test_a_coupling_in_decades_keeps_its_parabola(couplings):
    def at(c):
        x = even(3000)
        return rows(x).assign(w=(1 + c * x / 4) ** 2)

    vary = {"m": {c: f"at{c}" for c in couplings}}
    files = {f"at{c}": at(c).assign(x=lambda own, c=c: own.x + c / 1e6) for c in couplings}
    samples = {"s": {"weight": "w", "times": "mu", "vary": vary}}
    model, simulation = simulate(samples, files | {"s": at(1)}, parameters=MU | MASS)
    (trend,) = find_trends(model, simulation)
    assert (trend.is_geometric, trend.log_yields.any()) == (False, False)


def test_three_lifetimes_in_decades_are_geometric_too():
    model, simulation = simulate(*long_lived((0.1, 10)), parameters=MU | MASS, cut="0.2 < x < 30")
    assert find_trends(model, simulation)[0].is_geometric
