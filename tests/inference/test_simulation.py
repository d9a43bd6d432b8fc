"""From files to weighted rows: definitions, counts, and the events that files share."""

import warnings

import numpy as np
import pandas as pd
import pytest

from lrbench.errors import FileWarning, InputError
from tests.inference.analyses import MU, PULL, even, levels, rows, simulate

X = np.arange(100) + 0.5  # a cut at x > 60 leaves 40 rows
TWO = MU | {"a": PULL, "b": PULL}


def templates(sample, files, parameters=TWO, **settings):
    """Each template's x and weights, by the values of its parameters."""
    parameters = {
        name: own for name, own in parameters.items() if name in ("mu", *sample.get("vary", ()))
    }
    model, simulation = simulate(
        {"s": {"times": "mu"} | sample}, files, parameters=parameters, **settings
    )
    return {
        tuple(template.at.values()): (simulation.rows(j).codes[:, 0], simulation.weights[j])
        for j, template in enumerate(model.templates)
    }


def totals(*arguments, **settings):
    return {at: weight.sum() for at, (_, weight) in templates(*arguments, **settings).items()}


@pytest.mark.parametrize("count", [{"count_before_cut": 50}, {"count_after_cut": 20}])
def test_variations_share_the_total_before_the_cut_and_keep_their_acceptance(count):
    vary = {"a": {1: "up", -1: {"define": {"x": "x - 10"}}, 2: {"weight": "1 + 2 * (x > 50)"}}}
    found = totals(
        count | {"vary": vary}, {"s": rows(X), "up": rows(X + 20, X + 20.1)}, cut="x > 60"
    )
    assert found == pytest.approx({(): 20, (1,): 30, (-1,): 15, (2,): 30})


@pytest.mark.parametrize(
    ("sample", "nominal"), [({"count_before_cut": 50}, 20), ({"weight": "w"}, 80)]
)
def test_a_variation_may_have_a_count_of_its_own(sample, nominal):
    vary = {
        "a": {1: {"count_after_cut": 7}, 2: {"count_before_cut": 10}},
        "b": {1: {"define": {"x": "x + 20"}}},
    }
    found = totals(sample | {"vary": vary}, {"s": {"x": X, "w": 2}}, cut="x > 60")
    assert found == pytest.approx(
        {(): nominal, (1,): 1.5 * nominal, (2,): 4, (1, 1): 10.5, (2, 1): 6}
    )


def test_a_varied_weight_whose_yield_the_count_undoes_is_noted():
    def weighted(variation, sample=None):
        sample = (sample or {"count": 10}) | {"vary": {"a": {1: variation}}}
        return totals(sample, {"s": {"x": X, "w": 2}, "up": {"x": X + 1, "w": 2}})[1,]

    with pytest.warns(FileWarning, match="changes the sum of s by -20%"):
        assert weighted({"weight": "0.4 * w"}) == pytest.approx(10)
    with warnings.catch_warnings(action="error"):
        assert weighted({"weight": "0.505 * w"}) == pytest.approx(10)
        assert weighted({"weight": "w", "count": 12}) == pytest.approx(12)
        assert weighted({"weight": "w", "file": "up"}) == pytest.approx(10)
        assert weighted({"weight": "2 * w"}, {"weight": "w"}) == pytest.approx(400)


def test_counts_of_two_variations_multiply():
    vary = {"a": {1: {"count": 12}}, "b": {2: {"count": 5}}}
    assert totals({"count": 10, "vary": vary}, {"s": rows(X)})[1, 2] == pytest.approx(6)


@pytest.mark.parametrize(
    "sample", [{"count": 5}, {"count_after_cut": 5, "vary": {"a": {1: {"file": "s", "count": 3}}}}]
)
def test_a_count_with_a_cut_that_removes_rows_is_refused(sample):
    with pytest.raises(
        InputError, match=r"removes 60 of its 100 rows.*count_before_cut.*count_after_cut"
    ):
        templates(sample, {"s": rows(X)}, cut="x > 60")


def test_a_count_is_clear_if_the_cut_removes_nothing_of_its_file():
    sample = {"count": 5, "vary": {"a": {1: {"define": {"x": "x - 20"}}}}}
    assert totals(sample, {"s": rows(X)}, cut="x > 0") == pytest.approx({(): 5, (1,): 4})


@pytest.mark.parametrize("sample", [{"count_after_cut": 8}, {}])
def test_rows_that_fail_the_cut_need_no_weight_unless_they_are_counted(sample):
    files = {"s": {"x": X, "w": np.where(X > 60, 0.2, np.nan)}}
    assert totals(sample | {"weight": "w"}, files, cut="x > 60") == pytest.approx({(): 8})
    with pytest.raises(InputError, match="row 1, column 'w'"):
        totals({"count_before_cut": 8, "weight": "w"}, files, cut="x > 60")


@pytest.mark.parametrize(
    ("sample", "cut", "cause"),
    [
        ({"count": 1, "weight": "-w"}, "x > 0", "sum to -100"),
        ({"count": 1, "weight": "w * sign(x - 50)"}, "x > 0", "sum to 0"),
        ({"weight": "w * (x < 9)"}, "x > 9", "all 0"),
        ({"weight": "w"}, "x > 81", "it has 19 rows, and needs 20"),
    ],
)
def test_a_sample_that_stands_for_nothing_is_refused(sample, cut, cause):
    with pytest.raises(InputError, match=rf"line \d+ \(samples.s\): .*{cause}"):
        templates(sample, {"s": {"x": X, "w": 1}}, cut=cut)


def test_a_weight_may_be_a_number():
    vary = {"a": {1: {"weight": "0.8"}}, "b": {2: {"weight": "w"}}}
    found = totals({"weight": "0.5", "vary": vary}, {"s": {"x": X, "w": 2}})
    assert found == pytest.approx({(): 50, (1,): 80, (2,): 200})
    assert totals({"weight": "3"}, {"s": {"x": X, "3": 2}}) == pytest.approx({(): 200})


def test_twenty_rows_and_small_weights_will_do():
    assert totals({"count": 3, "weight": "w"}, {"s": {"x": X[:20], "w": 1e-3}}) == pytest.approx(
        {(): 3}
    )


def test_an_expression_applies_to_each_template_of_the_other_parameters():
    vary = {
        "a": {-1: "down", 1: {"file": "up", "weight": "v"}},
        "b": {2: {"define": {"x": "2 * x"}}},
    }
    files = {"s": {"x": X, "w": 1}, "down": {"x": X - 5, "w": 3}, "up": {"x": X + 5, "v": 4}}
    found = templates({"weight": "w", "vary": vary}, files)
    assert np.array(found[-1, 2]) == pytest.approx(np.array([2 * X - 10, 0 * X + 3]))
    assert np.array(found[1, 2]) == pytest.approx(np.array([2 * X + 10, 0 * X + 4]))


def test_at_a_joint_point_two_varied_weights_multiply_or_else_add_to_a_zero():
    joint = [{"at": {"a": 1, "b": 2}}]
    vary = {"a": {1: {"weight": "u"}}, "b": {2: {"weight": "v"}}}
    found = templates(
        {"weight": "w", "vary": vary, "joint": joint},
        {"s": {"x": X, "w": 2 * (X > 1), "u": 3, "v": 5}},
    )
    assert found[1, 2][1] == pytest.approx(np.where(X > 1, 7.5, 8))
    unweighted = templates(
        {"count": 1, "vary": vary, "joint": joint}, {"s": {"x": X, "u": X, "v": X}}
    )
    assert unweighted[1, 2][1] == pytest.approx(X**2 / np.sum(X**2))


def test_a_column_is_varied_before_and_a_definition_after_it_is_derived():
    settings = {"define": {"pt": "pt / 10", "m": "pt + 1", "y": "2 * m"}, "columns": ["y"]}
    vary = {"a": {1: {"define": {"pt": "pt_up"}}, 2: {"define": {"k": "pt * 0 + 3", "m": "m * k"}}}}
    found = templates({"count": 1, "vary": vary}, {"s": {"pt": X, "pt_up": X + 10}}, **settings)
    assert found[1,][0] == pytest.approx(X / 5 + 4)
    assert found[2,][0] == pytest.approx(6 * (X / 10 + 1))


def test_another_column_is_taken_before_it_is_scaled():
    vary = {"a": {1: {"define": {"x": "2 * x"}}}, "b": {2: {"define": {"x": "x_up"}}}}
    found = templates({"count": 1, "vary": vary}, {"s": {"x": X, "x_up": X + 1}})
    assert found[1, 2][0] == pytest.approx(2 * X + 2)


@pytest.mark.parametrize(
    ("a", "b", "cause"),
    [
        ("other", "s", "files of their own"),
        ("other", {"define": {"x": "x_up"}}, "x_up"),
        ("other", {"weight": "x_up"}, "x_up"),
        ({"define": {"x": "x_up"}}, {"define": {"x": "x_up + 1"}}, "undo"),
        ({"define": {"x": "2 * x"}}, {"define": {"y": "x_up"}}, "undo"),
    ],
)
def test_variations_that_cannot_be_combined_are_left_apart(a, b, cause):
    sample = {"count": 1, "vary": {"a": {1: a}, "b": {2: b}}}
    files = {"s": {"x": X, "x_up": X + 1}, "other": rows(X + 2)}
    settings = {"define": {"y": "x + 1"}, "columns": ["y"]}
    assert [*templates(sample, files, **settings)] == [(), (1,), (2,)]
    with pytest.raises(InputError, match=rf"samples.s.joint.0\): .*{cause}"):
        templates(sample | {"joint": [{"at": {"a": 1, "b": 2}}]}, files, **settings)


def test_a_joint_point_may_be_a_definition_or_a_weight_of_its_own():
    vary = {"a": {1: "s"}, "b": {2: {"define": {"k": "x", "x": "k + 1"}}}}
    joint = [
        {"at": {"a": 1, "b": 2}, "define": {"x": "x + 7"}},
        {"at": {"a": 2, "b": 2}, "weight": "3"},
    ]
    found = templates({"weight": "2", "vary": vary, "joint": joint}, {"s": rows(X)})
    assert (found[1, 2][0] - X, found[2, 2][1]) == (pytest.approx(7), pytest.approx(3))


def test_every_file_is_read_as_the_first_one_is():
    files = {"s": {"x": ["1", "2", "a", "b", "c"] * 20}, "up": {"x": [1, 2] * 20}}
    found = templates({"count": 1, "vary": {"a": {1: "up"}}}, files)
    assert set(found[1,][0]) == {0, 1}
    numbers = templates({"count": 1}, {"s": {"x": [5, 9] * 20}}, categorical="x")
    assert set(numbers[()][0]) == {0, 1}


def test_a_joint_file_is_taken_as_it_is():
    vary = {"a": {1: {"file": "s", "count": 4}}, "b": {2: {"define": {"x": "2 * x"}}, 3: "s"}}
    sample = {"count": 1, "vary": vary, "joint": [{"at": {"a": 1, "b": 2.5}, "file": "both"}]}
    found = templates(sample, {"s": rows(X), "both": rows(X + 7)})
    assert [at for at in found if len(at) == 2] == [(1, 2.5)]
    assert np.array(found[1, 2.5]) == pytest.approx(np.array([X + 7, 0 * X + 0.04]))


@pytest.mark.parametrize(("shapes", "pairs"), [("abcd", 6), ("abcde", 4)])
def test_of_many_nuisances_only_the_pairs_with_a_measured_shape_are_combined(shapes, pairs):
    vary = {name: {k + 1: {"define": {"x": "x + 1"}}} for k, name in enumerate(shapes)}
    found = templates(
        {"count": 1, "vary": vary}, {"s": rows(X)}, MU | dict.fromkeys(shapes, PULL), measure=["c"]
    )
    assert sum(len(at) == 2 for at in found) == pairs


@pytest.mark.parametrize(
    ("define", "cause"), [({"X": "x + 1"}, "defining X changes nothing"), ({"x": "z"}, "'z'")]
)
def test_a_definition_without_effect_is_refused(define, cause):
    with pytest.raises(InputError, match=rf"samples.s.vary.a.1\): .*{cause}"):
        templates({"count": 1, "vary": {"a": {1: {"define": define}}}}, {"s": rows(X)})


def test_a_definition_may_act_through_the_cut_or_the_weight():
    vary = {"a": {1: {"define": {"c": "c + 10"}}, 2: {"define": {"w": "3 * w"}}}}
    found = totals({"weight": "w", "vary": vary}, {"s": {"x": X, "c": X, "w": 1}}, cut="c > 60")
    assert found == pytest.approx({(): 40, (1,): 50, (2,): 120})


def shared_events(nominal, other, as_process=False, **settings):
    """The share of the other file's rows that are events of the nominal one, with their folds."""
    samples = {"s": {"count_after_cut": 1, "times": "mu", "vary": {"a": {1: "b"}}}}
    parameters = MU | {"a": PULL}
    if as_process:
        samples, parameters = {name: {"count_after_cut": 1, "times": "mu"} for name in "sb"}, MU
    first, second = simulate(
        samples, {"s": nominal, "b": other}, parameters=parameters, **settings
    )[1].sources
    is_shared = np.isin(second.event, first.event)
    folds = dict(zip(first.event, first.fold, strict=True))
    assert [folds[event] for event in second.event[is_shared]] == second.fold[is_shared].tolist()
    assert (first.family == second.family) == is_shared.any()
    return is_shared.mean()


def test_files_of_the_same_events_are_known_by_their_order_values_or_groups():
    x = even(400)
    noise = np.random.default_rng(0).normal(size=400)
    assert shared_events(rows(x), rows(x + 0.3 * noise)) == 1
    assert shared_events(rows(x), rows(x + 0.3), cut="x > 0") == pytest.approx(
        200 / np.sum(x > -0.3)
    )
    assert shared_events(
        rows(x), rows(x[:100][::-1], noise[:200]), as_process=True
    ) == pytest.approx(1 / 3)
    labelled = {"x": noise[:200], "id": np.arange(350, 550)}
    assert shared_events({"x": x, "id": np.arange(400)}, labelled, group="id") == 0.25


def test_of_several_ways_to_know_the_events_the_one_that_finds_most_counts():
    x = even(400)
    assert shared_events(rows(x), rows(np.where(np.arange(400) < 60, x[::-1], x + 0.01))) == 1
    labelled = {"x": np.r_[x[:10], 5 + x[:190]], "id": np.arange(300, 500)}
    assert shared_events({"x": x, "id": np.arange(400)}, labelled, group="id") == 0.5


def test_the_same_seed_deals_the_same_folds():
    sample = {"s": {"count": 1, "times": "mu"}}
    first, second = (simulate(sample, {"s": rows(X)})[1].sources[0].fold for _ in "12")
    assert first.tolist() == second.tolist()


def test_other_events_are_not_taken_for_the_same():
    x = even(400)
    noise = np.random.default_rng(0).normal(size=400)
    assert shared_events(rows(x), rows(noise)) == 0
    assert shared_events(rows(np.sort(x)), rows(np.sort(noise))) == 0
    assert shared_events(rows(x), rows(x + 0.1), as_process=True) == 0
    assert shared_events(rows(x), rows(x[:2], noise[3:])) == 0
    assert shared_events(levels(200, 200), levels(150, 200)) == 0
    same_ids = [{"x": own, "id": np.arange(400)} for own in (x, noise)]
    assert shared_events(*same_ids, as_process=True, group="id") == 0


def test_an_event_has_one_fold_and_those_that_pass_fill_the_folds_evenly():
    table = {"x": np.repeat(even(400), 2) + np.tile([0, 1e-4], 400), "id": np.arange(800) // 2}
    sample = {"s": {"count_before_cut": 1, "times": "mu"}}
    (source,) = simulate(sample, {"s": table}, group="id", cut="x > 0")[1].sources
    assert (source.event[::2] == source.event[1::2]).all()
    assert (source.fold[::2] == source.fold[1::2]).all()
    assert np.bincount(source.fold).tolist() == [100] * 4
    (again,) = simulate(sample, {"s": table}, group="id", cut="x > 0", seed=1)[1].sources
    assert 0.1 < np.mean(again.fold == source.fold) < 0.4


def test_a_rare_level_or_gap_in_a_large_simulation_is_known(monkeypatch):
    monkeypatch.setattr("lrbench.inference.simulation.CODED_ROWS", 10)
    table = pd.DataFrame({"x": X, "kind": "usual"})
    table.loc[3, "kind"] = "rare"
    table.loc[5, "x"] = np.nan
    settings = {"columns": ["x", "kind"], "keep_missing": True}
    coding = simulate({"s": {"count": 1, "times": "mu"}}, {"s": table}, **settings)[1].coding
    assert coding.fill[0] == pytest.approx(50, abs=11)
    assert (coding.levels[1], coding.has_gaps.tolist()) == (("rare", "usual"), [True, False])
