"""Which columns a parameter only shifts or stretches, from distributions' exact quantiles."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lrbench.inference.frames import SHARES, _frame, find_frames, sampled
from tests.inference.analyses import MU, PULL, even, simulate

HALF_BODY = stats.norm.ppf(0.84)


def frame_of(*shapes, noise=0.001):
    return _frame(3, np.array([shape.ppf(SHARES.clip(1e-4, 1 - 1e-4)) for shape in shapes]), noise)


def test_a_peak_that_moves_and_widens_has_its_centres_and_widths():
    frame = frame_of(stats.norm(5, 2), stats.norm(6, 2), stats.norm(9, 3))
    assert frame.column == 3
    assert frame.anchors == pytest.approx([5, 6, 9])
    assert frame.widths == pytest.approx(HALF_BODY * np.array([2, 2, 3]))
    assert frame.stride == pytest.approx((3 + HALF_BODY) / (3 * HALF_BODY))
    assert frame.doubt == 0.1


@pytest.mark.parametrize(
    ("shift", "noise", "is_moved"),
    [(0.29, 0.001, False), (0.31, 0.001, True), (0.78, 0.1, False), (0.82, 0.1, True)],
)
def test_a_smooth_peak_must_move_far_and_beyond_its_noise(shift, noise, is_moved):
    assert bool(frame_of(stats.norm(0, 4), stats.norm(4 * shift, 4), noise=noise)) == is_moved


def kolmogorov(one, other):
    x = np.linspace(-9, 9, 9001)
    return np.abs(one(x) - other(x)).max()


def test_a_change_of_form_is_doubted_and_a_large_one_is_not_moved():
    def left_and_change(shape):
        low, middle, high = shape.ppf([0.16, 0.5, 0.84])
        left = kolmogorov(
            lambda x: stats.norm.cdf(x * HALF_BODY),
            lambda x: shape.cdf((low + middle + high) / 3 + x * (high - low) / 2),
        )
        return left, kolmogorov(stats.norm.cdf, shape.cdf)

    left, change = left_and_change(stats.t(3, 1))
    assert frame_of(stats.norm, stats.t(3, 1)).doubt == pytest.approx(5 * left / change, rel=0.05)
    left, change = left_and_change(stats.cauchy(0.3))
    least_noise = (left - change / 5) / 2
    assert frame_of(stats.norm, stats.cauchy(0.3), noise=0.9 * least_noise) is None
    assert frame_of(stats.norm, stats.cauchy(0.3), noise=1.1 * least_noise).doubt == 1


@pytest.mark.parametrize("family", [stats.expon, stats.weibull_max(1).dist])
def test_an_edge_is_the_anchor_however_little_it_moves(family):
    form = [] if family is stats.expon else [1]
    frame = frame_of(family(*form, 7, 4), family(*form, 7.2, 4))
    assert frame.anchors == pytest.approx([7, 7.2], abs=1e-3)
    assert frame.widths == pytest.approx(2 * np.log(0.84 / 0.16))
    assert frame.doubt == 1
    assert frame_of(family(*form, 7, 4), family(*form, 7.2, 4), noise=0.041) is None
    assert frame_of(family(*form, 7, 4), family(*form, 7.07, 4)) is None
    assert frame_of(family(*form, 7, 4), family(*form, 7.09, 4))


@pytest.mark.parametrize("width", [0.01, 100])
def test_an_edge_is_sharp_beside_its_own_width(width):
    assert frame_of(stats.expon(0, width), stats.expon(0.1 * width, width)).doubt == 1
    assert frame_of(stats.norm(0, width), stats.norm(2 * width, width)).doubt == 0.1


def test_two_edges_give_the_width():
    frame = frame_of(stats.uniform(1, 2), stats.uniform(1.1, 2.1))
    assert [*frame.anchors, *frame.widths] == pytest.approx([1, 1.1, 2, 2.1], abs=1e-3)


def test_a_column_that_mostly_has_one_value_is_not_moved():
    assert frame_of(stats.bernoulli(0.1), stats.bernoulli(0.1, 1)) is None


def frames_in(nominal, varied):
    samples = {"s": {"count": 9, "times": "mu", "weight": "w", "vary": {"t": {1: "up"}}}}
    columns = [name for name in nominal if name != "w"]
    files = {"s": nominal, "up": varied}
    model, simulation = simulate(samples, files, columns=columns, parameters=MU | {"t": PULL})
    return find_frames(model.morphs[0], simulation)


def test_only_numbers_of_many_values_are_moved():
    place = np.arange(4900)
    nominal = pd.DataFrame({"kind": [f"a{k % 60}" for k in place], "few": place % 49, "w": 1})
    nominal = nominal.assign(still=even(4900), enough=place % 50)
    varied = nominal.assign(kind=nominal.kind.str.replace("a", "b"), few=nominal.few + 20)
    varied["enough"] += 20
    assert [frame.column for frame in frames_in(nominal, varied)] == [3]


def test_rows_count_by_the_size_of_their_weights(monkeypatch):
    monkeypatch.setattr("lrbench.inference.frames.SAMPLED_ROWS", 2000)
    x = np.linspace(-9, 9, 5000)
    signs = np.where(np.arange(5000) % 5, 1, -1)
    nominal = {"x": x, "w": signs * stats.norm.pdf(x)}
    (frame,) = frames_in(nominal, {"x": x + 1e-3, "w": signs * stats.norm.pdf(x, 2)})
    assert frame.anchors == pytest.approx([0, 2], abs=0.02)


@pytest.mark.parametrize(("rows", "is_moved"), [(55, False), (75, True)])
def test_the_noise_is_that_of_the_smaller_sample(rows, is_moved):
    """A step of one width must be 8 / sqrt(rows)."""
    assert bool(frames_in({"x": even(900), "w": 3}, {"x": even(rows) + 1, "w": 3})) == is_moved


def test_a_large_source_is_thinned_evenly():
    _, simulation = simulate({"s": {"count": 9, "times": "mu"}}, {"s": {"x": even(45_000)}})
    assert sampled(simulation.rows(0)).tolist() == [*range(0, 45_000, 3)]
