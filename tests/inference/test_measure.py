import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from scipy import stats

from bench.measure import experiments, pyhf_error
from bench.measure_cases import CASES, TOYS
from lrbench import Analysis
from lrbench.errors import DegenerateWarning, ExtrapolationWarning, PoorFitWarning

FILE = """\
columns: [x]
measure: [mu]
method: quick.py:logistic
parameters:
  mu: {nominal: 1}
samples:
  signal: {file: signal.csv, count: 200, times: mu}
  background: {file: background.csv, count: 1000}
"""
QUICK = "from sklearn.linear_model import LogisticRegression as logistic"


def events(rng, signal, background, width=1.0):
    return pd.DataFrame({"x": np.r_[rng.normal(2, 1, signal), rng.normal(0, width, background)]})


@pytest.fixture(autouse=True)
def few_trees(monkeypatch):
    """Imitating the quick classifier would otherwise take most of the time."""
    monkeypatch.setattr("lrbench.inference.statistics.IMITATING_TREES", 40)


@pytest.fixture
def rng(cli):
    Path("quick.py").write_text(QUICK)
    rng = np.random.default_rng(0)
    events(rng, 20_000, 0).to_csv("signal.csv", index=False)
    events(rng, 0, 20_000).to_csv("background.csv", index=False)
    return rng


def train(text=FILE):
    Path("analysis.yaml").write_text(text)
    return Analysis.train("analysis.yaml", "out", workers=1)


def test_the_expected_error_is_that_of_the_exact_likelihood(rng):
    x, step = np.linspace(-8, 10, 4001, retstep=True)
    signal, background = 200 * stats.norm.pdf(x, 2), 1000 * stats.norm.pdf(x)
    exact = (step * np.sum(signal**2 / (signal + background))) ** -0.5
    result = train().measure()
    parts = result.error_parts["mu"]
    assert (result.values["mu"], parts["data"]) == pytest.approx((1, exact), rel=0.02)
    assert 0.05 < parts["simulation"] / parts["data"] < 0.25
    assert np.hypot(parts["data"], parts["simulation"]) == pytest.approx(result.errors["mu"])


def test_the_command_keeps_its_training_and_writes_a_page_and_a_workspace(cli, rng):
    Path("analysis.yaml").write_text(FILE.replace("background:", "<b>$x:"))
    events(rng, 400, 1000).to_csv("data.csv", index=False)
    assert "Verdict: every check passed" in cli("measure analysis.yaml --out out --workers 1").out
    written = Path("out/analysis.safetensors").stat().st_mtime_ns
    mu = json.loads(cli("measure analysis.yaml data.csv --out out --json").out)["parameters"]["mu"]
    assert Path("out/analysis.safetensors").stat().st_mtime_ns == written
    assert mu["interval_95"][0] < 2 < mu["upper_limit"] < mu["interval_95"][1]
    assert mu["significance"] > 10
    assert Analysis.load("out").measure("data.csv").values["mu"] == mu["value"]
    page = Path("out/index.html").read_text()
    assert ("data:image/png" in page, "<b>$x" in page) == (True, False)
    workspace = json.loads(Path("out/workspace.json").read_text())
    assert pyhf_error(workspace) == pytest.approx(mu["error"], rel=0.1)


@pytest.mark.slow
def test_a_cluster_trains_what_this_machine_does(rng):
    quiet = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    local = train().measure()
    with LocalCluster(n_workers=1, threads_per_worker=1, **quiet) as cluster:
        remote = Analysis.train("analysis.yaml", "far", scheduler=cluster.scheduler_address)
        assert cluster.scheduler.transition_log
    assert remote.measure().errors == pytest.approx(local.errors, rel=1e-9)


def test_a_changed_sample_is_trained_again(rng):
    before = train().measure().errors["mu"]
    events(rng, 0, 20_000, width=2).to_csv("background.csv", index=False)
    assert train().measure().errors["mu"] > 1.1 * before


def test_pyhf_agrees_on_the_toy_with_constrained_nuisances(tmp_path, rng):
    case = TOYS["and the yield"]
    result = case.train(tmp_path, 3000, rng).measure()
    assert pyhf_error(result.workspace()) == pytest.approx(result.errors["mu"], rel=0.1)


def test_intervals_cover_with_a_spoiled_classifier():
    z = np.vstack([experiments("rate", 1000, "spoiled", k, 3) for k in range(10)])[:, 0]
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=0.4)


def test_few_events_get_the_exact_poisson_limit(rng):
    text = FILE.replace("count: 200", "count: 1").replace("count: 1000", "count: 0.001")
    with warnings.catch_warnings(action="ignore"):
        result = train(text).measure(events(rng, 0, 0))
    assert result.upper_limit("mu") == pytest.approx(-np.log(0.05), rel=0.1)


def test_data_that_the_model_cannot_describe_fail(rng):
    with pytest.warns(PoorFitWarning, match="does not describe the data"):
        assert not train().measure(events(rng, 200, 1000, width=1.5)).passed


def test_parameters_that_cannot_be_told_apart_fail(rng):
    text = FILE.replace("times: mu", "times: mu * k").replace(
        "samples:", "  k: {nominal: 1}\nsamples:"
    )
    with pytest.warns(DegenerateWarning, match="cannot be told apart"):
        assert not train(text).measure().passed


def test_a_mass_beyond_the_simulated_ones_fails(tmp_path, rng):
    case = CASES["mass"]
    analysis = case.train(tmp_path, 3000, rng, method="quick.py:logistic")
    with warnings.catch_warnings(action="ignore"):
        result = analysis.measure(case.data(case.nominal | {"mass": 126.6}, rng))
    assert (ExtrapolationWarning in map(type, result.warnings), result.passed) == (True, False)


def test_varied_weights_measure_a_shape(rng):
    varied = ", ".join(f'{s}: {{weight: "exp({s} * x - 0.02)"}}' for s in (-0.2, 0.2))
    text = FILE.replace("count: 1000", f"count: 1000, vary: {{shift: {{{varied}}}}}")
    text = text.replace("[mu]", "[shift]").replace("samples:", "  shift: {nominal: 0}\nsamples:")
    data = pd.DataFrame({"x": np.r_[rng.normal(2, 1, 200), rng.normal(0.15, 1, 1000)]})
    result = train(text).measure(data)
    assert 0.025 < result.errors["shift"] < 0.05
    assert abs(result.values["shift"] - 0.15) < 2.5 * result.errors["shift"]


def test_a_constraint_and_the_data_combine_by_their_precisions(rng):
    data = events(rng, 200, 1100)
    free, held = (
        train(
            FILE.replace("count: 1000", "count: 1000, times: k")
            .replace("[mu]", "[k]")
            .replace("samples:", f"  k: {{nominal: 1{constraint}}}\nsamples:")
        ).measure(data)
        for constraint in ("", ", error: 0.03")
    )
    precisions = np.array([free.errors["k"], 0.03]) ** -2
    combined = np.average([free.values["k"], 1], weights=precisions)
    assert held.values["k"] == pytest.approx(combined, abs=0.003)
    assert held.errors["k"] == pytest.approx(precisions.sum() ** -0.5, rel=0.05)


def test_a_variation_of_the_same_events_shares_their_noise(rng):
    rows = events(rng, 0, 500)
    for name, shift in {"background": 0, "down": -0.02, "up": 0.02}.items():
        (rows + shift).to_csv(f"{name}.csv", index=False)
    varied = "count: 1000, vary: {shift: {-0.02: down.csv, 0.02: up.csv}}"
    text = FILE.replace("count: 1000", varied).replace(
        "samples:", "  shift: {nominal: 0}\nsamples:"
    )
    moments = train(text)._trained.moments
    assert sorted(map(len, moments.families)) == [1, 3]


def test_rows_of_one_event_count_once_in_the_simulations_error(rng):
    errors = []
    for copies in (1, 4):
        rows = events(np.random.default_rng(1), 0, 1000).rename_axis("event").reset_index()
        copied = pd.concat([rows] * copies)
        copied.assign(x=copied.x + rng.normal(0, 1e-3, len(copied))).to_csv("background.csv")
        pd.read_csv("signal.csv")[["x"]].to_csv("signal.csv", index_label="event")
        result = train(FILE + "group: event\n").measure(events(np.random.default_rng(2), 200, 1000))
        errors.append(result.error_parts["mu"]["simulation"])
    assert errors[1] == pytest.approx(errors[0], rel=0.15)


@pytest.mark.parametrize(
    ("right", "wrong", "line", "cause"),
    [
        ("nominal: 1", "nominl: 1", 5, "nominal"),
        ("times: mu", "times: nu", 7, "nu"),
        ("background.csv", "none.csv", 8, "none.csv"),
        ("count: 1000", "count: -3", 8, "greater than 0"),
        ("count: 1000", "weight: w", 8, "'w'"),
        ("[mu]", "[m]", 2, "unknown parameter"),
        ("quick.py:logistic", "autto", 3, "autto"),
        ("background:", "signal:", 8, "twice"),
        ("nominal: 1", "nominal: 1, bounds: [2, 3]", 5, "bounds"),
    ],
)
def test_a_mistake_gets_its_line_and_cause(cli, rng, right, wrong, line, cause):
    Path("analysis.yaml").write_text(FILE.replace(right, wrong))
    outcome = cli("measure analysis.yaml --out out")
    assert (outcome.status, Path("out").exists()) == (2, False)
    assert f"line {line}" in outcome.err
    assert cause in outcome.err
