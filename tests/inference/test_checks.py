"""The goodness of fit, the histograms, and the verdict."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lrbench.errors import PoorFitWarning
from lrbench.inference.goodness import bin_edges, in_bins, joint_p_value
from tests.inference.analyses import MU, PULL, counting, even, kinds, levels, peak, rows, train

pytestmark = pytest.mark.usefixtures("quick")


def test_the_p_value_of_counts_is_pearsons_with_the_fitted_parameters_taken_off():
    seen = np.array([1060, 950, 1000, 1100])
    result = counting([0, 0, 0, 50], [1000] * 4, 0.05).measure(levels(*seen))
    pearson = stats.chi2.sf((60**2 + 50**2) / 1050, 3)
    assert result.solution.p_values == pytest.approx(
        {"the statistics": pearson, "x": pearson}, rel=0.05
    )
    assert result.goodness_of_fit == pytest.approx(
        1 - (1 - min(result.solution.p_values.values())) ** 2
    )


@pytest.mark.parametrize(
    ("bounds", "chi2", "freedom"),
    [([-9, 9], 0, 1), ([0, 9], 60**2 / 1050, 2), ([-9, -2], 40**2 / 950, 2)],
)
def test_a_parameter_at_its_bound_absorbs_nothing(bounds, chi2, freedom):
    parameters = {"mu": {"nominal": np.mean(bounds).item(), "bounds": bounds}}
    result = counting([0, 50], [1000] * 2, 0.05, parameters=parameters).measure(levels(1000, 940))
    assert result.solution.p_values["the statistics"] == pytest.approx(
        stats.chi2.sf(chi2, freedom), rel=0.05
    )


def test_a_constraint_is_tested_like_a_count():
    parameters = MU | {"k": {"nominal": 1, "error": 0.04}}
    result = counting([0, 50], [1000] * 2, 0.05, times="k", parameters=parameters).measure(
        levels(1100, 1200)
    )
    assert result.solution.p_values["the statistics"] == pytest.approx(
        stats.chi2.sf(100**2 / (1110 + 1600), 1), rel=0.06
    )


def test_one_event_in_a_rare_level_is_as_unlikely_as_poisson_says():
    analysis = counting([50, 0], [100, 0.02], 0.001)
    result = analysis.measure(levels(150, 1))
    assert result.solution.p_values["the statistics"] == pytest.approx(
        2 * -np.expm1(-0.02), rel=0.1
    )
    assert result.passed
    assert not analysis.measure(levels(150, 2)).passed


def test_the_least_of_several_p_values_is_corrected():
    assert joint_p_value({"a": 0.5, "b": 0.1, "c": 0.9}) == pytest.approx(1 - 0.9**3)
    assert (joint_p_value({}), joint_p_value({"a": 1.0})) == (1, 1)


def test_data_that_the_model_cannot_describe_fail_and_warn():
    analysis = peak(200, 1000)
    assert analysis.measure(rows(2 + even(200), even(1000))).goodness_of_fit > 0.9
    with pytest.warns(PoorFitWarning, match="does not describe the data"):
        result = analysis.measure(rows(2 + even(200), 1.5 * even(1000)))
    assert (result.passed, result.verdict) == (False, "do not trust it (PoorFitWarning)")
    assert result.summary()["warnings"] == [
        {"kind": "PoorFitWarning", "message": str(result.warnings[0])}
    ]


def test_a_column_that_the_fit_does_not_need_is_checked_too():
    def table(x, y=0.0):
        return pd.DataFrame({"x": x, "y": y + np.sort(even(len(x)))})

    samples = {"s": {"count": 200, "times": "mu"}, "b": {"count": 1000}}
    analysis = train(
        samples, {"s": table(2 + even(4000)), "b": table(even(4001))}, columns=["x", "y"]
    )
    result = analysis.measure(
        table(np.r_[even(1000), 2 + even(200)][np.argsort(even(1200))], y=0.3)
    )
    assert "least of all in y;" in str(result.warnings[0])


def test_the_fitted_histograms_add_up_to_the_data():
    shifts = {t: {"define": {"x": f"x + {t}"}} for t in (-1, 1)}
    samples = {"b": {"weight": "w"}, "s": {"count": 300, "times": "mu", "vary": {"t": shifts}}}
    files = {"s": rows(2 + even(4000)), "b": {"x": even(5000), "w": 0.2}}
    signal, background = 2.5 + even(600), even(1000)
    result = train(samples, files, parameters=MU | {"t": PULL}).measure(rows(signal, background))
    column, share = result.solution.histograms()
    edges = np.array([-np.inf, *map(float, column.labels), np.inf])
    assert (column.name, share.name, len(edges)) == ("x", "share of s", 15)
    assert column.observed == pytest.approx(
        np.histogram(np.r_[signal, background], edges)[0], abs=1
    )
    assert column.processes["s"] == pytest.approx(np.histogram(signal, edges)[0], abs=2)
    assert column.processes["b"] == pytest.approx(np.histogram(background, edges)[0], abs=1.1)
    assert column.error[:4] == pytest.approx(np.sqrt(0.2 * column.processes["b"][:4]), rel=0.02)
    assert share.observed == pytest.approx(sum(share.processes.values()), rel=0.1, abs=5)
    assert (column.p_value, share.p_value) == (
        result.solution.p_values["x"],
        result.solution.p_values["share of s"],
    )
    # Half of the bins follow the expected events, and a quarter each process.
    mixed = (0.25 + 5 / 13) * stats.norm.cdf(edges) + (0.25 + 1.5 / 13) * stats.norm.cdf(edges - 2)
    assert mixed[1:-1] == pytest.approx([0.01, *np.arange(1, 12) / 12, 0.99], abs=0.002)


def test_a_bin_has_enough_events_and_rows():
    x = np.arange(1000.0)
    assert bin_edges(x, np.full(1000, 0.03), np.ones(1000)).tolist() == [333, 666]
    assert len(bin_edges(x[:480], np.ones(480), np.ones(480))) == 11
    assert bin_edges(x[:100], np.ones(100), np.ones(100)).tolist() == [41]
    assert len(bin_edges(x[:100], 1.0 * (x[:100] % 2), np.ones(100))) == 0
    assert in_bins(np.array([1, 1.5, np.nan]), np.array([1, 2])).tolist() == np.eye(3).tolist()


@pytest.mark.parametrize(
    ("events", "place", "passed"), [(4, 9, False), (4, -9, False), (3, 9, True), (4, 7, True)]
)
def test_events_far_beyond_all_simulated_ones_fail_if_chance_cannot_explain_them(
    events, place, passed
):
    """The rows reach from -3.7 to 5.7, and weigh 0.15 together: (0.15 / 1.15)^4 is under 1e-3."""
    result = peak(100, 500, size=4000).measure(
        rows(2 + even(100), even(500), np.full(events, place))
    )
    said = f"{events} events lie far beyond all simulated ones in column 'x'"
    assert (result.passed, any(said in str(own) for own in result.warnings)) == (passed, not passed)


def test_the_data_get_the_definitions_and_the_cut():
    samples = {"s": {"count_after_cut": 50, "times": "mu"}}
    analysis = train(
        samples, {"s": levels(20, 20)}, define={"y": "x + 1"}, columns=["y"], cut="y > 1"
    )
    assert analysis.measure(levels(7, 100)).values["mu"] == pytest.approx(2)


def test_a_level_or_a_gap_that_was_never_simulated_fails():
    def table(*kinds, y=1):
        return pd.DataFrame({"kind": [*kinds], "y": y})

    samples = {"s": {"count": 50, "times": "mu"}, "b": {"count": 100}}
    files = {"s": table(*"a" * 300), "b": table(*"ab" * 300)}
    analysis = train(samples, files, columns=["kind", "y"], keep_missing=True)
    usual = table(*"aab" * 50)
    result = analysis.measure(usual)
    assert (result.passed, result.solution.histograms()[0].labels) == (True, ["a"])
    for strange, said in (
        (table(*"cc"), "2 events have a level or a missing value in column 'kind'"),
        (table("a", y=np.nan), "column 'y'"),
    ):
        result = analysis.measure(pd.concat([usual, strange]))
        assert (result.passed, kinds(result)) == (False, ["PoorFitWarning"])
        assert said in str(result.warnings[0])


@pytest.mark.parametrize(
    ("seen", "warned", "passed"),
    [(1090, False, True), (1190, True, True), (1220, True, False), (790, True, False)],
)
def test_a_nuisance_may_lie_a_little_outside_its_variations(seen, warned, passed):
    vary = {"t": {t: {"weight": f"w * {1 + t / 10}"} for t in (-1, 1)}}
    samples = {"s": {"count": 50, "times": "mu"}, "b": {"weight": "w", "vary": vary}}
    files = {"s": levels(0, 900), "b": levels(9000, 900, w=1 / 9)}
    result = train(samples, files, parameters=MU | {"t": {"nominal": 0}}).measure(levels(seen, 200))
    assert (kinds(result), result.passed) == (["ExtrapolationWarning"] * warned, passed)


def test_parameters_that_cannot_be_told_apart_fail_if_one_is_measured():
    free = {name: {"nominal": 1} for name in ("k", "mu", "j")}
    result = counting([20, 90], [500, 100], 0.1, times="k * j", parameters=free).measure()
    assert (result.passed, str(result.warnings[0])[:29]) == (True, "k and j cannot be told apart ")
    samples = {"s": {"count": 90, "times": "mu * j"}, "b": {"count": 500, "times": "k"}}
    result = train(samples, {"s": levels(0, 900), "b": levels(900)}, parameters=free).measure()
    assert (result.verdict, str(result.warnings[0])[:9]) == (
        "do not trust it (DegenerateWarning)",
        "mu and j ",
    )


def test_a_parameter_that_changes_nothing_fails():
    samples = {"s": {"count": 90, "times": "1 + 1e-9 * mu"}}
    result = train(samples, {"s": levels(900)}).measure()
    assert (result.passed, str(result.warnings[0])[:26]) == (False, "the data say nothing of mu")


def test_findings_that_fail_come_before_notices():
    vary = {"t": {t: {"weight": f"w * {1 + t / 10}"} for t in (-1, 1)}}
    parameters = MU | {"t": {"nominal": 0}, "k": {"nominal": 1}}
    samples = {"s": {"count": 50, "times": "mu * k"}, "b": {"weight": "w", "vary": vary}}
    result = train(
        samples, {"s": levels(0, 900), "b": levels(9000, w=1 / 9)}, parameters=parameters
    ).measure(levels(1150, 50))
    assert kinds(result) == ["DegenerateWarning", "ExtrapolationWarning"]
    assert result.verdict == "do not trust it (DegenerateWarning)"


@pytest.mark.parametrize(("seen", "is_few"), [(9, True), (11, False)])
def test_few_events_are_only_noted(seen, is_few):
    result = counting([5], [1], 1e-3).measure(levels(seen))
    assert (result.passed, kinds(result)) == (True, ["FewEventsWarning"] * is_few)
