import catboost
import lightgbm
import numpy as np
import pytest
import torch
from hep_ml.reweight import GBReweighter

import lrbench
from lrbench.benchmark.results.result import read_results
from lrbench.benchmark.tasks.datasets import draw_dataset
from lrbench.methods.learners import get_learner
from lrbench.methods.learners.tabm_network import _QuickDropout


@pytest.fixture
def rows():
    return draw_dataset(lrbench.get_task("edges"), 2000, 0).split()


def spy(monkeypatch, owner, name):
    original, returned = getattr(owner, name), []

    def record(*arguments, **options):
        returned.append(original(*arguments, **options))
        return returned[-1]

    monkeypatch.setattr(owner, name, record)
    return returned


def test_the_kept_trees_predict_what_lightgbm_does(rows, monkeypatch):
    boosters, X = spy(monkeypatch, lightgbm, "train"), rows[1].X
    estimate = get_learner("lightgbm").fit(*rows, 0).log_ratio(X)
    assert (
        min(np.abs(estimate - booster.predict(X, raw_score=True)).max() for booster in boosters)
        < 1e-9
    )


def test_the_kept_trees_predict_what_hep_ml_does_and_are_normalised(rows, monkeypatch):
    fitted, X = spy(monkeypatch, GBReweighter, "fit"), rows[0].X[~rows[0].y]
    model = get_learner("hep-ml").fit(*rows, 0)
    stages = [stage.copy() for stage in fitted[0].gb.staged_decision_function(X)]
    weights = np.exp(stages[model.epochs - 1])
    assert np.exp(model.log_ratio(X)) == pytest.approx(weights / weights.mean())


def test_the_kept_trees_predict_what_catboost_does(rows, monkeypatch):
    fitted, X = spy(monkeypatch, catboost.CatBoostClassifier, "fit"), rows[1].X
    estimate = get_learner("catboost").fit(*rows, 0).log_ratio(X)
    assert estimate == pytest.approx(fitted[0].predict(X, "RawFormulaVal"), abs=1e-6)


@pytest.mark.parametrize(
    "method", ["catboost", "spline-logistic", pytest.param("tabm", marks=pytest.mark.slow)]
)
def test_a_newer_peer_learns_from_weights_and_is_saved_whole(tmp_path, method):
    X, y = np.random.default_rng(0).normal(size=(600, 1)), np.arange(600) % 2 == 0
    weights = np.where(y, np.exp(X[:, 0] - 0.5), 1)
    model = lrbench.RatioEstimator(method, random_state=0).fit(X, y, weights)
    assert np.corrcoef(model.log_ratio(X), X[:, 0])[0, 1] > 0.7
    model.save(tmp_path / "model.lrb")
    loaded = lrbench.RatioEstimator.load(tmp_path / "model.lrb")
    assert np.array_equal(loaded.log_ratio(X), model.log_ratio(X))


@pytest.mark.parametrize("method", ["lightgbm", "hep-ml", "ulsif", "mlp", "rsqr:r=auto"])
@pytest.mark.slow
def test_each_peer_beats_a_constant_and_repeats_itself(tmp_path, method):
    settings = {"samples": 3000, "models": 1, "workers": 1}
    first, second = (
        lrbench.run("circle", method, out=tmp_path / name, **settings)[0] for name in "ab"
    )
    assert first["mae"] == second["mae"] < 0.3  # a constant has 0.5


def test_negative_weights_that_a_method_cannot_take_are_a_failure_that_is_shown(tmp_path):
    (scores,) = lrbench.run("signed", "lightgbm", samples=200, models=1, workers=1, out=tmp_path)
    assert (scores["failed"], read_results(tmp_path)[0].members[0].status) == (1, "refused")


def test_tabms_dropout_drops_its_share_and_keeps_the_mean():
    dropout, ones = _QuickDropout(0.1), torch.ones(1000, 128)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        first, second = dropout(ones), dropout(ones)
    assert float((first == 0).float().mean()) == pytest.approx(0.1, abs=0.004)
    assert float(first.mean()) == pytest.approx(1, abs=0.004)
    assert not first.equal(second)
    assert dropout.eval()(ones).equal(ones)
