import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from bench.weigh import curved, draw, straight
from lrbench import weigh
from lrbench.errors import FileWarning, ImbalanceWarning, InputError, PoorOverlapWarning
from lrbench.weighting import tilt


def quick(*tables, **options):
    return weigh(*tables, method=LogisticRegression(), **options)


def margins(*rows):
    return pd.DataFrame(rows, columns=["column", "level", "value"])


@pytest.fixture
def tables():
    sample, target = draw(straight, 600, np.random.default_rng(0))
    return [side.assign(kind=np.where(side.d > 0, "<b>$x", "low")) for side in (sample, target)]


@given(st.integers(0, 1000), st.integers(1, 5), st.sampled_from([np.inf, 3 / 200]))
def test_the_tilt_balances_exactly_under_any_cap(seed, terms, cap):
    rng = np.random.default_rng(seed)
    Z, base = rng.normal(0.15, size=(200, terms)), rng.uniform(0.5, 2, 200)
    found = tilt.balance(Z, base, np.arange(terms), cap)
    assert (found.weights.sum(), *found.weights @ Z) == pytest.approx([1] + terms * [0], abs=1e-7)
    free = found.weights < cap * (1 - 1e-6)
    assert found.weights.max() <= cap * (1 + 1e-6)
    rest = np.log(found.weights / base)[free] - Z[free] @ found.multipliers[1:]
    assert np.ptp(rest) < 1e-8


def test_post_stratification_has_its_textbook_mean_and_error(tables):
    sample = tables[0]
    result = weigh(
        sample, margins=margins(("kind", "<b>$x", 300), ("Kind", "low", 700)), outcome="y"
    )
    strata, shares = sample.groupby("kind").y, np.array([0.3, 0.7])
    assert result.outcomes["y"]["mean"] == pytest.approx(shares @ strata.mean())
    assert result.outcomes["y"].error == pytest.approx(np.hypot(*shares * strata.sem()))
    assert result.weights.sum() == pytest.approx(1000)


def test_a_cluster_counts_once_and_few_of_them_widen_the_interval():
    means = np.random.default_rng(0).normal(size=8)
    sample = pd.DataFrame({"school": np.arange(400) // 50, "sex": np.arange(400) % 2})
    sample["y"] = means[sample.school]
    known = margins(("sex", 0, 0.5), ("sex", 1, 0.5))
    y = weigh(sample, margins=known, group="school", outcome="y").outcomes["y"]
    assert y.error == pytest.approx(means.std(ddof=1) / 8**0.5, rel=0.01)
    assert np.ptp(y.interval_95) / 2 / y.error == pytest.approx(2.365, abs=0.001)  # t with 7


def test_a_target_without_the_clusters_column_is_pointed_out(tables):
    sample, target = (side.assign(school=np.arange(len(side)) // 10) for side in tables)
    with pytest.warns(FileWarning, match="target has no 'school', so its rows count as indep"):
        assert quick(sample, target.drop(columns="school"), group="school", columns="a").passed
    with warnings.catch_warnings(action="error", category=FileWarning):
        quick(sample, target, group="school", columns="a")


def test_a_bad_margin_is_named_without_advice_to_drop_it(tables):
    with pytest.raises(InputError, match=r"column 'value': 'many' is not a [a-z ]*number$"):
        weigh(tables[0], margins=margins(("kind", "low", "many"), ("kind", "<b>$x", "3")))


def test_intervals_and_replicas_match_the_scatter_over_fresh_draws():
    found = []
    for seed in range(30):
        with warnings.catch_warnings(action="ignore"):
            sample, target = draw(straight, 300, np.random.default_rng(seed))
            result = quick(sample, target, outcome="y", replicas=20)
        y, spread = result.outcomes["y"], np.std(result.replicas @ sample.y / len(sample))
        found.append([y["mean"] / y.error, y.weighted_mean / spread])
    assert np.mean(np.square(found), axis=0) ** 0.5 == pytest.approx([1, 1], abs=0.3)


def test_a_balanced_outcome_has_the_error_of_the_targets_own_mean(tables):
    sample, target = tables
    result = quick(sample.assign(y=3 * sample.a), target, outcome="y")
    assert result.outcomes["y"].error == pytest.approx(3 * target.a.sem(), rel=0.03)


def test_a_small_samples_error_includes_the_noise_of_the_outcomes_model(monkeypatch):
    tables = draw(curved, 200, np.random.default_rng(0))
    whole = quick(*tables, outcome="y").outcomes["y"]
    monkeypatch.setattr("lrbench.weighting.regression.FEW_ROWS", 0)
    without = quick(*tables, outcome="y").outcomes["y"]
    assert whole["mean"] == without["mean"]
    assert 1.001 < whole.error / without.error < 1.3


def test_an_outcome_never_changes_the_weights(tables):
    sample, target = tables
    result = quick(sample, target.assign(y=target.a + 1), outcome="y")
    assert np.array_equal(result.weights, quick(sample.drop(columns="y"), target).weights)
    assert abs(result.outcomes["y"].difference - 1) < 3 * result.outcomes["y"].difference_error
    with pytest.raises(InputError, match="is an outcome"):
        quick(sample, target, columns="a,y", outcome="y")


def test_cells_with_counts_give_what_their_rows_do(tables):
    sample, target = (side.assign(a=side.a.round().clip(-1, 1)) for side in tables)
    cells = target.value_counts(["a", "kind"]).reset_index()
    rows, counted = (
        quick(sample, other, columns="a,kind", outcome="y", **more).outcomes["y"]
        for other, more in ((target, {}), (cells, {"target_counts": "count"}))
    )
    assert counted["mean"] == pytest.approx(rows["mean"], abs=0.3 * rows.error)
    assert counted.error == pytest.approx(rows.error, rel=0.05)


def test_within_keeps_the_strata_and_matches_inside_each(tables):
    sample, target = tables
    sample["w"] = quick(sample, target, columns="a", within="kind").weights
    strata = sample.groupby("kind")
    assert strata.w.sum().to_numpy() == pytest.approx(strata.size())
    matched = (sample.w * sample.a).groupby(sample.kind).sum() / strata.w.sum()
    assert matched.to_numpy() == pytest.approx(target.groupby("kind").a.mean())


@pytest.mark.parametrize("estimand", ["ate", "overlap"])
def test_both_sides_are_weighted_to_one_population(tables, estimand):
    sample, target = tables
    result = quick(sample, target, columns="a,b", estimand=estimand)
    ours = np.average(sample.a, weights=result.weights)
    assert ours == pytest.approx(np.average(target.a, weights=result.target_weights))
    assert (ours == pytest.approx(np.r_[sample.a, target.a].mean())) == (estimand == "ate")


def test_what_cannot_be_balanced_is_named_and_the_rest_still_is(tables):
    sample, target = tables
    target.loc[:50, "kind"] = "new"
    with warnings.catch_warnings(action="ignore"):
        result = quick(sample, target, columns="a,kind")
    assert (result.passed, result.warnings[0].kind) == (False, ImbalanceWarning.__name__)
    assert "kind = new" in result.warnings[0].message
    assert np.average(sample.a, weights=result.weights) == pytest.approx(target.a.mean())


def test_a_target_beyond_the_sample_fails(tables):
    with warnings.catch_warnings(action="ignore"):
        result = quick(tables[0], tables[1].assign(a=tables[1].a - 3), columns="a,b")
    assert PoorOverlapWarning.__name__ in [found.kind for found in result.warnings]


def test_the_command_writes_trimmed_weights_and_a_page(cli, tables):
    sample, target = tables
    sample.to_csv("sample.csv", index=False)
    target.to_parquet("target.parquet")
    line = "weigh sample.csv --target target.parquet --out new.csv --method bdt --trim 2.5"
    assert "best estimate" in cli(line, "--outcome", "y", "--histogram", "y").out
    outcome = cli(
        line, *["--outcome", "y", "--histogram", "y", "--total", "10", "--replicas", "2", "--json"]
    )
    summary, new = json.loads(outcome.out), pd.read_csv("new.csv")
    assert list(new) == [*sample, "new_weight", "new_weight_0", "new_weight_1"]
    assert (new.new_weight.sum(), new.new_weight.max()) == pytest.approx((10, 25 / len(new)))
    assert new.new_weight @ new.a / 10 == pytest.approx(target.a.mean())
    assert new.new_weight @ new.y / 10 == pytest.approx(summary["outcomes"]["y"]["weighted_mean"])
    histogram = summary["histograms"]["y"]
    assert (sum(histogram["shares"]), np.sum(histogram["covariance"])) == pytest.approx((1, 0))
    page = Path("new.csv.html").read_text()
    assert (page.count("data:image/png"), "<b>$x" in page, "unmeasured" in page) == (2, False, True)
