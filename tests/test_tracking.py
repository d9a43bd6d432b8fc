import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from mlflow import MlflowClient

from lrbench.results import read_results

RUN = "run gauss --method bce-sigmoid --samples 200 --workers 1"


def runs(uri=None):
    client = MlflowClient(uri or f"sqlite:///{Path('mlflow.db').absolute()}")
    return client, client.search_runs([client.get_experiment_by_name("runs").experiment_id])


def test_an_ensemble_is_one_run_however_often_it_is_logged_and_wherever_it_moves(
    cli, tmp_path, monkeypatch
):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    cli(RUN, "--models", 2)
    cli(RUN, "--models", 3)
    assert "logged 0 run(s)" in cli("track").out
    monkeypatch.chdir((tmp_path / "here").rename(tmp_path / "there"))

    (result,), (client, (run,)) = read_results(Path("results")), runs()
    assert run.data.params["dataset_digest"] == result.provenance.data
    assert (run.data.metrics["mae"], run.data.metrics["models"]) == (result.scores().mean(), 3)
    history = sorted(
        client.get_metric_history(run.info.run_id, "member_mae"), key=lambda own: own.step
    )
    assert [point.value for point in history] == list(result.scores())
    assert (
        Path(client.download_artifacts(run.info.run_id, "fit.png")).read_bytes()[:4] == b"\x89PNG"
    )

    cli("search gauss --family r --trials 3 --models 1 --samples 200 --workers 1")
    assert "logged 0 run(s)" in cli("track").out
    (parent,) = [own for own in runs()[1] if own.data.tags["kind"] == "search"]
    children = [
        own for own in runs()[1] if own.data.tags.get("mlflow.parentRunId") == parent.info.run_id
    ]
    assert sorted(own.data.params["r"] for own in children) == ["-0.1", "0.1", "1.0"]


def test_results_wait_for_a_server_that_is_down(cli, tmp_path, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{closed.getsockname()[1]}")
        outcome = cli(RUN, "--models", 1)
        assert (outcome.status, "lrbench track" in outcome.err) == (0, True)
        assert cli("track").status == 1
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{tmp_path}/elsewhere.db")
    assert "logged 1 run(s)" in cli("track").out
    assert (len(runs(uri)[1]), Path("mlflow.db").exists()) == (1, False)


@pytest.fixture
def dvc(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def call(line):
        command = [sys.executable, "-m", "dvc", *line.split()]
        settings = {"capture_output": True, "text": True, "env": {**os.environ, "PATH": path}}
        return subprocess.run(command, cwd=tmp_path, check=True, **settings).stdout

    call("init --no-scm")
    return call


def test_the_pipeline_redoes_only_what_depends_on_a_task(dvc, tmp_path):
    root = Path(__file__).parents[1]
    for name in ("dvc.yaml", "params.yaml", ".dvcignore"):
        shutil.copy(root / name, tmp_path)
    shutil.copytree(root / "lrbench", tmp_path / "lrbench")
    line = "repro dataset@gauss dataset@beta"
    assert dvc(line).count("Running stage") == 2
    params = tmp_path / "params.yaml"
    params.write_text(params.read_text().replace("beta: {samples: ", "beta: {samples: 1", 1))
    again = dvc(line)
    assert "Running stage 'dataset@beta'" in again
    assert "Stage 'dataset@gauss' didn't change" in again


def test_a_fresh_clone_does_not_refit_the_jets(dvc, tmp_path):
    root = Path(__file__).parents[1]
    for name in ("dvc.yaml", "dvc.lock", "params.yaml"):
        shutil.copy(root / name, tmp_path)
    for name in ("data/jets", "lrbench/jets/flows"):
        shutil.copytree(root / name, tmp_path / name)
    assert "Running stage" not in dvc("repro --dry fit-jets")
