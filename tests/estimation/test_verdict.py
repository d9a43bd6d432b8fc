"""The verdict on samples like real tables, and what it says of their difference."""

import json
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from scipy import special, stats

from bench import verdict
from bench.verdict_kinds import KINDS
from lrbench import RatioEstimator, errors
from lrbench.core.differences import p_value
from lrbench.core.rows import Rows
from lrbench.core.two_sample import auc_with_error
from lrbench.estimation.diagnostics.checks import diagnose, sample_faults
from lrbench.estimation.diagnostics.groups import _gives_away
from lrbench.tables.preprocessing.prepare import Data, group_numbers, prepare

pytestmark = pytest.mark.filterwarnings("ignore::lrbench.errors.TrustWarning")


def dealt(name, size=4000, seed=0):
    rng = np.random.default_rng(seed)
    X, odds = KINDS[name].population(rng, size)
    return *KINDS[name].habit(X, rng.logistic(size=size) < np.asarray(odds), rng), odds


def messages(diagnosis):
    return " | ".join(map(str, diagnosis.warnings))


@pytest.mark.parametrize("name", ["weekends", "hours", "seasons"])
def test_a_dates_cycles_are_learned(name):
    X, y, odds = dealt(name)
    model = RatioEstimator("lightgbm", random_state=0).fit(X, y)
    assert np.std(model.log_ratio(X) - odds) < 0.4 * np.std(odds)


def test_a_dates_cycles_reach_the_commands_and_the_graph(cli):
    X, y, odds = dealt("weekends", 2000)
    X.assign(y=y).to_csv("rows.csv", index=False, date_format="%d %b %Y")
    cli("fit rows.csv --label y --numerator true --method lightgbm --out model.lrb")
    cli("predict model.lrb rows.csv --out new.csv")
    assert "wrote" in cli("export model.lrb --out model.onnx").err
    estimate = pd.read_csv("new.csv").log_ratio
    assert np.std(estimate - odds) < 0.4 * np.std(odds)
    given = X.assign(day=(X.day - pd.Timestamp(0)).dt.days).to_numpy("f4")
    (exported,) = onnxruntime.InferenceSession("model.onnx").run(None, {"X": given})
    assert np.median(np.abs(exported - estimate)) < 1e-5


@pytest.mark.parametrize(
    ("name", "words"),
    [("heaping", "column 'answer'"), ("seasons in numbers", "1.01 apart in column 'year'")],
)
def test_structure_that_the_fit_missed_is_found_and_its_column_named(name, words):
    X, y, odds = dealt(name)
    rows, offset = Rows(X.to_numpy(float), y), special.logit(special.expit(odds).mean())
    smooth = diagnose(rows, 0.5 * X.a.to_numpy(), list(X))
    assert words in messages(smooth)
    assert not smooth.well_fitted
    assert diagnose(rows, np.asarray(odds - offset), list(X)).passed


def test_a_chequered_error_that_no_column_shows_is_found():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(6000, 3))
    y = rng.logistic(size=6000) < np.sin(30 * X[:, 0]) * np.sin(30 * X[:, 2]) * 2
    assert "columns 'a' and 'c'" in messages(diagnose(Rows(X, y), np.zeros(6000), list("abc")))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "name", ["survey", "ratings", "sites", "one sample rounded", "subset", "subset of a survey"]
)
def test_surveys_and_their_like_have_no_groups(name, seed):
    X, y, _ = dealt(name, seed=seed)
    prepared = prepare(Data(X, y))
    assert sample_faults(prepared.rows, prepared.names) == ([], [])
    assert len(prepared.rows) > 0.99 * len(X)


def test_declared_clusters_in_one_sample_alone_are_no_undeclared_groups():
    X, y = np.random.default_rng(0).normal(size=(3000, 4)), np.arange(3000) >= 1000
    group = np.where(y, np.arange(3000), np.arange(3000) // 50)
    assert sample_faults(Rows(X, y, group=group), list("abcd")) == ([], [])


@pytest.mark.parametrize(("distinct", "is_telling"), [(1, False), (10, True)])
def test_one_row_of_a_tiny_sample_is_no_evidence_of_groups_for_all_around_it(distinct, is_telling):
    y, row = np.arange(1000) >= 10, np.arange(10, 900)
    far = np.where(row < 100, row % distinct, row + 9)
    assert _gives_away(y, row, row + 1, far, np.full(len(row), 0.1), 0.5) == is_telling


def test_equal_rows_of_declared_groups_stay_apart_but_in_one_fold():
    X, y = np.random.default_rng(0).normal(size=(100, 2)), np.arange(100) < 50
    X[1], X[60] = X[0], X[2]
    rows = prepare(Data(X, y, groups=np.arange(100))).rows
    assert len(rows) == 100
    assert (rows.group[0], rows.group[2]) == (rows.group[1], rows.group[60])
    assert len(set(rows.group)) == 98


def test_rounding_is_named_only_where_a_check_fails():
    X, y, _ = dealt("subset", 3000)
    X = X.where(~np.broadcast_to(y[:, None], X.shape), X.round())
    assert "as when it is rounded" in messages(RatioEstimator("bdt").fit(X, y).diagnosis_)


def test_a_classifier_finds_what_no_histogram_and_no_neighbour_shows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40_000, 3))
    y = rng.logistic(size=len(X)) < 0.19 * np.sign(X[:, 0] * X[:, 1])
    found = diagnose(Rows(X, y), np.zeros(len(X)), list("abc")).failures
    assert ["still reaches AUC" in str(warning) for warning in found] == [True]


def test_a_mean_ratio_that_is_not_1_fails():
    rows = Rows(np.random.default_rng(0).normal(size=(2000, 1)), np.arange(2000) < 1000)
    assert "is 1.11, not 1" in messages(diagnose(rows, np.full(2000, 0.1), ["x"]))


def test_samples_that_do_not_differ_pass_with_a_notice():
    X, y, _ = dealt("no difference", 1000)
    with pytest.warns(errors.NoSignalWarning, match="need no weights"):
        diagnosis = RatioEstimator(random_state=0).fit(X, y).diagnosis_
    assert (diagnosis.passed, diagnosis.verdict) == (True, "every check passed")


def test_a_good_discriminant_is_well_fitted_and_a_bad_one_is_not():
    rng, y = np.random.default_rng(0), np.arange(20_000) < 10_000
    X = rng.normal(size=(20_000, 2)) + np.outer(y - 0.5, [3.3, 0])
    right, wrong = (diagnose(Rows(X, y), 3.3 * X[:, 0] + k * X[:, 1], ["a", "b"]) for k in (0, 1))
    assert right.auc_before[0] == pytest.approx(stats.norm.cdf(3.3 / 2**0.5), abs=0.003)
    assert right.verdict.startswith("well fitted, but not usable as weights")
    assert (right.passed, "passed" in right.verdict, wrong.well_fitted) == (False, False, False)


def test_a_fit_that_ran_out_of_time_says_so():
    X, y, _ = dealt("survey", 20_000)
    with pytest.warns(errors.CutShortWarning):
        assert "cut the fit short" in RatioEstimator(seconds=0.01).fit(X, y).diagnosis_.verdict
    assert not RatioEstimator(seconds=1e4).fit(X[:200], y[:200]).diagnosis_.cut_short


@pytest.mark.parametrize("design", ["plain", "weights", "groups", "weights and groups"])
def test_the_p_value_keeps_its_level(design):
    cases = (verdict.null_pair(design, np.random.default_rng(seed)) for seed in range(400))
    rows = (
        Rows(case.X.to_numpy(float), case.y, case.weight, group_numbers(case.groups, len(case.y)))
        for case in cases
    )
    p = np.array([p_value(one) for one in rows])
    assert (np.mean(p < 0.05) < 0.06, 0.03 < np.mean(p < 0.5) < 0.55) == (True, True)


def test_the_aucs_error_is_its_spread_over_draws():
    rng, y = np.random.default_rng(0), np.arange(300) < 100
    found = np.array([auc_with_error(rng.normal(y), Rows(y[:, None], y)) for _ in range(300)])
    assert found[:, 1].mean() == pytest.approx(found[:, 0].std(), rel=0.15)


def test_a_changed_correlation_is_ranked_on_the_terminal_the_page_and_in_json(cli):
    rng = np.random.default_rng(0)
    for name, rho in (("top", 0.5), ("bottom", 0)):
        X = pd.DataFrame(rng.normal(size=(2000, 4)), columns=list("abcd"))
        X = X.assign(c=rho * X.a + (1 - rho**2) ** 0.5 * X.c, d=X.d + 0.5 * rho)
        X.to_csv(f"{name}.csv", index=False)
    line = "fit top.csv bottom.csv --method lightgbm --out model.lrb"
    found = json.loads(cli(line, "--json").out)
    assert [one["columns"] for one in found["differences"]] == [["a", "c"], ["d"]]
    assert found["differences"][1]["divergence"] == pytest.approx(0.25**2 / 8, rel=0.4)
    assert (found["p_value"] < 1e-10, found["auc"] > 0.6) == (True, True)
    assert "a with c" in cli(line).out
    assert "a with c" in Path("model.lrb.html").read_text()


def test_a_failed_verdict_exits_with_1_and_keeps_the_model(cli):
    rng = np.random.default_rng(0)
    for name, centre in (("top", 0), ("near", 0), ("far", 6)):
        pd.DataFrame({"x": rng.normal(centre, 1, 300)}).to_csv(f"{name}.csv", index=False)
    line = "fit top.csv {0}.csv --out {0}.lrb"
    assert [cli(line.format(name)).status for name in ("near", "far")] == [0, 1]
    assert {"far.lrb", "far.lrb.html"} <= {path.name for path in Path().iterdir()}
    assert cli(line.format("far"), "--no-strict").status == 0


def test_out_of_fold_writes_what_predict_does_about_the_held_out_ratio(cli):
    X, y, _ = dealt("correlation", 1000)
    X.assign(y=y, w=1 + X.b.abs()).to_csv("rows.csv", index=False)
    shared = "--weight w --replicas 3"
    line = (
        "fit rows.csv --label y --numerator 1 --cut a>-1 --method bdt --no-strict --out model.lrb"
    )
    assert cli(f"{line} {shared} --out-of-fold held.csv").status == 0
    cli(f"predict model.lrb rows.csv {shared} --out all.csv")
    held, whole = pd.read_csv("held.csv"), pd.read_csv("all.csv")
    assert list(held) == list(whole)
    assert held.ratio.isna().tolist() == (X.a <= -1).tolist()
    held, whole = held.dropna(), whole.dropna()
    assert held.new_weight.values == pytest.approx(held.w * held.ratio)
    assert (held.ratio_2 / held.ratio).values == pytest.approx(whole.ratio_2 / whole.ratio)
    assert (held.ratio != whole.ratio).mean() > 0.9
