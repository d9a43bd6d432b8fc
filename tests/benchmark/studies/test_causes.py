"""The sandwich formula and the split of a network's error, against what is known of each."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

import lrbench
from lrbench.benchmark.report.causes import quotient
from lrbench.benchmark.studies import sampling
from lrbench.benchmark.studies.split import variance_parts


@pytest.fixture(scope="module")
def circle():
    return {row["method"]: row for row in sampling.sampling_errors("circle", 5000, 40)}


def test_the_formula_agrees_with_repeated_fits(circle):
    for row in circle.values():
        assert row["simulated"] == pytest.approx(row["formula"], abs=3.5 * row["simulated_sem"])


def test_cross_entropy_is_best_and_r_does_not_matter(circle):
    errors = {method: row["formula"] for method, row in circle.items()}
    assert min(errors, key=errors.get) == "bce-sigmoid"
    assert errors["rsqr:r=0.1"] == pytest.approx(errors["sqr-exp"], rel=1e-9)


def test_the_slope_between_two_close_normals_has_the_error_of_a_difference_of_means():
    row = sampling.sampling_errors("gauss", 10_000, 2)[0]
    assert row["formula"] == pytest.approx(2 / 100, rel=0.03)


@pytest.mark.parametrize("method", sampling.METHODS)
def test_a_fit_of_the_family_minimises_the_loss_itself(method):
    task, loss = lrbench.get_task("gamma"), lrbench.get_loss(method)
    X, y = task.sample(2000)
    f, share = sampling.features(task, X), np.where(y, 1 / y.sum(), 1 / (1 - y).sum())
    slope = loss.log_ratio(torch.ones(1, dtype=torch.float64))

    def total(coefficients):
        return loss(torch.from_numpy(f @ coefficients) / slope, torch.from_numpy(y)).numpy() @ share

    least = optimize.minimize(total, [-1.6, 1], method="Nelder-Mead", tol=1e-7).x
    assert sampling.fit_family(loss, f, y == 1) == pytest.approx(least, abs=1e-4)


def test_the_split_finds_the_parts_that_were_put_in():
    rng = np.random.default_rng(0)
    rest, dropout = rng.normal(size=(2, 40_000)) * [[1], [2]]
    draws = rng.normal(0, 3, (5, 1, 40_000))
    dropping = rest + dropout + draws + rng.normal(0, 4, (5, 2, 40_000))
    parts = variance_parts(dropping, rest + draws[:, 0] + rng.normal(0, 2, (5, 40_000)))
    assert parts == pytest.approx({"rest": 1, "dropout": 4, "data": 9, "optimiser": 16}, abs=0.2)
    assert sum(parts.values()) == pytest.approx(np.mean(dropping**2))


def test_a_draw_that_few_tasks_have_reached_does_not_count():
    maes = pd.Series({("a", 0): 2, ("b", 0): 8, ("a", 1): 4, ("b", 1): 4, ("a", 2): 100})
    assert quotient(maes, maes / maes).value == pytest.approx(4)
