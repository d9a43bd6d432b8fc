import json
import os
import warnings
from pathlib import Path
from subprocess import DEVNULL, PIPE

import dask
import psutil
import pytest
from distributed import LocalCluster

import lrbench
from lrbench.benchmark.results.result import read_results
from lrbench.benchmark.studies.ensemble import Ensemble
from lrbench.errors import WaitingWarning, WorkerLostError

QUIET = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}


def run(out, method="bce-sigmoid", **changes):
    settings = {"samples": 400, "models": 8, "protocol": lrbench.Protocol(max_epochs=3)} | changes
    (scores,) = lrbench.run("gauss", method, out=out, workers=1, **settings)
    return {**scores, "train_seconds": None}


@pytest.mark.slow
def test_a_cluster_gives_the_local_results_though_a_worker_dies(tmp_path, monkeypatch):
    with LocalCluster(n_workers=2, threads_per_worker=1, **QUIET) as cluster:
        pids, add = [nanny.pid for nanny in cluster.workers.values()], Ensemble.add

        def add_and_kill(ensemble, outcomes):
            if pids and outcomes:
                psutil.Process(pids[0]).kill()
                pids.clear()
            add(ensemble, outcomes)

        monkeypatch.setattr(Ensemble, "add", add_and_kill)
        remote = run(tmp_path / "dask", scheduler=cluster.scheduler_address)
        sent = {
            event.key for event in cluster.scheduler.transition_log if "_same" in str(event.key)
        }
    assert (pids, len(sent)) == ([], 1)
    assert remote == run(tmp_path / "local")


@pytest.mark.slow
def test_a_member_that_kills_its_workers_is_reported(tmp_path):
    class Fatal(lrbench.Learner):
        name = "fatal"

        def fit(self, training, validation, seed):
            os._exit(1)

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=1, **QUIET) as cluster,
        pytest.raises(WorkerLostError, match="workers died"),
    ):
        run(tmp_path, Fatal(), models=1, scheduler=cluster.scheduler_address)


@pytest.mark.slow
def test_a_cluster_without_workers_is_named_and_waited_for(tmp_path):
    with LocalCluster(n_workers=0, threads_per_worker=1, **QUIET) as cluster:

        def start_a_worker(message, category, *where):
            if category is WaitingWarning:
                said.append(str(message))
                cluster.scale(1)

        with warnings.catch_warnings():
            said, warnings.showwarning = [], start_a_worker
            assert run(tmp_path, models=1, scheduler=cluster.scheduler_address)["models"] == 1
    assert "has no workers" in said[0]


@pytest.mark.slow
def test_a_lost_scheduler_is_one_line_and_a_rerun_goes_on(cli, spawn, wait_for, trained):
    quiet = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    command = ("-m", "distributed.cli.dask_scheduler", "--port", "0", "--scheduler-file", "s.json")
    scheduler = spawn(*command, *quiet, stderr=DEVNULL)
    wait_for(lambda: Path("s.json").exists() and "}" in Path("s.json").read_text())
    address = json.loads(Path("s.json").read_text())["address"]
    command = ("-m", "distributed.cli.dask_worker", address, "--nthreads", "1", "--no-nanny")
    spawn(*command, *quiet, stderr=DEVNULL)
    line = "run gauss --method bce-sigmoid --samples 5000 --no-track --models"
    client = spawn("-m", "lrbench", *line.split(), "500", "--scheduler", address, stderr=PIPE)
    wait_for(lambda: read_results(Path("results")))
    scheduler.kill()
    said = client.communicate(timeout=120)[1].decode()
    assert (client.returncode, "Traceback" in said) == (1, False)
    assert f"error: the Dask scheduler at {address} is gone" in said
    kept = len(read_results(Path("results"))[0].members)
    assert cli(line, kept + 1, "--workers", 1).status == 0
    assert trained == [kept]
