import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from distributed import LocalCluster
from sklearn.neighbors import KNeighborsClassifier

import lrbench

MINE = """
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats
from sklearn.linear_model import LogisticRegression

import lrbench

Path("imported").touch()
MyTask = lrbench.Task("any", stats.norm(0.5), stats.norm(-0.5), statistics=lambda X: X)


@dataclass
class Line(lrbench.Model):
    slope: float

    def log_ratio(self, X):
        return self.slope * X[:, 0]


class MyLearner(lrbench.Learner):
    def fit(self, training, validation, seed):
        return Line(1.0)
"""
RUN = (
    "run mine.py:MyTask --method mine.py:MyLearner --method mine.py:LogisticRegression --method "
    "oracle"
)
RUN += " --samples 4000 --models 1 --no-track --json"


@pytest.fixture
def mine(cli):
    Path("mine.py").write_text(MINE)
    return Path("mine.py")


def errors(outcome):
    return [scores["log_rmse"] for scores in json.loads(outcome.out)]


@pytest.mark.slow
def test_a_files_task_learner_and_classifier_run_on_workers_and_on_dask(cli, mine):
    local = errors(cli(RUN, "--workers", 2))
    assert (local[0] < 1e-6, 0 < local[1] < 0.15) == (True, True)
    quiet = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, **quiet) as cluster:
        assert errors(cli(RUN, "--scheduler", cluster.scheduler_address, "--out", "dask")) == local


def test_an_edit_makes_results_stale_and_opening_them_imports_nothing(cli, mine):
    cli(RUN, "--workers", 1)
    mine.write_text(MINE.replace("Line(1.0)", "Line(2.0)"))
    assert errors(cli(RUN, "--workers", 1))[0] > 1
    Path("imported").unlink()
    assert (
        cli("report").status
        == cli("show results").status
        == cli("check results/runs results/runs").status
        == 0
    )
    assert "would run mine.py" in cli("replay", next(Path("results/runs").glob("*.json"))).err
    assert not Path("imported").exists()


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ("mine.py:MyLerner", "did you mean 'MyLearner'"),
        ("mine.py", "as in mine.py:MyLearner"),
        ("other.py:X", "no file other.py"),
        ("mine.py:Line", "without arguments"),
        ("mine.py:np", "a method is"),
    ],
)
def test_a_slip_is_named(cli, mine, method, cause):
    outcome = cli("run gauss --method", method)
    assert (outcome.status, cause in outcome.err) == (2, True)


@pytest.mark.filterwarnings("ignore::lrbench.errors.TrustWarning")
def test_a_classifier_without_weights_still_gives_the_normalised_ratio():
    X, y = np.random.default_rng(0).normal(size=(3000, 1)), np.arange(3000) < 500
    model = lrbench.RatioEstimator(KNeighborsClassifier(500), random_state=0).fit(X, y)
    assert np.abs(model.log_ratio(X)).mean() < 0.15  # the odds alone would give 1.6


def test_the_learner_of_the_docs_appears_on_the_leaderboard_after_one_command(cli):
    text = (Path(__file__).parents[2] / "docs/leaderboard.md").read_text()
    Path("mine.py").write_text(text.partition("```python\n")[2].partition("```")[0])
    board = {"tasks": ["edges", "signed"], "sizes": [500], "draws": 2, "methods": ["bdt", "ulsif"]}
    Path("params.yaml").write_text(yaml.safe_dump({"quick": {"leaderboard": board}}))
    assert cli("leaderboard --method mine.py:MyLearner --workers 1 --no-track").status == 0
    page = Path("reports/quick/leaderboard/index.md").read_text()
    assert ("| mine.py:MyLearner |" in page, "refused 2 of 2" in page) == (True, True)
