"""The sums' moments, against a plain implementation and closed forms; and the cells."""

import numpy as np
import pytest

from lrbench.inference.cells import Nesting, Recorded, find_cells
from lrbench.inference.moments import find_moments
from tests.inference.analyses import MU, PULL, levels, simulate

TWO = MU | {"a": PULL}


def statistics(x):
    return np.c_[np.ones(len(x)), x, x**2]


def moments_of(sample, files, parameters=TWO, **settings):
    samples = sample if "s" in sample else {"s": {"times": "mu"} | sample}
    model, simulation = simulate(samples, files, parameters=parameters, **settings)
    mixture = 3.0 * (np.arange(len(model.templates)) == 0)
    places = [np.zeros(len(source.codes)) for source in simulation.sources]
    cells = find_cells(simulation, places, np.zeros((1, 3)), Nesting.flat(1), mixture)
    return find_moments(
        simulation, lambda k: statistics(simulation.sources[k].codes[:, 0]), [], mixture, cells
    )


@pytest.mark.parametrize("is_paired", [True, False])
@pytest.mark.parametrize("key", [None, "count_before_cut", "count_after_cut"])
def test_the_noise_is_that_of_reweighing_each_event(key, is_paired, monkeypatch):
    """The infinitesimal jackknife of a plain implementation of the counts."""
    monkeypatch.setattr("lrbench.inference.moments.EVENTS_AT_ONCE", 50)
    rng = np.random.default_rng(0)
    x, other, w, v = rng.normal(size=300), rng.normal(0.3, 1, 300), *rng.uniform(-0.3, 2, (2, 300))
    shifted = x + 0.3 if is_paired else other

    def expectation(factors):
        nominal = w * factors[:300]
        varied = v * factors[:300] if is_paired else v * factors[300:]
        if key:
            total = 70 * nominal.sum() / (nominal[x > 0].sum() if "after" in key else nominal.sum())
            nominal, varied = total * nominal / nominal.sum(), total * varied / varied.sum()
        return 0.7 * (nominal * (x > 0)) @ statistics(x) - 1.5 * (
            varied * (shifted > 0)
        ) @ statistics(shifted)

    centre = expectation(np.ones(600))
    slopes = np.array([expectation(1 + 1e-6 * own) - centre for own in np.eye(600)]) / 1e-6
    sample = {"weight": "w", "vary": {"a": {1: "up"}}} | ({key: 70} if key else {})
    moments = moments_of(sample, {"s": {"x": x, "w": w}, "up": {"x": shifted, "w": v}}, cut="x > 0")
    weights = np.array([[0.7, -1.5]])
    assert moments.expectation(weights, np.zeros((1, 0)))[0] == pytest.approx(centre)
    assert moments.of_simulation(weights)[0] == pytest.approx(slopes.T @ slopes, rel=1e-4)
    assert len(moments.families) == (1 if is_paired or key == "count_after_cut" else 2)
    fixed = {None: 0, "count_before_cut": w[x > 0].sum() / w.sum(), "count_after_cut": 1}[key]
    assert moments.cells.fixed == pytest.approx([fixed])


def test_the_reference_adds_up_its_templates():
    samples = {"s": {"weight": "w", "times": "mu"}, "b": {"weight": "w"}}
    simulation = simulate(samples, {"s": levels(20, w=2), "b": levels(30, w=-1)})[1]
    mixture = np.array([3.0, 5.0])
    places = [source.codes[:, 0] for source in simulation.sources]
    cells = find_cells(simulation, places, np.ones((1, 1)), Nesting.flat(1), mixture)
    moments = find_moments(
        simulation, lambda k: 1 + simulation.sources[k].codes, [], mixture, cells
    )
    assert moments.reference == pytest.approx(270)


def test_the_datas_variance_is_campbells_by_rows_or_by_groups():
    rng = np.random.default_rng(0)
    event = rng.integers(40, size=100)
    x, w = rng.normal(size=100), rng.uniform(-1, 3, 40)
    moments = moments_of(
        {"weight": "w"}, {"s": {"x": x, "w": w[event], "id": event}}, MU, group="id"
    )
    t = statistics(x)
    totals = np.array([t[event == k].sum(axis=0) for k in range(40)])
    assert moments.of_data(np.array([2.0]), False) == pytest.approx(2 * (t.T * w[event]) @ t)
    assert moments.of_data(np.array([2.0]), True) == pytest.approx(2 * (totals.T * w) @ totals)
    assert moments.of_simulation(np.array([[2.0]]))[0] == pytest.approx(
        4 * (totals.T * w**2) @ totals
    )
    assert moments.reference == pytest.approx(3 * (t.T * np.abs(w[event])) @ t)
    assert moments.axes.T @ moments.reference @ moments.axes == pytest.approx(np.eye(3))
    sizes = np.bincount(event)[event]
    assert moments.cells.group_size == pytest.approx(np.average(sizes, weights=np.abs(w[event])))


def test_processes_from_the_same_events_cancel_each_others_noise():
    x = np.random.default_rng(0).normal(size=100)
    samples = {"s": {"weight": "w", "times": "mu"}, "b": {"file": "s", "weight": "w + 0.01"}}
    moments = moments_of(samples, {"s": {"x": x, "w": 1}}, MU)
    assert moments.of_simulation(np.array([[1.0, -1.0]]))[0, 0, 0] == pytest.approx(0.01, rel=1e-3)
    assert moments.cells.group_size == 1


def cells_of(background, nesting=None, reference=(1000, 1000, 1000, 1000)):
    """Of a background's table, in the cells x = 0 to 3, which another process fills."""
    samples = {"s": {"weight": "w", "times": "mu"}, "b": {"weight": "w"}}
    simulation = simulate(samples, {"s": levels(*reference, w=1), "b": background})[1]
    places = [source.codes[:, 0] for source in simulation.sources]
    return find_cells(simulation, places, np.eye(4), nesting or Nesting.flat(4), np.array([2.0, 0]))


def test_cells_keep_weights_of_other_signs_and_sizes_apart():
    weights = np.tile([0.1, 0.1, 2, -2, 2, 0, 5, 0.1], 5)
    cells = cells_of(levels(8, 16, 0, 16, w=weights))
    present = cells.mass[1].any(axis=0)
    assert cells.weight[1, present] == pytest.approx([0.1, 2, -2, 5])
    assert cells.mass[1][:, present] == pytest.approx(np.outer([1, 2, 0, 2], [0.3, 4, 2, 5]))
    assert cells.counts == pytest.approx(np.array([[1000] * 4, [7.3, 14.6, 0, 14.6]]))
    assert cells.reference == pytest.approx([2000] * 4)
    assert cells.smoothed[1, 2, present] / cells.smoothed[1, 2, present].sum() == pytest.approx(
        np.array([0.3, 4, 2, 5]) / 11.3
    )


def test_a_full_cell_keeps_its_rows_and_an_empty_one_gets_up_to_half_a_row():
    smoothed = cells_of(levels(3000, 997, 3, 0, w=7)).smoothed[1].sum(axis=1) / 7
    assert smoothed == pytest.approx([3000, 997, 3.5, 0.5], rel=1e-3)
    small = (
        cells_of(levels(20, 20, 20, 0, w=7), reference=(1000, 1000, 1000, 1)).smoothed[1, 3].sum()
        / 7
    )
    assert small == pytest.approx(0.02, rel=0.05)


def test_empty_cells_of_one_branch_share_its_missing_rows():
    members = np.array([[1, 1, 1, 1], [1, 0, 0, 0], [0, 1, 1, 1], *np.eye(4)[1:]])
    nesting = Nesting(np.array([0, 0, 0, 2, 2, 2]), members)
    smoothed = cells_of(levels(4000, w=1), nesting).smoothed[1].sum(axis=1)
    assert smoothed == pytest.approx([4000, 1 / 8, 1 / 8, 1 / 8], rel=1e-3)  # 1/6, shrunk by 3/4


def test_a_thin_cell_has_the_weights_around_it_and_a_full_one_its_own():
    table = levels(1000, 1000, 2, 0, w=np.r_[np.full(1000, 10.0), np.ones(1002)])
    cells = cells_of(table)
    rows = cells.smoothed[1] / np.where(cells.weight[1], cells.weight[1], 1)
    heavy = rows[:, cells.weight[1].argmax()] / rows.sum(axis=1)
    assert heavy == pytest.approx([1, 0, 0.36, 0.5], abs=0.005)


def test_weights_that_keep_rising_are_taken_to_go_on_where_rows_are_few():
    pareto = (1 - (np.arange(900) + 0.5) / 900) ** -0.25
    cells = cells_of(levels(897, 2, 1, 0, w=pareto)[::-1])
    growth = cells.weight[1, -1] / pareto.max()
    assert np.log(growth) / 4 == pytest.approx(0.25, abs=0.02)
    heaviest = cells.smoothed[1, :, cells.weight[1, :-1].argmax()]
    assert cells.smoothed[1, :, -1] == pytest.approx(
        heaviest * (growth - 1) / [898, 3, 2, 1], rel=0.06
    )
    assert not cells.mass[..., -1].any()
    assert not cells.smoothed[0, :, -1].any()


def test_rows_without_weight_count_for_nothing():
    plain = cells_of(levels(30, 2, w=0.5))
    padded = cells_of(levels(30, 2, 40, w=np.repeat([0.5, 0], [32, 40])))
    assert padded.smoothed == pytest.approx(plain.smoothed)
    assert (padded.weight[1] >= 0).all()


def test_the_rows_farthest_from_their_centres_are_kept(monkeypatch):
    monkeypatch.setattr("lrbench.inference.cells.MAX_STRAYS", 2)
    places = np.array([0, 0, 1, 1, 2])
    values = np.eye(4)[places] * np.array([1, 0.5, 1.1, 1.7, 1])[:, None]
    recorded = Recorded.of(values, places, cells_of(levels(20, w=1)))
    assert (recorded.counts.tolist(), recorded.homes.tolist()) == ([2, 2, 1, 0], [1, 0])
    assert recorded.strays == pytest.approx(values[[3, 1]])
