"""The rows that a classifier is given, and what is made of its members."""

import numpy as np
import pytest
from scipy import special

from lrbench._utils.workers import start_workers
from lrbench.core.folds import FOLDS
from lrbench.core.rows import Rows
from lrbench.inference import classifiers
from lrbench.inference.classifiers import Classifier, _as_trees, _draw, _fit, _slope
from lrbench.methods.learners.ridge import MIN_ROWS
from lrbench.methods.learners.trees import Trees
from tests.inference.analyses import MU, PULL, Quadratic, QuadraticLearner, even, simulate


def line(offset, slope=0):
    return Quadratic(np.zeros(1), np.ones(1), np.array([offset, slope, 0]))


def test_each_fold_has_its_member_and_extreme_outputs_are_held():
    classifier = Classifier([line(1), line(99), line(np.nan)], slope=2)
    assert [classifier(np.zeros((1, 1)), fold)[0] for fold in range(4)] == [2, 60, 0, 2]
    assert Classifier(())(np.ones((2, 1)), 0).tolist() == [0, 0]


def two_samples(weight, **settings):
    """The first has x from 0 up, and the second from -1 down."""
    samples = {"a": {"weight": "w", "times": "mu"}, "b": {"weight": "w"}}
    files = {
        "a": {"x": np.arange(len(weight)) + 0.5, "w": weight},
        "b": {"x": -0.5 - np.arange(1000), "w": 1},
    }
    return simulate(samples, files, **settings)


def test_a_small_mixture_is_drawn_whole_by_sign_or_by_size():
    _, simulation = two_samples(np.tile([3, 0, -1, 2], 10))
    X, weight, event, fold = _draw(simulation, [(0, -2)], 99, by_sign=True)
    assert (X[:, 0].tolist(), weight.tolist()) == ([*np.arange(2.5, 40, 4)], 10 * [2])
    assert event.tolist() == simulation.rows(0).event[2::4].tolist()
    assert fold.tolist() == simulation.rows(0).fold[2::4].tolist()
    assert _draw(simulation, [(0, -2)], 99, by_sign=False)[1].tolist() == 10 * [6, 2, 4]


def test_rows_are_shared_out_half_by_weight_and_half_alike():
    _, simulation = two_samples(np.tile([2, 4], 500))
    X, weight, _, _ = _draw(simulation, [(0, 3), (1, 1)], 200, by_sign=False)
    is_first = X[:, 0] > 0
    assert (is_first.sum(), np.sum(~is_first)) == (140, 60)
    assert np.unique(weight[is_first]) == pytest.approx(np.array([6, 12]) * 1000 / 140)
    assert weight[~is_first].sum() == pytest.approx(1000)
    assert X[is_first].mean() == pytest.approx(500, abs=60)


def test_very_uneven_rows_are_drawn_by_their_weights():
    _, simulation = two_samples(np.r_[1000, np.ones(1000)])
    X, weight, _, _ = _draw(simulation, [(0, 1)], 100, by_sign=False)
    assert (X[0, 0], weight.tolist()) == (0.5, [1000, *50 * [20]])


def test_a_file_and_its_variation_are_drawn_in_pairs():
    vary = {"t": {1: {"define": {"x": "x + 1"}}}}
    samples = {"s": {"count": 9, "times": "mu", "vary": vary}}
    _, simulation = simulate(samples, {"s": {"x": even(999)}}, parameters=MU | {"t": PULL})
    nominal, varied = (_draw(simulation, [(j, 1)], 50, by_sign=False)[0] for j in (0, 1))
    assert varied == pytest.approx(nominal + 1)


@pytest.fixture
def fits(monkeypatch):
    found = []

    def record(rows, fold, learner, seed):
        found.append((rows, learner, seed))
        return Classifier(())

    monkeypatch.setattr(classifiers, "_fit", record)
    return found


def fit_all(splits, steps, **settings):
    model, simulation = two_samples(np.tile([3, -1], 500), **settings)
    with start_workers(1, None) as workers:
        classifiers.fit_classifiers(model.spec, simulation, splits, steps, workers)


def test_splits_take_one_sign_and_steps_both_with_their_events_as_groups(fits):
    fit_all([([(0, 1)], [(1, 1)])], [([(0, 1)], [(0, 2)])])
    split, step = (rows for rows, _, _ in fits)
    assert (split.y == (split.X[:, 0] > 0)).all()
    assert (split.y.sum(), len(split), split.group) == (500, 1500, None)
    assert step.group[:1000].tolist() == step.group[1000:].tolist()
    assert len(np.unique(step.group)) == 1000


@pytest.mark.parametrize(("steps", "rows"), [(1, 400), (2, 300)])
def test_many_fits_share_the_rows(fits, monkeypatch, steps, rows):
    monkeypatch.setattr(classifiers, "MAX_ROWS", 400)
    monkeypatch.setattr(classifiers, "ALL_FITS_ROWS", 600)
    fit_all([], steps * [([(0, 1)], [(1, 1)])])
    assert len(fits[0][0]) == rows


@pytest.mark.parametrize(("limit", "is_light"), [(3999, True), (4000, False)])
def test_auto_does_without_its_slow_parts_in_a_large_analysis(fits, monkeypatch, limit, is_light):
    monkeypatch.setattr(classifiers, "MANY_PREDICTIONS", limit)
    pair = ([(0, 1)], [(1, 1)])
    fit_all([pair], [pair])
    assert ("trees" in fits[0][1].left_out) == is_light
    fit_all([pair], [pair], method="bdt")
    assert fits[-1][1].name == "bdt"


def test_the_analysiss_seed_gives_each_fit_its_own(fits):
    for seed in (1, 1, 2):
        fit_all([], 2 * [([(0, 1)], [(1, 1)])], seed=seed)
    seeds = [seed for _, _, seed in fits]
    assert seeds[:2] == seeds[2:4]
    assert len(set(seeds)) == 4


def normals(count, weight=1):
    y = np.arange(2 * count) < count
    return Rows(np.r_[1 + even(count), even(count)][:, None], y, np.where(y, weight, 1.0))


def test_a_fit_learns_the_ratio_of_the_densities_whatever_the_totals():
    classifier = _fit(normals(2000, weight=5), np.arange(4000) % FOLDS, QuadraticLearner(), 0)
    assert classifier(np.array([[0], [1]]), 2) == pytest.approx([-0.5, 0.5], abs=0.04)


def test_a_fit_gives_its_seed_to_the_learner():
    seeds = []

    class Noting(QuadraticLearner):
        def fit_folds(self, rows, fold, seed):
            seeds.append(seed)
            return super().fit_folds(rows, fold, seed)

    _fit(normals(99), np.arange(198) % FOLDS, Noting(), 7)
    assert seeds == [7]


def test_too_few_rows_for_every_fold_teach_nothing():
    half = (MIN_ROWS + 1) // 2
    assert _fit(normals(half), np.arange(2 * half) % FOLDS, QuadraticLearner(), 0).members
    assert not _fit(
        normals(half - 1), np.arange(2 * half - 2) % FOLDS, QuadraticLearner(), 0
    ).members
    one_side_lacks_a_fold = np.r_[np.arange(99) % FOLDS, np.arange(99) % (FOLDS - 1)]
    assert not _fit(normals(99), one_side_lacks_a_fold, QuadraticLearner(), 0).members


@pytest.mark.parametrize(("factor", "slope"), [(4, 0.25), (100, 0.05), (0.01, 20), (0, 1)])
def test_the_slope_undoes_a_wrong_confidence_within_limits(factor, slope):
    rows = normals(2000)
    assert _slope(rows, factor * (rows.X[:, 0] - 0.5)) == pytest.approx(slope, rel=0.005)


def test_a_users_model_is_kept_as_trees_that_imitate_it(monkeypatch):
    monkeypatch.setattr(classifiers, "IMITATING_TREES", 30)
    x = np.linspace(-1.5, 1.5, 9)
    found = _as_trees(line(1, 2), even(900)[:, None]).log_ratio(x[:, None])
    assert special.expit(found) == pytest.approx(special.expit(1 + 2 * x), abs=0.03)
    monkeypatch.setattr(classifiers, "IMITATING_TREES", 1)
    learner = QuadraticLearner()
    learner.name = "mine.py:Mine"
    members = _fit(normals(99), np.arange(198) % FOLDS, learner, 0).members
    assert np.ptp(members[0].log_ratio(x[:, None])) > 0.1
    assert [type(member) for member in members] == FOLDS * [Trees]
