import warnings

import numpy as np
import pandas as pd
import pytest

from bench.weigh import draw, straight
from lrbench.errors import FileWarning, TrustWarning
from tests.weighting.surveys import even


@pytest.fixture(autouse=True)
def findings_are_read_from_results():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", TrustWarning)
        warnings.simplefilter("ignore", FileWarning)
        yield


@pytest.fixture
def no_fit_checks(monkeypatch):
    """They take most of a small call's time, and have tests of their own."""
    monkeypatch.setattr("lrbench.weighting.checks._fit_faults", lambda _: [])


@pytest.fixture
def tables():
    sample, target = draw(straight, 400, np.random.default_rng(0))
    return [side.assign(kind=np.where(side.d > 0, "high", "low")) for side in (sample, target)]


@pytest.fixture
def no_model(monkeypatch):
    """What is left is the regression on the balanced terms, which has closed forms."""
    monkeypatch.setattr("lrbench.weighting.regression.MIN_UNITS", 10**9)


@pytest.fixture
def true_ratio(monkeypatch):
    """Of a target that is N(0.5, 1) in x to a sample that is N(0, 1)."""

    def out_of_fold(fitted):
        return fitted.prepared.codes[:, 0] / 2 - 1 / 8

    monkeypatch.setattr("lrbench.methods.crossfit.FittedRatio.out_of_fold", out_of_fold)
    return pd.DataFrame({"x": even(300)}), pd.DataFrame({"x": 0.5 + even(601)})
