import hashlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
import requests

import lrbench
from bench.measure_cases import CASES
from lrbench._utils.storage import sqlite_url

FIT = "fit a.csv b.csv --method bdt --categorical kind --out model.lrb"


@pytest.fixture
def rows(cli):
    rng = np.random.default_rng(0)
    for name, shift in {"a": 0.5, "b": 0}.items():
        table = pd.DataFrame({"x": rng.normal(shift, size=300), "kind": rng.choice([*"uv"], 300)})
        table.to_csv(f"{name}.csv", index=False)
    return table[:5]


def logged():
    """The one run, and the folder of its artifacts."""
    client = mlflow.MlflowClient(sqlite_url(Path("mlruns/mlflow.db").absolute()))
    (run,) = client.search_runs([client.get_experiment_by_name("own data").experiment_id])
    return run, Path(client.download_artifacts(run.info.run_id, ""))


def test_a_tracked_fit_has_its_options_inputs_verdict_and_a_model_that_loads(cli, rows):
    summary = json.loads(cli(FIT, "--track", "--json").out)
    run, files = logged()
    assert (run.data.params["method"], run.data.tags["verdict"]) == ("bdt", summary["verdict"])
    digests = json.loads((files / "inputs.json").read_text())
    assert digests["a.csv"] == hashlib.sha256(Path("a.csv").read_bytes()).hexdigest()
    assert (files / "model.lrb.html").read_bytes() == Path("model.lrb.html").read_bytes()
    predicted = mlflow.pyfunc.load_model(str(files / "model")).predict(rows[["kind", "x"]])
    expected = lrbench.RatioEstimator.load("model.lrb").log_ratio(rows)
    assert predicted.log_ratio.to_numpy() == pytest.approx(expected)


def test_a_logged_model_loads_from_any_folder_and_brings_lrbench(cli, rows, tmp_path_factory):
    cli(FIT, "--track")
    run, files = logged()
    needs = (files / "model" / "requirements.txt").read_text()
    assert ("numpy" in needs, "ratio-bench" in needs, "pytest" in needs) == (True, False, False)
    program = f"""
import sys, mlflow, pandas
mlflow.set_tracking_uri({sqlite_url(Path("mlruns/mlflow.db").absolute())!r})
model = mlflow.pyfunc.load_model("runs:/{run.info.run_id}/model")
print(model.predict(pandas.DataFrame({rows[:1].to_dict("list")})).log_ratio[0])
print(sys.modules["lrbench"].__file__)
"""
    elsewhere = tmp_path_factory.mktemp("elsewhere")
    printed = subprocess.check_output([sys.executable, "-c", program], text=True, cwd=elsewhere)
    value, source = printed.splitlines()[-2:]
    expected = lrbench.RatioEstimator.load("model.lrb").log_ratio(rows)[0]
    assert float(value) == pytest.approx(expected)
    assert source.endswith("model/code/lrbench/__init__.py")


def test_outcomes_that_differ_in_punctuation_have_their_own_metrics(cli, rows):
    cli("weigh b.csv --outcome x>0,x<0,x --out w.csv --track")
    means = {k: v for k, v in logged()[0].data.metrics.items() if k.endswith(".mean")}
    x = pd.read_csv("b.csv").x
    assert sorted(means.values()) == pytest.approx(sorted(map(np.mean, (x > 0, x < 0, x))))
    assert "outcomes.x.mean" in means


@pytest.mark.slow
def test_mlflow_serves_the_model(cli, rows, spawn):
    cli(FIT, "--track")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    line = f"-m mlflow models serve --env-manager local --host 127.0.0.1 --port {port} --model-uri"
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    model = f"runs:/{logged()[0].info.run_id}/model"
    server = spawn(*line.split(), model, env=os.environ | path, start_new_session=True)
    answer, question = None, {"dataframe_records": rows.to_dict("records")}
    try:
        while answer is None and server.poll() is None:
            time.sleep(1)
            with suppress(requests.ConnectionError):
                answer = requests.post(f"http://127.0.0.1:{port}/invocations", json=question)
    finally:
        os.killpg(server.pid, signal.SIGTERM)
    expected = lrbench.RatioEstimator.load("model.lrb").ratio(rows)
    assert [row["ratio"] for row in answer.json()["predictions"]] == pytest.approx(expected)


def test_a_tracked_weigh_has_its_result_and_page(cli, rows):
    line = "weigh b.csv --target a.csv --outcome x --out w.csv --track --json"
    summary, (run, files) = json.loads(cli(line).out), logged()
    assert run.data.metrics["outcomes.x.mean"] == summary["outcomes"]["x"]["mean"]
    assert (files / "w.csv.html").exists()


def test_a_tracked_measure_has_its_result_samples_and_training(cli, tmp_path):
    CASES["rate"].write(tmp_path, 300, np.random.default_rng(0), method="bdt")
    line = "measure analysis.yaml --out result --workers 1 --track --json"
    summary, (run, files) = json.loads(cli(line).out), logged()
    assert run.data.metrics["parameters.mu.error"] == summary["parameters"]["mu"]["error"]
    assert "signal.parquet" in (files / "inputs.json").read_text()
    assert lrbench.Analysis.load(files).measure().errors["mu"] == pytest.approx(
        summary["parameters"]["mu"]["error"]
    )


def test_fitting_and_predicting_load_neither_mlflow_nor_optuna(rows):
    program = f"""
import contextlib, sys, lrbench.cli
for line in ("{FIT}", "predict model.lrb a.csv --out new.csv"):
    with contextlib.suppress(SystemExit):
        lrbench.cli.main(line.split())
print([name for name in ("mlflow", "optuna", "pandas") if name in sys.modules])
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert (printed.splitlines()[-1], Path("new.csv").exists()) == ("['pandas']", True)
