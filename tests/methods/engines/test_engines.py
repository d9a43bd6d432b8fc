from collections import Counter

import numpy as np
import pytest
import torch
from scipy import stats

from lrbench import Protocol, get_task
from lrbench.benchmark.studies.speed import plain_epochs, plain_network
from lrbench.core.rows import Rows
from lrbench.errors import InputError
from lrbench.methods import probit
from lrbench.methods.engines import ENGINES, choose_engine, feeds
from lrbench.methods.engines.base import initial_parameters, layers
from lrbench.methods.engines.feeds import Feed
from lrbench.methods.engines.training import Objective, batch_gradient, mean_loss, train
from lrbench.methods.losses import PAIRS, get_loss

HIDDEN = (64, 128, 64)


def problem(rows, widths):
    rng = np.random.default_rng(rows)
    X = rng.normal(size=(rows, widths[0])).astype(np.float32)
    parameters = initial_parameters(widths, rng)[None]
    parameters += 0.02 * torch.from_numpy(rng.normal(size=parameters.shape)).float()
    parameters[0, -1] = 1.5  # keeps z from the poles of the relu and square links
    return Rows(X, rng.random(rows) < 0.5, rng.uniform(0.5, 1.5, rows)), parameters


def live_units(engine, rows):
    """For each layer, which units of the last forward pass came through ReLU and dropout."""
    if isinstance(engine, ENGINES["torch"]):
        return [layer[0] > 0 for layer in engine.activations]
    return [torch.from_numpy(layer > 0) for layer in engine.passes.units(rows)]


def autograd_gradient(loss, parameters, widths, rows, masks):
    parameters = parameters.double().requires_grad_()
    *hidden, head = layers(parameters, widths)
    x = torch.from_numpy(rows.X).double()
    for depth, (weights, biases) in enumerate(hidden):
        x = x @ weights[0] + biases[0]
        # The engine's layer masks, since rounding flips the odd unit that is all but zero.
        live = masks[depth] > 0
        assert (x[live] > -0.02).all()
        assert masks[depth].max() > 1 or (x[~live] < 0.02).all()  # without dropout
        x = x * masks[depth]
    losses = loss((x @ head[0][0] + head[1][0])[:, 0], torch.from_numpy(rows.y))
    return torch.autograd.grad((losses * torch.from_numpy(rows.weight)).mean(), parameters)[0]


def assert_gradient_matches(name, method, count, widths, dropout):
    rows, parameters = problem(count, widths)
    engine, loss = ENGINES[name](widths, dropout), get_loss(method)
    batch = np.arange(count)[None]
    ours = batch_gradient(engine, loss, parameters, Feed(rows), batch, [np.random.default_rng(0)])
    masks = [layer / (1 - dropout) for layer in live_units(engine, count)]
    theirs = autograd_gradient(loss, parameters, widths, rows, masks)
    for layer, reference in zip(layers(ours, widths), layers(theirs, widths), strict=True):
        for part, expected in zip(layer, reference, strict=True):
            assert (part - expected).norm() < 2e-4 * expected.norm() + 1e-7


def trained(engine, loss, protocol, training, validation, seeds):
    return train(Objective(engine, loss, validation), protocol, training, seeds)


@pytest.mark.parametrize(
    "method", [*PAIRS, "pmse:p=1.24", "rsqr:r=0.018", "lpop:alpha=2", "bce-sigmoid:scale=0.1"]
)
def test_gradients_equal_autograds_for_every_method(engine, method):
    assert_gradient_matches(engine, method, 333, (2, *HIDDEN), dropout=0.1)


@pytest.mark.parametrize("dimension", [*range(1, 33), 64, 65, 130])
def test_gradients_for_every_dimension(engine, dimension):
    assert_gradient_matches(engine, "bce-sigmoid", 101, (dimension, *HIDDEN), dropout=0.1)


@pytest.mark.parametrize("count", [1, 2, 31, 33, 63, 64, 65, 129, 4096])
def test_gradients_for_odd_row_counts(engine, count):
    assert_gradient_matches(engine, "mlc-exp", count, (3, *HIDDEN), dropout=0)


@pytest.mark.parametrize(
    "hidden", [(64,), (192, 128), (64, 64, 64, 128), (1,), (50, 3, 130), 18 * (8,)]
)
def test_gradients_for_other_shapes(engine, hidden):
    assert_gradient_matches(engine, "bce-sigmoid", 150, (3, *hidden), dropout=0.3)


def test_blocks_add_up_to_the_whole_batch(engine):
    widths, loss = (3, *HIDDEN), get_loss("mlc-exp")
    rows, parameters = problem(1000, widths)
    rows, built = rows[np.argsort(rows.y)], ENGINES[engine](widths, 0)
    arguments = (loss, parameters, Feed(rows), np.arange(1000)[None], [np.random.default_rng(0)])
    whole = batch_gradient(built, *arguments)
    built.block_rows = 333  # a block of each class, a mixed one, and one of a single row
    assert (batch_gradient(built, *arguments) - whole).norm() < 1e-5 * whole.norm()


def test_predictions_equal_those_in_float64(engine):
    widths = (5, *HIDDEN)
    rows, parameters = problem(300, widths)
    x = torch.from_numpy(rows.X)
    exact = ENGINES["torch"](widths, 0).predict(parameters.double(), x.double())
    error = ENGINES[engine](widths, 0.1).predict(parameters, x) - exact
    assert error.std() < 1e-5 * exact.std()


@pytest.mark.parametrize(
    ("engine", "device"), [("native", "cpu"), ("torch", "cpu"), ("torch", "cpu:0")]
)
def test_dropout_has_its_rate_and_is_independent(engine, device):
    widths, rows, rng = (1, *HIDDEN), 4096, np.random.default_rng(0)
    parameters = torch.zeros_like(initial_parameters(widths, rng))[None]
    for _, biases in layers(parameters, widths):
        biases += 1  # every unit is then live unless it is dropped
    built, passes = ENGINES[engine](widths, 0.1, device), []
    for _ in range(2):
        built.forward(parameters, torch.zeros(1, rows, 1), [rng])
        passes.append(~torch.cat(list(live_units(built, rows)), dim=1).numpy())
    dropped = np.hstack(passes)
    assert stats.binomtest(int(dropped.sum()), dropped.size, 0.1).pvalue > 1e-3
    assert np.abs(dropped.mean(axis=0) - 0.1).max() < 4.5 * 0.3 / np.sqrt(rows)
    # Between any two units, of any layers or passes, and between rows.
    assert np.abs(np.triu(np.corrcoef(dropped.T), 1)).max() < 5.5 / np.sqrt(rows)
    for lag in (1, 2, 8, 64):
        correlation = np.corrcoef(dropped[lag:].ravel(), dropped[:-lag].ravel())[0, 1]
        assert abs(correlation) < 4 / np.sqrt(dropped.size)


def circle_rows(count):
    X, y = get_task("circle").sample(count)
    rows = Rows(X.astype(np.float32), y == 1)
    return rows[: count * 3 // 4], rows[count * 3 // 4 :]


def test_training_follows_torchs_own_adam(engine):
    protocol = Protocol(dropout=0, batch_fraction=1, max_epochs=8)
    widths, loss, rows = (2, *HIDDEN), get_loss("bce-sigmoid"), circle_rows(800)
    network = plain_network(2, protocol)
    start = initial_parameters(widths, np.random.Generator(np.random.SFC64(5)))[None]
    for layer, (weights, _) in zip(network[::3], layers(start, widths), strict=True):
        layer.weight.data = weights[0].T.clone()
    history = plain_epochs(network, loss, protocol, *rows)
    (run,) = trained(ENGINES[engine](widths, 0), loss, protocol, *rows, [5])
    assert run.best_loss == pytest.approx(min(history), abs=2e-6)
    assert history[-1] < history[0] - 1e-3


def test_early_stopping_restores_the_best_weights(engine):
    built, loss, rows = ENGINES[engine]((2, *HIDDEN), 0.1), get_loss("mlc-exp"), circle_rows(400)
    (run,) = trained(built, loss, Protocol(), *rows, [0])
    assert run.epochs == run.best_epoch + 10 < 100
    assert mean_loss(built, loss, run.best, Feed(rows[1])) == run.best_loss


@pytest.mark.parametrize("count", [100, 1003])
def test_a_member_does_not_depend_on_its_stack(count):
    built, loss, rows = (
        ENGINES["torch"]((2, *HIDDEN), 0.1),
        get_loss("bce-sigmoid"),
        circle_rows(count),
    )
    together = trained(built, loss, Protocol(patience=3), *rows, [0, 1, 2])
    for seed, run in enumerate(together):
        assert torch.equal(
            run.best, trained(built, loss, Protocol(patience=3), *rows, [seed])[0].best
        )


def shuffled_batches(rows, size, rngs):
    return Feed(Rows(np.zeros((rows, 1)), np.zeros(rows, bool))).batches(size, rngs)


@pytest.mark.parametrize("size", [100, 10_000])
def test_an_epoch_visits_every_row_once_in_fresh_batches(size):
    rng, rows = np.random.default_rng(0), size * 15 // 2
    first, second = ([batch[0] for batch in shuffled_batches(rows, size, [rng])] for _ in range(2))
    assert [len(batch) for batch in first] == [size] * 7 + [size // 2]
    assert sorted(np.concatenate(first)) == list(range(rows))
    assert len(set(first[0]) & set(second[0])) < 0.3 * size


def test_dealing_makes_every_split_equally_likely(monkeypatch):
    monkeypatch.setattr(feeds, "LONG_SHUFFLE", 0)
    rng = np.random.default_rng(0)
    splits = Counter(
        tuple(frozenset(batch[0]) for batch in shuffled_batches(5, 2, [rng])) for _ in range(3000)
    )
    assert len(splits) == 30  # 5! / (2! 2! 1!)
    assert stats.chisquare(list(splits.values())).pvalue > 1e-3


def test_initial_weights_are_glorot_uniform():
    widths = (32, *HIDDEN)
    for weights, biases in layers(
        initial_parameters(widths, np.random.default_rng(0))[None], widths
    ):
        limit = np.sqrt(6 / sum(weights.shape[1:]))
        assert stats.kstest(weights.ravel(), stats.uniform(-limit, 2 * limit).cdf).pvalue > 1e-3
        assert not biases.any()


def test_auto_is_native_on_the_cpu_and_torch_elsewhere():
    assert [choose_engine("auto", device) for device in ("cpu", "cpu:0")] == ["native", "torch"]
    with pytest.raises(InputError, match="runs on the CPU"):
        choose_engine("native", "cpu:0")
    with pytest.raises(InputError, match="did you mean 'native'"):
        choose_engine("native-avx2", "cpu")


def test_the_path_of_an_accelerator_trains_as_that_of_the_cpu_does():
    """A numbered device takes that path, and is the CPU all the same."""
    loss, (rows, held_out) = get_loss("bce-sigmoid"), circle_rows(2000)
    rows = Rows(rows.X, rows.y, np.random.default_rng(0).uniform(0.5, 1.5, len(rows)))

    def best(device, protocol):
        built = ENGINES["torch"]((2, *HIDDEN), protocol.dropout, device)
        return [run.best_loss for run in trained(built, loss, protocol, rows, held_out, [0, 1])]

    whole = Protocol(dropout=0, batch_fraction=1, max_epochs=5)
    assert best("cpu:0", whole) == pytest.approx(best("cpu", whole), abs=1e-6)
    usual = Protocol(max_epochs=10)
    assert best("cpu:0", usual) == pytest.approx(best("cpu", usual), abs=0.003)


def test_the_probit_link_for_apples_gpus_is_torchs():
    z = torch.tensor([-40, -6, -1, 0, 0.3, 4, 12], dtype=float, requires_grad=True)
    ours, theirs = probit.log_ndtr(z), torch.special.log_ndtr(z)
    assert ours.tolist() == pytest.approx(theirs.tolist(), rel=1e-6)
    slopes = [torch.autograd.grad(own.sum(), z)[0].tolist() for own in (ours, theirs)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-5)
