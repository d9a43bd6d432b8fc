"""`get_loss` and `diagnose`, as someone with a network of their own uses them."""

import numpy as np
import pandas as pd
import pytest
import torch

import lrbench
from lrbench.errors import InputError, TrustWarning


@pytest.mark.parametrize("kind", [torch.bool, torch.int64, torch.float32])
def test_a_loss_takes_labels_of_any_type(kind):
    z, y = torch.linspace(-3, 3, 8), torch.arange(8) % 2
    theirs = torch.nn.functional.binary_cross_entropy_with_logits(z, y.float(), reduction="none")
    assert lrbench.get_loss("bce-sigmoid")(z, y.to(kind)).tolist() == pytest.approx(theirs.tolist())


def test_an_overflow_in_the_other_samples_term_leaves_the_gradient_finite():
    z = torch.tensor([200.0, 0.0], requires_grad=True)
    lrbench.get_loss("mlc-exp")(z, torch.tensor([1, 0])).sum().backward()
    assert z.grad.tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("z", "y", "said"),
    [
        ((4, 1), [0, 1, 0, 1], "shape"),
        ((4,), [[0], [1], [0], [1]], "shape"),
        ((2,), [-1, 1], "1 for"),
    ],
)
def test_labels_that_would_give_a_wrong_loss_are_refused(z, y, said):
    with pytest.raises(InputError, match=said):
        lrbench.get_loss("bce-sigmoid")(torch.zeros(z), torch.tensor(y))


def drawn(name="circle", count=6000):
    task = lrbench.get_task(name)
    X, y = task.sample(count, 3)
    return X, y, task.log_ratio(X)


@pytest.mark.parametrize("name", ["gamma", "circle", "mixed"])
def test_the_true_ratio_passes_and_a_spoiled_one_fails(name):
    X, y, truth = drawn(name)
    assert lrbench.diagnose(X, y, truth).passed
    noise = np.random.default_rng(0).normal(0, 0.5, len(y))
    for spoiled in (truth + 0.3, truth / 3, truth + noise, -truth):
        with pytest.warns(TrustWarning):
            assert not lrbench.diagnose(X, y, spoiled).passed


def test_a_coarse_summary_of_each_row_will_do():
    X, y, truth = drawn()
    diagnosis = lrbench.diagnose(pd.DataFrame({"side": np.where(X[:, 0] > 0, "r", "l")}), y, truth)
    assert diagnosis.passed
    assert diagnosis.effective_size[0] == pytest.approx(np.sum(y == 0))


def test_weights_count_and_tensors_are_taken():
    X, y, truth = drawn()
    weight = np.where(y, 1, np.exp(truth))  # which makes the two samples equal
    z = torch.zeros(len(y), 1, requires_grad=True)
    assert lrbench.diagnose(torch.tensor(X), torch.tensor(y), z, weight).well_fitted
    with pytest.warns(TrustWarning):
        assert not lrbench.diagnose(X, y, z).well_fitted


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"X": np.zeros((100, 8, 8))}, "describe rows by numbers"),
        ({"y": np.ones(100)}, "both 1"),
        ({"y": ["a"] * 100}, "y must hold numbers"),
        ({"log_ratio": np.zeros(99)}, "X has 100 rows"),
        ({"log_ratio": np.r_[0, np.inf, np.zeros(98)]}, "inf in row 2"),
    ],
)
def test_bad_input_is_named(change, said):
    given = dict(zip(("X", "y", "log_ratio"), drawn(count=100), strict=True))
    with pytest.raises(InputError, match=said):
        lrbench.diagnose(**given | change)
