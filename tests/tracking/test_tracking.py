import json
import os
import socket
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import yaml
from mlflow import MlflowClient
from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

from lrbench._utils.storage import locked, sqlite_url
from lrbench.benchmark.logs.collection import log_collection
from lrbench.benchmark.logs.experiments import experiment_of
from lrbench.benchmark.results.collection import Collection
from lrbench.benchmark.results.result import read_results
from lrbench.tracking.connection import lock_path
from lrbench.tracking.log import Entry, Log, TrackingError

RUN = "run gauss --method bce-sigmoid --samples 200 --workers 1"


def runs(uri=None):
    client = MlflowClient(uri or sqlite_url(Path("mlruns/mlflow.db").absolute()))
    return client, client.search_runs([client.get_experiment_by_name("runs").experiment_id])


def test_an_ensemble_is_one_run_however_often_it_is_logged_and_wherever_it_moves(
    cli, tmp_path, monkeypatch
):
    (here := tmp_path / "a b%20c").mkdir()
    monkeypatch.chdir(here)
    cli(RUN, "--models", 2)
    cli(RUN, "--models", 3)
    assert "logged 0 runs" in cli("track").out
    monkeypatch.chdir(here.rename(tmp_path / "there"))
    assert [path.name for path in tmp_path.iterdir()] == ["there"]
    assert Path("mlflow.db").samefile("mlruns/mlflow.db")

    (result,), (client, (run,)) = read_results(Path("results")), runs()
    assert run.data.params["dataset_digest"] == result.provenance.data
    assert (run.data.metrics["mae"], run.data.metrics["models"]) == (result.scores().mean(), 3)
    assert run.info.run_name == "bce-sigmoid N=200 s0 gauss"
    seconds = sum(member.train_seconds for member in result.members)
    assert run.info.end_time - run.info.start_time == pytest.approx(1000 * seconds, abs=1)
    history = sorted(
        client.get_metric_history(run.info.run_id, "member_mae"), key=lambda point: point.step
    )
    assert [point.value for point in history] == list(result.scores())
    assert (
        Path(client.download_artifacts(run.info.run_id, "fit.png")).read_bytes()[:4] == b"\x89PNG"
    )

    cli("search gauss --family r --trials 3 --models 1 --samples 200 --workers 1")
    assert "logged 0 runs" in cli("track").out
    for _ in range(2):  # the second time, after the parent was deleted in MLflow
        (parent,) = [run for run in runs()[1] if run.data.tags["kind"] == "search"]
        children = client.search_runs(
            [parent.info.experiment_id], f"tags.mlflow.parentRunId = '{parent.info.run_id}'"
        )
        assert sorted(child.data.params["r"] for child in children) == ["-0.1", "0.1", "1.0"]
        client.delete_run(parent.info.run_id)
        assert "logged 1 run\n" in cli("track").out


def test_a_users_own_store_is_left_as_it_is(cli):
    theirs = MlflowClient(sqlite_url(Path("mlflow.db").absolute()))
    theirs.create_logged_model("0", name="their model")
    before = Path("mlflow.db").read_bytes()
    outcome = cli(RUN, "--models", 1)
    assert (outcome.status, "--backend-store-uri" in outcome.err) == (0, True)
    assert (Path("mlflow.db").read_bytes() == before, len(runs()[1])) == (True, 1)


def test_a_users_experiment_keeps_its_artifact_location(cli, tmp_path):
    theirs = MlflowClient(sqlite_url(Path("mlruns/mlflow.db").absolute()))
    experiment = theirs.create_experiment("runs", artifact_location=str(tmp_path / "theirs"))
    cli(RUN, "--models", 1)
    assert theirs.get_experiment(experiment).artifact_location == str(tmp_path / "theirs")


@pytest.mark.parametrize("by_uri", [False, True])
@pytest.mark.parametrize(
    ("revision", "said"), [("451aebb31d03", "mlflow db upgrade"), ("new", "newer MLflow")]
)
def test_a_store_of_another_schema_is_not_migrated(cli, monkeypatch, by_uri, revision, said):
    (path := Path("theirs.db" if by_uri else "mlruns/mlflow.db")).parent.mkdir(exist_ok=True)
    if by_uri:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", sqlite_url(path.absolute()))
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE alembic_version (version_num)")
        database.execute("INSERT INTO alembic_version VALUES (?)", [revision])
    before = path.read_bytes()
    outcome = cli(RUN, "--models", 1)
    assert (outcome.status, said in outcome.err, path.read_bytes() == before) == (0, True, True)
    assert len(read_results(Path("results"))) == 1


def test_a_file_store_is_left_as_it_is(cli):
    Path("mlruns/1").mkdir(parents=True)
    Path("mlruns/1/meta.yaml").write_text("name: theirs")
    assert "file store" in cli(RUN, "--models", 1).err
    assert [path.name for path in Path("mlruns").rglob("*")] == ["1", "meta.yaml"]


def test_a_long_run_that_is_cut_off_is_completed_later(cli, monkeypatch):
    entry = Entry("key", "long", "ensemble", {}, {}, series={"x": [(k, 1.0) for k in range(2500)]})
    log_batch, calls = SqlAlchemyStore.log_batch, []

    def fail_once(*arguments, **options):
        calls.append(arguments)
        if len(calls) == 2:
            raise OSError("cut off")
        log_batch(*arguments, **options)

    monkeypatch.setattr(SqlAlchemyStore, "log_batch", fail_once)
    with pytest.raises(TrackingError):
        Log(experiment_of("runs")).write([entry])
    assert [Log(experiment_of("runs")).write([entry]) for _ in range(2)] == [1, 0]
    client, (run,) = runs()
    history = client.get_metric_history(run.info.run_id, "x")
    assert sorted(point.step for point in history) == list(range(2500))


def test_results_wait_for_a_server_that_is_down(cli, tmp_path, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{closed.getsockname()[1]}")
        outcome = cli(RUN, "--models", 1)
        assert (outcome.status, "lrbench track" in outcome.err) == (0, True)
        assert cli("track").status == 1
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{tmp_path}/elsewhere.db")
    assert "logged 1 run\n" in cli("track").out
    assert (len(runs(uri)[1]), Path("mlflow.db").exists()) == (1, False)


def test_the_stores_lock_lies_beside_it_and_any_user_may_take_it(cli):
    mask = os.umask(0o077)
    try:
        with locked(lock_path()):
            assert Path("mlruns/lrbench.lock").stat().st_mode & 0o666 == 0o666
    finally:
        os.umask(mask)


@pytest.mark.slow
def test_each_study_is_an_experiment_whose_link_shows_its_largest_ensembles(cli):
    profile = {
        "tasks": {"gauss": {"samples": 200, "seed": 0}},
        "protocol": {"max_epochs": 1},
        "losses": {"tasks": ["gauss"], "models": 1},
        "leaderboard": {"tasks": ["edges"], "sizes": [200], "draws": 1, "methods": ["bdt"]},
    }
    Path("params.yaml").write_text(yaml.safe_dump({"quick": profile}))
    assert cli("study losses leaderboard --profile quick --workers 1 --no-track").status == 0
    address = cli("track").out.split()[-1]
    client = MlflowClient(sqlite_url(Path("mlruns/mlflow.db").absolute()))
    losses = client.get_experiment_by_name("quick/losses")
    place, _, query = address.partition("?")
    assert place == f"http://127.0.0.1:5000/#/experiments/{losses.experiment_id}/runs"
    assert query in losses.tags["mlflow.note.content"]
    view = json.loads(losses.tags["mlflow.sharedViewState." + query.partition("=")[2]])
    shown = client.search_runs(
        [losses.experiment_id], view["searchFilter"], order_by=[view["orderByKey"]]
    )
    maes = sorted(result.scores().mean() for result in read_results(Path("results/quick/losses")))
    assert [run.data.metrics["mae"] for run in shown] == maes
    assert client.get_experiment_by_name("quick/leaderboard") is None
    assert "logged 1 run\n" in cli("track --single-fits").out
    assert log_collection(Collection(Path("results/quick")), single_fits=True).runs == 0
