import numpy as np
import pytest
import torch
from sklearn.ensemble import HistGradientBoostingClassifier

from lrbench.methods import kernels
from lrbench.methods.kernels.perceptron import Shape
from lrbench.methods.learners.trees import Trees
from lrbench.stats.logloss import LogLoss


@pytest.fixture(autouse=True, params=["C", "NumPy"])
def implementation(request, monkeypatch):
    if request.param == "NumPy":
        monkeypatch.setattr(kernels, "compiled", lambda: None)
    elif not kernels.compiled():
        pytest.skip("the kernels were not built")


@pytest.mark.parametrize("softness", [0, 0.2])
@pytest.mark.parametrize(
    ("widths", "waves", "rows"),
    [((1, 16), 0, 1), ((7, 48, 48, 48), 0, 131), ((19, 96, 32), 64, 700)],
)
def test_a_networks_passes_agree_with_autograd(widths, waves, rows, softness):
    rng, shape = np.random.default_rng(rows), Shape(widths, waves)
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
