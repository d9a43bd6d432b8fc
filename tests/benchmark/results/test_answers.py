import numpy as np
import pytest
from scipy import optimize

import lrbench
from lrbench.benchmark.results.metrics import EVENTS, FRACTION, means_error, measurement_scores
from lrbench.benchmark.results.result import read_results

ROWS = 200_000


def draw(signal, rng):
    """The true log ratio is x - 1/2."""
    return rng.normal(size=signal.shape) + signal


@pytest.mark.parametrize("estimate", [lambda x: 1.15 * x - 0.55, lambda x: np.sign(x - 0.5)])
def test_the_scores_are_those_of_pseudo_experiments(estimate):
    rng, is_signal = np.random.default_rng(0), np.arange(ROWS) % 2 == 0
    x, events = draw(is_signal, rng), draw(rng.random((600, EVENTS)) < FRACTION, rng)
    scores = measurement_scores(x - 0.5, estimate(x))

    def fractions(log_ratio):
        def score(values):
            return 1 / (FRACTION + 1 / np.expm1(log_ratio(values)))

        return score(events).mean(axis=1) / (
            score(x)[is_signal].mean() - score(x)[~is_signal].mean()
        )

    width = fractions(estimate).std() / fractions(lambda x: x - 0.5).std()
    assert scores["interval_width"] == pytest.approx(width, abs=0.04)

    def covers(excess):
        def deviance(f):
            return -2 * np.log1p(f * excess).sum()

        return deviance(FRACTION) - optimize.minimize_scalar(deviance, bounds=(0, 1)).fun < 3.84

    covered = np.mean([covers(excess) for excess in np.expm1(estimate(events))])
    assert scores["plug_in_coverage"] == pytest.approx(covered, abs=0.05)
    assert covered < 0.92


def test_no_weights_give_worse_means_than_the_true_ones():
    rng, y = np.random.default_rng(0), np.arange(ROWS) % 2 == 0
    x = draw(y, rng)
    errors = [means_error(x - 0.5, slope * x, x[:, None], ~y) for slope in (1, 0.8, 0)]
    assert errors[0] == pytest.approx(1)
    assert 3 < errors[1] < errors[2] / 3


def test_a_plug_in_gets_the_scores(tmp_path):
    class Halved(lrbench.Learner, lrbench.Model):
        name = "halved"

        def fit(self, training, validation, seed):
            return self

        def log_ratio(self, X):
            return lrbench.get_task("gauss").log_ratio(X) / 2

    lrbench.run("gauss", Halved(), samples=20_000, models=1, workers=1, out=tmp_path)
    (member,) = read_results(tmp_path)[0].members
    assert 1 < member.interval_width < 1.05 < member.means_error
