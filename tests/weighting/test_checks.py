"""The verdict on weights to a target of rows."""

import numpy as np
import pandas as pd
import pytest

from bench.weigh import curved, draw
from lrbench import weigh
from tests.weighting.surveys import even, kinds, mean_of, outcome, people, quick, said

pytestmark = pytest.mark.usefixtures("no_fit_checks")


@pytest.mark.parametrize(("rows", "passed"), [(2, True), (50, False)])
def test_a_level_that_the_sample_lacks_fails_if_it_matters(tables, rows, passed):
    sample, target = tables
    target.loc[: rows - 1, "kind"] = "new"
    result = quick(sample, target, columns="a,kind")
    assert result.passed == passed
    assert passed or said(result).startswith("'kind = new' is left 0.26 standard")
    assert mean_of(result, sample.a) == pytest.approx(target.a.mean())


@pytest.mark.parametrize(
    ("rows", "far", "share", "passed"),
    [
        (80, 4.7, 0.1, True),
        (80, 5, 0.1, False),
        (80, 5, 0.015, True),
        (300, 6.9, 0.1, True),
        (300, 7.2, 0.025, False),
    ],
)
def test_overlap_ends_where_one_row_would_hold_a_tenth(true_ratio, rows, far, share, passed):
    """That is at a ratio of 10, or of a tenth of the rows."""
    sample, target = true_ratio
    target.loc[: share * 601, "x"] = far + even(601)[: int(share * 601) + 1] / 1000
    assert ("next to no rows" not in said(quick(sample[:rows], target, balance=""))) == passed
    assert "PoorOverlapWarning" not in kinds(
        quick(sample[:rows], target, balance="", estimand="overlap")
    )


def test_for_both_tables_together_the_target_must_cover_the_sample_too(true_ratio):
    sample, target = true_ratio
    sample.loc[:60, "x"] -= 11
    assert "where the target has next to no rows" in said(
        quick(sample, target, balance="", estimand="ate")
    )
    assert "total" not in outcome(sample.assign(y=sample.x), target, estimand="overlap")


@pytest.mark.parametrize(
    ("ages", "message"),
    [
        ((21, 60), "7% of the population has 'age' below 21"),
        ((18, 57), "7% of the population has 'age' above 57"),
        ((18, 60), ""),
    ],
)
def test_a_sample_that_lacks_an_end_of_a_column_fails(ages, message):
    sample = people(1000).query("@ages[0] <= age <= @ages[1]")
    result = quick(sample, people(8000, 1), outcome="y")
    assert said(result).partition(", where")[0] == message


def test_a_small_sample_or_a_few_clusters_end_early_by_chance():
    target = pd.DataFrame({"x": even(2000), "school": np.arange(2000)})
    assert quick(pd.DataFrame({"x": even(40).clip(max=1.5)}), target[["x"]]).passed
    schools = pd.DataFrame({"x": even(40).clip(max=1.5), "school": -1 - np.arange(40)})
    assert quick(schools.loc[schools.index.repeat(25)], target, group="school").passed


class TestWithTheChecksOfAFit:
    @pytest.fixture
    def no_fit_checks(self):
        pass

    def test_a_census_by_single_years_passes(self):
        everyone = people(20_000, 2)
        everyone = everyone[np.random.default_rng(0).random(20_000) < (everyone.age / 60) ** 2]
        cells = everyone.groupby(["age", "region", "sex"]).size().rename("count").reset_index()
        result = quick(people(600), cells, target_counts="count", outcome="y")
        found = result.outcomes["y"]
        assert (result.passed, found["mean"]) == (
            True,
            pytest.approx(everyone.y.mean(), abs=2 * found.error),
        )

    @pytest.mark.parametrize(
        ("names", "passed"),
        [
            ("age weight_kg", True),
            ("age birthWeight", True),
            ("height weight", True),
            ("age weight", False),
        ],
    )
    def test_a_bodys_weight_is_a_column_like_any_other(self, names, passed):
        rng = np.random.default_rng(0)
        tables = (pd.DataFrame(rng.normal(70, 9, (100, 2)), columns=names.split()) for _ in "ab")
        tables = [*tables]
        assert quick(*tables).passed == passed
        assert quick(*tables, columns=names.split()).passed

    @pytest.mark.parametrize("options", [{}, {"estimand": "ate"}, {"tolerance": 0.5}])
    def test_the_ratio_is_judged_as_it_is_after_the_tilt(self, options, monkeypatch):
        monkeypatch.setattr(
            "lrbench.methods.crossfit.FittedRatio.out_of_fold", lambda _: np.zeros(2000)
        )
        rng = np.random.default_rng(0)
        sample = pd.DataFrame({"x": rng.normal(size=999)})
        assert quick(sample, pd.DataFrame({"x": rng.normal(0.6, 1, 1001)}), **options).passed
        narrow = pd.DataFrame({"x": rng.normal(0, 0.5, 1001)})
        assert "PoorClosureWarning" in kinds(quick(sample, narrow, **options))

    @pytest.mark.slow
    def test_auto_passes_a_curved_selection(self):
        assert weigh(*draw(curved, 1000, np.random.default_rng(0)), outcome="y").passed


def with_a_small_subgroup(count, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"origin": rng.choice(["abroad", "home"], count, p=[0.06, 0.94]), "age": rng.random(count)}
    )
    return table.assign(y=rng.normal(size=count))


@pytest.mark.parametrize("lacking", ["nothing", "rows", "outcome"])
def test_a_hole_that_is_small_in_the_population_fails_the_subgroup_that_has_it(lacking):
    sample = with_a_small_subgroup(6000, 0)
    in_hole = (sample.origin == "abroad") & (sample.age > 0.72)
    sample = {
        "nothing": sample,
        "rows": sample[~in_hole],
        "outcome": sample.assign(y=sample.y.mask(in_hole)),
    }[lacking]
    result = quick(
        sample, with_a_small_subgroup(6000, 1).drop(columns="y"), outcome="y", by="origin"
    )
    found = result.outcomes["y"].by
    assert (found["home"].passed, found["abroad"].passed) == (True, lacking == "nothing")
    assert all("where origin = abroad" in own["message"] for own in result.warnings)
