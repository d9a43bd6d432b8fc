import pickle
import pickletools
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import lrbench
from lrbench import Loss, Protocol, RatioEstimator, errors, get_task
from lrbench.core.rows import Rows
from lrbench.core.two_sample import two_samples, weighted_auc, weighted_ks
from lrbench.estimation.diagnostics.checks import diagnose
from lrbench.methods.learners.trees import TreeLearner, Trees

pytestmark = pytest.mark.filterwarnings("ignore::lrbench.errors.TrustWarning")
GRID = np.linspace(-1.5, 1.5, 31)[:, None]


def shifted(sizes, shift=0.5, columns=1, seed=0):
    """N(shift / 2, 1) over N(-shift / 2, 1), whose log ratio is shift * x."""
    rng = np.random.default_rng(seed)
    return two_samples(
        *(
            rng.normal(sign * shift / 2, 1, (n, columns))
            for n, sign in zip(sizes, (1, -1), strict=True)
        )
    )


def fit(rows, method="auto", **settings):
    return RatioEstimator(method, random_state=0, **settings).fit(rows.X, rows.y, rows.weight)


@parametrize_with_checks([RatioEstimator()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


# Early stopping shrinks the trees' estimate, so they need more rows to come as close.
@pytest.mark.parametrize(
    ("method", "size"),
    [("auto", 3000), pytest.param("bdt", 30_000, marks=pytest.mark.slow), ("mlc-exp", 3000)],
)
def test_the_ratio_is_of_normalised_densities_whatever_sizes_and_weights(method, size):
    rows = shifted((size, 5 * size), shift=0)
    tilt = np.where(rows.y, 1e-6 * np.exp(0.5 * rows.X[:, 0]), 40)
    estimate = fit(Rows(rows.X, rows.y, tilt), method).log_ratio(GRID)
    assert np.polyfit(GRID[:, 0], estimate, 1) == pytest.approx([0.5, -0.125], abs=0.08)


def test_negative_weights_subtract_a_background_or_are_refused():
    rows, rng = shifted((8000, 8000)), np.random.default_rng(1)
    background = Rows(
        rng.normal(1, 0.5, (4000, 1)), np.ones(4000, bool), np.tile([1.0, -1.0], 2000)
    )
    estimate = fit(rows + background).log_ratio(GRID)
    assert np.abs(estimate - 0.5 * GRID[:, 0]).mean() < 0.06
    for method in ("bdt", "rsqr"):
        with pytest.raises(errors.InputError, match="negative weights"):
            fit(rows + background, method)


@pytest.mark.parametrize("sizes", [(250, 250), (10, 490), (20_000, 400)])
def test_two_samples_of_one_distribution_give_1_and_say_so(sizes):
    rows = shifted(sizes, shift=0, columns=4)
    with pytest.warns(errors.NoSignalWarning):
        assert np.abs(fit(rows).log_ratio(rows.X)).mean() < 0.05


@pytest.mark.parametrize("method", ["auto", "bce-sigmoid"])
def test_samples_that_barely_overlap_give_a_warning_and_finite_ratios(method):
    with pytest.warns(errors.PoorOverlapWarning):
        model = fit(shifted((500, 500), shift=8), method)
    ratios = model.ratio([[-1e30], [-4.0], [4.0], [1e30]])
    assert np.isfinite(ratios).all()
    assert 0 < ratios[1] < 0.1 < 10 < ratios[2]


def test_even_a_handful_of_rows_gets_a_held_out_verdict():
    with pytest.warns(errors.PoorOverlapWarning):
        model = fit(shifted((20, 20), shift=50))
    assert model.out_of_fold_log_ratio_[:20].min() > 0


def test_the_checks_pass_the_truth_and_name_what_is_wrong_with_others():
    def found(rows, slope):
        warned = diagnose(rows, slope * (rows.X[:, 0]), ["x"]).warnings
        return {type(warning) for warning in warned}

    rows = shifted((20_000, 20_000))
    assert found(rows, 0.5) == set()
    assert found(rows, 0) == {errors.NoSignalWarning, errors.PoorClosureWarning}
    assert errors.DominantWeightsWarning in found(shifted((20_000, 20_000), 2), 2)


def test_weighted_statistics_agree_with_scipy_and_scikit_learn():
    rows = shifted((300, 200))
    values, counts = rows.X[:, 0].round(1), np.random.default_rng(0).integers(1, 4, 500)
    weighted = Rows(rows.X, rows.y, counts.astype(float))
    repeated = [np.repeat(values[side], counts[side]) for side in (rows.y, ~rows.y)]
    assert weighted_ks(values, weighted) == pytest.approx(stats.ks_2samp(*repeated).statistic)
    assert weighted_auc(values, weighted) == pytest.approx(
        roc_auc_score(rows.y, values, sample_weight=counts)
    )


def test_exported_trees_predict_what_scikit_learn_does():
    X, y = get_task("checker").sample(3000)
    booster = HistGradientBoostingClassifier(max_iter=20).fit(X.round(1), y)
    assert Trees.from_booster(booster).log_ratio(X) == pytest.approx(booster.decision_function(X))


@pytest.mark.parametrize("spread", [0, 0.5, 3])
def test_weighted_trees_are_those_that_scikit_learn_finds_with_its_own_bins(spread):
    pytest.importorskip("sklearn", "1.9")  # older ones place their bins without the weights
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(3000, 2)), rng.poisson(3, 3000), np.ones(3000)].astype(np.float32)
    X[:, 1] = X[:, 1].round(2).clip(0)
    weight = rng.lognormal(0, spread, 3000) * (np.arange(3000) >= 20)
    rows = Rows(X, rng.logistic(size=3000) < X[:, :3] @ [2, -2, 0.3], weight)
    training, validation = rows[:2060], rows[2060:]
    booster = HistGradientBoostingClassifier(max_iter=1000, early_stopping=True).fit(
        training.X,
        training.y,
        training.weight,
        X_val=validation.X,
        y_val=validation.y,
        sample_weight_val=validation.weight,
    )
    fresh = np.abs(X + rng.normal(0, 0.3, X.shape).astype(np.float32))
    ours = TreeLearner().fit(training, validation, 0).log_ratio(fresh)
    assert ours == pytest.approx(booster.decision_function(fresh), abs=1e-12)


def test_trees_that_scikit_learn_stores_otherwise_give_a_clear_error():
    booster = HistGradientBoostingClassifier(max_iter=1).fit(*get_task("gauss").sample(100))
    del booster._predictors
    with pytest.raises(errors.InputError, match="in a way that lrbench does not know"):
        Trees.from_booster(booster)


def untidy(count, seed):
    rng = np.random.default_rng(seed)
    x, missing = rng.normal(size=count), rng.random(count) < 0.1
    truth = np.where(missing, -1, 1.5 * (np.abs(x) < 0.4) - 0.5)
    columns = {
        "x": np.where(missing, -999, 1e-6 * x),
        "tail": rng.standard_cauchy(count),
        "n": rng.poisson(2, count),
        "same": 7.0,
    }
    return pd.DataFrame(columns), rng.random(count) < 1 / (1 + np.exp(-truth)), truth


def test_auto_beats_boosting_on_untidy_sharp_data_and_survives_saving(tmp_path):
    (X, y, _), (test, _, truth) = untidy(4000, 0), untidy(4000, 1)
    model = RatioEstimator(random_state=0).fit(X, y)
    rival = HistGradientBoostingClassifier(early_stopping=True, random_state=0).fit(X, y)
    assert np.std(model.decision_function(test) - truth) < 0.8 * np.std(
        rival.decision_function(test) - truth
    )
    model.save(tmp_path / "model")
    values, spread = RatioEstimator.load(tmp_path / "model").log_ratio(test, return_std=True)
    assert np.array_equal(values, model.log_ratio(test))
    assert spread.mean() > 0
    assert [model.log_ratio(test[k : k + 1])[0] for k in range(20)] == pytest.approx(
        values[:20], abs=1e-12
    )


@pytest.mark.parametrize(
    "method", ["bdt", "pmse:p=1.25,scale=2", "lightgbm", "hep-ml", "ulsif", "mlp"]
)
def test_other_methods_survive_saving(tmp_path, method):
    model = fit(shifted((300, 300)), method, protocol=Protocol(hidden=(16,), max_epochs=3))
    model.save(tmp_path / "model")
    loaded = RatioEstimator.load(tmp_path / "model")
    assert np.array_equal(loaded.predict_proba(GRID), model.predict_proba(GRID))
    assert loaded.get_params() == model.get_params()
    (tmp_path / "model").write_bytes((tmp_path / "model").read_bytes()[:-10])
    with pytest.raises(errors.DamagedFileError):
        RatioEstimator.load(tmp_path / "model")


def test_a_model_of_a_users_loss_needs_that_loss_again(tmp_path):
    loss = Loss("own", A=torch.log, B=lambda f: 1 - f, link=torch.exp)
    model = fit(shifted((100, 100)), loss)
    model.save(tmp_path / "model")
    with pytest.raises(errors.InputError, match="needs the loss 'own'"):
        RatioEstimator.load(tmp_path / "model")
    assert np.array_equal(
        RatioEstimator.load(tmp_path / "model", loss=loss).ratio(GRID), model.ratio(GRID)
    )


@pytest.mark.slow
def test_in_a_pipeline_auto_nears_the_truth_without_a_warning():
    X, y = get_task("circle").sample(20_000)
    with warnings.catch_warnings():
        warnings.simplefilter("error", errors.TrustWarning)
        pipeline = make_pipeline(StandardScaler(), RatioEstimator(random_state=0)).fit(X, y)
    estimate = pipeline[-1].ratio(pipeline[0].transform(X))
    assert np.abs(estimate - np.exp(get_task("circle").log_ratio(X))).mean() < 0.04


@pytest.mark.parametrize("method", ["bce-probit", "rsqr:r=0.1,scale=2", "mlp"])
def test_a_fitted_network_survives_plain_pickle(method):
    X, y = get_task("gamma").sample(200)
    model = RatioEstimator(method, protocol=Protocol(hidden=(8,), max_epochs=2)).fit(X, y)
    assert (pickle.loads(pickle.dumps(model)).log_ratio(X) == model.log_ratio(X)).all()


def test_numbered_columns_in_another_order_are_matched(tmp_path):
    rows = shifted((100, 100), columns=3)
    frame = pd.DataFrame(rows.X, columns=[2019, 2020, 2021])
    RatioEstimator("bdt").fit(frame, rows.y).save(tmp_path / "model.lrb")
    model = RatioEstimator.load(tmp_path / "model.lrb")
    for same in (frame, frame[[2020, 2021, 2019]], pd.DataFrame(rows.X)):
        assert model.log_ratio(same) == pytest.approx(model.log_ratio(rows.X))


@pytest.mark.filterwarnings("ignore::lrbench.errors.TrustWarning")
@pytest.mark.parametrize("method", ["auto", "bce-sigmoid"])
def test_a_pickle_names_only_public_classes_and_keeps_the_verdict(method):
    X, y = lrbench.get_task("circle").sample(600)
    protocol = lrbench.Protocol(max_epochs=2)
    model = RatioEstimator(method, protocol=protocol, random_state=0).fit(X, y)
    pickled = pickle.dumps(model)
    texts = {text for _, text, _ in pickletools.genops(pickled) if isinstance(text, str)}
    assert {text for text in texts if text.startswith("lrbench")} - {"lrbench.errors"} == {
        "lrbench.estimation.estimator",
        "lrbench.estimation.diagnostics.diagnosis",
    }
    again = pickle.loads(pickled)
    assert np.array_equal(again.log_ratio(X, True), model.log_ratio(X, True))
    assert (again.protocol, again.diagnosis_.summary()) == (protocol, model.diagnosis_.summary())
