"""Small parts of a fit, each against a value that can be worked out by hand."""

import numpy as np
import pytest
from scipy import special

from lrbench import Learner, Model, RatioEstimator
from lrbench.core.rows import Rows
from lrbench.errors import DivergedError
from lrbench.estimation.diagnostics.checks import diagnose
from lrbench.estimation.support import Support, Tally
from lrbench.methods.crossfit import by_member, cross_fit
from lrbench.methods.posterior import FourierFeatures, Likelihood

rng = np.random.default_rng(0)
Y = np.arange(4000) < 2000
X = rng.normal(size=(4000, 2)) + np.outer(Y - 0.5, [2, 0])  # the log ratio is 2 X[:, 0]


class Line(Model):
    def __init__(self, slope):
        self.slope = slope

    def log_ratio(self, X):
        return self.slope * X[:, 0]


class Given(Learner):
    def __init__(self, slope):
        self.slope = slope

    def fit(self, training, validation, seed):
        return Line(self.slope)


def likelihood(rows):
    flat = np.zeros(len(rows))
    waves = FourierFeatures.fit(Rows(X, Y), np.zeros(len(X)), np.random.default_rng(0))
    return Likelihood.of(rows, flat, waves, np.random.default_rng(0))


@pytest.mark.filterwarnings("ignore::lrbench.errors.TrustWarning")
def test_probabilities_include_the_classes_shares():
    model = RatioEstimator(Given(0)).fit(X[1500:], Y[1500:])
    assert model.predict_proba(X[:1])[0] == pytest.approx([0.8, 0.2])


def test_the_samples_totals_are_fixed_so_a_constant_has_no_noise():
    noise = likelihood(Rows(X, Y)).noise.diagonal()
    assert noise[0] < 1e-6 * noise[3]


def test_a_group_of_equal_rows_is_as_sure_as_one_of_them():
    alone = likelihood(Rows(X, Y))
    grouped = likelihood(Rows(X.repeat(3, 0), Y.repeat(3), group=np.arange(len(Y)).repeat(3)))
    assert grouped.curvature.trace() == pytest.approx(alone.curvature.trace(), rel=0.01)


def test_a_log_ratio_is_limited_only_where_the_ratio_would_overflow():
    limited = by_member([Line(1)], np.array([[500.0], [5000.0]]))[0]
    assert (limited[0], np.isfinite(np.exp(limited[1]))) == (500, True)


def test_a_method_that_gives_nan_is_refused():
    with pytest.raises(DivergedError, match="no number"):
        cross_fit(Given(np.nan), Rows(X, Y), 0)


def test_the_diagnosis_of_the_true_ratio_has_its_closed_forms():
    found = diagnose(Rows(X, Y), 2 * X[:, 0], ["a", "b"])
    assert found.overlap == pytest.approx(2 * special.ndtr(-1), abs=0.02)
    assert found.uncovered == pytest.approx(special.ndtr(1 - np.log(100) / 2), abs=0.015)
    assert found.auc_before[0] == pytest.approx(special.ndtr(2**0.5), abs=0.01)
    ratio = np.exp(2 * X[~Y, 0])
    assert found.largest_row_share == pytest.approx(ratio.max() / ratio.sum())
    assert found.effective_size == pytest.approx((2000, ratio.sum() ** 2 / (ratio @ ratio)))
    assert [type(warning).__name__ for warning in found.failures] == [
        "PoorOverlapWarning",
        "DominantWeightsWarning",
    ]


def test_rows_are_outside_at_either_end_and_are_counted_over_batches():
    blamed = Support.fit(X).blame(np.array([[0, -50.0], [50, 0], [0, 0]]))
    tally = Tally(["a", "b"])
    for _ in range(2):
        tally.add(blamed, [])
    assert blamed.tolist() == [1, 0, -1]
    assert "4 of 6 rows" in str(tally.warnings()[0])
