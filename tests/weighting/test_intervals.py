"""Intervals of shares, skewed means, quantiles and differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lrbench import weigh
from lrbench.weighting.intervals import of_difference
from tests.weighting.surveys import SEXES, even, margins, outcome


def cases(count, rows=1000, **others):
    return pd.DataFrame(
        {"sex": ["f", "m"] * (rows // 2), "y": 1 * (np.arange(rows) < count), **others}
    )


def exact(count, rows):
    return [
        stats.beta.ppf(0.025, count, rows - count + 1) if count else 0,
        stats.beta.ppf(0.975, count + 1, rows - count) if count < rows else 1,
    ]


@pytest.mark.parametrize("count", [0, 1, 20, 500, 999, 1000])
def test_a_simple_samples_share_has_the_exact_binomial_interval(count):
    found = outcome(cases(count), margins=SEXES, total=5000)
    assert found.interval_95 == pytest.approx(exact(count, 1000), rel=0.005)
    assert np.divide(found.total_interval_95, 5000) == pytest.approx(exact(count, 1000), rel=0.005)


def test_a_large_count_of_a_population_of_unknown_size_may_exceed_it():
    found = outcome(cases(999, w=np.arange(1000)), weight="w")
    assert found.total_interval_95[1] == pytest.approx(
        found.total + 1.96 * found.total_error, rel=3e-3
    )
    amounts = outcome(pd.DataFrame({"y": even(200)}))
    assert amounts.total_interval_95 == pytest.approx(200 * np.array(amounts.interval_95))


def test_any_two_values_make_a_share():
    found = outcome(cases(3).assign(y=lambda own: 2 + 5 * own.y))
    assert found.interval_95 == pytest.approx(2 + 5 * np.array(exact(3, 1000)), rel=1e-4)


def test_a_subgroups_count_is_a_share_of_its_own_size():
    found = outcome(cases(4, w=10), weight="w", by="sex").by.f
    assert found.total_interval_95 == pytest.approx(5000 * np.array(exact(2, 500)), rel=0.01)


def test_clusters_give_korn_and_graubards_interval():
    counts = np.array([0, 1, 2, 3, 4, 5, 9, 12])
    cluster = np.arange(800) // 100
    found = outcome(
        pd.DataFrame({"c": cluster, "y": 1 * (np.arange(800) % 100 < counts[cluster])}), group="c"
    )
    share = counts.mean() / 100
    size = share * (1 - share) / stats.sem(counts / 100) ** 2
    size *= (stats.t.ppf(0.975, 799) / stats.t.ppf(0.975, 7)) ** 2
    assert found.interval_95 == pytest.approx(exact(share * size, size))


def test_few_cases_of_small_weight_do_not_make_a_share_more_precise_than_its_rows():
    table = cases(3, w=np.where(np.arange(1000) < 500, 1, 9))
    size = table.w.sum() ** 2 / (table.w @ table.w)
    assert outcome(table, weight="w").interval_95 == pytest.approx(
        exact(3 / 5000 * size, size), rel=0.01
    )
    half = outcome(cases(0), population_size=2000)
    assert half.interval_95 == pytest.approx(exact(0, 2000), rel=0.005)


@pytest.mark.parametrize(("count", "gains"), [(28, False), (34, True)])
def test_many_cases_show_what_a_margin_gains(count, gains):
    table = cases(count, risky=1 * (np.arange(1000) < 50))
    found = outcome(table, margins=margins(risky={1: 50, 0: 950}))
    assert (np.ptp(found.interval_95) < 0.8 * np.ptp(exact(count, 1000))) == gains


def test_a_share_is_never_below_zero():
    table = cases(30, x=np.arange(1000) / 1000)
    found = outcome(table, margins=margins(x={"mean": 1.1}), tolerance=3)
    assert (found["mean"], found.interval_95[0]) == (0, 0)
    flipped = table.assign(y=1 - table.y)
    options = {"margins": margins(x={"mean": 1.1}), "tolerance": 3, "histogram": "y"}
    result = weigh(flipped, outcome="y", **options)
    assert (result.outcomes["y"]["mean"], result.histograms["y"].shares) == (1, [0, 1])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_tail_lengthens_its_own_side_by_twice_johnsons_term(sign):
    y = even(200, stats.lognorm(1))
    found = outcome(pd.DataFrame({"y": sign * y}))
    critical = stats.t.ppf(0.975, 199)
    longer = stats.skew(y) / 200**0.5 * (2 * 1.96**2 + 1) / 3
    expected = y.mean() + stats.sem(y) * np.array([-critical, critical + longer])
    assert sorted(sign * np.array(found.interval_95)) == pytest.approx(expected, rel=1e-3)


def test_the_tail_of_whole_clusters_counts_if_the_rows_are_skewed():
    means = even(40, stats.lognorm(1))
    alone = outcome(pd.DataFrame({"y": means}))
    together = outcome(pd.DataFrame({"y": means.repeat(9), "c": np.arange(360) // 9}), group="c")
    assert together.interval_95 == pytest.approx(alone.interval_95)


def test_skewed_means_of_small_samples_cover():
    rng = np.random.default_rng(0)
    draws = [outcome(pd.DataFrame({"y": rng.lognormal(size=40)})).interval_95 for _ in range(150)]
    low, high = np.transpose(draws)
    assert np.mean((low < np.exp(0.5)) & (np.exp(0.5) < high)) > 0.92


def test_a_quantile_has_the_interval_of_its_order_statistics():
    table = pd.DataFrame({"y": np.argsort(even(400)) + 1.0})
    found = outcome(table, quantiles="0.9,0.5,0.995,0.005").quantiles
    assert [*found] == ["0.005", "0.5", "0.9", "0.995"]
    for share in (0.5, 0.9):
        ranks = stats.binom.ppf([0.025, 0.975], 400, share) + np.array([0, 1])
        assert found[share].value == 400 * share
        assert found[share].interval_95 == pytest.approx(ranks, abs=1)
    assert (found[0.995].interval_95, found[0.005].interval_95) == ([393, None], [None, 8])


def test_quantiles_follow_the_weights_the_subgroups_and_the_gaps():
    y = np.where(np.arange(600) % 7, even(600), np.nan)
    table = pd.DataFrame({"y": y, "w": np.exp(np.nan_to_num(y)), "k": np.arange(600) % 2})
    found = outcome(table, weight="w", by="k", quantiles=0.3)
    for own, rows in ((found, table.dropna()), (found.by[1], table[table.k == 1].dropna())):
        assert own.quantiles[0.3].value == np.quantile(
            rows.y, 0.3, weights=rows.w, method="inverted_cdf"
        )


def test_a_margin_narrows_a_quantiles_interval():
    x = even(4000, stats.uniform)
    table = pd.DataFrame({"half": 1 * (x > 0.5), "y": x})
    found = outcome(table, margins=margins(half={0: 0.45, 1: 0.55}), quantiles=0.5).quantiles[0.5]
    assert [found.value, *found.interval_95] == pytest.approx([0.5455, 0.539, 0.552], abs=0.001)


def test_the_difference_of_two_shares_has_newcombes_interval():
    table = pd.concat([cases(0, 100, k="a"), cases(9, 200, k="b")])
    (contrast,) = outcome(table, by="k").contrasts
    first = exact(0, 100)
    second = np.subtract(exact(9, 200), 0.045)
    expected = [-0.045 - second[1], -0.045 + np.hypot(first[1], second[0])]
    assert contrast.interval_95 == pytest.approx(expected, abs=3e-4)


def test_a_panel_in_which_nobody_changed_has_about_the_rule_of_three():
    table = pd.concat([cases(50, 100, wave=wave, id=range(100)) for wave in "ab"])
    (contrast,) = outcome(table, group="id", by="wave").contrasts
    assert contrast.interval_95 == pytest.approx([-0.029, 0.029], abs=0.001)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_tail_that_both_waves_share_does_not_widen_their_difference(sign):
    before = sign * 20 * even(150, stats.lognorm(1))
    y = np.r_[before, before + even(151)[1:]]
    table = pd.DataFrame({"y": y, "id": np.arange(300) % 150, "wave": np.arange(300) // 150})
    (contrast,) = outcome(table, group="id", by="wave").contrasts
    assert np.ptp(contrast.interval_95) / 2 == pytest.approx(1.976 * contrast.error, rel=0.01)


@pytest.mark.parametrize("correlation", [-0.5, 0.8])
def test_a_difference_allows_for_the_correlation(correlation):
    covariance = np.array([[4, 6 * correlation], [6 * correlation, 9]])
    reach = 2 * (13 - 12 * correlation) ** 0.5
    assert of_difference((5, 1), ((1, 9), (-5, 7)), covariance) == pytest.approx(
        (4 - reach, 4 + reach)
    )


def test_a_histogram_of_levels_is_multinomial_among_those_who_answer():
    table = pd.DataFrame({"k": ["b", "a", "b", None, "c"] * 50, "n": [2, 1, 2, np.nan, 10] * 50})
    found = weigh(table, histogram="k,n").histograms
    shares = np.array([0.25, 0.5, 0.25])
    assert (found.k.levels, found.n.levels) == (["a", "b", "c"], [1, 2, 10])
    for own in found.values():
        assert [own.shares, own.weighted_shares] == 2 * [pytest.approx(shares)]
        covariance = (np.diag(shares) - np.outer(shares, shares)) / 199
        assert np.array(own.covariance) == pytest.approx(covariance, rel=1e-3)
        assert own.errors == pytest.approx(covariance.diagonal() ** 0.5, rel=1e-3)
        assert own.intervals_95[0] == pytest.approx(exact(50, 200), rel=0.002)


def test_a_histogram_of_many_values_has_ten_bins_whose_outer_ones_take_the_tails():
    y = np.r_[-50, np.arange(999), 5000]
    table = pd.DataFrame({"y": y, "w": 1 + (y > 300), "few": y % 20, "many": y % 21})
    found = weigh(
        table.sample(frac=1, random_state=0), weight="w", histogram="y,few,many"
    ).histograms
    assert found.y.edges == pytest.approx([-50, *np.linspace(4, 994, 11)[1:-1], 5000])
    counts = np.histogram(y, found.y.edges, weights=table.w)[0]
    assert found.y.shares == pytest.approx(counts / counts.sum())
    assert ("levels" in found.few, "levels" in found.many) == (True, False)
