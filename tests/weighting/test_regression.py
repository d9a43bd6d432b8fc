"""The model of an outcome."""

import numpy as np
import pytest

from lrbench.weighting import regression
from lrbench.weighting.regression import OutcomeModel, Prediction

X = np.random.default_rng(0).uniform(-2, 2, (600, 2))
KNOWN = np.arange(600) < 400


def predict(y, unit=None, known=KNOWN, seed=0):
    return OutcomeModel(X, np.arange(600) if unit is None else unit, seed).predict(y, known)


@pytest.mark.parametrize(
    ("truth", "left"),
    [
        (lambda a, b: 100 + 9 * a * b - 4 * a**2, 0.002),
        (lambda a, b: 1e-3 * (a > 0.3) * (b < 1), 0.3),
    ],
)
def test_curves_and_steps_are_learned_from_the_known_rows_alone(truth, left):
    y = truth(*X.T)
    found = predict(np.where(KNOWN, y, 1e9))
    assert np.sqrt(np.mean((found.values - y) ** 2)) < left * y.std()
    assert found.by_fold[:, ~KNOWN].mean(axis=0) == pytest.approx(found.values[~KNOWN])
    assert np.isclose(found.by_fold, found.values).any(axis=0)[KNOWN].all()


def test_noise_is_not_learned_and_no_unit_predicts_itself():
    unit = np.arange(600) // 10
    clumped = OutcomeModel(X[unit] + X / 1000, unit, 0)
    y = np.random.default_rng(1).normal(size=60)[unit]
    found = clumped.predict(y, KNOWN).values
    assert np.std(y - found) > 0.93 * y.std()
    assert np.std(found) < 0.4


def test_a_weak_signal_is_shrunk_about_as_far_as_is_best():
    y = 0.3 * X[:, 0] + np.random.default_rng(1).normal(size=600)
    assert np.std(predict(y).values - 0.3 * X[:, 0]) < 0.12


def test_many_rows_are_predicted_in_blocks_as_few_are(monkeypatch):
    y = np.sin(3 * X[:, 0])
    few = predict(y)
    monkeypatch.setattr(regression, "FEW_ROWS", 400)
    monkeypatch.setattr(regression, "BLOCK", 250)
    many = predict(y)
    assert (many.values, many.by_fold) == (pytest.approx(few.values), None)
    assert not np.allclose(predict(y, seed=1).values, few.values)


@pytest.mark.parametrize(("units", "is_learned"), [(29, False), (30, True)])
def test_few_units_give_no_model(units, is_learned):
    found = predict(X[:, 0], unit=np.arange(600) % units).values
    assert (found == X[KNOWN, 0].mean()).all() != is_learned


def test_a_constant_is_predicted_as_it_is():
    assert predict(np.full(600, 7.0)).values.tolist() == 600 * [7]


def test_a_penalty_is_chosen_by_the_held_out_error():
    model = OutcomeModel(X, np.arange(600), 0)
    rows = np.arange(60)
    noise = np.random.default_rng(1).normal(size=60)
    formula = regression._ridge(lambda some: model._terms("pairwise", some), rows, noise, rows % 5)
    assert np.std(formula(rows, rows % 5)) < 0.2
    assert regression._slope(np.array([2, 4]), np.array([1, 2])) == 0.5


@pytest.mark.parametrize(("factor", "kept"), [(-1, 0), (2, 1), (0.25, 0.25)])
def test_trees_count_as_far_as_they_help_but_never_more_than_whole(monkeypatch, factor, kept):
    model = OutcomeModel(X, np.arange(600), 0)
    model.bases = []
    monkeypatch.setattr(model, "_trees", lambda *_: lambda some, _: factor * X[some, 0])
    rows = np.arange(600)
    assert model._stack(rows, X[:, 0], rows % 5)(rows, rows % 5) == pytest.approx(kept * X[:, 0])


def test_a_groups_prediction_is_the_centred_one_inside_it():
    found = Prediction(np.array([3, 5]), np.array([[2, 4]])).in_group(np.array([False, True]), 1)
    assert (found.values.tolist(), found.by_fold.tolist()) == ([0, 4], [[0, 3]])


def test_codes_that_are_left_as_numbers_get_their_whole_effects():
    rng = np.random.default_rng(0)
    state = rng.integers(40, size=1200)
    effects = rng.normal(0, 0.3, 40)[state]
    y = effects + rng.normal(size=1200)
    model = OutcomeModel(np.c_[state, rng.normal(size=1200)], np.arange(1200), seed=0)
    found = model.predict(y, np.ones(1200, bool)).values
    means = (np.bincount(state, y) / np.bincount(state))[state]
    assert np.polyfit(means, found, 1)[0] == pytest.approx(1, abs=0.1)
