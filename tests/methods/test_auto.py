import itertools

import numpy as np
import pytest
from scipy import special, stats

from lrbench import RatioEstimator, get_task
from lrbench._utils.threads import one_thread
from lrbench.core.folds import assign_folds
from lrbench.core.rows import Rows
from lrbench.errors import InputError
from lrbench.methods import budget
from lrbench.methods.learners.auto import AutoLearner, _encoded
from lrbench.methods.learners.auto.boxes import fit_boxes
from lrbench.methods.learners.auto.densities import Mixtures
from lrbench.methods.learners.auto.em import NORMAL, Clusters
from lrbench.methods.learners.auto.features import Features
from lrbench.methods.learners.auto.smooths import fit_smooths

pytestmark = pytest.mark.filterwarnings("ignore::lrbench.errors.TrustWarning")


def fit(task, size, seed=0, **settings):
    X, y = get_task(task).sample(size, seed)
    rows = Rows(X, y == 1)
    return AutoLearner(**settings).fit(rows, rows[:0], seed)


def error(model, task):
    X = get_task(task).sample(3000, 99)[0]
    return np.sqrt(np.mean(np.square(model.log_ratio(X) - get_task(task).log_ratio(X))))


@pytest.mark.parametrize("freedom", [4, NORMAL])
def test_mixtures_agree_with_scipy(freedom):
    rng, pair, densities = np.random.default_rng(0), [], []
    x = rng.normal(size=(50, 3))
    for roots in rng.normal(size=(2, 2, 3, 3)):
        own = Clusters(
            rng.random(2), rng.normal(size=(2, 3)), roots @ roots.mT + np.eye(3), freedom
        )
        logs = [
            stats.multivariate_t(*shape, freedom).logpdf(x)
            for shape in zip(own.centre, own.scatter, strict=True)
        ]
        densities.append(special.logsumexp(logs, 0, own.size[:, None] / own.size.sum()))
        pair.append(own)
    part = Mixtures(
        np.array([c.peaks() for c in pair]), np.array([c.forms() for c in pair]), freedom
    )
    features = Features(x, x, x, x[:, :0], np.arange(3))
    assert part.logit(features) == pytest.approx(densities[0] - densities[1], abs=1e-3)


def test_it_spans_a_gap_that_leaves_the_loss_no_say():
    # The true log ratio has an RMS of 34 here, and a classifier misses it by 26.
    assert error(fit("far:nats=10", 1000, seed=10), "far:nats=10") < 6


def test_a_seed_fixes_the_result_whatever_the_clock_and_the_threads(monkeypatch):
    X = get_task("mixed").sample(100, 1)[0]
    with one_thread():
        first = fit("mixed", 800).log_ratio(X)
    monkeypatch.setattr(budget.time, "perf_counter", itertools.count(0, 1000).__next__)
    monkeypatch.setattr("lrbench._utils.threads.thread_count", lambda: 3)
    assert first.std() > 0
    assert np.array_equal(fit("mixed", 800).log_ratio(X), first)


@pytest.mark.parametrize("seconds", [300, 1500])
def test_it_keeps_to_its_time_on_a_clock_that_ticks_when_read(monkeypatch, seconds):
    clock = itertools.count()
    monkeypatch.setattr(budget.time, "perf_counter", clock.__next__)
    with one_thread():
        model = fit("tilted-smooth", 4000, seconds=seconds)
    assert 0.3 * seconds < next(clock) < 1.2 * seconds
    assert error(model, "tilted-smooth") < 0.5  # a constant has 0.8


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"seconds": 0}, "positive"),
        ({"seconds": np.nan}, "positive"),
        ({"seconds": "9"}, "positive"),
        ({"seconds": 9, "method": "bdt"}, "only the method auto"),
    ],
)
def test_seconds_that_cannot_be_kept_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        RatioEstimator(**settings).fit(*get_task("gauss").sample(100))


def test_even_no_time_at_all_gives_a_model_and_verbose_names_the_stages(capsys):
    model = RatioEstimator(seconds=1e-6, verbose=True).fit(*get_task("circle").sample(2000))
    assert np.isfinite(model.log_ratio([[0.5, 0.5]], return_std=True)).all()
    assert "% fitting: small network" in capsys.readouterr().err


def problem_of(logit, X, seed=0):
    """Rows dealt by a known function, which is their log ratio but for a constant."""
    rng = np.random.default_rng(seed)
    rows = Rows(X, rng.logistic(size=len(X)) < logit).balanced()
    return _encoded(rows, assign_folds(rows, seed), rng)[1]


def miss(candidate, problem, logit):
    return np.std(np.mean([part.logit(problem.features) for part in candidate.parts], 0) - logit)


def test_smooths_find_the_pair_that_interacts_and_a_slope_for_each_level_of_a_code():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(12_000, 5)), rng.integers(12, size=12_000) / 10]
    slopes = rng.normal(0, 0.6, 12)[np.rint(10 * X[:, 5]).astype(int)]
    logit = np.tanh(X[:, 0]) * np.tanh(X[:, 1]) + slopes * X[:, 2] + 0.5 * np.sin(2 * X[:, 3])
    problem = problem_of(logit, X)
    (found,) = fit_smooths(problem, rng, budget.TimeBudget())
    assert miss(found, problem, logit) < 0.2  # without either of the first two, over 0.38


def test_boxes_place_a_narrow_box_and_find_none_in_noise():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(20_000, 4))
    logit = 2.0 * ((X[:, 0] > 0.31) & (X[:, 0] < 0.42) & (X[:, 2] < 0.77)) - (X[:, 1] > 0.53)
    for truth, most in ((logit, 0.085), (0 * logit, 0.03)):
        problem = problem_of(truth, X)
        (found,) = fit_boxes(problem, rng, budget.TimeBudget())
        assert miss(found, problem, truth) < most
