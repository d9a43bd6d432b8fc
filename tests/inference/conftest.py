import warnings

import pytest

from lrbench.errors import TrustWarning
from tests.inference.analyses import QuadraticLearner


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Findings are read from the results, and any other warning is a fault."""
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", TrustWarning)
        yield


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr("lrbench.inference.classifiers.get_learner", lambda _: QuadraticLearner())
