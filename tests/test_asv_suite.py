"""asv reports a broken benchmark only in its log, so the suite is exercised here."""

import pytest

from bench.history.benchmarks import Accuracy


@pytest.mark.parametrize("method", ["bce-sigmoid", "bdt"])
def test_the_tracked_mae_beats_a_constant_ratio(method):
    # On gauss, a ratio of 1 everywhere has an MAE of 0.16.
    assert 0 < Accuracy().track_mae("gauss", method) < 0.1
