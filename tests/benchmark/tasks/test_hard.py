import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from lrbench import get_task
from lrbench.benchmark.tasks.datasets import draw_dataset
from lrbench.benchmark.tasks.hard import SUITE
from lrbench.errors import InputError


@pytest.mark.parametrize("name", SUITE)
def test_the_drawn_labels_follow_the_stated_ratio(name):
    """Sampling and the densities share no code, so this checks each against the other."""
    task = get_task(name)
    X, y = task.sample(100_000, seed=3)
    log_ratio = task.log_ratio(X)
    p = special.expit(log_ratio)
    for values in (log_ratio, *X.T[:8]):
        for part in np.array_split(np.argsort(values), 8):
            assert abs((y - p)[part].sum()) < 4.2 * np.sqrt((p * (1 - p))[part].sum()) + 1


@pytest.mark.parametrize("nats", [2, 10, 40])
def test_far_has_its_nats_and_scipys_ratio(nats):
    task = get_task(f"far:nats={nats}")
    X, y = task.sample(40_000)
    pairs = task.dimension // 2
    correlation = np.sqrt(1 - np.exp(-2 * nats / pairs))
    joint = stats.multivariate_normal(
        cov=np.kron(np.eye(pairs), [[1, correlation], [correlation, 1]])
    )
    assert task.log_ratio(X) == pytest.approx(joint.logpdf(X) - stats.norm.logpdf(X).sum(axis=1))
    assert task.log_ratio(X[y == 1]).mean() == pytest.approx(nats, abs=0.2)


def test_edges_by_hand():
    above, below = (1 + 0.5 / 0.28 + 0.15 / 0.1) / 1.85, 1 / 1.6
    assert get_task("edges").log_ratio([[0.7, 0.2, 0.25, 0.5, 0.5]]) == pytest.approx(
        np.log(above / below)
    )


def test_the_signed_rows_add_up_to_the_signal():
    task = get_task("signed")
    rows = draw_dataset(task, 200_000, 0).split()[0]
    X, y = task.sample(200_000, seed=1)
    assert np.average(rows.X[rows.y], 0, rows.weight[rows.y]) == pytest.approx(
        X[y == 1].mean(0), abs=0.05
    )
    assert np.mean(rows.weight[rows.y] < 0) == pytest.approx(0.25, abs=0.01)


def test_no_tilted_row_is_both_trained_and_tested_on_and_none_is_made_up():
    task = get_task("tilted-local")
    dataset = draw_dataset(task, task.available, seed=5)
    both = np.concatenate([dataset.X, dataset.test_X])
    assert len(np.unique(both, axis=0)) == len(both) == len(task.rows)
    with pytest.raises(InputError, match=f"has {task.available:,} rows"):
        task.sample(task.available + 1)


def test_a_users_file_becomes_a_task(cli):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": 1e8 + rng.normal(size=1400), "n": rng.poisson(3, 1400), "note": "x"})
    pd.concat([frame, frame]).to_csv("mine.csv", index=False)
    assert "1,200 rows to train on and 200" in cli("tilt mine.csv --out mine --columns t,n").out
    line = "run mine --method lightgbm --models 1 --workers 1 --no-track --json"
    (scores,) = json.loads(cli(line).out)
    assert (scores["samples"], scores["log_rmse"] < 0.7) == (1200, True)  # a constant has 0.8
    assert cli(line, "--samples", 1201).status == 2
    cli("tilt mine.csv --out mine --columns t,n --seed 1")
    assert json.loads(cli(line).out)[0]["log_rmse"] != scores["log_rmse"]
