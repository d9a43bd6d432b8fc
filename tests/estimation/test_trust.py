"""Each ordinary habit of real data is either fitted well, or gets a warning that names it."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, special

from bench import verdict
from lrbench import Learner, Model, Protocol, RatioEstimator, errors
from lrbench.core.folds import assign_folds
from lrbench.core.logloss import LogLoss
from lrbench.core.rows import Rows
from lrbench.core.signed_weights import net_weight_share
from lrbench.core.two_sample import balanced_mean, classifier_auc, two_samples
from lrbench.estimation.diagnostics.checks import diagnose, sample_faults
from lrbench.methods.learners import LEARNERS, METHOD_NAMES
from lrbench.methods.losses import get_loss, softened
from lrbench.tables.preprocessing.duplicates import merge_duplicates

pytestmark = pytest.mark.filterwarnings("ignore::lrbench.errors.TrustWarning")


def pair(size=2000, tilt="shift", seed=0):
    return verdict.Pair(tilt, size, False, np.random.default_rng(seed))


def fit(case, method="auto", **settings):
    model = RatioEstimator(method, random_state=0, **settings)
    return model.fit(case.X, case.y, case.weight, case.groups)


def rmse(model, source):
    test, truth = source.test()
    return np.sqrt(np.mean((model.log_ratio(test) - truth) ** 2))


def kinds(found):
    return {type(warning) for warning in found}


def faults(case):
    rows = merge_duplicates(Rows(case.X.to_numpy(float), case.y, case.weight, case.groups))[0]
    return [warning for found in sample_faults(rows, list(case.X)) for warning in found]


@pytest.mark.parametrize("method", ["auto", "bdt"])
def test_copies_give_the_fit_of_the_distinct_rows(method):
    case = pair(600).clean()
    copied = fit(case.take(np.tile(np.arange(len(case.y)), 4)), method)
    assert copied.log_ratio(case.X) == pytest.approx(fit(case, method).log_ratio(case.X))
    assert len(copied.out_of_fold_log_ratio_) == 4 * len(case.y)


DISCRETE = {
    "dice": lambda rng: rng.integers(6, size=(4000, 1)),
    "counts": lambda rng: rng.poisson(5, (4000, 2)),
    "many levels": lambda rng: rng.normal(size=400)[rng.integers(400, size=(4000, 1))],
    "rounded": lambda rng: rng.normal(size=(4000, 2)).round(1),
}


@pytest.mark.parametrize("name", DISCRETE)
def test_chance_repeats_are_no_copies_but_their_doubles_are(name):
    rng = np.random.default_rng(0)
    X = DISCRETE[name](rng).astype(float)
    rows = Rows(X, rng.logistic(size=4000) < np.sin(7 * X[:, 0]))
    assert merge_duplicates(rows)[0] is rows
    assert faults(verdict.Case(pd.DataFrame(X).add_prefix("x"), rows.y)) == []
    if name != "dice":
        assert len(merge_duplicates(rows + rows)[0]) == len(rows)


def test_a_point_mass_stays_while_resampled_rows_around_it_merge():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(2000, 2)) * (rng.random((2000, 1)) < 0.7), rng.random(2000) < 0.5
    drawn = rng.integers(2000, size=5000)
    merged = merge_duplicates(Rows(X[drawn], y[drawn]))[0]
    is_zero = X[drawn, 0] == 0
    assert len(merged) == is_zero.sum() + len(set(drawn[~is_zero]))


def test_a_loaded_die_is_learned_without_a_warning():
    rng, loaded = np.random.default_rng(0), np.array([3, 1, 2, 1, 4, 1]) / 12
    rows = two_samples(*(rng.choice(6, (4000, 1), p=p) for p in (loaded, None)))
    model = fit(verdict.Case(rows.X, rows.y))
    assert model.log_ratio(np.arange(6)[:, None]) == pytest.approx(np.log(6 * loaded), abs=0.15)
    assert model.diagnosis_.passed


@pytest.mark.parametrize(
    ("habit", "limit"),
    [
        (verdict.paired, 0.06),
        (verdict.declared_groups, 0.2),
        (verdict.sweights, 0.2),
        (verdict.sidebands, 0.3),  # half a constant's error
    ],
)
def test_these_habits_are_fitted_well_and_pass(habit, limit):
    source = pair(2500)
    model = fit(habit(source, source.clean()))
    assert (rmse(model, source) < limit, model.diagnosis_.warnings) == (True, [])


def shared_value(source, case):
    """An event's rows share one column, and nothing else."""
    rows = case.take(source.rng.permutation(np.repeat(np.arange(len(case.y)), 3)))
    return verdict.Case(rows.X.assign(b=source.rng.normal(size=len(rows.y))), rows.y)


def run_number(source, case):
    return verdict.Case(case.X.assign(n=316_000 + np.arange(len(case.y)) // 50), case.y)


@pytest.mark.parametrize(
    ("habit", "kind", "words"),
    [
        (verdict.undeclared_groups, errors.GroupedRowsWarning, "--group"),
        (verdict.shuffled_groups, errors.GroupedRowsWarning, "--group"),
        (shared_value, errors.GroupedRowsWarning, "--group"),
        (verdict.event_number, errors.SuspectColumnWarning, "'counter'.*--columns"),
        (run_number, errors.SuspectColumnWarning, "'n'.*--columns"),
        (verdict.forgotten_weight, errors.SuspectColumnWarning, "'weight'.*--weight"),
        (verdict.heavy_rows, errors.DominantWeightsWarning, "numerator's weights"),
    ],
)
def test_these_habits_are_named(habit, kind, words):
    source = pair(800, seed=1)
    case = habit(source, source.clean())
    assert kinds(faults(case)) == {kind}
    with pytest.warns(kind, match=words):
        fit(case, verdict.SPOILED[1])


def test_undeclared_groups_are_named_beside_their_symptoms():
    source = pair(500, seed=1)
    model = fit(verdict.undeclared_groups(source, source.clean()), "bdt")
    assert errors.GroupedRowsWarning in kinds(model.diagnosis_.warnings)
    assert not model.diagnosis_.well_fitted


@pytest.mark.parametrize("seed", range(6))
def test_clean_samples_have_no_fault_even_if_sorted_sharp_or_whole(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(3000, 3)), columns=["a", "w", "n_jets"])
    X = X.assign(n_jets=rng.poisson(3, 3000), income=rng.lognormal(13, 1, 3000).round())
    X = X.sort_values("a") if seed % 2 else X
    y = rng.logistic(size=3000) < 1.5 * np.sign(np.sin(3 * X.a) * np.sin(3 * X.w))
    assert faults(verdict.Case(X, y.to_numpy())) == []


class Spy(Learner, Model):
    name = "spy"

    def fit(self, training, validation, seed):
        assert not set(training.X[:, 0].round()) & set(validation.X[:, 0].round())
        assert set(training.y) == set(validation.y) == {True, False}
        assert len(set(training.group)) == len(set(training.X[:, 0].round()))
        return self

    def log_ratio(self, X):
        return np.zeros(len(X))


@pytest.mark.parametrize("seed", range(4))
def test_no_group_is_on_both_sides_of_a_split(seed):
    rng = np.random.default_rng(seed)
    event = rng.integers(12, size=300)
    y = np.where(event < 4 * (seed % 2), rng.random(300) < 0.5, event % 2)
    X, labels = (event + rng.uniform(-0.1, 0.1, 300))[:, None], [f"e{number}" for number in event]
    assert not RatioEstimator(Spy()).fit(X, y, groups=labels).out_of_fold_log_ratio_.any()


def test_errors_and_the_classifier_test_count_a_group_once():
    rng = np.random.default_rng(0)
    single = Rows(rng.normal(size=(1000, 2)), rng.random(1000) < 0.5, group=np.arange(1000))
    fivefold = single[np.repeat(np.arange(1000), 5)]
    assert balanced_mean(fivefold.X[:, 0], fivefold) == pytest.approx(
        balanced_mean(single.X[:, 0], single)
    )
    half = assign_folds(fivefold, 0) < 2
    auc, error = classifier_auc(fivefold[half], fivefold[~half])
    assert (auc < 0.5 + 3 * error, error) == (
        True,
        pytest.approx((4 / 500 / 12) ** 0.5, rel=0.1),
    )


# The losses share one learner, so the quick tests take just one of them.
QUICK = {"bce-sigmoid", *LEARNERS} - {"tabm"}


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
        for name in METHOD_NAMES
        if name != "oracle"
    ],
)
def test_a_held_out_ratio_knows_neither_its_label_nor_its_copies(method):
    """On noise, with each row there three times. A method that saw a row's copy would score."""
    rng = np.random.default_rng(0)
    rows = 900  # chance then moves the AUC by 0.025, a quarter of the margin
    X, y = np.tile(rng.normal(size=(rows, 30)), (3, 1)), np.tile(rng.random(rows) < 0.5, 3)
    eager = Protocol(hidden=(64,), dropout=0, learning_rate=0.01, max_epochs=10)
    held_out = fit(verdict.Case(X, y), method, protocol=eager).out_of_fold_log_ratio_
    assert np.mean(held_out[y, None] > held_out[~y]) < 0.6


@pytest.mark.parametrize("softness", [0, 0.1, 0.3])
def test_the_bounded_loss_is_least_at_the_ratio_and_agrees_with_autograd(softness):
    loss, y = LogLoss(softness), np.array([True, False])
    least = optimize.minimize_scalar(lambda z: loss.total(np.full(2, z), y, np.array([3, 1])))
    assert least.x == pytest.approx(np.log(3), abs=1e-5)
    z, labels = np.linspace(-4, 4, 10), np.arange(10) % 2 == 0
    slope = softened(get_loss("bce-sigmoid"), softness).slope(torch.tensor(z), torch.tensor(labels))
    assert loss.derivatives(z, labels)[0] == pytest.approx(slope.numpy())


def test_one_negative_weight_changes_next_to_nothing():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (2500, 2))
    logit = 1.5 * np.sign(X[:, 0] * X[:, 1] - 0.1)
    y, weight = rng.logistic(size=2500) < logit, np.r_[-1.0, np.ones(2499)]
    plain, signed = (
        np.std(fit(verdict.Case(X, y, given)).out_of_fold_log_ratio_ - logit)
        for given in (None, weight)
    )
    assert signed < 1.15 * plain


@pytest.mark.slow
def test_the_cross_entropy_does_not_run_off_where_negative_weights_outweigh():
    source = pair(1500)
    model = fit(
        verdict.sidebands(source, source.clean()), "bce-sigmoid", protocol=Protocol(patience=100)
    )
    assert rmse(model, source) < np.std(source.test()[1])


@pytest.mark.parametrize("method", verdict.SPOILED[:3], ids=lambda learner: learner.name)
def test_a_spoiled_method_does_not_pass(method):
    assert errors.PoorClosureWarning in kinds(
        fit(pair(tilt="interaction").clean(), method).diagnosis_.warnings
    )


def test_a_large_ks_distance_counts_even_in_samples_too_small_for_the_classifier():
    x = np.r_[np.linspace(0, 1, 15), np.linspace(0.7, 1.7, 15)]
    diagnosis = diagnose(Rows(x[:, None], np.arange(30) < 15), np.zeros(30), ["x"])
    assert any("'x' still has a KS distance" in str(warning) for warning in diagnosis.warnings)


def test_rows_outside_the_fitted_ones_are_marked_and_named():
    rng = np.random.default_rng(0)

    def rows(count):
        a, pt = rng.normal(size=count), 20_000 + rng.exponential(30_000, count)
        return pd.DataFrame(
            {"a": a, "b": a + rng.normal(0, 0.1, count), "pt": pt, "px": rng.normal(0, 1e4, count)}
        )

    X, fresh = rows(3000), rows(1000)
    model = RatioEstimator("bdt").fit(X, rng.random(3000) < special.expit(X.a))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.ratio(fresh)
    for changed, words in (
        (fresh.assign(pt=fresh.pt / 1000), r"1,000 of 1,000 rows \(100%\).*'pt'"),
        (fresh.assign(px=np.r_[1e7, fresh.px[1:]]), r"1 of 1,000 rows.*'px'"),
        (fresh.assign(b=-fresh.b), "lie outside"),
        (fresh.assign(px=fresh.px / 1000), "'px' is over 30 times smaller"),
    ):
        with pytest.warns(errors.OutsideWarning, match=words):
            model.ratio(changed)
    assert model.outside(fresh.assign(px=np.r_[1e7, fresh.px[1:]])).nonzero()[0].tolist() == [0]


def test_samples_that_lie_apart_are_not_taken_for_groups():
    X = np.random.default_rng(0).normal(size=(4000, 2))
    for y in (X[:, 0] > 0, np.hypot(*X.T) > 1.2):
        assert faults(verdict.Case(pd.DataFrame(X, columns=["a", "b"]), y)) == []


def test_rows_count_less_where_weights_cancel_and_alike_in_both_samples():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-1, 1, 40_000), np.arange(40_000) < 30_000
    x[:20_000] = -np.abs(x[:20_000])  # a background that is added and subtracted
    factor = net_weight_share(
        Rows(x[:, None], y, np.r_[np.tile([1.0, -1.0], 10_000), np.ones(20_000)])
    )
    expected = (1 + 1) / (5 + 1)  # a fifth of the numerator's rows is left there
    for side in (y, ~y):
        noisy, clean = (factor[side & region].mean() for region in (x < -0.1, x > 0.1))
        assert noisy / clean == pytest.approx(expected, abs=0.03)


def test_a_row_that_happens_to_be_positive_does_not_count_more():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1000, 3)), np.arange(1000) < 600
    is_negative = y & (rng.random(1000) < 0.35)
    factor = net_weight_share(Rows(X, y, np.where(is_negative, -1.0, 1)))
    assert factor[is_negative].mean() / factor[y & ~is_negative].mean() > 0.9
