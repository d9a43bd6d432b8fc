import warnings

import pytest

from lrbench.errors import FileWarning, TrustWarning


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
