import json
import time

import numpy as np
import psutil
import pytest
import torch
from scipy import stats

import lrbench
from lrbench.digests import bare_code
from lrbench.errors import DamagedFileWarning, InputError
from lrbench.results import read_results
from lrbench.studies import store

SHORT = lrbench.Protocol(max_epochs=3)


def run(out, method="bce-sigmoid", task="gauss", **changes):
    settings = {"samples": 400, "models": 3, "workers": 1, "protocol": SHORT} | changes
    (scores,) = lrbench.run(task, method, out=out, **settings)
    return {**scores, "train_seconds": None}


def test_only_what_is_missing_is_trained(tmp_path, trained, engine):
    three = run(tmp_path, engine=engine)
    five = run(tmp_path, engine=engine, models=5)
    assert run(tmp_path, engine=engine) == three
    assert trained == [0, 1, 2, 3, 4]
    assert five == run(tmp_path / "fresh", engine=engine, models=5)
    assert five["ensemble_mae"] < five["mae"]


def test_a_top_up_without_the_cached_sums_gives_the_same(tmp_path):
    run(tmp_path / "a")
    next((tmp_path / "a" / ".sums").iterdir()).unlink()
    assert run(tmp_path / "a", models=4) == run(tmp_path / "b", models=4)


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"samples": 401}, {"protocol": lrbench.Protocol(max_epochs=2)}]
)
def test_other_settings_are_trained_afresh(tmp_path, trained, change):
    assert run(tmp_path)["mae"] != run(tmp_path, **change)["mae"]
    assert len(trained) == 6


def test_other_code_is_trained_afresh_and_the_old_result_stays(tmp_path, trained, monkeypatch):
    run(tmp_path)
    monkeypatch.setattr(store, "numerical_code", lambda learner: "edited")
    run(tmp_path)
    assert (len(trained), len(read_results(tmp_path))) == (6, 2)


def test_only_real_edits_change_the_code_digest():
    original = bare_code('def f(x):\n    """Old."""\n    return x + 1  # old\n', ".py")
    assert bare_code("def f(x):\n\n    return (x + 1)\n", ".py") == original
    assert bare_code("def f(x):\n    return x + 2\n", ".py") != original


def test_a_redefined_loss_or_task_is_not_mistaken_for_the_old(tmp_path, trained):
    def loss(power):
        return lrbench.Loss("own", lambda f: -(f**-power), lambda f: -(f**power), torch.exp)

    for power, shift in ((0.5, 1), (0.5, 1), (0.4, 1), (0.4, 2)):
        run(tmp_path, loss(power), lrbench.Task("own", stats.norm(shift), stats.norm()), models=1)
    assert len(trained) == 3


def test_a_users_loss_trains_like_ours_in_worker_processes(tmp_path):
    own = lrbench.Loss("own", A=torch.log, B=lambda f: 1 - f, link=torch.exp)
    assert run(tmp_path, own, workers=2)["mae"] == pytest.approx(
        run(tmp_path, "mlc-exp")["mae"], rel=1e-3
    )


def test_a_truncated_result_is_named_and_recomputed(tmp_path):
    first = run(tmp_path)
    (path,) = tmp_path.glob("*.json")
    path.write_text(path.read_text()[:500])
    with pytest.warns(DamagedFileWarning, match=path.name):
        assert run(tmp_path) == first


def test_a_result_of_a_newer_format_is_refused_and_kept(tmp_path):
    run(tmp_path)
    (path,) = tmp_path.glob("*.json")
    path.write_text(newer := json.dumps({**json.loads(path.read_text()), "format": 99}))
    with pytest.raises(InputError, match="newer lrbench"):
        run(tmp_path)
    assert path.read_text() == newer


class Constant(lrbench.Model):
    def __init__(self, value):
        self.value = value

    def log_ratio(self, X):
        return np.full(len(X), self.value)


class Erratic(lrbench.Learner):
    name = "erratic"

    def fit(self, training, validation, seed):
        return Constant([np.nan, np.log(0.5), np.log(1.5)][seed % 3])


def test_diverged_members_are_counted_and_the_rest_are_averaged(tmp_path):
    scores = run(tmp_path, Erratic(), lrbench.Task("same", stats.norm(), stats.norm()), models=12)
    kinds = np.bincount([member.seed % 3 for member in read_results(tmp_path)[0].members])
    assert scores["failed"] == kinds[0] > 0
    assert scores["mae"] == pytest.approx(0.5)
    assert scores["ensemble_mae"] == pytest.approx(0.5 * abs(kinds[1] - kinds[2]) / kinds[1:].sum())


def test_a_network_that_blows_up_is_counted(tmp_path, engine):
    scores = run(tmp_path, "mlc-exp", engine=engine, protocol=lrbench.Protocol(learning_rate=1e4))
    assert (scores["failed"], scores["mae"]) == (3, None)


def test_draws_split_the_spread(tmp_path):
    scores = run(tmp_path, "oracle", draws=4, models=2)
    singles = [run(tmp_path, "oracle", seed=seed, models=2)["mae"] for seed in range(4)]
    assert (scores["mae"], scores["mae_sem"]) == pytest.approx(
        (np.mean(singles), stats.sem(singles))
    )
    assert (scores["mae_seed_std"], scores["mae_data_std"]) == pytest.approx(
        (0, np.std(singles, ddof=1))
    )


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_two_workers_and_a_kill_give_what_one_worker_gives(tmp_path, spawn):
    line = "-m lrbench run gauss --method mlc-exp --samples 10000 --models 8 --workers 2 --no-track"
    process = spawn(*line.split(), "--out", "killed")
    wait_for(lambda: any((tmp_path / "killed").glob("*.json")))
    workers = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    assert len(workers) >= 2

    def is_gone(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(is_gone, workers)))
    assert len(read_results(tmp_path / "killed")[0].members) < 8
    settings = {"method": "mlc-exp", "samples": 10_000, "models": 8, "protocol": None}
    assert run(tmp_path / "killed", workers=2, **settings) == run(tmp_path / "whole", **settings)


def test_a_dask_cluster_gives_the_local_results_though_a_worker_dies(tmp_path, monkeypatch):
    from distributed import LocalCluster

    quiet = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **quiet) as cluster:
        pids, add = [nanny.pid for nanny in cluster.workers.values()], store.Ensemble.add

        def add_and_kill(ensemble, outcomes):
            if pids:
                psutil.Process(pids[0]).kill()
                pids.clear()
            add(ensemble, outcomes)

        monkeypatch.setattr(store.Ensemble, "add", add_and_kill)
        remote = run(tmp_path / "dask", scheduler=cluster.scheduler_address, models=8)
        sent = {own.key for own in cluster.scheduler.transition_log if "Dataset" in str(own.key)}
    assert (pids, len(sent)) == ([], 1)
    assert remote == run(tmp_path / "local", models=8)
