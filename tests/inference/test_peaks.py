"""Analyses with learned statistics, on samples without noise where the truth is an integral."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lrbench.errors import DivergedError, TrustWarning
from tests.inference.analyses import (
    MU,
    QuadraticLearner,
    even,
    exact_errors,
    kinds,
    normal,
    peak,
    rows,
    train,
)

pytestmark = pytest.mark.usefixtures("quick")


@pytest.mark.parametrize("nominal", [1e-4, 30, 3e4, 1e13])
def test_a_weak_signal_has_the_exact_error_whatever_its_nominal_count(nominal):
    result = peak(nominal, 1000, size=8000).measure(rows(2 + even(15), even(1000)))
    exact = exact_errors(lambda s: s * normal(2) + 1000 * normal(0), [15])[0]
    assert nominal * result.values["mu"] == pytest.approx(15, abs=1.5)
    assert nominal * result.error_parts["mu"]["data"] == pytest.approx(exact, rel=0.05)


def test_a_strong_signal_has_the_exact_error_too():
    result = peak(3000, 1000, centre=1, size=8000).measure()
    exact = exact_errors(lambda mu: 3000 * mu * normal(1) + 1000 * normal(0), [1])[0]
    assert (result.values["mu"], result.error_parts["mu"]["data"]) == pytest.approx(
        (1, exact), rel=0.005
    )


@pytest.mark.parametrize("is_signed", [False, True])
def test_several_processes_and_a_free_shape_have_the_exact_errors(is_signed, monkeypatch):
    monkeypatch.setattr("lrbench.inference.classifiers.MAX_ROWS", 4000)
    monkeypatch.setattr("lrbench.inference.training.KEPT_ROWS", 2000)
    wide = 3 * even(6000)
    cancelling = 1 + 0.7 * even(1200 * is_signed)
    background = rows(even(5000), cancelling, cancelling + 1e-4).assign(
        w=np.repeat([1, 1, -1], [5000, *2 * [len(cancelling)]])
    )
    shifts = {t: {"define": {"x": f"x + {t}"}} for t in (-0.1, 0.1)}
    samples = {
        "s": {"count": 300, "times": "mu"},
        "b": {"count": 2000, "weight": "w", "vary": {"t": shifts}},
        "wide": {"count": 500, "weight": "w", "times": "2 * k"},
    }
    files = {
        "s": rows(1.5 + even(3000) / 2),
        "b": background,
        "wide": {"x": wide, "w": np.exp(-(wide**2) * (1 / 8 - 1 / 18))},
    }
    result = train(
        samples, files, parameters=MU | {"t": {"nominal": 0}, "k": {"nominal": 1}}
    ).measure()
    exact = exact_errors(
        lambda mu, t, k: 300 * mu * normal(1.5, 0.5) + 2000 * normal(t) + 1000 * k * normal(0, 2),
        [1, 0, 1],
    )
    parts = result.error_parts["mu"]
    assert np.hypot(parts["data"], parts["nuisances"]) == pytest.approx(
        exact[0], rel=0.05 if is_signed else 0.015
    )


def test_a_signal_that_is_nominally_absent_is_measured():
    analysis = peak(100, 1000, parameters={"mu": {"nominal": 0}})
    result = analysis.measure(rows(2 + even(60), even(1000)))
    exact = exact_errors(lambda mu: 100 * mu * normal(2) + 1000 * normal(0), [0.6])[0]
    assert (result.values["mu"], result.error_parts["mu"]["data"]) == pytest.approx(
        (0.6, exact), rel=0.03
    )


@pytest.mark.parametrize(
    ("background", "centre", "seen", "limit"), [(2, 0, 0, 3), (5, 2, 0, 3), (1e-4, 0, 1, 4.74)]
)
def test_no_event_or_one_gives_the_limit_of_a_count(background, centre, seen, limit):
    result = peak(3, background, centre).measure(rows(np.zeros(seen)))
    assert 3 * result.upper_limit("mu") == pytest.approx(limit, rel=0.03)


def test_an_empty_tail_makes_no_discovery():
    rng = np.random.default_rng(0)
    found = []
    for _ in range(12):
        files = {"s": rows(rng.normal(8, 0.4, 300)), "b": rows(rng.exponential(1, 1000))}
        analysis = train({"s": {"count": 5, "times": "mu"}, "b": {"count": 2000}}, files)
        found += [
            analysis.measure(rows(rng.exponential(1, rng.poisson(2000)))).significance("mu")
            for _ in range(3)
        ]
    assert max(found) < 2.5


def test_uneven_weights_make_no_discovery():
    rng = np.random.default_rng(0)
    found = []
    for _ in range(16):
        files = {
            "s": rows(rng.normal(2.5, 0.5, 300)),
            "b": {"x": rng.normal(size=1000), "w": rng.lognormal(0, 2, 1000)},
        }
        analysis = train(
            {"s": {"count": 50, "times": "mu"}, "b": {"count": 5000, "weight": "w"}}, files
        )
        found.append(analysis.measure(rows(rng.normal(size=rng.poisson(5000)))).significance("mu"))
    assert (np.mean(found), np.std(found)) == pytest.approx((0, 1), abs=0.45)
    assert max(found) < 2.5


@pytest.mark.parametrize(("wide", "passed"), [(1.5, False), (1, True)])
def test_an_excess_where_rising_weights_run_out_fails(wide, passed):
    x = even(5000)[np.abs(even(5000)) < 3.05]
    background = {"x": x, "w": 0.4 * stats.norm.pdf(x, 0, wide) / stats.norm.pdf(x)}
    files = {"s": rows(3.8 + even(1000) / 2), "b": background}
    analysis = train({"b": {"weight": "w"}, "s": {"count": 30, "times": "mu"}}, files)
    data = wide * even(2000)
    assert "ExtrapolationWarning" not in kinds(analysis.measure(rows(data[data < 3.1])))
    result = analysis.measure(rows(data, 3.8 + even(30) / 2))
    assert any("weights of b keep rising" in str(own) for own in result.warnings) != passed


def test_one_event_between_the_simulated_ones_is_one_event():
    analysis = peak(5, 1000, centre=9)
    found = [
        analysis.measure(rows(even(1000), [x])).significance("mu") for x in np.linspace(3.5, 9, 23)
    ]
    assert 0.4 < max(found) < 1.2


def test_a_nuisance_moves_events_across_the_cut():
    x = even(10_000)
    signal = {
        "count_before_cut": 2000,
        "times": "mu",
        "vary": {"t": {t: {"define": {"x": f"x + {t}"}} for t in (-0.1, 0.1)}},
    }
    analysis = train(
        {"s": signal},
        {"s": rows(x)},
        cut="x > 1",
        parameters=MU | {"t": {"nominal": 0, "error": 0.1}},
    )
    result = analysis.measure(rows(0.1 + even(2000)))
    assert (result.values["mu"], result.errors["mu"]) == pytest.approx((1.1, 0.15), abs=0.03)


def test_a_result_does_not_depend_on_the_order_of_the_data():
    analysis = peak(100, 500)
    data = rows(2 + even(120), even(500))
    assert analysis.measure(data[::-1]).values == pytest.approx(
        analysis.measure(data).values, rel=1e-9
    )


def test_no_row_is_scored_by_a_member_that_trained_on_it(monkeypatch):
    """A learner that only remembers its rows would tell any two simulated samples apart."""

    class Memory(QuadraticLearner):
        def fit(self, training, validation, seed):
            known = pd.Series(np.where(training.y, 5.0, -5.0), training.X[:, 0])
            model = super().fit(training, validation, seed)
            model.log_ratio = lambda X: known.reindex(X[:, 0], fill_value=0).to_numpy()
            return model

    monkeypatch.setattr("lrbench.inference.classifiers.get_learner", lambda _: Memory())
    result = peak(200, 500, centre=0.01).measure(rows(0.003 + even(900)))
    assert (result.values["mu"], result.passed) == (pytest.approx(2), True)


@pytest.mark.parametrize("factor", [0.2, 6])
def test_a_classifier_of_the_wrong_confidence_is_calibrated(monkeypatch, factor):
    class Misjudging(QuadraticLearner):
        def fit(self, training, validation, seed):
            model = super().fit(training, validation, seed)
            model.coefficients *= factor
            return model

    sound = peak(100, 1000).measure().errors["mu"]
    monkeypatch.setattr("lrbench.inference.classifiers.get_learner", lambda _: Misjudging())
    assert peak(100, 1000).measure().errors["mu"] == pytest.approx(sound, rel=1e-3)


@pytest.mark.parametrize("is_raised", [True, False])
def test_a_classifier_that_diverges_leaves_the_count(monkeypatch, is_raised):
    class Diverging(QuadraticLearner):
        def fit(self, training, validation, seed):
            if is_raised:
                raise DivergedError
            model = super().fit(training, validation, seed)
            model.diverged = True
            return model

    monkeypatch.setattr("lrbench.inference.classifiers.get_learner", lambda _: Diverging())
    with pytest.warns(TrustWarning, match="diverged"):
        analysis = peak(100, 800)
    assert analysis.measure().errors["mu"] == pytest.approx(0.3, rel=0.01)


@pytest.mark.parametrize(
    ("x", "is_learned"), [(np.arange(32), False), (np.arange(33), True), (np.arange(4) / 2, True)]
)
def test_only_a_few_whole_numbers_are_counted_without_learning(x, is_learned):
    samples = {"s": {"count": 10, "times": "mu"}, "b": {"count": 100}}
    analysis = train(samples, {"s": rows(np.tile(x[1:], 20)), "b": rows(np.tile(x[:-1], 20))})
    assert hasattr(analysis._stored.trained.statistics, "splits") == is_learned
