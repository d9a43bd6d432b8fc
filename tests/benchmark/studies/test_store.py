import json
import shutil
from pathlib import Path
from subprocess import PIPE

import numpy as np
import psutil
import pytest
import torch
from scipy import stats

import lrbench
from lrbench._utils.workers import Workers
from lrbench.benchmark.learners import learner_for
from lrbench.benchmark.results.result import read_results
from lrbench.benchmark.studies.ensemble import Cell
from lrbench.benchmark.studies.members import train_members
from lrbench.benchmark.studies.runner import Observer, Runner
from lrbench.benchmark.studies.store import Store
from lrbench.benchmark.tasks.datasets import draw_dataset
from lrbench.errors import DamagedFileWarning, InputError
from lrbench.methods.learners import get_learner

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


@pytest.mark.parametrize("cache_is_lost", [False, True])
def test_the_ensemble_mae_is_that_of_all_members_mean_ratio(tmp_path, cache_is_lost):
    run(tmp_path)
    if cache_is_lost:
        shutil.rmtree(tmp_path / ".sums")
    ensemble, train = open_ensemble(tmp_path, models=4)
    truth = np.exp(ensemble.dataset.truth)
    mean = np.mean([train(index)[0].ratio[: len(truth)] for index in range(4)], axis=0)
    assert run(tmp_path, models=4)["ensemble_mae"] == pytest.approx(np.abs(mean - truth).mean())


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"samples": 401}, {"protocol": lrbench.Protocol(max_epochs=2)}]
)
def test_other_settings_are_trained_afresh(tmp_path, trained, change):
    assert run(tmp_path)["mae"] != run(tmp_path, **change)["mae"]
    assert len(trained) == 6


def test_a_redefined_loss_or_task_is_not_mistaken_for_the_old(tmp_path, trained):
    def loss(power):
        return lrbench.Loss("own", lambda f: -(f**-power), lambda f: -(f**power), torch.exp)

    for power, shift in ((0.5, 1), (0.5, 1), (0.4, 1), (0.4, 2)):
        run(tmp_path, loss(power), lrbench.Task("own", stats.norm(shift), stats.norm()), models=1)
    assert len(trained) == 3


@pytest.mark.slow
def test_a_users_loss_trains_like_ours_in_worker_processes(tmp_path):
    loss = lrbench.Loss("own", A=torch.log, B=lambda f: 1 - f, link=torch.exp)
    assert run(tmp_path, loss, workers=2)["mae"] == pytest.approx(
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


@pytest.mark.slow
def test_two_workers_and_a_kill_give_what_one_worker_gives(tmp_path, spawn, wait_for):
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


@pytest.mark.parametrize(
    "line",
    [
        "run gauss --method mlc-exp --models 8",
        "search gauss --family r --trials 4 --models 2",
    ],
)
@pytest.mark.slow
def test_two_commands_share_a_folder(cli, spawn, line):
    line += " --samples 2000 --workers 1 --no-track --json --out"
    both = [spawn("-m", "lrbench", *line.split(), "shared", stdout=PIPE) for _ in range(2)]
    assert cli(line, "alone").status == 0
    assert [process.wait() for process in both] == [0, 0]

    def members(folder):
        return [
            (result.key, member.index, member.mae, member.ensemble_mae)
            for result in read_results(Path(folder))
            for member in result.members
        ]

    assert members("shared") == members("alone")


def open_ensemble(folder, models):
    task, learner = lrbench.get_task("gauss"), get_learner("bce-sigmoid", protocol=SHORT)
    ensemble = Store(folder).open(Cell(task, learner, 400, 0, models), draw_dataset(task, 400, 0))
    return ensemble, lambda *indices: train_members(ensemble.dataset, learner, 0, indices)


def test_a_slower_command_does_not_overwrite_a_larger_ensemble(tmp_path):
    slower, train = open_ensemble(tmp_path, models=2)
    assert slower.missing() == [0, 1]
    larger = run(tmp_path, models=4)
    slower.add(train(0))
    assert len(read_results(tmp_path)[0].members) == 4
    assert run(tmp_path, models=4) == larger


def test_a_member_that_finished_before_its_turn_is_kept(tmp_path, trained):
    stopped, train = open_ensemble(tmp_path / "a", models=3)
    stopped.add(train(2))
    resumed = run(tmp_path / "a")
    assert trained == [0, 1]
    assert resumed == run(tmp_path / "b")


def test_the_work_ahead_leaves_out_stored_members_from_the_start(tmp_path):
    class Ledger(Observer):
        def planned(self, work):
            amounts.append(work)

    run(tmp_path)
    task, amounts = lrbench.get_task("gauss"), []
    cells = [
        Cell(task, learner_for(method, task, SHORT), 400, 0, models)
        for method, models in (("mlc-exp", 2), ("bce-sigmoid", 4))
    ]
    Runner(Store(tmp_path), Workers(), observers=[Ledger()]).run(cells)
    assert amounts[0] == sum(amounts) == 400 * (2 + 1)
