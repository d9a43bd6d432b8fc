"""`smooth`: its passes against autograd, its choice of a round, and its fits against the truth."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch

import lrbench
from lrbench.core.rows import Rows
from lrbench.errors import InputError
from lrbench.methods import losses
from lrbench.methods.engines import ENGINES
from lrbench.methods.engines.base import initial_parameters, layers
from lrbench.methods.engines.feeds import Feed
from lrbench.methods.engines.training import batch_gradient
from lrbench.methods.learners import get_learner
from lrbench.methods.learners.smooth import Attempt, Neutral, choose


@pytest.mark.parametrize(("name", "dropout"), [("native", 0), ("torch", 0), ("torch", 0.3)])
@pytest.mark.parametrize("count", [1, 49, 4096])
def test_the_gradient_through_silu_units_is_autograds(name, dropout, count):
    widths, rng, loss = (3, 64, 128, 16), np.random.default_rng(0), losses.get_loss("mlc-exp")
    rows = Rows(rng.normal(size=(count, 3)).astype(np.float32), rng.random(count) < 0.5)
    parameters = initial_parameters(widths, rng)[None] + 0.01
    engine = ENGINES[name](widths, dropout, silu=True)
    ours = batch_gradient(engine, loss, parameters, Feed(rows), np.arange(count)[None], [rng])

    exact = parameters.double().requires_grad_()
    x = torch.from_numpy(rows.X).double()
    for depth, (weights, biases) in enumerate(layers(exact, widths)):
        if depth:
            kept = (engine.activations[depth - 1][0] != 0) / (1 - dropout) if dropout else 1
            x = torch.nn.functional.silu(x) * kept
        x = x @ weights[0] + biases[0]
    loss(x[:, 0], torch.from_numpy(rows.y)).mean().backward()
    assert ours.numpy() == pytest.approx(
        exact.grad.numpy(), abs=2e-5 * float(exact.grad.abs().max())
    )
    if not dropout:
        z = engine.predict(parameters, torch.from_numpy(rows.X))
        assert z[0].numpy() == pytest.approx(x[:, 0].detach().numpy(), abs=1e-5)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("bce-sigmoid", (0, 1, 1)),
        ("mse-sigmoid", (0, 1, 0.5)),
        ("mlc-exp", (0, 1, 2)),
        ("mlc-relu", (1, 1, 2)),
        ("sqr-square", (1, 0.5, 1)),
        ("rsqr:r=0.1", (0, 10, 1)),
        ("rsqr:r=-0.5", (0, -2, 1)),
    ],
)
def test_the_neutral_output_is_found(method, expected):
    found = Neutral.of(losses.get_loss(method))
    assert (found.output, found.stride, found.pull) == pytest.approx(expected, abs=1e-5)


@dataclass
class Stand:
    name: int
    epochs: int = 1
    diverged: bool = False


@pytest.mark.parametrize(
    ("steps", "chosen", "trained"),
    [((0.2, 0.2), 0, 3), ((5, 0.2), 1, 3), ((5, 5), 2, 3), ((-5, 50), 0, 2), ((np.nan, 5), 0, 2)],
)
def test_a_later_round_must_clearly_gain(steps, chosen, trained):
    """Each step is a round's gain on the one before, in standard errors."""
    wiggles = np.linalg.qr(np.c_[np.ones(400), np.random.default_rng(0).normal(size=(400, 3))])[0]
    gains = np.cumsum([0, *steps]) * 2**0.5 / 400
    attempts = (
        Attempt(Stand(k, diverged=np.isnan(gain)), wiggles[:, k + 1] - gain)
        for k, gain in enumerate(gains)
    )
    found = choose(attempts, margin=1)
    assert (found.name, found.epochs) == (chosen, trained)


def fitted(method, task="circle", count=20_000, **more):
    task = lrbench.get_task(task)
    X, y = task.sample(count, 1)
    rows = Rows(X.astype(np.float32), y == 1)
    (model,) = get_learner(method, **more).fit_members(rows[count // 4 :], rows[: count // 4], [0])
    test = task.sample(5000, 2)[0]
    return np.exp(model.log_ratio(test)), np.exp(task.log_ratio(test))


@pytest.mark.parametrize("loss", ["bce-probit", "mse-sigmoid", "mlc-relu", "sqr-square", "lpop"])
def test_any_loss_learns_the_ratio(loss):
    estimate, truth = fitted(f"smooth:loss={loss}")
    assert np.abs(estimate - truth).mean() < 0.2 * np.abs(1 - truth).mean()


def test_few_rows_give_more_than_a_constant():
    estimate, truth = fitted("smooth", "gamma", count=1000)
    assert np.abs(estimate - truth).mean() < 0.4 * np.abs(1 - truth).mean()


def test_neither_r_nor_the_engine_changes_the_fit():
    fits = [
        fitted(f"smooth:round=1,loss={loss}", count=4000, engine=engine)[0]
        for loss, engine in (("sqr-exp", "native"), ("rsqr:r=0.1", "native"), ("sqr-exp", "torch"))
    ]
    assert np.ptp(fits[0]) > 0
    for first, second in pairwise(fits):
        assert first == pytest.approx(second, abs=1e-4)


def test_samples_of_unequal_size_give_the_normalised_ratio():
    rng = np.random.default_rng(0)
    rows = Rows(rng.normal(size=(8000, 1)).astype(np.float32), rng.random(8000) < 0.2)
    model = get_learner("smooth").fit(rows[2000:], rows[:2000], 0)
    assert np.abs(model.log_ratio(rows.X)).mean() < 0.05


@pytest.mark.parametrize("method", ["smooth", "smooth:loss=mlc-relu", "smooth:loss=mine.py:cubic"])
def test_a_saved_model_predicts_as_before(method, cli):
    Path("mine.py").write_text(
        "import lrbench, torch\n"
        "cubic = lrbench.Loss('cubic', lambda f: f**2 / 2, lambda f: -f**3 / 3, torch.exp)\n"
    )
    X, y = lrbench.get_task("gamma").sample(3000)
    estimator = lrbench.RatioEstimator(method, random_state=0).fit(X, y)
    estimator.save("model.lrb")
    Path("mine.py").unlink()
    loaded = lrbench.RatioEstimator.load("model.lrb")
    assert loaded.log_ratio(X[:50]) == pytest.approx(estimator.log_ratio(X[:50]), abs=1e-4)
    assert np.abs(estimator.ratio(X) - X[:, 0] / 5).mean() < 0.12


@pytest.mark.parametrize(
    ("method", "said"),
    [
        ("smooth:loss=mlc-expp", "did you mean 'mlc-exp'"),
        ("smooth:rate=1", "no option 'rate'"),
        ("smooth:round=9", "from 0 to 3"),
        ("smooth:silu=2", "0 or 1"),
        ("smooth:batch=0", "positive"),
        ("smooth:dropout=1", r"\[0, 1\)"),
        ("smooth:loss=rsqr:r=auto", "sets the scale"),
        ("smooth:loss=none.py:x", "no file none.py"),
    ],
)
def test_a_slip_is_named(method, said):
    with pytest.raises(InputError, match=said):
        get_learner(method)
