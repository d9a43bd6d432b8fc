"""The learned statistics of normal samples, which have closed forms."""

import numpy as np
import pytest
from scipy import optimize, stats

from lrbench._utils.workers import start_workers
from lrbench.core.folds import FOLDS
from lrbench.inference.statistics import (
    Kinds,
    _classes,
    _shape_samples,
    find_kinds,
    reference_mixture,
    train_statistics,
    without_vast_signals,
)
from tests.inference.analyses import MU, PULL, even, levels, model_of, rows, simulate

pytestmark = pytest.mark.usefixtures("quick")
X = np.linspace(-1, 3, 9)
GRID, STEP = np.linspace(-9, 9, 1801, retstep=True)
pdf = stats.norm.pdf


def learn(samples, files, at=X, **settings):
    model, simulation = simulate(samples, files, **settings)
    with start_workers(1, None) as workers:
        statistics, mixture = train_statistics(model, simulation, workers)
    return statistics(at[:, None], np.arange(len(at)) % FOLDS).T, mixture


def visible(count, centre=2):
    """The factor at which a signal has a squared significance of 4 on 1000 events."""

    def excess(factor):
        signal = factor * count * pdf(GRID, centre)
        return STEP * np.sum(signal**2 / (signal + 1000 * pdf(GRID))) - 4

    return optimize.brentq(excess, 1e-6, 1e6)


def close(expected):
    return pytest.approx(np.array(expected), rel=0.1, abs=0.005)


def test_each_process_but_the_largest_has_its_share_of_the_intensity():
    samples = {"a": {"count": 150, "times": "2"}, "b": {"count": 1000}}
    samples["c"] = {"count": 600, "times": "k"}
    files = {"a": rows(2 + even(3000)), "b": rows(even(3001)), "c": rows(even(3002))}
    settings = {"parameters": {"k": {"nominal": 1, "error": 1}}, "measure": ["k"]}
    values, mixture = learn(samples, files, **settings)
    intensity = 300 * pdf(X, 2) + 1600 * pdf(X)
    assert values == close([X**0, 300 * pdf(X, 2) / intensity, 600 * pdf(X) / intensity])
    assert mixture.tolist() == [2, 1, 1]


@pytest.mark.parametrize(("count", "nominal"), [(1, 1), (2, 0), (30, 1), (300, 1)])
def test_a_signal_is_made_just_visible_and_a_strong_one_gets_both_shares(
    count, nominal, monkeypatch
):
    monkeypatch.setattr("lrbench.inference.statistics.PROBED_ROWS", 3000)
    samples = {"b": {"count": 1000}, "s": {"count": count, "times": "mu"}}
    files = {"b": rows(even(8001)), "s": rows(np.sort(2 + even(8000)))}
    values, mixture = learn(samples, files, parameters={"mu": {"nominal": nominal}})
    factors = [max(visible(count), 1), *[visible(count)] * (count == 300)]
    signals = np.outer(factors, count * pdf(X, 2))
    assert values[1:] == close(signals / (signals + 1000 * pdf(X)))
    assert mixture == pytest.approx([1, factors[0]], rel=0.03)


def test_a_shape_has_the_contrast_of_its_ends_times_the_share_of_its_process():
    vary = {"t": {-1: "down", 1: {"file": "up", "count": 1500}}}
    samples = {"b": {"count": 1000, "vary": vary}, "s": {"count": 400, "times": "mu**2"}}
    files = {name: rows(even(3000) + x) for name, x in {"b": 0, "down": -0.5, "up": 0.5}.items()}
    values, _ = learn(samples, files | {"s": rows(2 + even(3001))}, parameters=MU | {"t": PULL})
    down, up = 1000 * pdf(X, -0.5), 1500 * pdf(X, 0.5)
    share = 1000 * pdf(X) / (1000 * pdf(X) + 400 * pdf(X, 2))
    assert values[1:] == close([1 - share, (up - down) / (up + down) * share])


def test_a_faint_signals_shape_grows_with_it():
    shifts = {t: {"define": {"x": f"x + {t}"}} for t in (-1, 1)}
    samples = {"b": {"count": 1000}, "s": {"count": 1, "times": "mu", "vary": {"t": shifts}}}
    files = {"b": rows(even(3001)), "s": rows(2 + even(3000))}
    (_, share, contrast), _ = learn(samples, files, parameters=MU | {"t": PULL})
    assert contrast == close(np.tanh(X - 2) * share)


def test_a_faint_signal_is_found_behind_another_parameter_and_beside_other_shares():
    samples = {"b": {"count": 700}, "c": {"count": 150, "times": "2 * k"}}
    samples["s"] = {"count": 1, "times": "mu"}
    files = {"b": rows(even(3001)), "c": rows(even(3002)), "s": rows(2 + even(3000))}
    parameters = MU | {"k": {"nominal": 1, "error": 1}}
    values, _ = learn(samples, files, parameters=parameters, measure=["k", "mu"])
    parts = np.array([300 * pdf(X), visible(1) * pdf(X, 2)])
    assert values[1:] == close(parts / (700 * pdf(X) + parts.sum(axis=0)))


def test_negative_weights_take_from_their_process_and_the_intensity_has_a_floor():
    signed = rows(2 + even(3000), even(3001)).assign(w=np.repeat([0.1, -0.05], [3000, 3001]))
    samples = {"b": {"count": 160}, "s": {"weight": "w", "times": "mu**2"}}
    values, _ = learn(samples, {"b": rows(even(3002)), "s": signed})
    background, positive, negative = 160 * pdf(X), 300 * pdf(X, 2), 150 * pdf(X)
    floor = 0.2 * (background + positive + negative)
    expected = background / np.maximum(background + positive - negative, floor)
    assert values[1] == pytest.approx(expected, rel=0.15)


def test_many_rows_have_the_statistics_of_few():
    samples = {"b": {"count": 1000}, "s": {"count": 30, "times": "mu"}}
    files = {"b": rows(even(301)), "s": rows(2 + even(300))}
    values, _ = learn(samples, files, at=np.tile(X, 2400))
    assert values[:, -36:] == pytest.approx(learn(samples, files, at=np.tile(X, 4))[0])


@pytest.mark.parametrize(("negative", "signs"), [(19, [1, 1]), (21, [1, 1, -1])])
def test_a_sign_with_a_fiftieth_of_the_weight_is_a_class(negative, signs):
    weights = np.repeat([2, -2], [1000 - negative, negative])
    samples = {"s": {"count": 50, "times": "mu"}, "b": {"weight": "w"}}
    _, simulation = simulate(samples, {"s": levels(20), "b": levels(1000, w=weights)})
    totals, owners, found = _classes(simulation, np.array([4, 3]))
    assert totals == pytest.approx([6 * (1000 - negative), 200, 6 * negative][: len(signs)])
    assert (owners.tolist(), found.tolist()) == ([1, 0, 1][: len(signs)], signs)


def shaped(parameter, measure):
    first = {"vary": {"t": dict.fromkeys([-3, -2, -1, 1, 2, 3, 4], "-")}, "times": "2 * mu"}
    second = {"vary": {"t": dict.fromkeys([-2, 1], "-")}}
    return model_of(MU | {"t": parameter}, [measure], a=first, b=second)


@pytest.mark.parametrize(("parameter", "measure"), [({"nominal": 0}, "mu"), (PULL, "t")])
def test_a_free_or_measured_shape_takes_part_at_all_its_values(parameter, measure):
    model = shaped(parameter, measure)
    assert reference_mixture(model) == pytest.approx([1 / 4, 1 / 3, *7 * [1 / 4], 1 / 3, 1 / 3])
    samples = _shape_samples(model, 1, np.array([5, 7]))
    assert [*samples] == [-3, -1, 1, 2, 4]
    assert samples[2] == [(6, 5), (10, 7)]


def test_a_constrained_shape_takes_part_only_by_its_ends():
    model = shaped(PULL, "mu")
    assert reference_mixture(model).tolist() == [2, 1, *9 * [0]]
    assert _shape_samples(model, 1, np.array([5, 7])) == {
        -3: [(2, 5), (9, 7)],
        4: [(8, 5), (10, 7)],
    }


@pytest.mark.parametrize(
    ("signal", "background", "kept"), [(1e9, 5, 15_000), (7000, 5, 14_000), (1e9, 1e-3, 1000)]
)
def test_a_signal_is_at_most_a_thousand_times_the_rest(signal, background, kept):
    samples = {"s": {"count": signal, "times": "mu"}, "b": {"count": background}}
    model, simulation = simulate(samples, {"s": levels(20), "b": levels(20)})
    mixture = without_vast_signals(model, simulation, np.array([2, 3]))
    assert mixture == pytest.approx([kept / signal, 3])


def test_a_kind_that_was_not_simulated_counts_as_the_nearest():
    found = Kinds(np.array([[0], [4]]))(np.array([[0], [3], [9]]), np.zeros(3))
    assert found.tolist() == [[1, 1, 0], [1, 0, 1], [1, 0, 1]]


def test_kinds_are_the_combinations_of_all_samples_with_their_gaps():
    samples = {"s": {"count": 5, "times": "mu"}, "b": {"count": 5}}
    files = {"s": levels(10, 10, y=1.0), "b": levels(10, 10, y=[np.nan, 1] * 10)}
    _, simulation = simulate(samples, files, columns=["x", "y"], keep_missing=True)
    assert find_kinds(simulation).rows.tolist() == [[0, 1, 0], [0, 1, 1], [1, 1, 0], [1, 1, 1]]
