"""What the spline lacks between templates, against polynomials and normal densities."""

import numpy as np
import pytest
from scipy import stats

from lrbench.inference.interpolation import Gap, find_gaps
from lrbench.inference.morphing import Morph, Trend
from lrbench.inference.statistics import Shape
from tests.inference.analyses import MU, PULL, even, simulate


@pytest.mark.parametrize(
    ("step", "at", "nearest"),
    [(0, 0.5, [0, 1, 2, 3]), (2, 2.1, [2, 3, 1, 0]), (3, 5, [3, 4, 5, 2])],
)
def test_the_series_is_newtons_through_the_nearest_templates(step, at, nearest):
    values = np.array([0, 1, 2, 4, 6, 7.0])
    heights = np.exp(values / 2)
    fits = [np.polyfit(values[nearest[:n]], heights[nearest[:n]], n - 1) for n in (2, 3, 4)]
    orders = np.diff([np.polyval(fit, at) for fit in fits])
    series = Morph(0, 0, values, [*range(6)], Trend(np.zeros(6))).series(at)
    assert series @ heights == pytest.approx([np.diff(heights)[step] / 2, *orders])


def misses(*terms, estimate=(0, 0), **settings):
    gap = Gap(series=np.eye(len(terms)), **settings)
    return gap.misses(np.zeros(2), np.array(estimate, float), np.array(terms), np.diag([1, 2]))


def test_a_correction_is_doubted_in_part():
    found = Gap(doubt=0.2).misses(np.array([10, 5]), np.zeros(2), np.eye(2), np.eye(2))
    assert found.tolist() == [[2, 1], [0, 0], [0, 0]]


def test_with_two_templates_only_the_classifiers_know_the_miss():
    assert misses([9, 9], estimate=(30, 40)).tolist() == [[30, 40], [0, 0], [0, 0]]


def test_the_next_term_goes_on_as_the_series_began_and_imitates_the_first():
    assert misses([60, 40], [0, 5])[1] == pytest.approx([1.2, 0.8])
    assert misses([60, 40], [0, 5], height=0.5)[1] == pytest.approx([2.4, 1.6])
    assert misses([60, 40], [0, 5], [4, 0], height=0.5)[1] == pytest.approx([1.92, 1.28])
    assert misses([60, 40], [0, 5], [30, 0])[1] == pytest.approx([36, 24])


def test_the_classifiers_estimate_is_no_larger_than_the_last_term():
    assert misses([60, 40], [0, 5], estimate=(3, 2))[0] == pytest.approx([3, 2])
    assert misses([60, 40], [0, 5], estimate=(30, 20))[0] == pytest.approx([6, 4])
    assert misses([60, 40], [0, 5], [1, 0], estimate=(3, 2))[0] == pytest.approx([0.6, 0.4])
    assert misses([60, 40], [0, 5], estimate=(3, 2), may_be_kink=True)[0] == pytest.approx([3, -3])


def gaps_of(vary, files, shapes):
    samples = {"b": {"count": 7}, "s": {"count": 100, "times": "mu", "vary": {"t": vary}}}
    files = {"b": {"x": even(99)}, **files}
    model, simulation = simulate(samples, files, parameters=MU | {"t": PULL})
    return model.morphs[0], simulation, *find_gaps(model, simulation, shapes)


def total(terms, sources, function):
    return sum(own.weight @ function(sources[own.source].codes[own.rows, 0]) for own in terms)


def test_moved_rows_make_up_the_peak_between_its_templates():
    """Its centre is cubic in the parameter, and its width linear."""

    def peak(t):
        return (t + t**3 / 20) + (1 + t / 10) * even(3000)

    values = (-2, -1, 1, 2, 3)
    files = {f"at{t}": {"x": peak(t)} for t in values} | {"s": {"x": peak(0)}}
    shape = Shape("t", np.array([-2, 2]), [], np.zeros(2), np.ones(2))
    morph, simulation, gaps, sources = gaps_of({t: f"at{t}" for t in values}, files, [shape])
    templates = [100 * np.cos(peak(t)).mean() for t in morph.values]
    for gap, t in zip(gaps, morph.inner, strict=True):
        corrected = morph.basis(t[None])[0] @ templates + total(gap.correction, sources, np.cos)
        assert corrected == pytest.approx(100 * np.cos(peak(t)).mean(), rel=1e-4, abs=1e-4)
        assert (gap.doubt, gap.series) == (0.1, None)
    assert gaps[0].stride == pytest.approx(1.45 / 0.9, rel=0.01)
    assert len(sources) == len(simulation.sources) + 4 * len(gaps)


@pytest.mark.parametrize("by_weights", [True, False])
def test_exact_classifiers_know_what_a_straight_line_misses(by_weights, monkeypatch):
    monkeypatch.setattr("lrbench.inference.frames.FAR", 9)
    monkeypatch.setattr("lrbench.inference.frames.SAMPLED_ROWS", 9000)
    files = {"s": {"x": even(9000 - 1)}, "up": {"x": np.sort(1 + even(20_000))}}
    vary = {1: {"weight": "exp(x)"} if by_weights else "up"}
    shape = Shape("t", np.array([0, 1]), [lambda X, fold: X[:, 0] - 0.5], np.zeros(2), np.ones(2))
    _, _, gaps, sources = gaps_of(vary, files, [shape])
    below = stats.norm.cdf(-0.5 - np.array([0, 1, 0.25, 0.5, 0.75]))
    missed = 100 * (below[2:] - np.interp([0.25, 0.5, 0.75], [0, 1], below[:2]))
    found = [total(gap.estimate, sources, lambda x: x < -0.5) for gap in gaps]
    assert found == pytest.approx(missed, rel=0.01)
    assert [gap.height for gap in gaps] == [0.75, 1, 0.75]
    assert [gap.may_be_kink for gap in gaps] == 3 * [not by_weights]
    assert gaps[1].series.tolist() == [[0, -0.5, 0.5]]


def test_each_morph_has_its_gaps_and_each_row_its_own_folds_member():
    folds = []

    def step(X, fold):
        folds.append((X[:, 0], fold))
        return 0 * X[:, 0]

    near = {t: {"define": {"x": f"x + {t / 99}"}} for t in (-1, 1)}
    samples = {name: {"count": 9, "times": "mu", "vary": {"t": {1: "far"}}} for name in "abc"}
    samples["c"]["vary"] = {"t": near}
    files = {name: {"x": even(300) + (name == "far")} for name in (*samples, "far")}
    model, simulation = simulate(samples, files, parameters=MU | {"t": PULL})
    shape = Shape("t", np.array([-1, 1]), [step], np.zeros(2), np.ones(3))
    gaps, _ = find_gaps(model, simulation, [shape])
    assert [len(gap.estimate) for gap in gaps] == 6 * [0] + 6 * [3]
    assert [len(own.rows) for own in gaps[-1].estimate] == 3 * [300]
    assert gaps[6].series[1, [5, 2, 6]] == pytest.approx(np.array([-1, 2, -1]) * 3 / 32)
    source = simulation.rows(5)
    assert (source.codes[source.fold == 1, 0].tolist(), 1) in [(x.tolist(), k) for x, k in folds]


def test_rows_are_moved_from_the_nearest_templates():
    files = {f"at{t}": {"x": even(300) + t} for t in range(1, 6)} | {"s": {"x": even(300)}}
    shape = Shape("t", np.array([0, 5]), [], np.zeros(2), np.ones(2))
    gaps = gaps_of({t: f"at{t}" for t in range(1, 6)}, files, [shape])[2]
    totals = [own.weight.sum() for own in gaps[7].correction[6:]]
    assert totals == pytest.approx([-6.25, 56.25, 56.25, -6.25])
