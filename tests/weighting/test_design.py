"""Estimates from a design, against the textbook's formulas and R's `survey`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lrbench import weigh
from lrbench.errors import FileWarning, InputError
from tests.weighting.surveys import SEXES, even, kinds, margins, outcome, quick, said

RECORDED = Path(__file__).parent / "survey"
DESIGN = {"weight": "w", "strata": "s", "group": "c"}


def clustered(seed=0, sizes=(2, 3, 7)):
    """Strata of so many clusters, which are numbered within each."""
    rng = np.random.default_rng(seed)
    parts = [
        pd.DataFrame(
            {"s": s, "c": c, "y": rng.normal(3 * s + rng.normal(), 1, rng.integers(9, 30))}
        )
        for s, count in enumerate(sizes)
        for c in range(count)
    ]
    table = pd.concat(parts, ignore_index=True)
    return table.assign(
        w=rng.uniform(1, 3, len(table)),
        sex=rng.choice(["f", "m"], len(table)),
        N=np.array([4, 30, 7])[table.s],
    )


def textbook(table, scores, is_finite=False):
    """The variance of a total, by a loop over the strata."""
    variance = 0
    for _, stratum in table.assign(score=scores).groupby("s"):
        totals = stratum.groupby("c").score.sum()
        variance += len(totals) * totals.var() * (1 - is_finite * len(totals) / stratum.N.iloc[0])
    return variance


@pytest.mark.parametrize("is_finite", [False, True])
def test_means_totals_and_subgroups_have_the_textbooks_errors(is_finite):
    table = clustered()
    found = outcome(table, by="sex", population_size="N" if is_finite else None, **DESIGN)
    scores = {}
    for level, own in {"f": found.by.f, "m": found.by.m, None: found}.items():
        w = table.w * ((table.sex == level) | (level is None))
        mean = np.average(table.y, weights=w)
        scores[level] = w * (table.y - mean) / w.sum()
        assert (own["mean"], own.total) == pytest.approx((mean, w @ table.y))
        assert own.uncorrected_error**2 == pytest.approx(textbook(table, scores[level], is_finite))
        assert 1 - 1e-9 <= own.error / own.uncorrected_error < 1.05
        assert own.total_error**2 == pytest.approx(
            textbook(table, w * table.y, is_finite), rel=0.03
        )
        assert (own.rows, own.effective_size) == pytest.approx(
            ((w > 0).sum(), w.sum() ** 2 / (w @ w))
        )
    (contrast,) = found.contrasts
    assert (contrast.levels, contrast.difference) == (
        ["f", "m"],
        found.by.f["mean"] - found.by.m["mean"],
    )
    variance = textbook(table, scores["f"] - scores["m"], is_finite)
    assert contrast.error**2 == pytest.approx(variance, rel=0.1)


@pytest.mark.parametrize("name", ["0", "1", "2", "3", "4"])
def test_random_designs_agree_with_what_survey_gave(name):
    recorded = json.loads((RECORDED / "expected.json").read_text())[name]
    known = pd.DataFrame(recorded["margins"]) if recorded["margins"] else None
    result = weigh(pd.read_csv(RECORDED / f"{name}.csv"), margins=known, **recorded["options"])
    found = result.outcomes["y"]
    parts = [found, *found.get("by", {}).values()]
    for own, (mean, error, total, total_error) in zip(parts, recorded["survey"], strict=True):
        assert (own["mean"], own.uncorrected_error, own.total) == pytest.approx(
            (mean, error, total)
        )
        assert 1 - 1e-9 <= own.total_error / total_error < 1.15


def test_the_weights_of_a_design_alone_stay_as_they_are():
    table = clustered()
    result = weigh(table, weight="w")
    assert result.weights == pytest.approx(table.w)
    assert (result.passed, result.columns, result.balance, result.rows) == (
        True,
        [],
        [],
        len(table),
    )
    assert result.population == pytest.approx(table.w.sum())


def test_a_given_size_has_no_noise():
    found = outcome(clustered(), total=1000, **DESIGN)
    assert (found.total, found.total_error) == pytest.approx(
        (1000 * found["mean"], 1000 * found.error)
    )


def test_unequal_clusters_get_bell_and_mccaffreys_error_also_in_a_subgroup():
    table = clustered(sizes=(9,))
    found = outcome(table, weight="w", group="c", by="sex")
    for own, rows in ((found, table), (found.by.f, table[table.sex == "f"])):
        shares = rows.w / rows.w.sum()
        residuals = (shares * (rows.y - shares @ rows.y)).groupby(rows.c).sum()
        assert own.error**2 == pytest.approx(
            np.sum(residuals**2 / (1 - shares.groupby(rows.c).sum()))
        )


def test_a_cluster_counts_once_and_few_of_them_widen_the_interval():
    means = np.random.default_rng(0).normal(size=8)
    sample = pd.DataFrame({"school": np.arange(400) // 50, "sex": ["f", "m"] * 200})
    found = outcome(sample.assign(y=means[sample.school]), margins=SEXES, group="school")
    assert found.error == pytest.approx(means.std(ddof=1) / 8**0.5)
    assert np.ptp(found.interval_95) / 2 / found.error == pytest.approx(2.365, abs=0.002)


def freedom(found):
    critical = np.ptp(found.interval_95) / 2 / found.error
    grid = np.arange(1, 99, 0.01)
    return grid[np.abs(stats.t.ppf(0.975, grid) - critical).argmin()]


def paired(strata, clusters):
    """Equal clusters, whose rows have no skewness."""
    cluster = np.arange(strata * clusters).repeat(8)
    y = even(strata * clusters)[cluster] + np.tile([-1, 1], len(cluster) // 2)
    return pd.DataFrame({"s": cluster // clusters, "c": cluster % clusters, "y": y, "w": 1.0})


def test_each_stratum_and_each_term_of_whole_clusters_takes_a_degree_of_freedom(monkeypatch):
    monkeypatch.setattr("lrbench.weighting.intervals.SKEW_FACTOR", 0)
    assert freedom(outcome(paired(6, 3), **DESIGN)) == pytest.approx(12)
    table = paired(1, 12).assign(kind=lambda own: own.c % 3)
    found = outcome(table, margins=margins(kind={0: 1, 1: 1, 2: 1}), group="c")
    assert freedom(found) == pytest.approx(9, abs=0.3)
    means = table.groupby("c").y.mean()
    assert found.error**2 == pytest.approx(np.sum(means.groupby(means.index % 3).var() / 4) / 9)
    assert freedom(outcome(paired(1, 12), group="c", by="c < 5").by[1]) == pytest.approx(4)


def test_a_term_within_strata_is_corrected_for_on_top_of_them():
    """Two strata have four clusters of each kind, which leaves 13 of 14 degrees of freedom."""
    table = paired(2, 8).assign(kind=lambda own: own.c % 2)
    found = outcome(table, margins=margins(kind={0: 0.5, 1: 0.5}), **DESIGN)
    assert (found.error / found.uncorrected_error) ** 2 == pytest.approx(14 / 13)


def test_a_term_that_only_differs_between_strata_needs_no_further_correction():
    table = paired(2, 8)
    found = outcome(table, margins=margins(s={0: 0.5, 1: 0.5}), **DESIGN)
    assert found.error == pytest.approx(found.uncorrected_error)


def test_uneven_strata_have_satterthwaites_degrees_of_freedom(monkeypatch):
    monkeypatch.setattr("lrbench.weighting.intervals.SKEW_FACTOR", 0)
    table = paired(2, 6).assign(w=lambda own: 1 + own.s, N=lambda own: 12 + 48 * own.s)
    parts = np.array([1 * 0.5, 4 * 0.9])
    expected = parts.sum() ** 2 / np.sum(parts**2 / 5)
    assert freedom(outcome(table, population_size="N", **DESIGN)) == pytest.approx(
        expected, abs=0.01
    )


def test_a_large_cluster_counts_for_more_than_its_rows_but_less_than_their_square(monkeypatch):
    monkeypatch.setattr("lrbench.weighting.intervals.SKEW_FACTOR", 0)
    sizes = np.array([30, *20 * [3]])
    table = pd.DataFrame({"c": np.arange(21).repeat(sizes), "y": even(90)})
    variances = sizes * (1 + (sizes - 1) / 10)
    centring = (np.eye(21) - 1 / 21) * variances
    expected = np.trace(centring) ** 2 / np.trace(centring @ centring)
    assert freedom(outcome(table, group="c")) == pytest.approx(expected, abs=0.01)


def test_the_populations_size_gives_the_weights_and_a_census_has_no_error():
    table = pd.DataFrame({"s": np.repeat([0, 1], [30, 50]), "y": even(80)})
    result = weigh(table, strata="s", population_size="60 + 40 * s * 2.25", outcome="y")
    assert result.weights[[0, -1]] == pytest.approx([2, 3])
    simple = outcome(table, population_size=320)
    assert (simple.total, simple.error) == pytest.approx(
        (320 * table.y.mean(), 0.75**0.5 * table.y.sem())
    )
    for y in (table.y, 1 * (table.y > 0.5)):
        census = outcome(table.assign(y=y), population_size=80)
        assert (census.error, *census.interval_95) == pytest.approx(
            (0, y.mean(), y.mean()), abs=1e-6
        )


@pytest.mark.parametrize("options", [DESIGN, {"weight": "w", "population_size": 900}])
def test_a_cut_is_a_subgroup_whose_emptied_units_still_count(options):
    table = clustered().assign(kept=lambda own: 1 * ((own.c > 0) & (own.sex == "f")))
    result = weigh(table, cut="kept == 1", outcome="y", **options)
    cut = result.outcomes["y"]
    part = outcome(table, by="kept", **options).by[1]
    assert (cut["mean"], cut.uncorrected_error, cut.total) == pytest.approx(
        (part["mean"], part.uncorrected_error, part.total)
    )
    assert cut.total_error == pytest.approx(part.total_error, rel=0.03)
    assert np.isnan(result.weights).tolist() == (table.kept == 0).tolist()


def test_rows_outside_the_cut_need_no_cluster():
    table = clustered()
    more = pd.concat([table, table[:1].assign(c=np.nan, y=99)])
    assert outcome(more, cut="y < 99", **DESIGN).error == pytest.approx(
        outcome(table, **DESIGN).error
    )


def test_a_lone_cluster_is_compared_with_all_unless_it_was_certain():
    table = clustered(sizes=(1, 3, 7))
    with pytest.warns(FileWarning, match="1 of the strata, such as '0', have a single unit"):
        found = outcome(table, **DESIGN)
    scores = table.w * (table.y - found["mean"]) / table.w.sum()
    others = textbook(table[table.s > 0], scores[table.s > 0])
    assert found.uncorrected_error**2 == pytest.approx(others + scores[table.s == 0].sum() ** 2)
    totals = (table.w * table.y).groupby([table.s, table.c]).sum()
    rest = textbook(table[table.s > 0], (table.w * table.y)[table.s > 0])
    assert found.total_error**2 == pytest.approx(
        rest + (totals[0, 0] - totals.mean()) ** 2, rel=0.2
    )
    certain = outcome(table, population_size="1 + 1e9 * s", **DESIGN)
    assert certain.uncorrected_error**2 == pytest.approx(others)


def test_strata_may_be_of_two_columns():
    table = clustered(sizes=(4, 4, 4)).assign(half=lambda own: own.c % 2)
    both = outcome(table, strata="s,half", group="c")
    assert both.error == outcome(table, strata="2 * s + half", group="c").error


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"population_size": "N + c", **DESIGN}, "size varies in stratum '0'"),
        ({"population_size": 6, **DESIGN}, "is 6 in stratum '2', but the sample has 7 clusters"),
        ({"population_size": 0.1}, "is 0.1, but the sample has .* rows"),
        ({"weight": "0 * w"}, "weights sum to zero"),
        ({"cut": "y > 9.3"}, "which is too few"),
        ({"tolerance": 0.1}, "--tolerance needs a target or margins"),
        ({"columns": "sex"}, "--columns needs a target or margins"),
        ({"balance": "sex"}, "--balance needs a target or margins"),
        ({"margins_after_cut": True}, "--margins-after-cut needs margins"),
        ({"weight": "w / 2", "population_size": 9000}, "the weights average 1"),
        ({"total": 9, "cut": "c > 0"}, "--total could be of everyone"),
        ({"by": "sex"}, "need an --outcome"),
        ({"quantiles": 0.5}, "need an --outcome"),
        ({"outcome": "y", "by": "Y"}, "both an outcome and"),
        ({"outcome": "y", "by": "w"}, "may have 200"),
        ({"outcome": "y", "quantiles": "50"}, "between 0 and 1"),
        ({"outcome": "y", "quantiles": 1}, "between 0 and 1"),
        ({"outcome": "y", "quantiles": [0]}, "between 0 and 1"),
        ({"outcome": "y", "quantiles": "half"}, "between 0 and 1"),
        ({"outcome": "sex"}, "is no number"),
        ({"outcome": "log(-w)"}, "missing in every row"),
        ({"exclude": "sx"}, "unknown column 'sx'"),
        ({"weight": [1, 2]}, "put the values in the table"),
        ({"trim": 1}, "above 1"),
        ({"total": 0}, "above 0"),
        ({"replicas": -1}, "negative"),
        ({"estimand": "atc"}, "unknown estimand"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, cause):
    table = clustered()
    table.loc[:1, "y"] = 99
    table["y"] = table.y.where(table.y == 99, table.y.clip(upper=9))
    with pytest.raises(InputError, match=cause):
        weigh(table, **options)


def test_an_expression_has_the_gaps_of_its_columns_unless_it_minds_them():
    table = pd.DataFrame(
        {"a": [1, 3, np.nan, 3] * 30, "k": ["p", None, "q", "q"] * 30, "y": even(120)}
    )
    means = {
        "a > 2": 2 / 3,
        "k != 'p'": 2 / 3,
        "where(a > 2, 1, 0)": 0.5,
        "a > 2 or isnan(a)": 0.75,
    }
    found = weigh(table, outcome=[*means]).outcomes
    assert {name: own["mean"] for name, own in found.items()} == pytest.approx(means)
    with pytest.warns(FileWarning, match="missing in 30 rows, which are in no subgroup"):
        assert [own.rows for own in outcome(table, by="a > 2").by.values()] == [30, 60]
    with pytest.raises(InputError, match=r"'a' is missing in 30 rows, where .* false or unknown"):
        weigh(table, outcome="a > 2 and y > 0")
    both = quick(table, table.assign(a=table.a + 2), columns="y", outcome="a > 2").outcomes["a > 2"]
    assert both.difference == pytest.approx(1 / 3, abs=0.03)


def test_subgroups_are_in_order_and_rows_without_a_level_are_in_none():
    table = pd.DataFrame(
        {"k": ["10", "b", "9", None, "A"] * 20, "y": np.arange(100) % 5 + even(100)}
    )
    found = outcome(table, by="k")
    assert [*found.by] == ["9", "10", "A", "b"]
    assert (found.rows, found.by[10].rows, len(found.contrasts)) == (100, 20, 6)
    with pytest.raises(KeyError):
        found.by["c"]


@pytest.mark.parametrize(("clusters", "passed"), [(1, False), (4, False), (5, True)])
def test_a_subgroup_in_few_clusters_fails_and_the_others_do_not(clusters, passed):
    table = paired(1, 30)
    result = weigh(table, group="c", by=f"c < {clusters}", outcome="y")
    small, large = (result.outcomes["y"].by[level] for level in (1, 0))
    assert (result.passed, small.passed, large.passed) == (passed, passed, True)
    assert passed or f"the sample with 'y' where c < {clusters} = 1 has only {clusters} cl" in said(
        result
    )
    assert (small.interval_95 == [None, None]) == (clusters == 1)
    assert (result.outcomes["y"].contrasts[0].interval_95 == [None, None]) == (clusters == 1)
    gaps = table.assign(y=table.y.where(table.c < clusters))
    assert weigh(gaps, group="c", outcome="y").passed == passed
    assert weigh(gaps, group="c", histogram="isnan(y)").passed
    assert weigh(gaps.assign(y=np.sign(gaps.y)), group="c", histogram="y").passed == passed
    assert (
        weigh(paired(1, clusters).loc[lambda own: own.index.repeat(4)], group="c").passed == passed
    )


@pytest.mark.parametrize(("rows", "passed"), [(9, False), (11, True)])
def test_a_subgroup_needs_ten_rows_and_a_sample_twenty_five(rows, passed):
    table = pd.DataFrame({"k": np.arange(100) < rows, "y": even(100)})
    result = weigh(table, by="k", outcome="y")
    assert (result.passed, "is worth only 9.0 rows" in said(result)) == (passed, not passed)
    assert weigh(table[: rows + 15]).passed == passed


@pytest.mark.parametrize(("cases", "passed"), [(4, False), (5, True)])
def test_an_amount_that_is_nearly_always_zero_cannot_show_its_spread(cases, passed):
    table = pd.DataFrame({"y": np.r_[np.zeros(200), 1 + np.arange(cases)]}).sample(
        frac=1, random_state=0
    )
    assert kinds(weigh(table, outcome="y")) == ([] if passed else ["DominantWeightsWarning"])
    assert weigh(table, outcome="y > 2").passed
    assert weigh(table.assign(y=7), outcome="y").outcomes["y"].interval_95 == pytest.approx([7, 7])


@pytest.mark.parametrize(("heavy", "passed"), [(50, True), (55, False)])
def test_a_row_may_hold_a_twentieth_of_the_weight(heavy, passed):
    table = pd.DataFrame({"w": np.r_[heavy, np.ones(1000)]})
    sexes = table.assign(sex=["f", *"m" * 1000], x=even(1001))
    known = margins(x={"mean": 0}, sex={"f": heavy, "m": 1000})
    result = weigh(sexes, margins=known)
    assert result.passed == passed
    assert passed or "most of all for 'sex = " in said(result)
    assert weigh(table, weight="w", trim=20).passed
