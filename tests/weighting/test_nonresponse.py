"""People who were drawn and did not answer, in strata and in finite populations."""

import numpy as np
import pandas as pd
import pytest

from lrbench import weigh
from lrbench.errors import FileWarning
from tests.weighting.surveys import SEXES, even, margins, outcome, people, quick


@pytest.mark.parametrize("size", [800, 1600])
def test_people_who_left_an_outcome_blank_do_not_count_as_sampled(size):
    table = pd.DataFrame({"y": np.where(np.arange(800) % 5, even(800), np.nan)})
    for y in (table.y, np.sign(table.y), table.y * 0):
        blank, absent = (
            outcome(own, population_size=size) for own in (y.to_frame(), y.dropna().to_frame())
        )
        assert blank.error == pytest.approx(absent.error, rel=0.002)
        assert blank.interval_95 == pytest.approx(absent.interval_95, rel=0.01, abs=1e-4)


@pytest.mark.parametrize(
    ("count", "weight", "missing"),
    [(10_000, 10, 0.6), (4100, 10, 0), (1, 10, 0), (1000, 1, 0), (10**6, 10, 0), (None, 10, 1)],
)
def test_with_nonresponse_a_stratums_number_of_rows_is_random(count, weight, missing):
    table = pd.DataFrame({"s": np.arange(400) // 200, "sex": ["f", "m"] * 200, "w": weight})
    table["y"] = even(200).repeat(2) / 100 + table.s
    options = {"strata": "s", "weight": "w", "outcome": "y", "replicas": 200}
    if count:
        result = weigh(table, margins=margins(sex={"f": count / 2, "m": count / 2}), **options)
    else:
        result = quick(table, table[["sex"]], **options)
    error = result.outcomes["y"].error
    assert error == pytest.approx(0.5 * (missing / 400) ** 0.5, abs=0.001)
    means = result.replicas @ table.y / result.replicas.sum(axis=1)
    assert np.std(means) == pytest.approx(error, rel=0.15, abs=0.001)


@pytest.mark.parametrize("how", ["margins", "weights", "cut", "level"])
def test_a_census_that_some_did_not_answer_has_the_error_of_a_sample(how):
    staff = pd.DataFrame({"team": np.arange(1000) // 20, "sex": ["f", "m"] * 500, "y": even(1000)})
    staff["answers"] = np.where(np.arange(1000) % 20 < 12, 1, np.nan)
    answered = staff.dropna()
    known = margins(sex={"f": 500, "m": 500})
    if how == "margins":
        found = outcome(answered, margins=known, group="team", population_size=50)
    elif how == "weights":
        found = outcome(answered, weight=str(1 / 0.6), group="team", population_size=50)
    elif how == "cut":
        options = {"cut": "answers == 1", "margins_after_cut": True}
        found = outcome(staff, margins=known, population_size=1000, **options)
    else:
        found = outcome(staff, by="answers", population_size=1000).by[1]
    assert found.error == pytest.approx(0.4**0.5 * answered.y.sem(), rel=0.01)


def test_shares_cannot_show_that_a_census_of_clusters_is_whole():
    staff = pd.DataFrame({"team": np.arange(600) // 12, "sex": ["f", "m"] * 300, "y": even(600)})
    found = outcome(staff, margins=SEXES, group="team", population_size=50)
    assert found.error == pytest.approx(staff.y.sem(), rel=0.01)


def test_cases_among_light_rows_say_nothing_of_the_heavy_ones():
    table = pd.DataFrame({"w": np.repeat([1, 60], [600, 150]), "y": np.arange(750)})
    assert not weigh(table, weight="w", outcome="where(y < 100, y, 0)").passed
    assert weigh(table, weight="w", outcome="where(y > 740, y, 0)").passed


def test_a_census_has_replicas_for_its_gaps():
    y = np.where(np.arange(500) % 5, even(500), np.nan)
    result = weigh(pd.DataFrame({"y": y}), population_size=500, outcome="y", replicas=300)
    means = result.replicas @ np.nan_to_num(y) / (result.replicas @ np.isfinite(y))
    assert np.std(means) == pytest.approx(result.outcomes["y"].error, rel=0.1)


def test_a_group_that_seldom_answers_has_its_own_sampled_share():
    table = pd.DataFrame({"k": np.repeat(["low", "high"], [100, 400]), "y": even(500)})
    known = margins(k={"low": 500, "high": 500})
    result = weigh(table, margins=known, population_size=1000, by="k", outcome="y", replicas=300)
    low = result.outcomes["y"].by.low
    assert (low.error, low.population) == pytest.approx(
        (0.8**0.5 * table.y[:100].sem(), 500), rel=0.005
    )
    assert np.std(result.replicas[:, :100] @ table.y[:100] / 500) == pytest.approx(
        low.error, rel=0.1
    )


def test_gaps_may_depend_on_a_subgroup_that_the_target_lacks():
    table = people(2000).assign(owns=np.arange(2000) % 2)
    table["y"] += 30 * table.owns
    is_silent = (table.owns == 1) & (np.arange(2000) % 10 < 4)
    sample = table.assign(y=table.y.mask(is_silent))
    with pytest.warns(FileWarning, match="the others are weighed"):
        found = outcome(sample, table[["age", "region", "sex"]], by="owns")
    assert found["mean"] == pytest.approx(table.y.mean(), abs=0.3)
    assert found.by[1].total == pytest.approx(table.y[table.owns == 1].sum(), rel=0.01)


@pytest.mark.parametrize("levels", [2, 12])
def test_gaps_may_depend_on_a_column_in_another_way_in_each_subgroup(levels):
    table = people(6000).assign(arm=np.arange(6000) % levels)
    slope = np.where(table.arm % 2, 1, -1) / table.age.std()
    chance = 1 / (1 + np.exp(slope * (table.age - table.age.mean()) - 1))
    table["y"] = table.age + even(6000) / np.std(even(6000))
    sample = table.assign(y=table.y.where(np.random.default_rng(0).random(6000) < chance))
    with pytest.warns(FileWarning, match="the others are weighed"):
        found = outcome(sample, table[["age"]], by="arm", quantiles=[0.5])
    for arm, own in table.groupby("arm").y:
        assert found.by[arm]["mean"] == pytest.approx(own.mean(), abs=0.05 * own.std())
        assert found.by[arm].quantiles[0.5].value == pytest.approx(
            own.median(), abs=0.15 * own.std()
        )


def test_a_subgroup_that_has_the_outcomes_gaps_does_not_undo_their_correction():
    table = people(2000)
    is_silent = (abs(table.age - 40) < 8) & (np.arange(2000) % 10 < 7)
    tables = table.assign(y=table.y.mask(is_silent)), table.drop(columns="y")
    with pytest.warns(FileWarning):
        plain, split = (outcome(*tables, by=by)["mean"] for by in (None, "y > 50"))
    assert split == plain
