"""The steps from learned statistics to cells, and what is taken from the data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from lrbench.core.folds import FOLDS
from lrbench.errors import FileWarning, InputError
from lrbench.inference import training
from lrbench.inference.binning import cell_centres, fit_binning, important_scores
from lrbench.inference.observed import expect, observe, read_data
from tests.inference.analyses import MU, counting, even, levels, model_of, peak, rows, train

pytestmark = pytest.mark.usefixtures("quick")


def unit(*vector):
    return np.array(vector) / np.linalg.norm(vector)


@pytest.mark.parametrize(("error", "absorbed"), [(None, 1), (0.5, 5 / 9)])
def test_the_first_score_is_what_a_nuisance_cannot_imitate(error, absorbed):
    parameters = {"k": {"nominal": 3, "error": error}, "mu": {"nominal": 2}}
    model = model_of(parameters, ["mu"], s={"times": "mu"}, b={"times": "k"})
    scores = important_scores(model, [np.array([1, 0, 3.0]), np.array([2, 1, 0.0])])
    efficient = unit(0, -0.4 * absorbed, 3)
    others = [[0, 1, 0], [0, 0, 1], [0, 0, 1], [0, 1, 0], [0, 1, 0], [0, 0, 1]]
    assert pytest.approx(np.array([4 * efficient, *others])) == scores.T


def test_scores_are_taken_inside_the_domain():
    model = model_of({"f": {"nominal": 1}}, s={"times": "sqrt(1 - f)**2"}, b={"times": "f"})
    scores = important_scores(model, [np.array([1, 1, 0.0]), np.array([1, 0, 1.0])])
    assert np.abs(scores[:, 1]) == pytest.approx(unit(0, 1, 1))


def test_cells_are_the_distinct_values_and_nest_by_their_distance():
    values = np.repeat([0, 1, 10, 12.0], 5)[:, None] * 1e-6
    binning, nesting = fit_binning(values, np.full(20, 1e11), np.ones((1, 1)))
    places = binning.places(values)
    assert sorted(places[::5]) == [0, 1, 2, 3]
    members = nesting.members[:, places[::5]]
    parents = members[nesting.parents[nesting.leaves[places[::5]]]]
    assert parents.tolist() == 2 * [[1, 1, 0, 0]] + 2 * [[0, 0, 1, 1]]
    assert members[0].tolist() == [1, 1, 1, 1]


def test_cells_are_few_and_lie_where_the_weight_is():
    values = np.linspace(0, 1, 2000)[:, None]
    binning, _ = fit_binning(values, np.where(values[:, 0] < 0.5, 1, 1e-6), np.ones((1, 1)))
    places = binning.places(values)
    assert len(set(places)) == 64
    assert len(set(places[1000:])) < 4


def test_a_cells_centre_is_its_weighted_mean():
    centres = cell_centres(np.array([[1], [4], [7]]), np.array([2, 1, 5]), np.array([0, 0, 2]), 3)
    assert centres.tolist() == [[2], [0], [7]]


def test_statistics_are_held_within_what_a_few_rows_reach():
    raw = [np.array([[0], [9], [4], [5]]), np.array([[1], [2], [8], [7]])]
    assert training._limits(raw, 3).tolist() == [[2], [7]]
    assert training._limits(raw, 1).tolist() == [[0], [9]]


def test_a_few_rows_stand_for_all_with_their_signs(monkeypatch):
    monkeypatch.setattr(training, "KEPT_ROWS", 10)
    weight = np.r_[-50, np.ones(50)]
    kept, weights = training._representatives(weight)
    assert (kept[0], weights.tolist()) == (0, [-50, 10, 10, 10, 10, 10])
    assert np.diff(kept[1:]).tolist() == 4 * [10]
    assert training._representatives(weight[:10])[1].tolist() == weight[:10].tolist()


@pytest.mark.parametrize(("rest", "kept"), [(0.009, 2), (0.011, 3)])
def test_the_statistics_become_orthonormal_without_the_redundant(rest, kept):
    x = np.array([1, -1, 1, -1])
    values = 7 * np.c_[x**0, 3 + x, x + rest * np.array([1, 1, -1, -1])]
    weight = np.full(4, 5)
    independent = values @ training._independent(values, weight)
    assert (independent.T * weight) @ independent == pytest.approx(np.eye(kept), abs=1e-9)


def test_a_training_keeps_the_ranges_and_an_orthonormal_reference():
    trained = peak(100, 1000)._stored.trained
    assert trained.ranges[:, 0] == pytest.approx([even(2001).min(), 2 + even(2000).max()])
    assert trained.moments.reference == pytest.approx(np.eye(3), abs=1e-4)
    cells = trained.moments.cells
    assert cells.reference @ cells.centres == pytest.approx(trained.moments.mean.sum(0), abs=1e-3)


def test_simulation_and_data_are_held_within_the_same_limits(monkeypatch):
    monkeypatch.setattr(training, "EXTREME_ROWS", 900)
    analysis = peak(1000, 1000)
    sums = observed(analysis, rows(2 + even(1000), even(1000))).sums
    assert 0.8 < analysis._stored.trained.limits[1, 1] < 0.95
    assert analysis._stored.trained.moments.mean.sum(axis=0) == pytest.approx(sums, abs=0.1)


def test_the_statistics_are_orthonormal_under_the_rates_and_each_share_has_its_histogram():
    samples = {"b": {"count": 900}, "low": {"count": 9, "times": "20"}}
    samples["s"] = {"count": 100, "times": "mu**2"}
    files = {"b": rows(even(999)), "low": rows(even(998) - 2), "s": rows(even(997) + 2)}
    trained = train(samples, files)._stored.trained
    assert trained.moments.reference == pytest.approx(np.eye(3), abs=1e-4)
    named = {own.name: own.index for own in trained.histograms}
    assert named == {"x": 0, "share of low": 2, "share of s": 3}


def test_one_row_of_a_kind_keeps_its_statistic():
    assert counting([9, 0], [99, 1], weight=1)._stored.trained.basis.shape[1] == 2


def observed(analysis, data):
    stored = analysis._stored
    return observe(
        read_data(data, stored.spec, stored.reading, stored.trained.coding), stored.trained
    )


def test_expected_data_are_those_of_the_expected_counts():
    analysis = counting([20, 60], [300, 100], 0.5)
    real = observed(analysis, levels(340, 220))
    expected = expect(analysis._model, analysis._stored.trained, np.array([2.0]))
    assert expected.sums == pytest.approx(real.sums)
    assert expected.recorded.counts == pytest.approx(real.recorded.counts)
    assert expected.histograms[0] == pytest.approx([340, 220])
    assert (expected.is_grouped, expected.unforeseen, expected.outlying) == (False, {}, {})
    dip = expect(analysis._model, analysis._stored.trained, np.array([-2.0]))
    assert sorted(dip.recorded.counts) == pytest.approx([0, 260])


def test_the_rows_of_an_event_go_to_one_member_and_events_to_all():
    samples = {"s": {"count": 9, "times": "mu"}}
    analysis = train(samples, {"s": levels(60, id=np.arange(60) // 2)}, group="id")
    folds = []

    def statistics(X, fold):
        folds.append(fold)
        return np.ones((len(X), 2))

    stored = analysis._stored
    sample = read_data(
        levels(200, id=np.arange(200) // 2), stored.spec, stored.reading, stored.trained.coding
    )
    observe(sample, replace(stored.trained, statistics=statistics))
    assert folds[0][::2].tolist() == folds[0][1::2].tolist()
    assert set(folds[0]) == set(range(FOLDS))
    backwards = read_data(
        levels(200, id=np.arange(200)[::-1] // 2),
        stored.spec,
        stored.reading,
        stored.trained.coding,
    )
    observe(backwards, replace(stored.trained, statistics=statistics))
    assert folds[1][::-1].tolist() == folds[0].tolist()
    assert expect(analysis._model, stored.trained, np.ones(1)).is_grouped
    assert observed(analysis, levels(19, id=np.arange(19))).is_grouped
    assert not observed(analysis, levels(20, id=np.arange(20))).is_grouped


def test_an_event_is_outlying_from_a_quarter_of_the_range_beyond_it():
    files = {"s": rows(np.tile([10, 14], 20))}
    analysis = train({"s": {"count": 9, "times": "mu"}}, files, parameters=MU)
    assert observed(analysis, rows([8.9, 9, 12, 15, 15.1, 16])).outlying == {"x": 3}


def test_a_header_alone_is_no_event_and_an_empty_file_is_refused(tmp_path):
    analysis = counting([3], [1])
    path = tmp_path / "data.csv"
    pd.DataFrame({"x": []}).to_csv(path, index=False)
    with pytest.warns(FileWarning, match="no event was recorded"):
        assert observed(analysis, path).recorded.counts.tolist() == [0]
    path.write_text("")
    with pytest.raises(InputError, match="is empty"):
        observed(analysis, path)
