import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from lrbench.benchmark.results.regression import compare
from lrbench.benchmark.studies import gate, speed
from lrbench.methods import losses
from lrbench.methods.engines import ENGINES

VALUES = list(1 + 0.02 * np.random.default_rng(0).normal(size=10))


@pytest.mark.parametrize(
    ("after", "verdict"),
    [
        ([1.3 * value for value in VALUES], "REGRESSION"),
        ([1.08 * value for value in VALUES], "ok"),
        ([0.5, 0.6, 0.7, 1.2, 1.3, 1.4, 1.5], "ok"),
        ([0.7 * value for value in VALUES], "better"),
        ([*VALUES, float("nan")], "NAN"),
        ([*VALUES, None], "NAN"),
        ([], "MISSING"),
        ([2.0], "REGRESSION"),
    ],
)
def test_the_rule(after, verdict):
    assert compare({"a": VALUES}, {"a": after})[0]["verdict"] == verdict


def clock(machine=1.0, torch_engine=1.0):
    """Stands in for timing an epoch, with the machine and one engine slower by these factors."""
    rng = np.random.default_rng(0)
    seconds = {"plain": 10.0, "native": 1.0, "torch": 3 * torch_engine}
    return lambda engine, dataset: machine * seconds[engine] * rng.normal(1, 0.02)


@pytest.fixture(scope="module")
def baseline(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gate, "SUITE", [("gauss", "bce-sigmoid")])
        patch.setattr(gate, "SAMPLES", 10_000)
        patch.setattr(gate, "HARD_SUITE", [])
        patch.setattr(gate, "INTERVAL_REPEATS", 0)
        patch.setattr(gate, "SPEED_SAMPLES", 100)
        patch.setattr(speed, "epoch_seconds", clock())
        gate.accept(path := tmp_path_factory.mktemp("bench") / "baseline.json", 0, "auto", 1)
        yield path


def test_unchanged_code_passes_with_other_seeds(cli, baseline):
    outcome = cli("check --workers 1 --seed 7 --baseline", baseline)
    assert (outcome.status, outcome.out.split()[-1]) == (0, "ok")


@pytest.mark.parametrize(("slower", "status"), [({"machine": 2}, 0), ({"torch_engine": 1.3}, 1)])
@pytest.mark.slow
def test_a_slower_engine_is_caught_and_a_slower_machine_is_not(
    cli, baseline, monkeypatch, slower, status
):
    monkeypatch.setattr(speed, "epoch_seconds", clock(**slower))
    outcome = cli("check --speed --workers 1 --baseline", baseline)
    assert (outcome.status, "time torch" in outcome.out) == (status, True)


@pytest.mark.slow
def test_dropout_left_on_at_prediction_is_caught(cli, baseline, monkeypatch):
    def predict(engine, parameters, x):
        rngs, blocks = [np.random.default_rng(0)], x.split(engine.block_rows)
        return torch.cat([engine.forward(parameters, block[None], rngs) for block in blocks], dim=1)

    for kind in ENGINES.values():
        monkeypatch.setattr(kind, "predict", predict)
    outcome = cli("check --workers 1 --baseline", baseline)
    assert (outcome.status, outcome.out.split()[-1]) == (1, "REGRESSION")


def test_a_wrong_link_is_caught(cli, baseline, monkeypatch):
    probit = losses.get_loss("bce-probit")
    wrong = losses.Loss("", probit.A, probit.B, log_ratio_of=losses.identity)
    monkeypatch.setitem(losses.PAIRS, "bce-sigmoid", lambda: wrong)
    outcome = cli("check --workers 1 --baseline", baseline)
    assert (outcome.status, outcome.out.split()[-1]) == (1, "REGRESSION")


def retime(folder, **factors):
    for path in Path(folder).glob("*.json"):
        result = json.loads(path.read_text())
        for member in result["members"]:
            member |= {
                "train_seconds": 1 + member["index"] / 100,
                "reference_seconds": 1,
                "epochs": 9,
            }
            member |= {name: member[name] * factor for name, factor in factors.items()}
        path.write_text(json.dumps(result))


def test_folders_are_compared_for_speed_and_completeness(cli):
    line = "run gauss --method oracle --samples 200 --models 8 --workers 1 --no-track --out"
    cli(line, "before")
    shutil.copytree("before", "after")
    retime("before")
    retime("after", train_seconds=2, reference_seconds=2)  # only a slower machine
    assert cli("check before after --speed").status == 0
    retime("after", train_seconds=1.5)
    assert cli("check before after --speed").status == 1
    Path("empty").mkdir()
    assert "MISSING" in cli("check before empty").out
    cli(line, "other", "--seed", 1)
    assert "different data draws" in cli("check before other").err
