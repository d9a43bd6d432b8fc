import numpy as np
import pytest

import lrbench
from lrbench.benchmark.results.result import read_results
from lrbench.benchmark.tasks.datasets import draw_dataset
from lrbench.methods.learners import get_learner

pytestmark = pytest.mark.filterwarnings("ignore::lrbench.errors.TrustWarning")


@pytest.mark.parametrize(
    ("task", "method"),
    [
        pytest.param("far:nats=10", "auto", marks=pytest.mark.slow),
        ("signed", "auto"),
        ("mixed", "lightgbm"),
        ("tilted-local", "mlp"),
    ],
)
def test_the_benchmark_scores_just_what_a_user_gets(task, method):
    dataset = draw_dataset(lrbench.get_task(task), 600, seed=0)
    training, validation = dataset.split()
    rows, X = training + validation, dataset.test_X[:500]
    (member,) = get_learner(method).fit_members(training, validation, [7])
    model = lrbench.RatioEstimator(method, random_state=7).fit(rows.X, rows.y, rows.weight)
    assert np.array_equal(member.log_ratio(X), model.log_ratio(X))
    assert member.log_ratio_replicas(X, 3) == pytest.approx(model.log_ratio_replicas(X, 3))


@pytest.mark.slow
def test_a_recorded_seed_gives_the_recorded_score_beyond_a_log_ratio_of_30(tmp_path):
    task = lrbench.get_task("far:nats=10")
    lrbench.run(task, "auto", samples=1000, models=1, workers=1, out=tmp_path)
    (member,), dataset = read_results(tmp_path)[0].members, draw_dataset(task, 1000, 0)
    model = lrbench.RatioEstimator(random_state=member.seed).fit(dataset.X, dataset.y)
    estimate = model.log_ratio(dataset.test_X)
    assert estimate.min() < -60
    assert np.sqrt(np.mean((estimate - dataset.truth) ** 2)) == pytest.approx(member.log_rmse, 1e-4)
