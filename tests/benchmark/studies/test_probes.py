"""Small seeded probes of everything that shapes a stored result, against their recorded values.

Running this file records them again, unless a revision must be raised first.
"""

import json
import warnings
from functools import partial
from operator import not_
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch

import lrbench
from lrbench._utils.threads import one_thread
from lrbench.benchmark.learners import learner_for
from lrbench.benchmark.studies.members import train_members
from lrbench.benchmark.tasks import TASK_NAMES, datasets
from lrbench.core import signed_weights
from lrbench.core.rows import Rows
from lrbench.methods import losses
from lrbench.methods.engines import ENGINES
from lrbench.methods.learners import LEARNERS, get_learner
from lrbench.methods.learners.network import NetworkLearner
from lrbench.methods.learners.smooth import SmoothLearner

RECORD = Path(__file__).with_name("probes.json")
COMMAND = "python tests/benchmark/studies/test_probes.py"
POINTS = np.array([[-1.5, 0.2], [-0.3, -1.1], [0.1, 0.4], [0.8, 1.7], [1.9, -0.6]])


def rows(count, rough=0.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, 2))
    logit = X[:, 0] + rough * np.sin(3 * X[:, 0] + 2 * X[:, 1])
    return Rows(X.astype(np.float32), rng.logistic(size=count) < logit)


def member(learner, sample):
    cut = len(sample) // 5
    (model,) = learner.fit_members(sample[cut:], sample[:cut], [0])
    return [model.epochs, *model.log_ratio(POINTS.astype(np.float32))]


class Witness(lrbench.Learner, lrbench.Model):
    """Its estimate depends on just which rows and which seed it was given."""

    name = "witness"

    def fit(self, training, validation, seed):
        self.slope = training.X.mean() + validation.X[validation.y].mean() + seed / 2**32
        return self

    def log_ratio(self, X):
        return self.slope * X[:, 0]


def scoring():
    dataset = datasets.draw_dataset(lrbench.get_task("gauss"), 1000, 0)
    (outcome,) = train_members(dataset, Witness(), 0, [1])
    scores = ("mae", "log_rmse", "mean_ratio", "null_statistic", "tail_share")
    return [*(getattr(outcome.member, name) for name in scores), *dataset.grid[::40, 0]]


def network(engine):
    stopped = lrbench.Protocol(hidden=(64, 64), learning_rate=0.01, patience=2)
    one_long_epoch = lrbench.Protocol(hidden=(64,), max_epochs=1)
    return [
        *member(get_learner("bce-sigmoid", stopped, engine), rows(200)),
        *member(get_learner("bce-sigmoid", one_long_epoch, engine), rows(30_000)),
    ]


def learner(name):
    if name == "tabm":  # a long training would amplify a CPU's rounding
        with patch.multiple("lrbench.methods.learners.tabm_network", PATIENCE=0, cpu_has=not_):
            return member(get_learner(name), rows(1000))
    values = member(learner_for(name, lrbench.get_task("circle")), rows(1500, rough=1.5))
    for count in (30, 400) if name != "oracle" else ():
        sample, weight = rows(count), np.random.default_rng(1).lognormal(size=count)
        model = lrbench.RatioEstimator(name, random_state=0).fit(sample.X, sample.y, weight)
        values += [*model.log_ratio(POINTS)]
    if name == "auto":
        values += member(get_learner(name), signed_rows())
    return values


def smooth():
    methods = "smooth", "smooth:round=2,loss=mlc-exp"
    return [value for name in methods for value in member(get_learner(name), rows(600))] + member(
        get_learner("smooth"), rows(7000)
    )


def negative_weights():
    stopped = lrbench.Protocol(hidden=(64, 64), learning_rate=0.01, patience=2)
    learners = get_learner("bce-sigmoid", stopped), *map(get_learner, ("mlp", "hep-ml"))
    return [value for own in learners for value in member(own, signed_rows())]


def signed_rows():
    sample = rows(600)
    is_negative = sample.y & (sample.X[:, 1] < 0) & (np.arange(600) % 3 == 0)
    return Rows(sample.X, sample.y, np.where(is_negative, -1.0, 1)).balanced()


def loss(name):
    z, function = torch.tensor([-2, -1e-4, 0.7], dtype=torch.float64), losses.get_loss(name)
    return torch.cat([function(z, True), function(z, False), function.log_ratio(z)]).tolist()


def task(name):
    X, y = lrbench.get_task(name).sample(4)
    return [*X.sum(axis=1), *y, *lrbench.get_task(name).log_ratio(X)]


def probes():
    """Each name's probe, tolerance and revision. Losses and tasks are known by their values."""
    found = {"datasets.REVISION": (scoring, 1e-6, datasets.REVISION)}
    found["signed_weights.REVISION"] = (negative_weights, 1e-3, signed_weights.REVISION)
    for name in ENGINES:
        found[f"NetworkLearner.revision ({name})"] = (
            partial(network, name),
            1e-3,
            NetworkLearner.revision,
        )
    for name in (*LEARNERS, "oracle"):
        built = learner_for(name, lrbench.get_task("circle"))
        found[f"{type(built).__name__}.revision"] = (partial(learner, name), 1e-3, built.revision)
    found["SmoothLearner.revision"] = (smooth, 1e-3, SmoothLearner.revision)
    for name in (*losses.PAIRS, *losses.FAMILIES):
        found[f"the loss {name}"] = (partial(loss, name), 1e-9, None)
    for name in TASK_NAMES:
        found[f"the task {name}"] = (partial(task, name), 1e-5, None)
    return found


def measure(name):
    """The probe's record as of today, and what must be done about it."""
    probe, tolerance, revision = probes()[name]
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        now = {"revision": revision, "values": [float(f"{value:.12g}") for value in probe()]}
    then = json.loads(RECORD.read_text()).get(name)
    if then is None or then["revision"] != revision:
        return now, f"{name} has no probe on record yet: run `{COMMAND}`"
    if now["values"] == pytest.approx(then["values"], rel=tolerance, abs=tolerance):
        return then, None
    if revision is None:
        return now, (
            f"{name} gives other values than before, so its stored ensembles will start again. "
            f"If you meant that, run `{COMMAND}`"
        )
    return then, (
        "The code computes something else than before, and stored results would pass for its. "
        f"If you meant that, raise {name} to {revision + 1} and run `{COMMAND}`"
    )


@pytest.mark.parametrize("name", probes())
def test_behaviour_changes_only_with_its_revision(name):
    if advice := measure(name)[1]:
        pytest.fail(advice, pytrace=False)


@pytest.mark.parametrize(
    ("target", "value", "name"),
    [
        ("lrbench.benchmark.tasks.datasets.TRAINING_SHARE", 0.8, "datasets.REVISION"),
        ("lrbench.methods.learners.ridge.PENALTY", 0.33, "AutoLearner.revision"),
        ("lrbench.methods.learners.auto.problem.effective_size", len, "AutoLearner.revision"),
        ("lrbench.methods.engines.training.BETAS", (0.9, 0.99), "NetworkLearner.revision (torch)"),
        ("lrbench.methods.losses.FLOOR", 2e-7, "the loss mlc-square"),
    ],
)
@pytest.mark.slow
def test_a_small_real_change_is_noticed(monkeypatch, target, value, name):
    monkeypatch.setattr(target, value)
    assert "If you meant that" in measure(name)[1]


if __name__ == "__main__":
    measured = {name: measure(name) for name in probes()}
    lines = (f"{json.dumps(name)}: {json.dumps(record)}" for name, (record, _) in measured.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name in (name for name, (_, advice) in measured.items() if advice):
        print(measure(name)[1] or f"recorded {name}")
