"""What the best estimate finds that the weights miss."""

import numpy as np
import pandas as pd
import pytest

from lrbench.weighting.regression import OutcomeModel
from tests.weighting.surveys import even, outcome, quick


def test_an_outcome_grows_on_with_a_size_beyond_the_samples_largest():
    size = np.exp(1.2 * even(8000) / np.std(even(8000)))
    firms = pd.DataFrame({"size": size, "y": 10 * size + np.tile([-1, 1], 4000)})
    sample = firms[firms["size"] < np.quantile(size, 0.997)].iloc[::7]
    found = quick(sample, firms[["size"]], outcome="y").outcomes["y"]
    assert found["mean"] == pytest.approx(firms.y.mean(), rel=0.002)


def test_a_few_curved_terms_among_many_columns_are_found_in_a_small_sample():
    X = np.random.default_rng(0).normal(size=(300, 10))
    truth = X[:, 0] * X[:, 1] + X[:, 2] ** 2
    y = truth + np.random.default_rng(1).normal(size=300)
    found = OutcomeModel(X, np.arange(300), 0).predict(y, np.ones(300, bool))
    assert np.std(found.values - truth) < 0.35


def test_a_quantiles_interval_allows_for_a_tail_that_trimming_thins():
    is_rare = np.arange(4000) < 600
    people = pd.DataFrame({"k": np.where(is_rare, "rare", "usual"), "x": np.arange(4000) % 2})
    people["y"] = np.random.default_rng(0).normal(size=4000) + 6 * is_rare
    sample = people[~is_rare | (np.arange(4000) % 20 < 2)]
    found = outcome(sample, people[["k", "x"]], quantiles=0.9, trim=3, balance="x")
    low, high = found.quantiles[0.9].interval_95
    assert low < people.y.quantile(0.9) < high


def test_the_model_finds_effects_of_two_categories_cells():
    rng = np.random.default_rng(0)
    codes = rng.integers([40, 4], size=(3000, 2))
    truth = rng.normal(size=(40, 4))[tuple(codes.T)]
    flags = np.hstack([np.eye(40)[codes[:, 0]], np.eye(4)[codes[:, 1]]])
    model = OutcomeModel(flags, np.arange(3000), 0, codes)
    found = model.predict(truth + rng.normal(size=3000), np.ones(3000, bool))
    assert np.polyfit(truth, found.values, 1)[0] == pytest.approx(1, abs=0.1)
