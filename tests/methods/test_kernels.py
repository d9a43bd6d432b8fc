from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.ensemble import HistGradientBoostingClassifier

from lrbench.core.logloss import LogLoss
from lrbench.methods.kernels.network import Passes
from lrbench.methods.kernels.perceptron import PerceptronShape
from lrbench.methods.learners.trees import Trees


@pytest.mark.parametrize("softness", [0, 0.2])
@pytest.mark.parametrize(
    ("widths", "waves", "rows"),
    [((1, 16), 0, 1), ((7, 48, 48, 48), 0, 131), ((19, 96, 32), 64, 700)],
)
def test_a_networks_passes_agree_with_autograd(widths, waves, rows, softness):
    rng, shape = np.random.default_rng(rows), PerceptronShape(widths, waves)
    parameters = rng.normal(0, 0.25, shape.size).astype("f4")
    x, weight = (rng.normal(size=size).astype("f4") for size in ((rows, widths[0]), rows))
    y = rng.random(rows) < 0.5

    flat, z = torch.tensor(parameters, dtype=float, requires_grad=True), torch.tensor(x).double()
    for depth, layer in enumerate(shape.layers(flat)):
        if depth:
            sines = waves * (depth == 1)
            z = torch.hstack([z[:, :sines].sin(), torch.nn.functional.silu(z[:, sines:])])
        z = z @ layer[:-1] + layer[-1]
    p, label = (
        softness + (1 - 2 * softness) * v for v in (z[:, 0].sigmoid(), torch.tensor(1.0 * y))
    )
    losses = -(label * p.log() + (1 - label) * (1 - p).log()) / (1 - 2 * softness) ** 2
    (losses * torch.tensor(weight)).sum().backward()

    gradient = np.empty_like(parameters)
    shape.gradient(parameters, (x, y, weight), LogLoss(softness), gradient)
    assert shape.forward(parameters, x) == pytest.approx(z[:, 0].detach().numpy(), abs=1e-4)
    assert np.abs(gradient - flat.grad.numpy()).max() < 1e-4 * flat.grad.abs().max()


@pytest.mark.parametrize("rows", [1, 17, 5000])
def test_trees_agree_with_scikit_learn_on_thresholds_and_far_out(rows):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(2000, 2)), np.zeros(2000), rng.poisson(2, 2000)]
    y = rng.logistic(size=2000) < X[:, 0] * X[:, 1] + X[:, 3] - 2
    booster = HistGradientBoostingClassifier(max_iter=15).fit(X, y)
    trees = Trees.from_booster(booster)
    test = rng.choice(np.r_[trees.value, 1e300, -1e300], (rows, 4))
    assert trees.log_ratio(test) == pytest.approx(booster.decision_function(test), abs=1e-12)


def chain(length):
    """One tree, whose split k sends values up to k to a leaf of that value."""
    nodes = np.arange(2 * length + 1)
    feature = np.where((nodes % 2 == 0) & (nodes < 2 * length), 0, -1)
    return Trees(0.5, np.array([0]), feature, 1.0 * (nodes // 2), np.c_[nodes + 1, nodes + 2])


@pytest.mark.parametrize("length", [0, 3, 40_000])
def test_a_tree_may_have_any_size(length):
    x = np.array([-1, 0, 0.5, 2, 39_998.5, 1e9, np.nan])
    expected = 0.5 + np.ceil(np.nan_to_num(x, nan=1e9)).clip(0, length)
    assert chain(length).log_ratio(x[:, None]).tolist() == expected.tolist()


@pytest.mark.parametrize(
    "damage",
    [
        {"children": np.zeros((7, 2), int)},
        {"children": np.full((7, 2), 7)},
        {"roots": np.array([0, 3])},
        {"roots": np.array([1])},
        {"feature": np.array([-2, -1, 0, -1, 0, -1, -1])},
        {"feature": np.array([1, -1, 0, -1, 0, -1, -1])},
        {"value": np.zeros(6)},
    ],
)
def test_damaged_trees_never_reach_the_kernel(damage):
    with pytest.raises((ValueError, IndexError), match=r"do not fit|out of bounds"):
        replace(chain(3), **damage).log_ratio(np.zeros((2, 1)))


def test_arrays_that_do_not_fit_never_reach_a_kernel():
    x, parameters = np.zeros((10, 2), "f4"), np.zeros(65, "f4")
    rng = np.random.default_rng(0)
    for forward in (PerceptronShape((2, 16)).forward, Passes((2, 16), 0.1, 64).forward):
        assert forward(parameters, x).tolist() == 10 * [0]
        for wrong in ((parameters[1:], x), (parameters, x[:, :1]), (parameters, x.astype(float))):
            with pytest.raises((ValueError, TypeError), match=r"do not fit|array of float32"):
                forward(*wrong)
    with pytest.raises(ValueError, match="do not fit"):
        Passes((2, 16), 0.1, 9).forward(parameters, x, rng)
    with pytest.raises(ValueError, match="multiples of 16"):
        PerceptronShape((2, 8)).forward(parameters[:33], x)
