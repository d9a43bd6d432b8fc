"""Parameters that change a shape: masses, widths, edges, and searches over them."""

import numpy as np
import pytest
from scipy import stats

from tests.inference.analyses import (
    GRID,
    MASS,
    MU,
    PULL,
    STEP,
    even,
    exact_errors,
    kinds,
    normal,
    rows,
    train,
)

pytestmark = pytest.mark.usefixtures("quick")


def peaks(shape=stats.norm, values=(-1, 1), count=4000, size=4000, width=0.0, **settings):
    x = even(size, shape)
    files = {f"m{mass}": rows(x * (1 + width * mass) + mass * (not width)) for mass in (0, *values)}
    signal = {
        "file": "m0",
        "count": count,
        "times": "mu",
        "vary": {"mass": {mass: f"m{mass}" for mass in values}},
    }
    return train(
        {"s": signal, "b": {"count": 2000}},
        files | {"b": rows(4 * even(size + 1))},
        **MASS | settings,
    )


@pytest.mark.parametrize("shape", [stats.norm, stats.t(4), stats.crystalball(1.5, 6)])
def test_templates_a_width_apart_bias_a_mass_by_under_a_tenth_of_its_error(shape):
    analysis = peaks(shape)
    for mass in (-0.7, 0.3, 0.5):
        result = analysis.measure(rows(mass + even(4000, shape), 4 * even(2000)))
        assert abs(result.values["mass"] - mass) < 0.1 * result.errors["mass"]
        assert result.passed


def test_a_normal_peak_between_its_templates_has_the_exact_error():
    result = peaks(values=(-2, -1, 1, 2, 3), count=400).measure(
        rows(1.5 + even(400), 4 * even(2000))
    )
    exact = exact_errors(lambda mu, mass: 400 * mu * normal(mass) + 2000 * normal(0, 4), [1, 1.5])[
        1
    ]
    assert result.values["mass"] == pytest.approx(1.5, abs=0.005)
    assert 0.98 < result.error_parts["mass"]["data"] / exact < 1.1


def test_a_width_is_interpolated_by_stretching():
    result = peaks(width=0.5).measure(rows(0.75 * even(4000), 4 * even(2000)))
    assert abs(result.values["mass"] + 0.5) < 0.1 * result.errors["mass"]


def spline_errors(analysis, point, truth):
    """What the spline really misses, the correction, and the stated miss, in the same direction."""
    result = analysis.measure(truth)
    equations = result._profile.equations
    weights, gaps = analysis._model.coefficients(np.array([point]))
    missed = equations.sums - weights[0] @ equations.moments.mean
    along = missed / (missed @ missed)
    return gaps[0] @ equations.moments.corrections @ along, gaps[0] @ equations.moments.misses[
        :, 0
    ] @ along


def test_moving_corrects_the_spline_and_else_the_classifiers_estimate_its_miss(monkeypatch):
    truth = rows(0.5 + even(4000), 4 * even(2000))
    assert spline_errors(peaks(), [1, 0.5], truth) == pytest.approx((1, 0.1), abs=0.01)
    monkeypatch.setattr("lrbench.inference.frames.FAR", 9)
    assert spline_errors(peaks(values=(1,)), [1, 0.5], truth) == pytest.approx((0, 1), abs=0.05)


def sloping(slope, count):
    """Of density (1 + slope x) / 2 between -1 and 1."""
    shares = even(count, stats.uniform)
    return (np.sqrt((1 - slope) ** 2 + 4 * slope * shares) - 1) / slope if slope else 2 * shares - 1


@pytest.mark.parametrize("by_weights", [True, False])
def test_a_density_that_is_linear_in_the_parameter_is_interpolated_exactly(by_weights):
    files = {f"at{slope}": rows(sloping(slope, 20_000 + slope)) for slope in (-1, 0, 1)}
    vary = {a: {"weight": f"1 + {a} * x"} if by_weights else f"at{a}" for a in (-1, 1)}
    samples = {"s": {"file": "at0", "count": 2000, "times": "mu", "vary": {"mass": vary}}}
    result = train(samples, files, **MASS).measure(rows(sloping(0.5, 2000)))
    exact = (2000 * np.mean((x := sloping(0.5, 9999)) ** 2 / (1 + x / 2) ** 2)) ** -0.5
    assert result.values["mass"] == pytest.approx(0.5, abs=0.1 * exact)
    assert (result.errors["mass"], result.passed) == (pytest.approx(1.05 * exact, rel=0.05), True)


def test_weights_that_are_quadratic_in_the_parameter_are_interpolated_exactly():
    vary = {c: {"weight": f"w * (1 + {c} * x)**2"} for c in (-0.5, 0.5)}
    samples = {"s": {"weight": "w", "times": "mu", "vary": {"mass": vary}}}
    analysis = train(samples, {"s": {"x": even(9000), "w": 0.2}}, **MASS)
    shares = np.cumsum((1 + GRID / 4) ** 2 * normal(0)) * STEP / (17 / 16)
    result = analysis.measure(rows(np.interp(even(1912, stats.uniform), shares, GRID + STEP / 2)))
    assert (result.values["mass"], result.passed) == (pytest.approx(0.25, abs=0.001), True)


@pytest.mark.parametrize("shape", [stats.expon, stats.powerlaw(2), stats.uniform(-1, 2)])
def test_a_sharp_edge_that_shifts_or_stretches_is_moved(shape):
    x = even(20_000, shape)
    changes = {t: {"define": {"x": f"x * {1 + 0.05 * t} + {0.03 * t}"}} for t in (-1, 1)}
    samples = {"s": {"count": 100, "times": "mu"}, "b": {"count": 20_000, "vary": {"t": changes}}}
    analysis = train(samples, {"s": rows(even(2000)), "b": rows(x)}, parameters=MU | {"t": PULL})
    for t in (-0.5, 0.5):
        result = analysis.measure(rows(even(100), x * (1 + 0.05 * t) + 0.03 * t))
        for own, counts in zip(
            analysis._stored.trained.histograms[:1],
            result.solution.observed.histograms,
            strict=False,
        ):
            expected = own.moments.expectation(*analysis._model.coefficients(np.array([[1, t]])))
            assert expected[0] == pytest.approx(counts, abs=3)
        assert (result.passed, result.values["t"]) == (True, pytest.approx(t, abs=0.02))


@pytest.mark.parametrize("cut", ["x > -9", "x > 0"])
def test_a_small_smooth_shift_moves_no_rows_and_doubts_the_splines_curvature(cut):
    x = even(5000)
    shifts = {t: {"define": {"x": f"x + {0.1 * t}"}} for t in (-1, 1)}
    samples = {
        "s": {"count_after_cut": 100, "times": "mu"},
        "b": {"count_before_cut": 900, "vary": {"t": shifts}},
    }
    files = {"s": rows(1 + even(2000)), "b": rows(x)}
    moments = train(samples, files, parameters=MU | {"t": PULL}, cut=cut)._stored.trained.moments
    curvature = moments.mean[2] + moments.mean[3] - 2 * moments.mean[1]
    assert not moments.corrections.any()
    assert moments.misses[1::3, 0].mean(axis=0) == pytest.approx(
        curvature / 8, abs=0.1 * np.abs(curvature).max() / 8
    )


def test_a_free_mass_makes_the_significance_global():
    parameters = MU | {"mass": {"nominal": 0, "bounds": [-2, 2]}}
    analysis = peaks(values=(-2, -1, 1, 2), count=60, parameters=parameters, measure=["mu"])
    result = analysis.measure(rows(1 + even(110), 4 * even(2000)))
    units = np.array([normal(m) / normal(0, 4) ** 0.5 for m in np.linspace(-2, 2, 50)])
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    length = np.linalg.norm(np.diff(units, axis=0), axis=1).sum()
    local = result._profile.significance(0, 0)
    chance = stats.norm.sf(local) + length / (2 * np.pi) * np.exp(-(local**2) / 2)
    assert 2.5 < result.significance("mu") == pytest.approx(stats.norm.isf(chance), abs=0.06)
    assert analysis.measure(rows(even(2), 4 * even(2000))).significance("mu") == 0
    assert analysis.measure(rows(4 * even(1900))).significance("mu") < -1


def test_an_excess_is_significant_although_a_deficit_elsewhere_fits_better():
    parameters = MU | {"mass": {"nominal": 0, "bounds": [-3, 3]}}
    analysis = peaks(values=(-3, -2, -1, 1, 2, 3), count=60, parameters=parameters, measure=["mu"])
    background = np.sort(4 * even(2000))
    is_kept = (np.abs(background + 3) > 1) | (np.arange(2000) % 5 > 1)
    result = analysis.measure(rows(2.5 + even(90), background[is_kept]))
    assert result.values["mu"] < 0
    assert result.significance("mu") > 1.5


def test_a_shape_that_the_background_shares_is_no_search():
    shifts = {t: {"define": {"x": f"x + {t}"}} for t in (-0.2, 0.2)}
    samples = {
        "s": {"count": 99, "times": "mu", "vary": {"t": shifts}},
        "b": {"count": 999, "vary": {"t": shifts}},
    }
    result = train(
        samples,
        {"s": rows(2 + even(500)), "b": rows(even(999))},
        parameters=MU | {"t": {"nominal": 0}},
    ).measure()
    assert result.significance("mu") == result._profile.significance(0, 0) > 3


def test_a_mass_beyond_the_simulated_ones_fails():
    analysis = peaks(count=400)
    for mass, passed in ((-1.2, False), (-0.9, True), (1.2, False), (3, False)):
        result = analysis.measure(rows(mass + even(400), 4 * even(2000)))
        assert (result.passed, "ExtrapolationWarning" in kinds(result)) == (passed, not passed)
        assert (abs(result.values["mass"]) <= 1.5, result.values["mu"] > 0) == (True, True)
    assert "mass = 1.5 lies outside its simulated range, -1 to 1" in str(result.warnings[-1])


@pytest.mark.parametrize(("step", "passed"), [(5, True), (7, False)])
def test_variations_between_which_a_peak_does_not_overlap_fail(step, passed):
    result = peaks(values=(-step, step), count=400).measure()
    assert result.passed == passed
    said = "a peak of s moves by 7 of its widths between mass = "
    assert passed or said in str(result.warnings[0])


def test_a_dip_is_not_taken_for_a_peak_whose_mass_is_measured():
    x = 4 * even(2000)
    result = peaks(count=100).measure(rows(x[(np.abs(x) > 1.5) | (np.arange(2000) % 3 > 0)]))
    assert (result.values["mu"], result.passed) == (0, False)


@pytest.mark.parametrize(
    ("step", "spread", "passed"), [(0.8, 20, True), (2.5, 20, False), (3.5, 8, False)]
)
def test_a_peak_that_no_single_column_shows_must_overlap_too(step, spread, passed):
    """In the last case x moves far enough to be moved, and y does not."""

    def events(mass, seed):
        along, across = np.random.default_rng(seed).normal([mass, 0], [1, spread], (3000, 2)).T
        return {"x": along + across, "y": along - 3 * across}

    files = {f"m{k}": events(k * step, k + 1) for k in (-1, 0, 1)}
    vary = {"mass": {-step: "m-1", step: "m1"}}
    samples = {"s": {"file": "m0", "count": 500, "times": "mu", "vary": vary}}
    result = train(samples, files, columns=["x", "y"], **MASS).measure()
    assert (result.passed, kinds(result)) == (passed, ["ExtrapolationWarning"] * (not passed))
