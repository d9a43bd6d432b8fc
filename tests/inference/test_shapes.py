"""Analyses with learned statistics, on samples without noise where the truth is an integral."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lrbench.errors import DivergedError, TrustWarning
from lrbench.inference.crossterms import CrossTerms, cross_terms
from tests.inference.analyses import (
    MU,
    PULL,
    QuadraticLearner,
    even,
    kinds,
    levels,
    peak,
    rows,
    train,
)

pytestmark = pytest.mark.usefixtures("quick")
GRID, STEP = np.linspace(-12, 12, 4801, retstep=True)
MASS = {"parameters": MU | {"mass": {"nominal": 0}}, "measure": ["mass"]}


def exact_errors(intensity, point):
    """From the Fisher information of the unbinned likelihood."""
    slopes = (
        np.array(
            [intensity(*(point + 1e-5 * axis)) - intensity(*point) for axis in np.eye(len(point))]
        )
        / 1e-5
    )
    return (
        np.linalg.inv(STEP * (slopes / (intensity(*point) + 1e-300)) @ slopes.T).diagonal() ** 0.5
    )


def normal(centre, width=1):
    return stats.norm.pdf(GRID, centre, width)


@pytest.mark.parametrize("nominal", [1e-4, 30, 3e4, 1e13])
def test_a_weak_signal_has_the_exact_error_whatever_its_nominal_count(nominal):
    result = peak(nominal, 1000, size=8000).measure(rows(2 + even(15), even(1000)))
    exact = exact_errors(lambda s: s * normal(2) + 1000 * normal(0), [15])[0]
    assert nominal * result.values["mu"] == pytest.approx(15, abs=1.5)
    assert nominal * result.error_parts["mu"]["data"] == pytest.approx(exact, rel=0.05)


def test_a_strong_signal_has_the_exact_error_too():
    result = peak(3000, 1000, centre=1, size=8000).measure()
    exact = exact_errors(lambda mu: 3000 * mu * normal(1) + 1000 * normal(0), [1])[0]
    assert (result.values["mu"], result.error_parts["mu"]["data"]) == pytest.approx(
        (1, exact), rel=0.005
    )


@pytest.mark.parametrize("is_signed", [False, True])
def test_several_processes_and_a_free_shape_have_the_exact_errors(is_signed, monkeypatch):
    monkeypatch.setattr("lrbench.inference.classifiers.MAX_ROWS", 4000)
    monkeypatch.setattr("lrbench.inference.training.KEPT_ROWS", 2000)
    wide = 3 * even(6000)
    cancelling = 1 + 0.7 * even(1200 * is_signed)
    background = rows(even(5000), cancelling, cancelling + 1e-4).assign(
        w=np.repeat([1, 1, -1], [5000, *2 * [len(cancelling)]])
    )
    shifts = {t: {"define": {"x": f"x + {t}"}} for t in (-0.1, 0.1)}
    samples = {
        "s": {"count": 300, "times": "mu"},
        "b": {"count": 2000, "weight": "w", "vary": {"t": shifts}},
        "wide": {"count": 500, "weight": "w", "times": "2 * k"},
    }
    files = {
        "s": rows(1.5 + even(3000) / 2),
        "b": background,
        "wide": {"x": wide, "w": np.exp(-(wide**2) * (1 / 8 - 1 / 18))},
    }
    result = train(
        samples, files, parameters=MU | {"t": {"nominal": 0}, "k": {"nominal": 1}}
    ).measure()
    exact = exact_errors(
        lambda mu, t, k: 300 * mu * normal(1.5, 0.5) + 2000 * normal(t) + 1000 * k * normal(0, 2),
        [1, 0, 1],
    )
    parts = result.error_parts["mu"]
    assert np.hypot(parts["data"], parts["nuisances"]) == pytest.approx(
        exact[0], rel=0.05 if is_signed else 0.015
    )


def test_a_signal_that_is_nominally_absent_is_measured():
    analysis = peak(100, 1000, parameters={"mu": {"nominal": 0}})
    result = analysis.measure(rows(2 + even(60), even(1000)))
    exact = exact_errors(lambda mu: 100 * mu * normal(2) + 1000 * normal(0), [0.6])[0]
    assert (result.values["mu"], result.error_parts["mu"]["data"]) == pytest.approx(
        (0.6, exact), rel=0.03
    )


@pytest.mark.parametrize(
    ("background", "centre", "seen", "limit"), [(2, 0, 0, 3), (5, 2, 0, 3), (1e-4, 0, 1, 4.74)]
)
def test_no_event_or_one_gives_the_limit_of_a_count(background, centre, seen, limit):
    result = peak(3, background, centre).measure(rows(np.zeros(seen)))
    assert 3 * result.upper_limit("mu") == pytest.approx(limit, rel=0.03)


def test_an_empty_tail_makes_no_discovery():
    rng = np.random.default_rng(0)
    found = []
    for _ in range(12):
        files = {"s": rows(rng.normal(8, 0.4, 300)), "b": rows(rng.exponential(1, 1000))}
        analysis = train({"s": {"count": 5, "times": "mu"}, "b": {"count": 2000}}, files)
        found += [
            analysis.measure(rows(rng.exponential(1, rng.poisson(2000)))).significance("mu")
            for _ in range(3)
        ]
    assert max(found) < 2.5


def test_uneven_weights_make_no_discovery():
    rng = np.random.default_rng(0)
    found = []
    for _ in range(16):
        files = {
            "s": rows(rng.normal(2.5, 0.5, 300)),
            "b": {"x": rng.normal(size=1000), "w": rng.lognormal(0, 2, 1000)},
        }
        analysis = train(
            {"s": {"count": 50, "times": "mu"}, "b": {"count": 5000, "weight": "w"}}, files
        )
        found.append(analysis.measure(rows(rng.normal(size=rng.poisson(5000)))).significance("mu"))
    assert (np.mean(found), np.std(found)) == pytest.approx((0, 1), abs=0.45)
    assert max(found) < 2.5


@pytest.mark.parametrize(("wide", "passed"), [(1.5, False), (1, True)])
def test_an_excess_where_rising_weights_run_out_fails(wide, passed):
    x = even(5000)[np.abs(even(5000)) < 3.05]
    background = {"x": x, "w": 0.4 * stats.norm.pdf(x, 0, wide) / stats.norm.pdf(x)}
    files = {"s": rows(3.8 + even(1000) / 2), "b": background}
    analysis = train({"b": {"weight": "w"}, "s": {"count": 30, "times": "mu"}}, files)
    data = wide * even(2000)
    assert "ExtrapolationWarning" not in kinds(analysis.measure(rows(data[data < 3.1])))
    result = analysis.measure(rows(data, 3.8 + even(30) / 2))
    assert any("weights of b keep rising" in str(own) for own in result.warnings) != passed


def test_one_event_between_the_simulated_ones_is_one_event():
    analysis = peak(5, 1000, centre=9)
    found = [
        analysis.measure(rows(even(1000), [x])).significance("mu") for x in np.linspace(3.5, 9, 23)
    ]
    assert 0.4 < max(found) < 1.2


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
            analysis._stored.trained.histograms[:1], result._observed.histograms, strict=False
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
    said = "s moves by 7 of its widths between two variations of mass"
    assert passed or said in str(result.warnings[0])


def test_a_dip_is_not_taken_for_a_peak_whose_mass_is_measured():
    x = 4 * even(2000)
    result = peaks(count=100).measure(rows(x[(np.abs(x) > 1.5) | (np.arange(2000) % 3 > 0)]))
    assert (result.values["mu"], result.passed) == (0, False)


def mass_and_scale(scale, count=1000, joint=()):
    """A peak at `mass` + 0.5 `scale`, and a second one that fixes the scale."""
    x = even(4000)
    files = {f"at{shift}": rows(x + shift) for shift in (-1, -0.5, 0, 0.5, 1, 1.5)} | {
        "z": rows(even(4001) / 2 - 9)
    }
    shifts = {t: {"define": {"x": f"x + {t / 2}"}} for t in (-1, 1)}
    vary = {
        "mass": {-1: "at-1", 1: "at1"},
        "scale": shifts if scale == "expression" else {-1: "at-0.5", 1: "at0.5"},
    }
    samples = {
        "s": {"file": "at0", "count": count, "times": "mu", "vary": vary, "joint": [*joint]},
        "z": {"count": 2000, "vary": {"scale": shifts}},
    }
    return train(samples, files, parameters=MASS["parameters"] | {"scale": PULL}, measure=["mass"])


def shifted_peaks(mass, scale, count=1000):
    return rows(mass + scale / 2 + even(count), even(2000) / 2 - 9 + scale / 2)


@pytest.mark.parametrize(
    "arguments",
    [
        {"scale": "expression"},
        {"scale": "files", "joint": [{"at": {"mass": 1, "scale": 1}, "file": "at1.5"}]},
    ],
)
def test_a_scale_by_expression_or_a_joint_point_gives_the_cross_term(arguments):
    result = mass_and_scale(**arguments).measure(shifted_peaks(0.95, 0.95))
    assert (result.passed, result.values["mass"]) == (True, pytest.approx(0.95, abs=0.01))
    assert result._profile.at_best(1).cross_terms.variance < 0.01


def test_a_large_cross_term_fails_and_names_the_point_to_simulate():
    analysis = mass_and_scale("files")
    result = analysis.measure(shifted_peaks(0.7, -0.9))
    assert (result.passed, kinds(result)[-1]) == (False, "ExtrapolationWarning")
    assert "simulate s at {mass: 1, scale: -1}" in str(result.warnings[-1])
    assert analysis.measure(shifted_peaks(0.7, 0)).passed


def test_the_estimate_of_a_cross_term_is_near_its_true_effect():
    analysis = mass_and_scale("files")
    for point in [(-0.8, 0.2), (0.3, -0.8), (0.9, -0.1), (-1, 0.5)]:
        profile = analysis.measure(shifted_peaks(*point))._profile
        test = profile.test(1, point[0])
        assert 0.75 < test.efficient.cross_terms.variance**0.5 / abs(test.statistic) < 1.1
        assert abs(test.significance) < 1.3


def test_a_small_cross_term_widens_the_interval_and_counts_as_the_simulations(monkeypatch):
    analysis = mass_and_scale("files")
    result = analysis.measure(shifted_peaks(0.9, -0.1))
    lacking = result._profile.at_best(1).cross_terms.variance
    assert (result.passed, 0.1 < lacking < 0.25) == (True, True)
    parts = result.error_parts["mass"]
    error = result.errors["mass"]
    monkeypatch.setattr("lrbench.inference.scores.cross_terms", lambda *_: CrossTerms())
    plain = analysis.measure(shifted_peaks(0.9, -0.1))
    assert error / plain.errors["mass"] == pytest.approx((1 + lacking) ** 0.5, abs=0.015)
    assert parts["data"] == pytest.approx(plain.error_parts["mass"]["data"], rel=0.015)


def test_the_cross_term_of_two_rates_is_their_product():
    """Files of 20% and of 30% more events leave 6% unknown, with the constraints' share on top."""
    samples = {
        "s": {"count": 1000, "times": "mu"},
        "b": {"weight": "w", "times": "2", "vary": {"a": {1: "up"}, "c": {1: "more"}}},
    }
    files = {
        "s": levels(0, 20),
        "b": levels(5000, 5000, w=0.1),
        "up": levels(6000, 6000, w=0.1),
        "more": levels(6500, 6500, w=0.1),
    }
    parameters = MU | {"a": {"nominal": 0, "error": 0.2}, "c": {"nominal": 0, "error": 0.1}}
    analysis = train(samples, files, parameters=parameters)
    trained = analysis._stored.trained
    second_level = np.linalg.solve(np.array([[1, 1, 0], [1, 0, 1]]) @ trained.basis, [0, 1])

    def variance(point, errors):
        return cross_terms(
            analysis._model, trained.moments, np.array(point), np.array(errors), second_level
        ).variance

    assert variance([1, 1, 0.5], [0, 0, 0]) == pytest.approx(30**2, rel=0.1)
    assert variance([1, 1, 0], [0, 0, 0.5]) == pytest.approx(30**2, rel=0.1)
    assert variance([1, 0, 0], [0, 2, 0.5]) == pytest.approx(60**2, rel=0.1)
    assert variance([1, 2, 0], [0, 1, 0]) == pytest.approx(0, abs=1e-9)


def test_a_nuisance_moves_events_across_the_cut():
    x = even(10_000)
    signal = {
        "count_before_cut": 2000,
        "times": "mu",
        "vary": {"t": {t: {"define": {"x": f"x + {t}"}} for t in (-0.1, 0.1)}},
    }
    analysis = train(
        {"s": signal},
        {"s": rows(x)},
        cut="x > 1",
        parameters=MU | {"t": {"nominal": 0, "error": 0.1}},
    )
    result = analysis.measure(rows(0.1 + even(2000)))
    assert (result.values["mu"], result.errors["mu"]) == pytest.approx((1.1, 0.15), abs=0.03)


def test_a_result_does_not_depend_on_the_order_of_the_data():
    analysis = peak(100, 500)
    data = rows(2 + even(120), even(500))
    assert analysis.measure(data[::-1]).values == pytest.approx(
        analysis.measure(data).values, rel=1e-9
    )


def test_no_row_is_scored_by_a_member_that_trained_on_it(monkeypatch):
    """A learner that only remembers its rows would tell any two simulated samples apart."""

    class Memory(QuadraticLearner):
        def fit(self, training, validation, seed):
            known = pd.Series(np.where(training.y, 5.0, -5.0), training.X[:, 0])
            model = super().fit(training, validation, seed)
            model.log_ratio = lambda X: known.reindex(X[:, 0], fill_value=0).to_numpy()
            return model

    monkeypatch.setattr("lrbench.inference.classifiers.get_learner", lambda _: Memory())
    result = peak(200, 500, centre=0.01).measure(rows(0.003 + even(900)))
    assert (result.values["mu"], result.passed) == (pytest.approx(2), True)


@pytest.mark.parametrize("factor", [0.2, 6])
def test_a_classifier_of_the_wrong_confidence_is_calibrated(monkeypatch, factor):
    class Misjudging(QuadraticLearner):
        def fit(self, training, validation, seed):
            model = super().fit(training, validation, seed)
            model.coefficients *= factor
            return model

    sound = peak(100, 1000).measure().errors["mu"]
    monkeypatch.setattr("lrbench.inference.classifiers.get_learner", lambda _: Misjudging())
    assert peak(100, 1000).measure().errors["mu"] == pytest.approx(sound, rel=1e-3)


@pytest.mark.parametrize("is_raised", [True, False])
def test_a_classifier_that_diverges_leaves_the_count(monkeypatch, is_raised):
    class Diverging(QuadraticLearner):
        def fit(self, training, validation, seed):
            if is_raised:
                raise DivergedError
            model = super().fit(training, validation, seed)
            model.diverged = True
            return model

    monkeypatch.setattr("lrbench.inference.classifiers.get_learner", lambda _: Diverging())
    with pytest.warns(TrustWarning, match="diverged"):
        analysis = peak(100, 800)
    assert analysis.measure().errors["mu"] == pytest.approx(0.3, rel=0.01)


@pytest.mark.parametrize(
    ("x", "is_learned"), [(np.arange(32), False), (np.arange(33), True), (np.arange(4) / 2, True)]
)
def test_only_a_few_whole_numbers_are_counted_without_learning(x, is_learned):
    samples = {"s": {"count": 10, "times": "mu"}, "b": {"count": 100}}
    analysis = train(samples, {"s": rows(np.tile(x[1:], 20)), "b": rows(np.tile(x[:-1], 20))})
    assert hasattr(analysis._stored.trained.statistics, "splits") == is_learned
