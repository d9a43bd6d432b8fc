"""Analyses of counts, whose results have closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from bench.measure_counts import differences
from lrbench.inference.summary import pulls
from tests.inference.analyses import MU, counting, kinds, levels, train

SIGNAL = {"count": 100, "times": "mu"}


def poisson_cls(seen, background, level=0.95):
    def excess(signal):
        return (
            stats.poisson.cdf(seen, background + signal) / stats.poisson.cdf(seen, background)
            - 1
            + level
        )

    return optimize.brentq(excess, 0, 100)


def score_interval(seen, expected, variance, z):
    """The ends at which (seen - expected(x))^2 = z^2 variance(x), for x within -50 and 50."""
    middle = optimize.brentq(lambda x: seen - expected(x), -50, 50)
    return [
        optimize.brentq(
            lambda x: abs(seen - expected(x)) - z * abs(variance(x)) ** 0.5, middle, middle + far
        )
        for far in (-3, 3)
    ]


@pytest.mark.parametrize(
    ("seen", "background"), [(0, 0.01), (0, 5), (1, 0.01), (1, 3), (4, 0.5), (7, 2)]
)
def test_few_events_give_the_exact_poisson_results(seen, background):
    result = counting([2], [background], weight=background / 5000).measure(levels(seen))
    assert 2 * result.values["mu"] == pytest.approx(seen - background, abs=1e-3)
    for level in (0.9, 0.95):
        assert 2 * result.upper_limit("mu", level) == pytest.approx(
            poisson_cls(seen, background, level), rel=0.01
        )
    garwood = [stats.gamma.ppf(0.025, seen) if seen else 0, stats.gamma.ppf(0.975, seen + 1)]
    assert 2 * np.array(result.interval("mu")) + background == pytest.approx(
        garwood, abs=0.25 if seen < 2 else 0.03
    )
    if seen > background:
        exact = stats.norm.isf(stats.poisson.sf(seen - 1, background))
        assert result.significance("mu") == pytest.approx(exact, abs=0.02)
    assert result.passed
    assert not seen or kinds(result) == ["FewEventsWarning"]


def test_the_expected_limit_is_that_without_signal():
    result = counting([7], [400], weight=0.02).measure()
    assert (result.is_expected, result.values["mu"], result.passed) == (
        True,
        pytest.approx(1),
        True,
    )
    assert 7 * result.upper_limit("mu") == pytest.approx(1.96 * 408**0.5 + 1.3, rel=0.02)
    assert result.significance("mu") == pytest.approx(7 / 408**0.5, abs=0.02)


def test_several_counts_give_the_maximum_likelihood():
    signal, background, seen = (
        np.array([5, 60, 100]),
        np.array([900, 300, 20]),
        np.array([880, 500, 330]),
    )
    result = counting(signal, background, weight=0.02).measure(levels(*seen))
    best = optimize.brentq(lambda mu: signal @ (seen / (background + mu * signal) - 1), 0, 9)
    error = np.sum(signal**2 / (background + best * signal)) ** -0.5
    assert result.values["mu"] == pytest.approx(best, rel=1e-3)
    assert result.error_parts["mu"]["data"] == pytest.approx(error, rel=0.01)
    assert result.warnings == []


@pytest.mark.parametrize(
    ("weight", "rows", "seen"), [(1, 100, 170), (5, 40, 330), (0.2, 200, 70), (5, 60, 190)]
)
def test_thin_simulation_gives_the_on_off_test(weight, rows, seen):
    result = counting([50], [weight * rows], weight).measure(levels(seen))
    chance = weight / (1 + weight)
    beyond = (
        stats.binom.sf(seen, seen + rows, chance) + stats.binom.pmf(seen, seen + rows, chance) / 2
    )
    assert result.significance("mu") == pytest.approx(stats.norm.isf(beyond), rel=0.015)


@pytest.mark.parametrize(("weight", "seen"), [(1, 5), (10, 8), (0.1, 3), (0.01, 1), (3, 20)])
def test_a_region_without_simulated_rows_is_no_known_zero(weight, seen):
    result = counting([0, 5], [1000 * weight, 0], weight).measure(
        levels(round(1000 * weight), seen)
    )
    on_off = (weight / (1 + weight)) ** seen
    assert on_off / 2.5 < special.ndtr(-result.significance("mu")) < 3.5 * on_off


def test_a_coarse_process_may_hide_where_only_a_fine_one_was_simulated():
    samples = {"s": SIGNAL, "fine": {"weight": "w"}, "coarse": {"weight": "w"}}
    files = {"s": levels(0, 100), "fine": levels(100, 100, w=0.01), "coarse": levels(100, w=10)}
    assert train(samples, files).measure(levels(1001, 8)).significance("mu") < 1.3


def test_the_simulations_noise_widens_the_error_by_its_rows():
    result = counting([100], [1000], weight=5).measure()
    parts = result.error_parts["mu"]
    assert parts == pytest.approx(
        {"data": 1100**0.5 / 100, "nuisances": 0, "simulation": 5000**0.5 / 100}, abs=0.004
    )
    assert np.linalg.norm([*parts.values()]) == pytest.approx(result.errors["mu"])
    assert result.more_simulation == {
        "mu": {"b": pytest.approx(1 - (1100 / 6100) ** 0.5, abs=0.01)}
    }
    assert counting([100], [1000], weight=0.2).measure().more_simulation == {"mu": {}}


def test_advice_names_the_noisiest_process_first():
    samples = {"a": {"weight": "w"}, "s": SIGNAL, "b": {"weight": "w"}}
    result = train(
        samples, {"s": levels(50), "a": levels(500, w=2), "b": levels(100, w=5)}
    ).measure()
    assert [*result.more_simulation["mu"]] == ["b", "a"]


@pytest.mark.parametrize(
    ("sample", "noise"),
    [
        ({"weight": "w"}, 5000),  # a round sum, which is no exact one
        ({"count_after_cut": 1000}, 0),
        ({"count_before_cut": 2500}, 5000 * 0.6),
        ({"weight": "2.5 * w * sign"}, 5000 * 2.5**2),
        ({"weight": "w * (1 + 1.5 * sign) / 1.6"}, 5000 * (0.7 * 2.5**2 + 0.3 * 0.25) / 1.6**2),
    ],
)
def test_the_error_has_the_noise_that_the_weights_and_the_count_leave(sample, noise):
    background = levels(
        500, w=5, pt=np.arange(500) < 200, sign=np.where(np.arange(500) % 10 < 3, -1, 1)
    )
    files = {"s": levels(50, pt=1), "b": background}
    result = train({"s": SIGNAL, "b": sample}, files, cut="pt > 0").measure()
    assert 100 * result.errors["mu"] == pytest.approx((1100 + noise) ** 0.5, rel=0.01)


def test_an_exact_count_leaves_the_poisson_test_however_few_rows_were_simulated():
    analysis = train({"s": SIGNAL, "b": {"count": 50}}, {"s": levels(20), "b": levels(20)})
    beyond = stats.poisson.sf(90, 50) + stats.poisson.pmf(90, 50) / 2
    assert analysis.measure(levels(90)).significance("mu") == pytest.approx(
        stats.norm.isf(beyond), abs=0.02
    )


@pytest.mark.parametrize(("value", "noise"), [(1, 1), (0.5, 0.5), (2, 5)])
def test_independent_variations_add_their_noise_as_they_are_weighed(value, noise):
    samples = {"s": SIGNAL, "b": {"weight": "w", "vary": {"t": {1: "up"}}}}
    files = {"s": levels(20), "b": levels(1000, w=2), "up": levels(1000, w=2)}
    held = {"nominal": 0, "bounds": [0, 3]}
    analysis = train(samples, files, parameters=MU | {"t": held})
    equations = analysis.measure(levels(2100))._profile.equations
    factors = 1 / analysis._stored.trained.basis[0] ** 1
    distribution = equations.pool(np.array([1.0, value]), factors[:, None]).distribution(factors, 7)
    assert distribution.variance == pytest.approx(7 + 2100 + 4000 * noise, rel=0.005)
    third = distribution.rates @ distribution.sizes**3
    assert third == pytest.approx(2100 - 2000 * (2 * noise) ** 2, rel=0.02, abs=20)


def grouped(events, size, first=0, **others):
    return levels(events * size, id=first + np.arange(events * size) // size, **others)


def test_rows_of_one_event_count_once_in_data_and_simulation():
    samples = {"s": {"count": 300, "times": "mu"}, "b": {"weight": "w"}}
    analysis = train(samples, {"s": grouped(30, 3), "b": grouped(400, 3, w=0.5)}, group="id")
    together = analysis.measure(grouped(300, 3))
    assert 300 * together.errors["mu"] == pytest.approx(3 * (300 + 100) ** 0.5, rel=0.01)
    assert together.error_parts["mu"]["data"] == pytest.approx(3 * 300**0.5 / 300, rel=0.01)
    assert analysis.measure().errors == pytest.approx(together.errors, rel=1e-3)
    for apart in (levels(900), grouped(900, 1)):
        assert 300 * analysis.measure(apart).errors["mu"] == pytest.approx(
            (900 + 900) ** 0.5, rel=0.01
        )


@pytest.mark.parametrize("events", [0, 1])
def test_a_limit_counts_events_and_not_their_rows(events):
    samples = {"s": {"count": 4, "times": "mu"}, "b": {"count": 0.01}}
    analysis = train(samples, {"s": grouped(30, 4), "b": grouped(30, 4)}, group="id")
    assert analysis.measure(grouped(events, 4)).upper_limit("mu") == pytest.approx(
        poisson_cls(events, 0), rel=0.01
    )


def test_one_event_of_many_rows_where_none_was_simulated_is_one_event():
    files = {"s": grouped(30, 5).assign(x=1), "b": grouped(500, 5, w=0.1)}
    analysis = train({"s": SIGNAL, "b": {"weight": "w"}}, files, group="id")
    data = pd.concat([grouped(50, 5), grouped(1, 5, first=50).assign(x=1)])
    assert analysis.measure(data).significance("mu") == pytest.approx(
        stats.norm.isf(1 / 11), abs=0.1
    )


def test_a_constrained_rate_gives_fiellers_interval_and_its_pull():
    parameters = MU | {"k": {"nominal": 1, "error": 0.05}}
    result = counting([1000], [4000], 0.1, times="k", parameters=parameters).measure(levels(5500))
    expected = score_interval(
        5500, lambda mu: 4000 + 1000 * mu, lambda mu: 4400 + 1000 * mu + 200**2, 1.96
    )
    assert result.interval("mu") == pytest.approx(expected, abs=0.003)
    assert result.error_parts["mu"] == pytest.approx(
        {"data": 0.0742, "nuisances": 0.2, "simulation": 0.02}, abs=5e-4
    )
    assert result.correlations["mu"] == pytest.approx(
        {"mu": 1, "k": -200 / (5900 + 200**2) ** 0.5}, rel=1e-3
    )
    assert (result.errors["k"], *pulls(result)["k"]) == pytest.approx((0.05, 0, 1), abs=1e-4)
    assert [*pulls(result)] == ["k"]


@pytest.mark.parametrize("error", [0.02, None])
def test_a_control_region_and_a_constraint_combine_by_their_precisions(error):
    parameters = MU | {"k": {"nominal": 1} | ({"error": error} if error else {})}
    result = counting([0, 100], [2000, 400], 0.02, times="k", parameters=parameters).measure(
        levels(2060, 600)
    )
    precisions = np.array([2000 / 1.03 / 1.02, error**-2 if error else 0])
    rate = np.average([1.03, 1], weights=precisions)
    spread = precisions.sum() ** -0.5
    assert result.values == pytest.approx({"mu": 6 - 4 * rate, "k": rate}, abs=1e-3)
    assert result.errors == pytest.approx(
        {"mu": np.hypot(608**0.5, 400 * spread) / 100, "k": spread}, rel=0.01
    )
    unit = error or spread
    assert pulls(result)["k"] == pytest.approx(((rate - 1) / unit, spread / unit), rel=0.02)
    summary = result.summary()["parameters"]["k"]
    assert summary["interval_95"] == pytest.approx(
        rate + 1.96 * spread * np.array([-1, 1]), abs=1e-3
    )
    assert summary["interval_68"] == pytest.approx(rate + spread * np.array([-1, 1]), abs=1e-3)


@pytest.mark.parametrize("nominal", [1e-40, 1e-9, 0.005, 20, 1e6, 1e13])
def test_results_in_events_do_not_depend_on_the_nominal_signal(nominal):
    parameters = MU | {"k": {"nominal": 1, "error": 5 / 28}}
    result = counting([nominal], [28], 0.01, times="k", parameters=parameters).measure(levels(28))
    assert nominal * result.upper_limit("mu") == pytest.approx(15.3, abs=0.25)
    assert (nominal * result.errors["mu"], result.passed) == (pytest.approx(7.3, abs=0.1), True)


@pytest.mark.parametrize("count", [1e-20, 1, 1e13, 1e45])
def test_a_signal_that_is_nominally_absent_may_have_any_count(count):
    result = counting([0, count], [900, 100], 0.1, parameters={"mu": {"nominal": 0}}).measure(
        levels(900, 160)
    )
    assert count * np.array(result.interval("mu")) == pytest.approx([35.6, 86.6], abs=0.7)
    assert result.passed


@pytest.mark.parametrize(("seen", "error"), [(0, 0.3), (1, 0.1), (2, 0.1), (2, 0.2), (5, 0.2)])
def test_a_normal_efficiency_on_few_events_widens_their_results_a_little(seen, error):
    samples = {"s": {"count": 1, "times": "mu * k"}, "b": {"count": 0.1}}
    parameters = MU | {"k": {"nominal": 1, "error": error}}
    result = train(samples, {"s": levels(99), "b": levels(99)}, parameters=parameters).measure(
        levels(seen)
    )
    lowest = (stats.gamma.ppf(0.025, seen) if seen else 0) - 0.1
    assert result.interval("mu")[0] == pytest.approx(lowest, abs=0.3)
    assert 1 < result.upper_limit("mu") / poisson_cls(seen, 0.1) < 1 + 5 * error**2 + 0.05


def test_a_scale_that_the_data_bound_from_one_side_passes():
    samples = {"s": {"count": 1000, "times": "1 / L**4"}, "b": {"count": 100}}
    settings = {"parameters": {"L": {"nominal": 3, "bounds": [0.5, 100]}}, "measure": ["L"]}
    result = train(samples, {"s": levels(99), "b": levels(99)}, **settings).measure(levels(95))
    assert (result.passed, result.interval("L")) == (True, pytest.approx((2.8, 100), abs=0.1))


def test_a_bound_shortens_an_interval_but_hides_no_deficit():
    free = counting([50], [400], 0.02).measure(levels(350))
    result = counting(
        [50], [400], 0.02, parameters={"mu": {"nominal": 1, "bounds": [0, 9]}}
    ).measure(levels(350))
    # The rise of chi2 from the bound is (2 * 50 s + s^2) / variance.
    upper = [
        optimize.brentq(lambda s, z=z: 100 * s + s**2 - z**2 * (408 + s), 0, 99) / 50
        for z in (1, 1.96)
    ]
    assert result.values["mu"] == 0
    assert result.interval("mu") == pytest.approx((0, upper[1]), rel=0.04)
    assert result.errors["mu"] == pytest.approx(upper[0], rel=0.04)
    assert result.significance("mu") == pytest.approx(free.significance("mu"))
    assert free.significance("mu") == pytest.approx(-2.53, abs=0.02)
    assert result.upper_limit("mu") == pytest.approx(free.upper_limit("mu"), rel=0.01)


def test_an_interval_from_bound_to_bound_has_its_longer_side_for_an_error():
    parameters = {"mu": {"nominal": 1, "bounds": [0.9, 1.3]}}
    result = counting([5], [400], 0.1, parameters=parameters).measure()
    assert (result.interval("mu", 0.68), result.errors["mu"]) == ((0.9, 1.3), pytest.approx(0.3))


def test_no_limit_is_under_three_events_whatever_the_nuisances_do():
    parameters = MU | {"k": {"nominal": 1, "error": 0.3}}
    samples = {"s": {"count": 2, "times": "mu * k"}, "b": {"count": 100, "times": "k"}}
    analysis = train(samples, {"s": levels(0, 100), "b": levels(5000)}, parameters=parameters)
    assert 2 * analysis.measure(levels(150, 0)).upper_limit("mu") == pytest.approx(
        -np.log(0.05), rel=2e-3
    )
    assert 2 * analysis.measure(levels(50, 0)).upper_limit("mu") == pytest.approx(
        3 / 0.51, rel=0.04
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, 4, 5, 19])
def test_random_counts_agree_with_pyhf_or_the_exact_result(seed):
    found = differences(seed)
    assert [found[name] for name in ("value", "error", "limit")] == pytest.approx(
        [0, 0, 0], abs=0.04
    )


@pytest.mark.parametrize("fine_events", [0, 4])
def test_an_excess_may_be_of_a_heavy_background_whose_rows_have_run_out(fine_events):
    """Its rows weigh 20 events, so 25 events where it has none are about one row's worth."""
    samples = {"s": {"count": 20, "times": "mu"}, "heavy": {"weight": "w"}}
    files = {"s": levels(0, 0, 200), "heavy": levels(450, 50, w=20.0)}
    if fine_events:
        samples["fine"] = {"weight": "w"}
        files["fine"] = levels(2000, 1000, 100 * fine_events, w=0.01)
    fine = [20, 10, fine_events] if fine_events else [0, 0, 0]
    result = train(samples, files).measure(levels(*np.add([9000, 1000, 25], fine)))
    assert result.significance("mu") < 1.8
    assert result.interval("mu")[0] <= 0
