"""The distribution of one count less its simulation, against the on/off problem's closed forms."""

import numpy as np
import pytest

from lrbench.inference.cells import Cells, Recorded
from lrbench.inference.moments import Moments
from lrbench.inference.pooling import Admixture, pool
from tests.inference.analyses import MU, PULL, model_of

FIRST = np.array([1.0, 0.0])  # the score that counts the first of two cells


def one_process(rows, weights, unseen=0.0, fixed=0.0, variance=1, noise=1, group_size=1):
    """With `rows` (cells, classes) of some `weights`, and `unseen` ones more in each.

    `variance` and `noise` are the exact ones over those that the cells give.
    """
    rows, weights = np.array([rows], float), np.array([weights], float)
    mass = rows * np.abs(weights)
    smoothed = mass + unseen * np.abs(weights)
    cells = Cells(np.eye(2), mass, smoothed, weights, mass[0].sum(1), np.array([fixed]), group_size)
    counts = cells.counts[0]
    centred = np.eye(2) - fixed * counts / counts.sum()
    inside = (centred.T * (rows[0] @ weights[0] ** 2)) @ centred
    shares = counts / counts.sum()
    outside = fixed * (1 - fixed) * np.sum(rows[0] @ weights[0] ** 2) * np.outer(shares, shares)
    moments = Moments(
        mean=counts[None],
        variance=variance * np.diag(counts)[None],
        grouped_variance=group_size * variance * np.diag(counts)[None],
        families=[np.array([0])],
        noise=[noise * (inside + outside).reshape(1, -1)],
        corrections=np.zeros((0, 2)),
        misses=np.zeros((0, 2, 2)),
        reference=np.eye(2),
        cells=cells,
    )
    return model_of(MU, b={"times": "mu"}), moments


def pool_of(model, moments, seen, rate, factors, strays=(), homes=()):
    strays = np.reshape(strays, (-1, len(seen)))
    recorded = Recorded(np.array(seen, float), strays, np.array(homes, int))
    is_grouped = moments.cells.group_size > 1
    return pool(model, moments, recorded, is_grouped, np.array([rate]), factors[:, None])


def pooled(rows, weights, seen, rate=1.0, factors=FIRST, strays=(), homes=(), **process):
    return pool_of(*one_process(rows, weights, **process), seen, rate, factors, strays, homes)


def jumps(found, factors=FIRST):
    """The rate of each size of jump, and the normal variance."""
    distribution = found.distribution(factors, 0.0)
    rates = {}
    for size, rate in zip(distribution.sizes.round(6), distribution.rates, strict=True):
        if size and rate > 1e-9:
            rates[size] = rates.get(size, 0) + rate
    return rates | {"normal": distribution.normal}


@pytest.mark.parametrize(("rows", "weight", "seen"), [(10, 3, 50), (0, 0.5, 6), (40, 0.1, 0)])
def test_the_rates_are_those_of_the_on_off_fit(rows, weight, seen):
    found = pooled([[rows], [99]], [weight], [seen, 7], unseen=0.5)
    rate = (rows + seen) / (1 + weight)
    assert jumps(found) == pytest.approx({1: weight * rate, -weight: rate, "normal": 0})
    assert found.covariance()[0] == pytest.approx([weight * (rows + seen), 0])
    assert found.unpooled_covariance()[0] == pytest.approx([rows * weight * (1 + weight), 0])
    assert found.simulation_variances(2 * FIRST) == pytest.approx([4 * weight**2 * rate])
    assert found.distribution(FIRST, 0.0).data_jumps == 2


def test_a_recorded_row_takes_each_weight_by_its_share_of_the_mass():
    found = pooled([[30, 2], [9, 9]], [1, 5], [32, 0])
    light, heavy = (30 + 24) / 2, (2 + 8) / 6
    assert jumps(found) == pytest.approx({1: light + 5 * heavy, -1: light, -5: heavy, "normal": 0})


def test_of_an_excess_the_heavier_rows_take_more():
    """It is a third of the variance, so the masses count as 30 (1 + 1/3) and 10 (1 + 5/3)."""
    found = pooled([[30, 2], [9, 9]], [1, 5], [80, 0])
    light, heavy = (30 + 48) / 2, (2 + 32) / 6
    assert jumps(found) == pytest.approx({1: light + 5 * heavy, -1: light, -5: heavy, "normal": 0})


def test_negative_rows_and_as_many_positive_ones_only_add_noise():
    found = pooled([[50, 10], [9, 0]], [2, -2], [110, 0])
    shared = (40 + 110) / 3
    assert jumps(found) == pytest.approx({1: 2 * shared, -2: shared + 10, 2: 10, "normal": 0})
    assert found.simulation_variances(FIRST) == pytest.approx([4 * (shared + 20)])


def test_a_negative_rate_expects_no_event_and_keeps_its_noise():
    assert jumps(pooled([[50], [9]], [2], [0, 0], rate=-3)) == pytest.approx(
        {6: 25, -6: 25, "normal": 0}
    )


def test_a_count_lets_the_data_move_events_but_not_add_any():
    found = pooled([[20], [60]], [1], [100, 60], fixed=1.0)
    assert jumps(found) == pytest.approx({1: 40, -0.75: 40, 0.25: 40, "normal": 0})


def test_rows_that_fail_the_cut_add_the_noise_of_the_acceptance():
    found = pooled([[20], [60]], [2], [40, 120], fixed=0.4)
    # The first cell has a tenth of 200 rows.
    assert found.simulation_variances(FIRST) == pytest.approx([4 * 200 * 0.1 * 0.9])
    assert jumps(found)["normal"] == pytest.approx(4 * 120 * 0.1**2)
    more = pooled([[20], [60]], [2], [160, 480], fixed=0.4)
    assert jumps(more)[1] == pytest.approx(120 / (1 + 0.4 * 2))


@pytest.mark.parametrize(("factor", "density"), [(0.1, 0.5), (0.8, 0.8), (3, 3), (9, 4)])
def test_the_datas_rates_are_scaled_to_their_exact_variance(factor, density):
    found = jumps(pooled([[100], [9]], [2], [200, 0], variance=factor))
    assert (found[1], found["normal"]) == pytest.approx(
        (200 * density, 200 * max(0, factor - density))
    )


def test_thin_cells_are_hardly_calibrated():
    found = jumps(pooled([[1], [9]], [2], [2, 0], unseen=3, variance=3))
    assert (found[1], found["normal"]) == pytest.approx((2 * 1.5, 3))
    noisy = pooled([[1], [9]], [2], [2, 0], unseen=3, noise=5)
    assert (noisy.weight.item(), noisy.remainder) == pytest.approx((2 * 3, 20 - 12))
    less_than_a_row = pooled([[0.25], [9]], [2], [2, 0], unseen=0.25, noise=4)
    assert less_than_a_row.weight.item() == pytest.approx(2 * 2)


def test_weights_stand_for_correlated_rows_up_to_a_limit():
    found = pooled([[10_000], [9]], [2], [20_000, 0], noise=40)
    assert (found.weight.item(), found.remainder) == pytest.approx((20, 30 * 40_000))


@pytest.mark.parametrize("rows", [0, 30])
def test_groups_make_one_larger_event_of_several_rows(rows):
    found = pooled([[rows], [9]], [2], [90, 0], unseen=1, group_size=3, noise=3)
    events = (rows + 90) / 3 / 3
    assert jumps(found) == pytest.approx({3: 2 * events, -6: events, "normal": 0}, abs=1e-9)
    assert found.covariance()[0, 0] == pytest.approx(9 * 2 * events + 36 * events)


def test_what_cells_miss_of_grouped_data_is_that_of_whole_events():
    found = pooled([[100], [9]], [2], [200, 0], variance=9, group_size=3, noise=3)
    assert found.remainder == pytest.approx(3 * 5 * 200)


def test_a_stray_row_jumps_by_its_own_score():
    found = pooled([[0], [99]], [3], [0, 5], unseen=0.5, variance=2, strays=[[0.4, 1]], homes=[1])
    assert jumps(found) == pytest.approx({0.4: 0.75, -1.2: 0.25, "normal": 0})
    second = FIRST[::-1]
    found = pooled(
        [[0], [99]], [3], [0, 5], factors=second, variance=2, strays=[[0.4, 1]], homes=[1]
    )
    assert jumps(found, second)[1] == pytest.approx(2 * 0.75 * 103 + 0.75)


def test_a_stray_row_takes_the_weights_of_its_cell():
    at_home = pooled([[30, 2], [9, 9]], [1, 5], [1, 0])
    astray = pooled([[30, 2], [9, 9]], [1, 5], [1, 0], strays=[[1, 0]], homes=[0])
    assert jumps(astray) == pytest.approx(jumps(at_home))


def test_a_blend_mixes_the_templates_that_count_positively():
    model = model_of(MU | {"t": PULL}, s={"times": "mu", "vary": {"t": {-1: "-", 1: "-"}}}, b={})
    mass = np.array([10.0, 7, 99, 30]).reshape(4, 1, 1)
    cells = Cells(
        np.ones((1, 1)),
        mass,
        2 * mass,
        np.array([[1.0], [5], [9], [3]]),
        np.ones(1),
        np.zeros(2),
        1,
    )
    blend = Admixture.at(cells, model, np.array([-2, 0.5]))  # the spline gives 3/4, -1/8 and 3/8
    assert blend.counts.ravel() == pytest.approx([-2 * 50 / 3, 7])
    assert blend.smoothed.ravel() == pytest.approx([4 * 50 / 3, 14])
    assert blend.weight.ravel() == pytest.approx([-2 * (20 + 90) / 50, 5])


@pytest.mark.parametrize(("unseen", "rise"), [(13, 8 ** (1 / 3) / 8 ** (10 / 1000)), (11, 1)])
def test_the_rise_of_weights_is_that_of_the_first_rows_if_they_may_go_on(unseen, rise):
    weight = np.array([[[0.5, 4, unseen * 0.5]]])
    rows = np.array([[[960, 0, 0], [0, 10, 0], [30, 0, 0]]])
    weight = np.vstack([weight, [[[50, 60, 60]]]])
    blend = Admixture(rows * weight, rows * weight, weight, np.zeros(2), np.eye(3))
    assert blend.rise(np.array([1, 2, 0]), 30) == pytest.approx([rise, 1])


def joined(*parts):
    """Processes that each have two cells and two statistics of their own, as one problem."""
    moments = [own for _, own in parts]
    cells = [own.cells for own in moments]
    size = 2 * len(parts)

    def spread(arrays, axes):
        """Each process's array, at its own places along some axes."""
        padded = []
        for index, own in enumerate(arrays):
            widths = [
                (2 * index, size - 2 * index - 2) if k in axes else (0, 0) for k in range(own.ndim)
            ]
            padded.append(np.pad(own, widths))
        return np.concatenate(padded)

    joint = Cells(
        centres=np.eye(size),
        mass=spread([own.mass for own in cells], [1]),
        smoothed=spread([own.smoothed for own in cells], [1]),
        weight=np.concatenate([own.weight for own in cells]),
        reference=np.ones(size),
        fixed=np.concatenate([own.fixed for own in cells]),
        group_size=1,
    )
    variance = spread([own.variance for own in moments], [1, 2])
    noise = spread([own.noise[0].reshape(1, 2, 2) for own in moments], [1, 2]).reshape(
        len(parts), 1, -1
    )
    families = [*np.arange(len(parts))[:, None]]
    none = np.zeros((0, 2, size))
    return Moments(
        joint.counts, variance, variance, families, [*noise], none[:, 0], none, np.eye(size), joint
    )


def test_processes_in_cells_of_their_own_are_pooled_as_if_each_were_alone():
    parts = [
        one_process([[20], [60]], [2], unseen=0.3, fixed=0.4, noise=3),
        one_process([[0.5], [7]], [5], unseen=0.2, fixed=1.0, noise=0.5),
        one_process([[9], [1]], [0.1], unseen=1, fixed=0.7, noise=30),
    ]
    seen = np.array([[50.0, 100], [9, 20], [0, 3]])
    factors = np.array([[3.0, -1], [2, 0.5], [40, 7]])
    alone = [
        pool_of(*part, counts, 1, own)
        for part, counts, own in zip(parts, seen, factors, strict=True)
    ]
    model = model_of(MU, a={"times": "mu"}, b={}, c={})
    together = pool_of(model, joined(*parts), seen.ravel(), 1, factors.ravel())
    variances = [
        own.simulation_variances(axis)[0] for own, axis in zip(alone, factors, strict=True)
    ]
    assert together.simulation_variances(factors.ravel()) == pytest.approx(variances)
    assert together.remainder == pytest.approx(sum(own.remainder for own in alone))
    total = sum(
        own.distribution(axis, 0).variance for own, axis in zip(alone, factors, strict=True)
    )
    assert together.distribution(factors.ravel(), 0).variance == pytest.approx(total)


def test_a_scores_size_scales_its_variance_and_nothing_else():
    def variance(size):
        found = pooled(
            [[1], [9]], [3], [0.5, 0], unseen=3, variance=3, noise=5, factors=size * FIRST
        )
        distribution = found.distribution(size * FIRST, 0)
        assert distribution.data_jumps == 2
        return distribution.variance

    assert variance(5) == pytest.approx(25 * variance(1))
    thin = pooled([[1], [9]], [3], [3, 0], unseen=3, noise=5)
    assert thin.weight.item() == pytest.approx(3 * 3)


def test_the_limit_on_correlated_rows_grows_with_the_groups():
    assert pooled(
        [[10_000], [9]], [2], [20_000, 0], noise=99, group_size=3
    ).weight.item() == pytest.approx(60)


def test_weights_that_cancel_their_noise_leave_none():
    found = pooled([[10_000], [9]], [2], [20_000, 0], noise=0)
    assert (found.weight.item(), found.remainder) == pytest.approx((2e-4, 0), rel=1e-3)
