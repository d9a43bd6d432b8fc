"""The equations, their scores and the search for their minima, on counts."""

from dataclasses import replace

import numpy as np
import pytest

from lrbench.inference.estimates import FitPoint
from lrbench.inference.intervals import simulation_gains
from lrbench.inference.scores import EfficientScore, Score, efficient_direction
from lrbench.inference.searches import _directions, _log_chance_of_nothing, _paths
from lrbench.inference.summary import scan
from tests.inference.analyses import MU, PULL, counting, kinds, levels, train
from tests.inference.test_curved_rates import falling, interfering, signal_rate

FREE = {"nominal": 1}


def noisy():
    """The background's rate scales its rows' noise too."""
    analysis = counting([0, 40, 90], [500, 300, 100], 5, times="k", parameters=MU | {"k": FREE})
    return analysis.measure(levels(700, 300, 290))._profile


def test_the_residuals_of_a_minimum_are_orthogonal_to_the_denoised_design_alone():
    profile = noisy()
    best = profile.best
    residuals = profile.equations.residuals(best.point[None], best.covariance)[0]
    denoised = profile.equations.denoised_design(best.point, best.covariance)
    assert residuals @ denoised == pytest.approx([0, 0], abs=0.01)
    assert np.abs(residuals @ profile.design).max() > 1


def test_the_covariance_includes_what_the_spline_may_miss():
    equations = falling({m: (1 + m / 2) ** 2 for m in (-1, 1)}, 14_062)._profile.equations
    point = np.array([0.5])
    total = equations.total_covariance(point, equations.covariance(point))
    per_event = equations.sums[0] / 14_062
    assert total[0, 0] / per_event**2 == pytest.approx(14_062 + 112.5**2, rel=0.01)


def test_an_efficient_direction_is_what_the_other_columns_leave():
    design = np.array([[1, 1e-3, 0], [1, 0, 0], [1, 0, 5.0]])
    assert efficient_direction(design, 0) == pytest.approx([0, 1, 0])


def test_a_mirrored_score_has_the_opposite_value_and_skewness():
    parameters = MU | {"k": {"nominal": 1, "error": 0.2}}
    profile = (
        counting([5], [9], 0.01, times="k", parameters=parameters).measure(levels(20))._profile
    )
    efficient = EfficientScore.of(profile.equations, 0, profile.held(0, 0.0))
    point = np.array([0, 1.3])
    assert efficient.mirrored().score.value(point) == pytest.approx(-efficient.score.value(point))
    assert efficient.mirrored().distribution().significance(-2) == pytest.approx(
        -efficient.distribution().significance(2), abs=1e-3
    )


def test_a_score_is_blurred_by_a_twentieth_of_a_telling_event(monkeypatch):
    profile = counting([1, 3], [0.5, 0.5], 1e-3).measure()._profile
    score = Score.along(profile.equations, profile.best, profile.design[:, 0])
    blurred = score.distribution(profile.best.point).variance
    monkeypatch.setattr("lrbench.inference.scores.RESOLUTION", 0)
    events = np.array([1.5, 3.5])
    sizes = np.array([1, 3]) / events / np.sum(np.array([1, 9]) / events) ** 0.5
    telling = np.average(sizes, weights=events * sizes**2)
    assert blurred - score.distribution(profile.best.point).variance == pytest.approx(
        (telling / 20) ** 2, rel=1e-3
    )


def test_beyond_a_turning_point_a_value_is_still_rejected_from_its_own_side():
    profile = interfering(1400, bounds=[-1, 2.5])._profile
    assert profile.best.point == pytest.approx([-0.5616], abs=1e-3)
    assert profile.test(0, 2.2).statistic < -15


def test_each_curved_measured_parameter_has_its_starts_and_no_other():
    samples = {"s": {"count": 9, "times": "a**2 + b**2 + mu + k**2"}}
    parameters = {"a": FREE | {"bounds": [0, 3]}, "b": FREE, "mu": FREE, "k": FREE}
    analysis = train(samples, {"s": levels(20)}, parameters=parameters, measure=["a", "b", "mu"])
    starts = np.array(analysis.measure()._profile._starts(np.array([9, 8, 7, 6.0])))
    assert starts[:7].tolist() == [[a, 8, 7, 6] for a in np.linspace(0, 3, 7)]
    assert starts[7:, 1] == pytest.approx(np.linspace(-1, 7, 7))


def shaped(measure, nominal=1, **mass):
    vary = {"m": {m: {"weight": f"1 + {m / 9} * x"} for m in (-1, 3)}}
    samples = {"s": {"count": 90, "times": "mu", "vary": vary}, "b": {"count": 90, "times": "k"}}
    parameters = {"mu": {"nominal": nominal}, "m": {"nominal": 0} | mass, "k": FREE}
    files = {"s": levels(50, 50, 50), "b": levels(0, 0, 50, 50)}
    return train(samples, files, parameters=parameters, measure=measure).measure()._profile


def test_a_measured_shape_is_searched_near_its_range_with_its_peak_upright():
    everywhere = [-np.inf, np.inf]
    assert shaped(["m"])._searched.T.tolist() == [[0, np.inf], [-2, 4], everywhere]
    assert shaped(["m"], nominal=0)._searched[0, 0] == -np.inf
    assert shaped(["mu"])._searched.T.tolist() == 3 * [everywhere]
    point = np.array([1, 0, 1.0])
    assert np.array(shaped(["mu"])._starts(point))[:, 1] == pytest.approx(np.linspace(-1, 3, 7))
    assert shaped(["mu"], error=1)._starts(point) == []


def test_a_rate_loses_its_bounds_but_a_curved_one_keeps_the_upper():
    for times, high in (("mu", np.inf), ("mu**2", 5)):
        profile = signal_rate(times, 100, 10, 100, bounds=[0, 5])._profile
        assert profile.unbounded(0).bounds[:, 0].tolist() == [-np.inf, high]


def test_a_path_runs_through_the_best_excess_in_unit_steps():
    profile = shaped(["mu"])
    (path,) = _paths(profile, 0)
    assert [own[0] for own in path] == pytest.approx([1] * len(path), abs=1e-6)
    directions = _directions(profile, 0, profile.held(0, 0.0), path)
    assert np.linalg.norm(directions, axis=1) == pytest.approx(1)


@pytest.mark.parametrize(("is_grouped", "events"), [(True, 3), (False, 12)])
def test_the_chance_of_no_signal_counts_events_if_the_data_come_in_groups(is_grouped, events):
    files = {"s": levels(120, id=np.arange(120) // 4)}
    profile = train({"s": {"count": 4, "times": "mu"}}, files, group="id").measure()._profile
    profile = replace(profile, equations=replace(profile.equations, is_grouped=is_grouped))
    assert _log_chance_of_nothing(profile, 0, np.array([3.0]), np.zeros(1)) == pytest.approx(
        -events
    )


def test_a_shallow_ridge_parts_two_minima():
    profile = interfering(556)._profile
    first, second = (
        FitPoint(np.array([1.5 + own]), 0, profile.best.covariance) for own in (-0.173, 0.173)
    )
    assert profile._apart(first, second)
    assert not profile._apart(first, replace(first, point=first.point - 0.5))


def test_more_simulation_is_judged_at_the_intervals_finite_ends():
    profile = counting([100], [1000], weight=5).measure()._profile
    at = {mu: 1 - (1 - 5000 / (6000 + 100 * mu)) ** 0.5 for mu in (1, 30)}
    assert simulation_gains(profile, 0, [np.inf])[1] == pytest.approx(at[1], abs=0.01)
    assert simulation_gains(profile, 0, [2, np.inf])[1] != simulation_gains(profile, 0, [np.inf])[1]


def test_one_stuck_parameter_is_named_with_its_closest_partner(monkeypatch):
    samples = {"s": {"count": 100, "times": "mu"}, "a": {"count": 100, "times": "j"}}
    samples["b"] = {"count": 100, "times": "k"}
    files = {"s": levels(6000, 3000, 300), "a": levels(9000), "b": levels(0, 9000)}
    analysis = train(samples, files, parameters={"k": FREE, "j": FREE} | MU)
    profile = analysis.measure()._profile
    inflations = profile.covariance.diagonal() * np.sum(profile.design**2, axis=0)
    monkeypatch.setattr("lrbench.inference.checks.DEGENERATE", 0.999 * inflations.max())
    assert str(analysis.measure().warnings[0]).startswith("j and mu cannot be told apart")


@pytest.mark.parametrize(("seen", "is_said"), [(1100, True), (1135, False)])
def test_a_second_solution_is_noted_within_two_standard_deviations(seen, is_said):
    samples = {"s": {"count": 200, "times": "c**2 - 3 * c"}, "b": {"count": 2000}}
    samples["t"] = {"count": 40, "times": "c"}
    files = {"s": levels(20), "b": levels(9000, 9000), "t": levels(0, 20)}
    analysis = train(samples, files, parameters={"c": {"nominal": 0}}, measure=["c"])
    result = analysis.measure(levels(1000, seen - 40))
    assert ("DegenerateWarning" in kinds(result)) == is_said


def test_a_histograms_error_includes_the_splines_and_a_scan_may_be_open_below():
    vary = {"t": {t: {"weight": f"w * {(1 + t / 2) ** 2}"} for t in (-1, 1)}}
    samples = {"s": {"count": 1, "times": "tanh(mu)"}, "b": {"weight": "w", "vary": vary}}
    files = {"s": levels(50), "b": levels(9000, 9000, w=1)}
    result = train(samples, files, parameters=MU | {"t": PULL}).measure(levels(14_062, 14_062))
    assert result.solution.histograms()[0].error == pytest.approx(
        np.hypot(1.5625 * 9000**0.5, 112.5), rel=0.02
    )
    assert scan(result, "mu")[0][0] < result.values["mu"] - 5
