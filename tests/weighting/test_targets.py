"""Targets of rows and of cells."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bench.weigh import curved, draw, straight
from bench.weigh_random import draws, real_tables
from lrbench.errors import FileWarning, InputError
from lrbench.methods.crossfit import fit_ratio
from lrbench.weighting.regression import Prediction
from tests.weighting.surveys import even, kinds, mean_of, outcome, people, quick, said

pytestmark = pytest.mark.usefixtures("no_fit_checks")


def test_the_weights_start_from_the_learned_ratio_times_the_design_weights(true_ratio):
    sample, target = true_ratio
    sample["w"] = 1 + np.arange(300) % 2
    expected = sample.w * np.exp(sample.x / 2)
    result = quick(sample, target, weight="w", balance="")
    assert result.weights == pytest.approx(expected * 450 / expected.sum())


@pytest.mark.parametrize("estimand", ["ate", "overlap"])
def test_both_sides_are_weighted_by_their_propensities(true_ratio, estimand):
    result = quick(*true_ratio, balance="", estimand=estimand)
    for table, weights, is_target in zip(
        true_ratio, (result.weights, result.target_weights), (0, 1), strict=True
    ):
        odds = 601 / 300 * np.exp(table.x / 2 - 1 / 8)
        own_chance = (odds if is_target else 1) / (1 + odds)
        expected = 1 / own_chance if estimand == "ate" else 1 - own_chance
        assert weights == pytest.approx(expected * len(table) / expected.sum())
    assert result.target_effective_size == pytest.approx(weights.sum() ** 2 / (weights @ weights))
    balanced = quick(*true_ratio, estimand=estimand)
    grid = np.linspace(-6, 6, 999)
    density = 1 / (np.exp(grid**2 / 2) / 300 + np.exp((grid - 0.5) ** 2 / 2) / 601)
    centre = 0.5 * 601 / 901 if estimand == "ate" else np.average(grid, weights=density)
    assert mean_of(balanced, true_ratio[0].x) == pytest.approx(centre, abs=1e-3)
    assert (balanced.balance[0].before, balanced.balance[0].after) == pytest.approx(
        (-0.5, 0), abs=0.015
    )


def test_the_estimate_is_the_doubly_robust_one_with_both_sides_noise(true_ratio, monkeypatch):
    sample, target = true_ratio
    sample["y"] = sample.x**3 + even(300)[::-1]
    x = np.r_[target.x, sample.x]
    folds = np.outer([0.8, 0.9, 1, 1.1, 1.2], x**3 / 2)
    monkeypatch.setattr(
        "lrbench.weighting.regression.OutcomeModel.predict", lambda *_: Prediction(x**3 / 2, folds)
    )
    result = quick(sample, target, outcome="y")
    w = result.weights / 300
    correction = np.mean(target.x**3 / 2) - w @ sample.x**3 / 2
    rest = sample.y - sample.x**3 / 2
    line = np.polyfit(sample.x, rest, 1, w=np.exp(sample.x / 4))
    terms = w * (rest - np.polyval(line, sample.x))
    variance = 300 * terms.var() + (target.x**3 / 2 + np.polyval(line, target.x)).sem() ** 2
    found = result.outcomes["y"]
    assert (found["mean"], found.uncorrected_error**2) == pytest.approx(
        (w @ sample.y + correction, variance)
    )
    monkeypatch.setattr(
        "lrbench.weighting.regression.OutcomeModel.predict", lambda *_: Prediction(x**3 / 2)
    )
    monkeypatch.setattr("lrbench.weighting.estimator.REMAINDER", 0)
    doubts = found.error**2 - outcome(sample, target).error ** 2
    assert doubts == pytest.approx(correction**2 * (0.3**2 + 0.8 * 0.1))


def test_the_model_corrects_a_curve_that_the_weights_miss():
    sample, target = draw(curved, 1000, np.random.default_rng(0))
    sample["other"] = np.arange(1000) % 2
    sample["side"] = 1 * (sample.d > 0)
    target["side"] = 1 * (target.d > 0)
    found = outcome(sample, target, by="other", quantiles=0.5)
    assert found.weighted_mean > -0.3
    for own in (found, found.by[1], outcome(sample, target, by="side").by[1]):
        assert own["mean"] == pytest.approx(-0.6, abs=0.15)
    assert found.by[1].total == pytest.approx(-600, abs=160)
    median = curved(10**5, np.random.default_rng(0))[0].y.median()
    assert found.quantiles[0.5].value == pytest.approx(median, abs=0.12)
    assert np.mean(found.quantiles[0.5].interval_95) == pytest.approx(
        found.quantiles[0.5].value, abs=0.06
    )


@pytest.mark.slow
def test_intervals_and_replicas_match_the_scatter_over_fresh_draws():
    found = []
    for seed in range(30):
        sample, target = draw(straight, 300, np.random.default_rng(seed))
        result = quick(sample, target, outcome="y", replicas=20)
        y = result.outcomes["y"]
        spread = np.std(result.replicas @ sample.y / len(sample))
        found.append([y["mean"] / y.error, y.weighted_mean / spread])
    assert np.mean(np.square(found), axis=0) ** 0.5 == pytest.approx([1, 1], abs=0.3)


@pytest.mark.slow
def test_a_few_random_designs_cover():
    found = [row for seed in (1, 4, 7, 9, 11, 12, 13, 14) for row in draws(seed, real_tables())]
    assert np.mean([covers for row in found for _, covers, _ in row["covers"]]) > 0.92


@pytest.mark.usefixtures("no_model")
def test_a_balanced_outcome_has_the_error_of_the_targets_own_mean(tables):
    sample, target = tables
    sample["y"] = 3 * sample.a
    target["k"] = np.arange(800) // 100
    found = outcome(sample, target)
    assert (found["mean"], found.error) == pytest.approx((3 * target.a.mean(), 3 * target.a.sem()))
    assert (found.total, found.total_error) == pytest.approx(
        (3 * target.a.sum(), 2400 * target.a.sem())
    )
    few = outcome(sample, target, target_group="k")
    error = 3 * target.groupby("k").a.mean().sem()
    assert (few.error, few.uncorrected_error) == pytest.approx((error, error))
    assert np.ptp(few.interval_95) / 2 == pytest.approx(2.365 * error, rel=0.03)
    weighted = outcome(sample, target.assign(v=1 + target.k), target_weight="v")
    assert weighted.total_error == pytest.approx(
        2400 * (target.a * (1 + target.k)).sem(), rel=0.002
    )


@pytest.mark.usefixtures("no_model")
def test_a_difference_has_welchs_degrees_of_freedom_from_each_sides_clusters():
    sample, target = (
        pd.DataFrame({"x": [0, 1] * 10 * n, "c": np.arange(20 * n) // 20, "y": even(n).repeat(20)})
        for n in (6, 9)
    )
    apart = outcome(
        sample, target.rename(columns={"c": "d"}), group="c", target_group="d", balance="x"
    )
    errors = np.array([own.groupby("c").y.mean().sem() for own in (sample, target)])
    assert apart.difference_error == pytest.approx(np.hypot(*errors), rel=1e-4)
    freedom = np.sum(errors**2) ** 2 / np.sum(errors**4 / [5, 8])
    reach = np.hypot(*errors) * stats.t.ppf(0.975, freedom)
    assert apart.difference_interval_95 == pytest.approx([-reach, reach], rel=0.003)
    paired = outcome(sample, sample.assign(y=sample.y + 1), group="c")
    assert paired.difference_interval_95 == pytest.approx([1, 1], abs=1e-5)
    assert (paired.difference, paired.difference_error) == pytest.approx((1, 0), abs=1e-6)


@pytest.mark.usefixtures("no_model")
def test_both_tables_clusters_are_numbered_within_their_strata():
    sample = pd.DataFrame(
        {
            "x": [0, 1] * 120,
            "s": np.arange(240) // 120,
            "c": np.arange(240) // 20 % 6,
            "y": even(12).repeat(20),
        }
    )
    options = {"group": "c", "strata": "s", "columns": "x"}
    assert outcome(sample, sample, **options).difference_error < 0.1
    lacking = outcome(sample, sample.drop(columns="s"), **options)
    assert lacking.difference_error == pytest.approx(
        np.hypot(lacking.error, sample.groupby("c").y.mean().sem())
    )


@pytest.mark.usefixtures("no_model")
def test_copies_of_a_row_count_once(tables):
    sample, target = tables
    once = outcome(sample, target)
    assert outcome(pd.concat(3 * [sample]), target).error == pytest.approx(once.error, rel=0.02)


@pytest.mark.usefixtures("no_model")
def test_the_design_weights_are_the_targets_too_unless_it_is_told_otherwise():
    def table(seed):
        old = np.arange(400) % 2
        return pd.DataFrame(
            {"old": old, "x": even(400 + seed)[:400], "w": 1600 - 1200 * old, "y": old}
        )

    both = quick(table(0), table(1), weight="w", outcome="y")
    assert (both.outcomes["y"]["mean"], both.columns, both.population) == (
        pytest.approx(0.2),
        ["old", "x"],
        pytest.approx(400_000),
    )
    assert outcome(table(0), table(1), weight="w", target_weight="1")["mean"] == pytest.approx(0.5)
    assert outcome(table(0), table(1).drop(columns="w"), weight="w")["mean"] == pytest.approx(0.5)
    cells = pd.DataFrame({"old": [0, 1], "w": [80, 20]})
    assert outcome(table(0), cells, weight="w", target_counts="w")["mean"] == pytest.approx(0.2)


def test_an_outcome_never_changes_the_weights(tables):
    sample, target = tables
    result = quick(sample, target.assign(y=target.a + 1), outcome="y", by="kind")
    assert np.array_equal(result.weights, quick(sample.drop(columns="y"), target).weights)
    found = result.outcomes["y"]
    assert found.difference == pytest.approx(target.a.mean() + 1 - found["mean"])
    high = found.by.high
    assert high.difference == pytest.approx(
        target.a[target.kind == "high"].mean() + 1 - high["mean"]
    )
    assert (
        "difference"
        not in outcome(sample, target.assign(y=target.a), columns="a", by="kind").by.high
    )
    for option in ("columns", "within", "balance"):
        with pytest.raises(InputError, match="is an outcome"):
            quick(sample, target, outcome="y", **{option: "a,Y"})


def test_a_subgroup_that_is_thin_in_the_target_fails(tables):
    sample, target = tables
    target["y"] = np.where((target.kind == "low") | (target.index < 8), target.a, np.nan)
    result = quick(sample, target, outcome="y", by="kind")
    assert [own.passed for own in result.outcomes["y"].by.values()] == [False, True]
    assert "the target with 'y' where kind = high" in said(result)


@pytest.mark.parametrize("side", ["sample", "target"])
@pytest.mark.parametrize("estimand", ["att", "ate"])
def test_gaps_that_depend_on_a_column_are_corrected_for(side, estimand):
    tables = {"sample": people(700), "target": people(700, 1)}
    other = tables[side]
    other.loc[np.random.default_rng(0).random(700) < (other.age - 18) / 70, "y"] = np.nan
    with pytest.warns(FileWarning, match=f"of the {side}'s 700 rows, so the others are weighed"):
        result = quick(*tables.values(), outcome="y", histogram="y", estimand=estimand)
    found = result.outcomes["y"]
    assert (result.passed, found.difference_error) == (True, pytest.approx(0.19, abs=0.02))
    assert found.difference == pytest.approx(0, abs=0.45)
    assert found.total == pytest.approx(found["mean"] * (700 if estimand == "att" else 1400))


def test_gaps_are_weighed_by_the_chance_of_an_answer(monkeypatch):
    """The middle ages seldom answer, which no balance of means could show."""
    sample = people(600).assign(y=lambda own: 1.0 * (abs(own.age - 39) < 8))
    target = sample.drop(columns="y")
    truth = sample.y.mean()
    chance = np.tile(1 - 0.75 * sample.y, 2)
    sample["y"] = sample.y.where((sample.y == 0) | (np.arange(600) % 4 == 0))

    def predict(_, y, known):
        return Prediction(chance if known.sum() == 600 else np.zeros(1200))

    monkeypatch.setattr("lrbench.weighting.regression.OutcomeModel.predict", predict)
    assert outcome(sample, target)["mean"] == pytest.approx(truth, abs=0.04)


def test_an_outcome_that_part_of_the_population_was_never_asked_fails():
    sample = people(600)
    sample.loc[(sample.age > 50) & (sample.sex == "f"), "y"] = np.nan
    result = quick(sample, people(600, 1).drop(columns="y"), outcome="y")
    assert kinds(result) == ["PoorOverlapWarning"]
    assert "where next to no row has 'y'" in said(result)


@pytest.mark.usefixtures("no_model")
def test_cells_with_counts_give_what_their_rows_do(tables):
    sample, target = (side.assign(a=side.a.round().clip(-1, 1)) for side in tables)
    sample["y"] = 5 * sample.a + even(400)
    cells = target.value_counts(["a", "kind"]).reset_index()
    rows = outcome(sample, target, columns="a,kind")
    counted = outcome(sample, cells, columns="a,kind", target_counts="count")
    assert counted["mean"] == pytest.approx(rows["mean"], abs=0.03 * rows.error)
    assert (counted.error, counted.total) == pytest.approx((rows.error, rows.total), rel=0.01)
    assert np.ptp(counted.interval_95) == pytest.approx(np.ptp(rows.interval_95), rel=0.02)
    halves = quick(sample, cells, columns="a,kind", target_counts="count * 0.75")
    assert (mean_of(halves, sample.a), halves.population) == pytest.approx((target.a.mean(), 600))


@pytest.fixture
def fitted(monkeypatch):
    """The data of each fit."""
    found = []

    def fit(learner, data, seed):
        found.append(data)
        return fit_ratio(learner, data, seed)

    monkeypatch.setattr("lrbench.weighting.population.fit_ratio", fit)
    return found


@pytest.mark.parametrize(("rows", "counts"), [(100, [2500, 7500, 0]), (2000, [5000, 15_000, 0])])
def test_a_census_is_fitted_by_its_shares_on_no_more_rows_than_help(fitted, rows, counts):
    cells = pd.DataFrame({"x": [0, 1, np.nan], "n": [2**20, 3 * 2**20, 0]})
    sample = pd.DataFrame({"x": np.arange(rows) % 2, "w": np.arange(rows) % 4})
    quick(sample, cells, weight="w", target_counts="n", keep_missing=True)
    (data,) = fitted
    assert data.counts.tolist() == counts + rows * [1]
    assert data.counts * data.weight == pytest.approx([0.25, 0.75, 0, *(sample.w / sample.w.sum())])


def test_within_a_number_the_target_is_first_weighed_to_the_sample(true_ratio, fitted):
    sample, target = (own.assign(b=own.x**2) for own in true_ratio)
    quick(sample, target.assign(v=2 + np.arange(601) % 2), within="x", target_weight="v")
    first, second = (data.weight[:601] for data in fitted)
    assert first[:2] == pytest.approx(np.array([2, 3]) / 1502)
    assert np.median(np.abs(np.log(second / first) + target.x / 2 - 1 / 8)) < 0.04


@pytest.mark.usefixtures("no_model")
def test_a_row_in_both_tables_is_one_unit_and_one_without_weight_is_its_own():
    table = pd.DataFrame(
        {"x": even(200), "z": even(201)[1:], "y": even(202)[2:], "w": np.arange(200) > 2}
    )
    assert outcome(table, table.assign(y=table.y + 1), weight="w").difference_error < 0.01


def test_a_gap_or_few_numbers_make_strata_too(tables):
    sample, target = (own.assign(k=np.where(own.d > 1, np.nan, own.d > 0)) for own in tables)
    result = quick(sample, target, columns="a", within="k", keep_missing=True)
    assert mean_of(result, sample.k.isna()) == pytest.approx(sample.k.isna().mean())
    assert result.weights[sample.k.isna()] @ sample.a[sample.k.isna()] == pytest.approx(
        sample.k.isna().sum() * target.a[target.k.isna()].mean()
    )
    lowest = sample.a[sample.k == 0]
    spread = np.sqrt(len(lowest) / 400) * target.a[target.k == 0].std(ddof=0)
    gap = (lowest.mean() - target.a[target.k == 0].mean()) * len(lowest) / 400
    assert result.balance[3].before == pytest.approx(gap / spread)


@pytest.mark.parametrize(("cells", "is_refused"), [(30, False), (33, True)])
def test_distinct_rows_are_cells_where_chance_would_repeat_five(cells, is_refused):
    sample = pd.DataFrame({"x": np.arange(1000) % 91})
    target = pd.DataFrame({"x": 2 * np.arange(cells), "rooms": 3})
    with pytest.raises(InputError, match="cells") if is_refused else nullcontext():
        assert quick(sample, target).rows == 1000


@pytest.mark.usefixtures("no_model")
def test_within_keeps_the_strata_and_matches_inside_each(tables):
    sample, target = tables
    sample["y"] = 2 * sample.a + 5 * (sample.kind == "low")
    result = quick(sample, target, columns="a,b", balance="a", within="kind", outcome="y")
    sample["w"] = result.weights
    strata = sample.groupby("kind")
    assert strata.w.sum().to_numpy() == pytest.approx(strata.size())
    matched = (sample.w * sample.a).groupby(sample.kind).sum() / strata.w.sum()
    theirs = target.groupby("kind").a
    assert matched.to_numpy() == pytest.approx(theirs.mean())
    assert [own.name for own in result.balance][2:] == [
        "a where kind = high",
        "a where kind = low",
        "b",
    ]
    given = sample.kind.map(2 * theirs.mean() + np.array([0, 5]))
    variance = given.sem() ** 2 + np.sum((2 * theirs.sem() * strata.size() / 400) ** 2)
    assert (result.outcomes["y"].error, result.population) == pytest.approx(
        (variance**0.5, 400), rel=0.003
    )


def test_a_stratum_that_the_target_lacks_stands_for_itself(tables):
    sample, target = tables
    sample.loc[sample.index[:50], "kind"] = "ours"
    assert quick(sample, target, columns="a", within="kind").weights[:50] == pytest.approx(
        np.ones(50)
    )


def test_within_a_number_its_mean_and_deciles_stay(tables):
    sample, target = tables
    result = quick(sample, target, columns="b", within="a")
    edges = np.quantile(sample.a, np.arange(1, 10) / 10, method="lower")
    assert [mean_of(result, sample.a <= edge) for edge in edges] == pytest.approx(
        np.arange(1, 10) / 10
    )
    assert mean_of(result, sample.a) == pytest.approx(sample.a.mean())
    assert mean_of(result, sample.b) == pytest.approx(target.b.mean(), abs=0.05)


def test_a_total_has_the_noise_of_the_targets_clusters_under_equal_weights():
    sizes = np.tile([2, 30], 20)
    target = people(sizes.sum(), 1).drop(columns="y").assign(c=np.repeat(np.arange(40), sizes))
    options = {"target_weight": "w", "target_group": "c", "outcome": "y"}
    equal, listed = (
        quick(people(600), target.assign(w=w), **options).outcomes["y"] for w in (30, 1)
    )
    of_size = sizes.std(ddof=1) / 40**0.5 / sizes.mean()
    assert equal.total_error / equal.total == pytest.approx(of_size, rel=0.2)
    assert listed.total_error / listed.total == pytest.approx(listed.error / listed["mean"])


def test_a_frame_in_the_order_of_its_clusters_raises_no_alarm():
    rng = np.random.default_rng(5)
    school = np.repeat(np.arange(600), 20)
    frame = pd.DataFrame({"region": np.array(list("abcde"))[school % 5], "c": school})
    frame["kind"] = rng.choice(["private", "public"], 600)[school]
    sample = frame[school < 60].assign(y=even(1200))
    assert quick(
        sample, frame.drop(columns="c"), group="c", target_group="none", outcome="y"
    ).passed


def test_a_level_may_be_called_self():
    table = people(200).assign(work=np.tile(["self", "staff"], 100))
    assert outcome(table, by="work").by["self"].rows == 100
