"""The command and real learners, from end to end."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

from bench.measure import experiments
from bench.measure_random import by_trait, datasets
from lrbench import Analysis
from lrbench.errors import FileWarning, InputError
from tests.inference.analyses import MU, counting, even, levels, rows, write

SAMPLES = {"s": {"count": 200, "times": "mu"}, "<b>$x": {"file": "b", "count": 1000}}
FILES = {"s": rows(2 + even(2000)), "b": rows(even(300))}


@pytest.fixture(autouse=True)
def own_method(monkeypatch, scratch):
    """Imitating it with many trees would take most of the time."""
    Path("own.py").write_text("from sklearn.linear_model import LogisticRegression as logistic")
    monkeypatch.setattr("lrbench.inference.classifiers.IMITATING_TREES", 40)


def test_the_command_keeps_its_training_and_writes_a_page_and_a_workspace(cli):
    write(SAMPLES, FILES, ".", method="own.py:logistic")
    rows(2 + even(400), even(1000)).to_csv("data.csv", index=False)
    printed = cli("measure analysis.yaml --out out --workers 1").out
    assert printed.endswith("Verdict: every check passed\n")
    assert "More simulated rows of <b>$x would narrow the interval of mu" in printed
    assert "More simulated rows of &lt;b&gt;$x would narrow" in Path("out/index.html").read_text()
    written = Path("out/analysis.safetensors").stat().st_mtime_ns
    mu = json.loads(cli("measure analysis.yaml data.csv --out out --json").out)["parameters"]["mu"]
    assert Path("out/analysis.safetensors").stat().st_mtime_ns == written
    assert mu["interval_95"][0] < 2 < mu["upper_limit"] < mu["interval_95"][1] < 2.3
    assert mu["significance"] > 10
    result = Analysis.load("out").measure("data.csv")
    assert result.values["mu"] == mu["value"]
    assert json.loads(Path("out/workspace.json").read_text()) == result.workspace()
    page = Path("out/index.html").read_text()
    assert ("data:image/svg+xml" in page, "<b>$x" in page) == (True, False)


def test_the_command_stops_before_a_users_page_and_says_why_it_writes_no_workspace(cli):
    samples = {"s": {"count": 9, "times": "mu", "vary": {"t": {1: {"weight": "x + 1"}}}}}
    write(samples, {"s": levels(50, 50)}, ".", parameters=MU | {"t": {"nominal": 0}})
    Path("out").mkdir()
    Path("out/index.html").write_text("<!DOCTYPE html><h1>Thesis</h1>")
    outcome = cli("measure analysis.yaml --out out")
    assert (outcome.status, [path.name for path in Path("out").iterdir()]) == (2, ["index.html"])
    outcome = cli("measure analysis.yaml --out other")
    assert "t changes a shape and has no constraint" in outcome.err
    assert not Path("other/workspace.json").exists()


def test_a_file_with_only_a_header_is_no_event_and_one_without_bytes_is_refused():
    analysis = counting([1], [2], 0.01)
    levels(0).to_csv("none.csv", index=False)
    levels(0).to_parquet("none.parquet")
    for name in ("none.csv", "none.parquet"):
        with pytest.warns(FileWarning, match="no event was recorded"):
            assert analysis.measure(name).upper_limit("mu") == pytest.approx(3, abs=0.02)
    Path("none.csv").write_text("")
    with pytest.raises(InputError, match="empty"):
        analysis.measure("none.csv")


@pytest.mark.slow
def test_a_cluster_trains_what_this_machine_does():
    quiet = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    path = write(SAMPLES, FILES, ".")
    local = Analysis.train(path, "near", workers=1).measure()
    with LocalCluster(n_workers=1, threads_per_worker=1, **quiet) as cluster:
        remote = Analysis.train(path, "far", scheduler=cluster.scheduler_address)
        assert cluster.scheduler.transition_log
    assert remote.measure().errors == pytest.approx(local.errors, rel=1e-9)


def test_intervals_cover_with_a_spoiled_classifier():
    z = np.vstack([experiments("rate", 1000, "spoiled", k, 3) for k in range(10)])[:, 0]
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=0.4)


def test_a_few_random_analyses_cover_and_discover_nothing():
    found = [own for seed in (3, 4, 5, 8, 11, 19) for own in datasets(seed)]
    whole = by_trait(found)[0]
    assert (whole["pass"] > 90, whole["95%"] > 85, whole["above 3 sigma"]) == (True, True, 0)
    assert pd.DataFrame(found).limit.min() > 2.99
