"""Targets that are known by their margins."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrbench import weigh
from lrbench.errors import FileWarning, InputError
from lrbench.weighting import tilt
from lrbench.weighting.matrix import Matrix
from tests.weighting.surveys import SEXES, even, kinds, margins, mean_of, outcome, people, said

SEX = {"f": 5000, "m": 5000}
REGION = {"city": 3100, "town": 6900}


@given(st.integers(0, 1000), st.integers(1, 5), st.sampled_from([np.inf, 3 / 200]))
def test_the_tilt_balances_exactly_under_any_cap(seed, terms, cap):
    rng = np.random.default_rng(seed)
    Z = rng.normal(0.15, size=(200, terms))
    base = rng.uniform(0.5, 2, 200)
    found = tilt.balance(Matrix.of(Z), base, np.arange(terms), cap)
    assert (found.weights.sum(), *found.weights @ Z) == pytest.approx([1] + terms * [0], abs=1e-7)
    free = found.weights < cap * (1 - 1e-6)
    assert found.weights.max() <= cap * (1 + 1e-6)
    rest = np.log(found.weights * base.sum() / base)[free] - Z[free] @ found.multipliers[1:]
    assert rest == pytest.approx(found.multipliers[0], abs=1e-7)


def test_a_tolerance_is_used_up_and_a_soft_term_gives_way_by_its_multiplier():
    Z = np.c_[1 + even(500), even(500)[::-1] - 0.5]
    weights, multipliers, is_solved = tilt.solve(
        Matrix.of(Z), np.full(500, 1 / 500), np.inf, 0.2, np.array([0, 0.5])
    )
    assert is_solved
    assert weights @ Z == pytest.approx([0.2, -0.2 - 0.5 * multipliers[2]], abs=0.002)


def test_the_term_that_strains_most_is_given_up_and_a_row_without_weight_is_no_help():
    x = even(500)
    Z = np.c_[x[::-1] - 0.1, x - 0.5, x + 0.5 + np.sin(9 * x) / 100]
    found = tilt.balance(Matrix.of(Z), np.ones(500), np.arange(3))
    assert ([*found.causes.values()], found.softness[0]) == (["no weights balance it too"], 0)
    beyond = tilt.balance(Matrix.of(np.r_[x - 4, 1][:, None]), np.r_[np.ones(500), 0], np.arange(1))
    assert "outside the sample's range" in beyond.causes[0]


@pytest.mark.parametrize(("rows", "is_dropped"), [(4, False), (5, True)])
def test_rows_off_the_goal_are_dropped_only_if_a_few_remain(rows, is_dropped):
    Z = 0.5 * (np.arange(100) >= rows)[:, None]
    assert (tilt.balance(Matrix.of(Z), np.ones(100), np.arange(1)).weights[-1] == 0) == is_dropped


@pytest.mark.parametrize(
    ("rows", "share", "is_exact"),
    [(1, 0.29, True), (1, 0.31, False), (4, 0.88, True), (4, 0.92, False)],
)
def test_exact_balance_may_not_rest_on_a_few_rows(rows, share, is_exact):
    Z = (np.arange(100) < rows)[:, None] - share
    assert (not tilt.balance(Matrix.of(Z), np.ones(100), np.arange(1)).causes) == is_exact
    assert not tilt.balance(Matrix.of(Z[:20]), np.ones(20), np.arange(1)).causes


def test_negative_weights_keep_their_signs():
    table = people(600).assign(w=np.where(np.arange(600) % 6, 1, -0.5))
    result = weigh(table, margins=margins(age={"mean": 42}), weight="w", outcome="y", replicas=2)
    assert mean_of(result, table.age) == pytest.approx(42)
    assert result.outcomes["y"]["mean"] == pytest.approx(mean_of(result, table.y))
    assert (np.sign([result.weights, *result.replicas]) == np.sign(table.w.to_numpy())).all()


def test_post_stratification_has_its_textbook_mean_and_error():
    table = people(600)
    result = weigh(table, margins=margins(region={"city": 300}, Region={"town": 700}), outcome="y")
    strata = table.groupby("region").y
    shares = np.array([0.3, 0.7])
    found = result.outcomes["y"]
    assert (found["mean"], found.weighted_mean) == pytest.approx(2 * [shares @ strata.mean()])
    assert found.error == pytest.approx(np.hypot(*shares * strata.sem()))
    assert (found.total, found.total_error) == pytest.approx(
        (1000 * found["mean"], 1000 * found.error)
    )
    assert (found.unweighted_mean, result.weights.sum()) == pytest.approx((table.y.mean(), 1000))
    before = ((table.region == "city").mean() - 0.3) / 0.21**0.5
    assert result.balance[0] == pytest.approx(
        {"name": "region = city", "before": before, "after": 0}, abs=1e-9
    )
    size = 1 / np.sum(shares**2 / strata.size())
    assert (result.effective_size, result.effective_size_before) == pytest.approx((size, 600))


def test_raking_is_iterative_proportional_fitting_from_the_design_weights():
    table = people(600).assign(w=np.arange(600) % 3 + 1)
    expected = 1.0 * table.w
    for _ in range(50):
        for name, goals in (("sex", SEX), ("region", REGION)):
            expected *= table[name].map(goals) / expected.groupby(table[name]).transform("sum")
    assert weigh(
        table, margins=margins(sex=SEX, region=REGION), weight="w"
    ).weights == pytest.approx(expected)


@pytest.mark.parametrize(
    "known",
    [
        {"age": {"mean": 45}},
        {"age": {"Mean": 45}},
        {"age": {None: 45}},
        {"age": {"total": 450_000}},
        {"age": {"mean": 45}, "region": {"city": 31, "town": 69}},
        {"age": {"mean": 45}, "region": {"city": 0.31}},
        {"age": {"mean": 45}, "region": {"city": 0.31, "town": 0.68}},
        {"age": {"mean": 45}, "region": {"city": 3100, "town": 7090}},
    ],
)
def test_margins_may_be_written_in_several_ways(known, recwarn):
    table = people(600)
    result = weigh(table, margins=margins(sex=SEX, **known))
    assert (result.weights.sum(), mean_of(result, table.age)) == pytest.approx((10_000, 45))
    assert "region" not in known or mean_of(result, table.region == "city") == pytest.approx(
        0.31, abs=0.006
    )
    assert (result.passed, len(recwarn)) == (True, 0)


def test_shares_keep_the_weights_sum_and_a_total_takes_the_given_size():
    table = people(600)
    assert weigh(table, margins=margins(sex={"f": 49, "m": 50})).weights.sum() == pytest.approx(600)
    assert weigh(table, margins=margins(sex={"f": 70, "m": 50})).weights.sum() == pytest.approx(120)
    assert weigh(table, margins=margins(sex=SEX), total=7).population == 7
    assert weigh(
        table, margins=margins(age={"total": 400}), total=10
    ).weights @ table.age == pytest.approx(400)
    means = pd.DataFrame({"column": ["age"], "value": [41]})
    result = weigh(table, margins=means)
    assert result.balance[0].before == pytest.approx(
        (table.age.mean() - 41) / table.age.std(ddof=0)
    )


def test_crossed_margins_fix_their_cells_whatever_their_spelling():
    table = people(600).assign(kids=np.arange(600) % 2)
    cells = {"f:0": 100, "f: 1.0": 200, "m:0": 300, "m:01": 400}
    result = weigh(table, margins=margins(**{"Sex : kids": cells, "kids": {"mean": 0.6}}))
    assert pd.Series(result.weights).groupby(
        [table.sex, table.kids]
    ).sum().tolist() == pytest.approx([*cells.values()])
    assert (result.passed, result.columns) == (True, ["sex", "kids"])


def test_a_margin_that_is_left_out_still_gives_the_populations_size():
    known = margins(sex={"f": 0.5, "m": 0.5}, region=REGION)
    assert weigh(people(60), margins=known, columns="sex").population == 10_000
    wrong = margins(sex={"f": 0.5, "m": 0.5}, region={"city": 0.7, "town": 0.5})
    assert weigh(people(60), margins=wrong, exclude="region").population == 60


def test_levels_may_mix_numbers_and_text():
    table = pd.DataFrame({"kids": ["0", "1", "2+"] * 20})
    result = weigh(table, margins=margins(kids={0: 200, 1: 400, "2+": 600}))
    assert result.weights[:3] == pytest.approx([10, 20, 30])


def test_a_raked_columns_share_is_known_exactly():
    found = weigh(people(600), margins=margins(region=REGION), histogram="region").histograms
    assert found.region.intervals_95[0] == pytest.approx([0.31, 0.31], abs=1e-5)


def test_a_name_or_a_level_may_hold_a_colon():
    table = pd.DataFrame({"a:b": ["08:00", "09:00"] * 50})
    result = weigh(table, margins=margins(**{"a:b": {"08:00": 100, "09:00": 300}}))
    assert result.weights[:2] == pytest.approx([2, 6])


@pytest.mark.parametrize(("women", "passed"), [(500_001, True), (504_000, True), (600_000, False)])
def test_margins_that_overlap_are_reconciled_unless_they_contradict_each_other(women, passed):
    table = people(1000)
    cells = {"f:city": 300_000, "f:town": 200_000, "m:city": 290_000, "m:town": 210_000}
    result = weigh(
        table, margins=margins(sex={"f": women, "m": 10**6 - women}, **{"sex:region": cells})
    )
    assert result.passed == passed
    assert 0.5 < mean_of(result, table.sex == "f") < women / 10**6
    assert passed or "whose goals contradict its own" in said(result)


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({"exclude": "region"}, ["sex", "age"]),
        ({"exclude": "sex:region,AGE"}, ["sex", "region"]),
        ({"columns": "age"}, ["age"]),
        ({"columns": "sex:region"}, ["sex", "region"]),
        ({"columns": "sex"}, ["sex"]),
    ],
)
def test_margins_may_be_chosen_or_left_out(options, columns):
    cells = {"f:city": 1100, "f:town": 3900, "m:city": 2000, "m:town": 3000}
    known = margins(sex=SEX, region=REGION, age={"mean": 42}, **{"sex:region": cells})
    assert weigh(people(600), margins=known, **options).columns == columns
    both = weigh(people(600), margins=known, columns="sex,region")
    assert [term.name for term in both.balance][-1] == "sex:region = m:town"


@pytest.mark.parametrize(
    ("known", "options", "cause"),
    [
        (
            {"sex": {"f": 0.5, "m": 0.5}, "region": {"city": 0.7, "town": 0.5}},
            {},
            "'region' sum to 1.2,",
        ),
        ({"region": {"city": 0.53, "town": 0.5}}, {}, "sum to 1.03,"),
        ({"region": {"city": 0.47, "town": 0.5}}, {}, "sum to 0.97,"),
        ({"sex": {"f": 50, "m": 50}, "region": {"city": 70, "town": 50}}, {}, "sum to 120,"),
        ({"region": {"city": 30, "town": 67}}, {}, "sum to 97,"),
        ({"region": {"city": 45, "town": 70}}, {}, "sum to 115,"),
        ({"sex:region": {"f:city": 30, "f:town": 70, "m:city": 45, "m:town": 54}}, {}, "each row"),
        ({"sex:region": {"f:city": 30, "f:town": 46, "m:city": 70, "m:town": 54}}, {}, "each row"),
        ({"sex": SEX, "age": {"median": 50}}, {}, "only the level 'median'"),
        ({"sex": {"F": 500, "M": 500}}, {}, "they have 'F', which the sample lacks"),
        ({"sex": SEX, "region": {"city": 31_000, "town": 6900}}, {}, "sex 10,000, region 37,900"),
        ({"sex": SEX, "region": {"city": 3400, "town": 6900}}, {}, "different totals"),
        ({"sex": SEX | {"Total": 10_000}}, {}, "no row for its Total"),
        ({"sex": SEX | {None: 1}}, {}, "no row for its mean"),
        ({"sex": {"f": -1, "m": 2}}, {}, "may not be negative"),
        ({"sex": {"f": 0, "m": 0}}, {}, "or all 0"),
        ({"sex": {"f": 500}}, {}, "lack its level 'm'"),
        ({"sex": {"f": 1}, "Sex": {"f": 1}}, {}, "two rows for 'f'"),
        ({"": {"f": 1}}, {}, "needs a column"),
        ({"sex": {"mean": 1}}, {}, "is no number"),
        ({"sex:age": {"mean": 1}}, {}, "needs levels"),
        ({"age": {"total": 400}}, {}, "needs the population's size"),
        ({"sex": {"f": "many", "m": "3"}}, {}, "'many' is not a [a-z ]*number$"),
        ({"y": {"mean": 40}}, {"outcome": "y"}, "is an outcome"),
        ({"log(age - 19.5)": {"mean": 3}}, {}, "has missing values"),
        ({"sex": SEX}, {"cut": "age > 30"}, "--by.*--margins-after-cut"),
        ({"sex": SEX}, {"columns": "age"}, "unknown margin 'age'"),
        ({"sex": SEX}, {"balance": "age"}, "unknown column to balance"),
        ({"sex": SEX}, {"exclude": "sex"}, "leave no margin"),
        ({"sex": SEX}, {"within": "age"}, "--within needs a target of rows"),
        ({"sex": SEX}, {"estimand": "ate"}, "--estimand needs a target of rows"),
        ({"sex": SEX}, {"target_weight": "age"}, "--target-weight needs"),
        ({"sex": SEX}, {"target_counts": "age"}, "--target-counts needs"),
        ({"sex": SEX}, {"target_group": "age"}, "--target-group needs"),
        ({"sex": SEX}, {"target": SEXES}, "not both"),
    ],
)
def test_margins_that_cannot_be_right_are_refused(known, options, cause):
    with pytest.raises(InputError, match=cause):
        weigh(people(60), margins=margins(**known), **options)


def test_margins_after_a_cut_are_met_by_the_rows_that_pass():
    table = people(600)
    result = weigh(table, margins=margins(sex=SEX), cut="age > 30", margins_after_cut=True)
    assert np.nansum(result.weights[table.sex == "f"]) == pytest.approx(5000)
    assert np.isnan(result.weights[table.age <= 30]).all()


def test_a_level_that_the_target_lacks_weighs_nothing():
    table = people(600).assign(y=lambda own: own.y.where(own.sex == "m"))
    known = margins(sex={"f": 600, "m": 0}, age={"mean": 40})
    result = weigh(table, margins=known, outcome="age > 30", by="sex")
    assert (result.passed, result.weights[table.sex == "m"].any()) == (True, False)
    found = result.outcomes["age > 30"]
    alone = weigh(table[table.sex == "f"], margins=known, outcome="age > 30").outcomes["age > 30"]
    assert ([*found.by], found.error) == (["f"], pytest.approx(alone.error))
    with pytest.raises(InputError, match="every row of the sample that has a weight"):
        weigh(table, margins=known, outcome="y")


@pytest.mark.parametrize(
    ("rows", "share", "passed"),
    [(400, 0.011, True), (400, 0.014, False), (10_000, 0.002, True), (10_000, 0.003, False)],
)
def test_a_level_that_the_sample_lacks_is_judged_by_how_far_it_could_move_a_mean(
    rows, share, passed
):
    """That is two standard deviations times its share, beside half an error."""
    table = people(rows)
    known = margins(sex={"f": 0.5, "m": 0.5 - share, "x": share}, age={"mean": 39})
    result = weigh(table, margins=known, outcome="y")
    assert (result.passed, mean_of(result, table.age)) == (passed, pytest.approx(39))
    assert result.outcomes["y"]["mean"] == pytest.approx(result.outcomes["y"].weighted_mean)
    assert passed or said(result).startswith("'sex = x' is left 0.")
    assert passed or "as the sample has no row with it" in said(result)


@pytest.mark.parametrize(
    ("age", "cause"),
    [
        (61, "lies outside the sample's range"),
        (17, "lies outside"),
        (59.9, "would rest on a few rows"),
    ],
)
def test_a_mean_out_of_reach_is_named_and_the_other_columns_are_still_balanced(age, cause):
    table = people(600)
    table["age"] = 18 + 42 * even(600).argsort() / 599
    result = weigh(table, margins=margins(sex=SEX, age={"mean": age}), outcome="y")
    assert (kinds(result)[0], said(result)[:5]) == ("ImbalanceWarning", "'age'")
    assert cause in said(result)
    assert mean_of(result, table.sex == "f") == pytest.approx(0.5)
    assert result.outcomes["y"]["mean"] == pytest.approx(result.outcomes["y"].weighted_mean)


def test_a_trim_that_cannot_be_met_fails():
    table = pd.DataFrame({"sex": ["f"] * 50 + ["m"] * 950})
    result = weigh(table, margins=SEXES, trim=5)
    assert (result.passed, result.weights.max()) == (False, pytest.approx(5))
    assert "no weights balance it under this trim" in said(result)
    assert weigh(table, margins=SEXES, trim=10.1).passed


def test_what_trimming_does_to_a_mean_is_added_to_its_error():
    table = pd.DataFrame({"w": np.repeat([1, 11], [900, 100]), "y": np.arange(1000) / 1000})
    result = weigh(table, weight="w", trim=4, outcome="y")
    trimmed = np.repeat([0.6 / 900, 0.004], [900, 100])
    found = result.outcomes["y"]
    untrimmed = np.average(table.y, weights=table.w)
    assert result.weights == pytest.approx(2000 * trimmed)
    assert (found["mean"], found.weighted_mean_untrimmed) == pytest.approx(
        (trimmed @ table.y, untrimmed)
    )
    assert found.error == pytest.approx(
        np.hypot(found.uncorrected_error, untrimmed - found["mean"]), rel=1e-3
    )
    assert result.trim == pytest.approx(
        {"rows": 100, "weight_moved": 0.15, "effective_size_untrimmed": 2000**2 / 13_000}
    )


@pytest.mark.parametrize("options", [{"tolerance": 0.1}, {"balance": "sex"}])
def test_the_best_estimate_makes_up_for_what_is_left_unbalanced(options):
    table = people(600).assign(y=lambda own: 3 * own.age)
    result = weigh(table, margins=margins(sex=SEX, age={"mean": 44}), outcome="y", **options)
    left = -0.1 if "tolerance" in options else result.balance[-1].before
    assert (result.passed, result.balance[-1].after) == (True, pytest.approx(left, abs=0.01))
    found = result.outcomes["y"]
    assert (found["mean"], found.error) == pytest.approx((132, 0), abs=1e-9)
    assert found.weighted_mean == pytest.approx(mean_of(result, table.y))
    known = margins(sex=SEX, age={"mean": 46})
    loose, exact = (
        outcome(people(600), margins=known, by="region", quantiles=0.5, **own).by.city
        for own in (options, {})
    )
    assert loose == exact


def test_a_tolerance_for_a_mean_out_of_reach_is_made_up_for_by_regression():
    table = people(600).assign(y=lambda own: 3 * own.age)
    found = outcome(table, margins=margins(age={"mean": 61}), tolerance=1)
    assert (found["mean"], found.weighted_mean < 150) == (pytest.approx(183), True)


def test_with_margins_an_outcome_with_gaps_is_of_those_who_give_it():
    table = people(600).assign(gives=lambda own: own.age < 40)
    whole = outcome(table, margins=SEXES, by="gives").by[1]
    with pytest.warns(
        FileWarning, match="in 308 of the sample's 600 rows, so its figures are of those"
    ):
        found = outcome(table.assign(y=table.y.where(table.gives)), margins=SEXES)
    assert (found["mean"], found.error, found.total, found.population) == pytest.approx(
        (whole["mean"], whole.error, whole.total, whole.population)
    )
    assert found.weighted_mean == pytest.approx(found["mean"])


def areas(count, rows):
    table = people(rows).assign(area=np.arange(rows) % count)
    return table, margins(area={area: 100 + area % 7 for area in range(count)})


def test_many_areas_get_their_counts():
    table, given = areas(600, 6000)
    result = weigh(table, margins=given, outcome="y", categorical="area")
    counts = 100 + np.arange(600) % 7
    assert np.bincount(table.area, result.weights) == pytest.approx(counts)
    assert result.outcomes["y"].mean == pytest.approx(
        table.groupby("area").y.mean() @ counts / counts.sum()
    )


def test_too_many_margins_are_refused():
    table, given = areas(5001, 5001)
    with pytest.raises(InputError, match="5,000"):
        weigh(table, margins=given)


def test_a_histogram_of_too_many_levels_is_refused(monkeypatch):
    monkeypatch.setattr("lrbench.weighting.outcomes.MAX_HISTOGRAM_CELLS", 30_000)
    table, given = areas(40, 1000)
    with pytest.raises(InputError, match=r"40 levels.* 1,000 rows may have 30"):
        weigh(table, margins=given, histogram="area", categorical="area")
