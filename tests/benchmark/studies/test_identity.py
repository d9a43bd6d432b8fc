import json
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

import lrbench
from lrbench.benchmark.learners import learner_for
from lrbench.benchmark.results.regression import from_folders
from lrbench.benchmark.results.result import read_results
from lrbench.benchmark.studies.identity import Identity
from lrbench.benchmark.tasks import datasets
from lrbench.methods.learners import get_learner
from lrbench.methods.learners.network import NetworkLearner

ROOT = Path(__file__).parents[3]
SETTINGS = {"samples": 200, "workers": 1, "protocol": lrbench.Protocol(max_epochs=3)}


def run(out, method="bce-sigmoid", models=2, **changes):
    return lrbench.run("gauss", method, models=models, out=out, **SETTINGS | changes)[0]


def test_a_store_of_format_1_is_topped_up_in_place(tmp_path, trained):
    store = shutil.copytree(ROOT / "tests/formats/1/store", tmp_path / "store")
    before = {result.key: result for result in read_results(store)}
    users_loss = lrbench.Loss("own", A=torch.log, B=lambda f: 1 - f, link=torch.exp)
    methods = ["bce-sigmoid", "mlc-exp", users_loss, "bdt", "oracle"]
    run(store, methods)
    assert lrbench.search("gauss", "r", trials=2, models=1, out=store, **SETTINGS)["trials"] == 2
    assert trained == []
    run(store, methods, models=3)
    after = {result.key: result for result in read_results(store)}
    assert after.keys() == before.keys()
    assert sum(len(result.members) == 3 for result in after.values()) == len(methods)
    assert all(after[key].members[:2] == result.members for key, result in before.items())

    trained.clear()
    run(store, "mlc-square")  # its formula has changed
    assert (trained, len(read_results(store))) == ([0, 1], len(before) + 1)


def stale_methods(folder):
    @cache
    def identity(name, method):
        task = lrbench.get_task(name)
        return Identity(learner_for(method, task), task)

    return {
        result.settings.method
        for result in read_results(folder)
        if not identity(result.settings.task, result.settings.method).made(result)
    }


def test_every_published_result_is_current(tmp_path):
    assert stale_methods(ROOT / "results/paper") == set()
    (outdated,) = (ROOT / "tests/formats/1/store").glob("gauss-mlc-square-*.json")
    shutil.copy(outdated, tmp_path)
    assert stale_methods(tmp_path) == {"mlc-square"}


@pytest.mark.slow
def test_a_moved_module_and_an_edited_comment_restart_nothing(tmp_path):
    run(tmp_path / "results")
    package = shutil.copytree(ROOT / "lrbench", tmp_path / "lrbench")
    (tiled,) = package.rglob("tiled.py")
    tiled.rename(tiled.with_name("moved.py"))
    for path in package.rglob("*.py"):
        path.write_text(path.read_text().replace(".tiled import", ".moved import") + "# edited\n")
    (first,) = read_results(tmp_path / "results")
    program = (
        "import lrbench; assert lrbench.__file__.startswith(__import__('os').getcwd());"
        "lrbench.run('gauss', 'bce-sigmoid', samples=200, models=3, workers=1, out='results',"
        "protocol=lrbench.Protocol(max_epochs=3))"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    (grown,) = read_results(tmp_path / "results")
    assert (len(grown.members), grown.members[:2]) == (3, first.members)


@pytest.mark.parametrize(
    ("owner", "name", "restarted"), [(NetworkLearner, "revision", 1), (datasets, "REVISION", 2)]
)
def test_a_revision_restarts_its_own_cells_and_the_old_ones_stay(
    tmp_path, trained, monkeypatch, owner, name, restarted
):
    store = shutil.copytree(ROOT / "tests/formats/1/store", tmp_path / "store")
    count = len(read_results(store))
    monkeypatch.setattr(owner, name, getattr(owner, name) + 1)
    run(store, ["bce-sigmoid", "bdt"])
    assert (len(trained), len(read_results(store))) == (2 * restarted, count + restarted)


def test_a_new_treatment_of_negative_weights_restarts_only_the_task_that_has_them(monkeypatch):
    def codes():
        tasks = map(lrbench.get_task, ("gauss", "signed"))
        return np.array([Identity(get_learner("bce-sigmoid"), task).code for task in tasks])

    before = codes()
    monkeypatch.setattr("lrbench.core.signed_weights.REVISION", -1)
    assert list(codes() == before) == [True, False]


def test_data_are_the_same_within_rounding_and_no_further():
    dataset = datasets.draw_dataset(lrbench.get_task("circle"), 10_000, 0)

    def is_same(**changes):
        describe = Identity(get_learner("bdt"), lrbench.get_task("circle")).provenance
        return describe(replace(dataset, **changes)).has_data_of(describe(dataset))

    rounded = dataset.X.copy()
    rounded[::100] = np.nextafter(rounded[::100], 9)
    assert is_same(X=rounded)
    assert not is_same(X=dataset.X + np.float32(1e-4))
    assert not is_same(X=dataset.X[::-1])
    assert not is_same(y=np.r_[~dataset.y[:1], dataset.y[1:]])
    assert not is_same(truth=1.0001 * dataset.truth)


def test_engines_share_an_ensemble_unless_one_is_asked_for(cli, trained):
    run("results", engine="torch")
    shutil.rmtree("results/.sums")
    mixed = run("results", models=3)
    assert (trained, mixed["engine"]) == ([0, 1, 2], "native+torch")
    (result,) = read_results(Path("results"))
    assert mixed["train_seconds_torch"] == sum(
        member.train_seconds for member in result.members[:2]
    )
    (path,) = Path("results").glob("*.json")
    for member in (1, 2):
        replayed = cli(f"replay {path} --member {member}")
        assert replayed.status == 0
        assert replayed.out.splitlines()[1].split()[3] == result.members[member].engine
        assert len(replayed.out.partition("is made of")[2].splitlines()) == 4
    assert [line.split()[4:6] for line in cli("show results").out.splitlines()[1:]] == [
        ["1", result.members[2].engine],
        ["2", "torch"],
    ]
    cli("report results")
    assert "1 have models of several engines" in Path("reports/results/index.md").read_text()

    shutil.copytree("results", "before")
    timings = list(from_folders(Path("before"), Path("results"), speed=True)[0])
    assert {name.split()[-1] for name in timings[1:]} == {"torch", result.members[2].engine}

    trained.clear()
    assert run("results", models=3, engine="torch")["engine"] == "torch"
    assert run("results", models=3, engine="torch")["engine"] == "torch"
    assert trained == [0, 1, 2]
    assert len(json.loads(path.read_text())["members"]) == 3
