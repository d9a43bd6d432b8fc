import numpy as np
import pytest
from scipy import stats

from lrbench import Task, get_task
from lrbench._utils import storage
from lrbench.benchmark.results.metrics import score
from lrbench.benchmark.tasks.datasets import Datasets, draw_dataset
from lrbench.errors import DamagedFileWarning, InputError

# Worked out by hand from the two densities.
CLOSED_FORMS = {
    "gauss": lambda x: 0.2 * x,
    "gamma": lambda x: np.log(x / 5),
    "beta": lambda x: np.log(x / (1 - x)),
    "vertical": lambda x, y: 0.2 * x,
    "slant": lambda x, y: 0.2 * (x - y) / np.sqrt(2),
    "circle": lambda x, y: np.log(2) - ((x - 0.1) ** 2 + y**2) / 2 + ((x + 0.1) ** 2 + y**2) / 4,
    "hyperbola": lambda x, y: -((x - 0.1) ** 2) / 2 + (x + 0.1) ** 2 / 4 + y**2 / 4,
    "checker": lambda x, y: (0.4 * x - x * y) / (2 * 31 / 16),
    "diagonal:d=4": lambda *x: 0.1 * sum(x),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_log_ratios_match_their_closed_forms(name):
    X, _ = get_task(name).sample(500)
    assert get_task(name).log_ratio(X) == pytest.approx(CLOSED_FORMS[name](*X.T), abs=1e-9)


@pytest.mark.parametrize("name", [*CLOSED_FORMS, "jets", "jets:d=1", "jets:d=2", "jets:d=4"])
def test_samples_follow_the_ratio(name):
    X, y = get_task(name).sample(40_000, seed=3)
    p = 1 / (1 + np.exp(-get_task(name).log_ratio(X)))
    assert stats.binomtest(int(y.sum()), len(y)).pvalue > 1e-3
    for part in np.array_split(np.argsort(p), 5):
        assert abs((y - p)[part].sum()) < 4 * np.sqrt((p * (1 - p))[part].sum())


@pytest.mark.parametrize(
    ("numerator", "denominator"),
    [(stats.poisson(3), stats.poisson(2)), (stats.Normal(mu=1, sigma=1), stats.Normal())],
)
def test_tasks_of_other_scipy_distributions(numerator, denominator):
    X, y = Task("own", numerator, denominator).sample(20_000)
    assert X[y == 1].mean() - X[y == 0].mean() == pytest.approx(1, abs=0.1)
    assert np.exp(Task("own", numerator, denominator).log_ratio(X[y == 0])).mean() == pytest.approx(
        1, abs=0.05
    )


def test_an_uncovered_numerator_is_refused():
    with pytest.raises(InputError, match="must cover"):
        draw_dataset(Task("own", stats.norm(), stats.uniform()), 100, seed=0)


def test_test_rows_are_fresh_and_shared_between_sizes():
    small, large = (draw_dataset(get_task("gauss"), size, seed=0) for size in (100, 1000))
    assert np.array_equal(small.test_X, large.test_X)
    assert np.isin(large.X, large.test_X).mean() < 0.02
    assert [len(rows) for rows in large.split()] == [750, 250]


def test_dataset_files_are_read_unless_damaged_or_outdated(tmp_path):
    task = Task("own", stats.norm(1), stats.norm())
    first = Datasets(tmp_path).get(task, 100, 0)
    (path,) = tmp_path.rglob("*.safetensors")
    header, arrays = storage.read_arrays(path, "dataset")
    storage.write_arrays(path, "dataset", header, {**arrays, "X": arrays["X"] + 1})
    assert np.array_equal(Datasets(tmp_path).get(task, 100, 0).X, first.X + 1)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.warns(DamagedFileWarning, match=path.name):
        assert Datasets(tmp_path).get(task, 100, 0).digest == first.digest
    assert (
        Datasets(tmp_path).get(Task("own", stats.norm(2), stats.norm()), 100, 0).digest
        != first.digest
    )


def test_scores_of_an_estimate_that_is_too_large_by_a_tenth():
    X, y = get_task("gauss").sample(200_000)
    truth = get_task("gauss").log_ratio(X)
    scores = score(truth, truth + np.log(1.1), y == 1)
    assert scores["mae"] == pytest.approx(0.1 * (1 + np.exp(0.04)) / 2, rel=2e-3)
    assert scores["null_statistic"] == pytest.approx(0.1 * np.exp(0.04), rel=2e-3)
    assert (scores["mean_ratio"], scores["log_rmse"]) == pytest.approx((1.1, np.log(1.1)))


def test_a_zero_estimate_scores_as_1e_minus_7():
    scores = score(np.zeros(4), np.full(4, -np.inf), np.ones(4, bool))
    assert (scores["mae"], scores["log_rmse"]) == pytest.approx((1, -np.log(1e-7)))
