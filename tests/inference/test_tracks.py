"""A narrow line on a wide spectrum, which a gain moves by more than its width."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lrbench.inference.interpolation import find_gaps
from lrbench.inference.statistics import Shape
from lrbench.inference.tracks import _common_rows, find_tracks, line_stride
from tests.inference.analyses import MU, PULL, even, rows, simulate, train

SHAPE = Shape("t", np.array([-1, 1]), [lambda X, fold: 0 * X[:, 0]], np.zeros(2), np.ones(2))


def spectrum(count=20_000, line=0.2):
    flat = even(round(count * (1 - line)), stats.uniform(-60, 120))
    return np.r_[even(round(count * line)), flat]


def shifted(step):
    return {t: {"define": {"x": f"x + {t * step}"}} for t in (-1, 1)}


def varied(vary, files, **settings):
    samples = {"b": {"count_before_cut": 1000, "times": "mu", "vary": {"t": vary}}}
    return simulate(samples, files, parameters=MU | {"t": PULL}, **settings)


def tracks_of(vary, files, **settings):
    model, simulation = varied(vary, files, **settings)
    return find_tracks(model.morphs[0], simulation)


def test_moved_rows_give_the_line_between_its_templates():
    model, simulation = varied(shifted(2), {"b": rows(spectrum())}, cut="abs(x) < 50")
    gaps, sources = find_gaps(model, simulation, [SHAPE])
    morph = model.morphs[0]

    def expected(t):
        return 800 / 120 + 200 * np.diff(stats.norm.cdf([0.5, 1.5], 2 * t))[0]

    for gap, t in zip(gaps, morph.inner, strict=True):
        events = morph.basis(t[None])[0] @ [*map(expected, morph.values)]
        for term in gap.correction:
            events += term.weight @ (np.abs(sources[term.source].codes[term.rows, 0] - 1) < 0.5)
        assert (events, gap.doubt) == (pytest.approx(expected(t), abs=0.3), 0.1)
    moved = sources[gaps[0].correction[-1].source]
    nominal = simulation.rows(0)
    folds = pd.Series(nominal.fold, nominal.event)
    assert moved.fold.tolist() == folds[moved.event].tolist()


@pytest.mark.parametrize(
    ("step", "line", "is_moved"),
    [(2, 0.2, True), (2, 0, False), (0.5, 0.2, False), (3, 0.04, True)],
)
def test_rows_are_moved_only_if_the_spline_misses_a_line(step, line, is_moved):
    files = {"b": rows(spectrum(line=line))}
    assert bool(tracks_of(shifted(step), files, cut="abs(x) < 50")) == is_moved


def test_rows_that_were_smeared_anew_are_not_moved():
    rng = np.random.default_rng(0)
    true = np.r_[np.zeros(9000), even(11_000, stats.uniform(-60, 120))]
    widths = {"x": 1, "low": 0.9, "high": 1.1}
    files = {"b": {name: true + rng.normal(0, own, len(true)) for name, own in widths.items()}}
    vary = {-1: {"define": {"x": "low"}}, 1: {"define": {"x": "high"}}}
    assert tracks_of(vary, files) is None


def test_a_row_that_changes_its_level_or_its_gap_or_shares_its_event_stays_with_the_spline():
    table = pd.DataFrame({"x": even(100), "id": np.arange(100), "jets": 2, "y": even(100)})
    table.loc[[0, 1], "id"] = 0
    table.loc[[2, 3], ["x", "y"]] = [[np.nan, 0], [0, np.nan]]
    up = table.assign(x=table.x + 1)
    up.loc[4, "jets"] = 3
    up.loc[5, "x"] = np.nan
    settings = {"columns": ["x", "jets", "y"], "group": "id", "keep_missing": True}
    model, simulation = varied({1: "up"}, {"b": table, "up": up[::-1]}, **settings)
    tracks = _common_rows(model.morphs[0], simulation)
    kept = np.array([2, 3, *range(6, 100)])
    assert tracks.rows.tolist() == [[*kept], [*(99 - kept)]]
    expected = table.assign(x=table.x + 0.25).loc[kept, ["x", "jets", "y"]].to_numpy()
    assert tracks.codes_at(np.array([0.75, 0.25])) == pytest.approx(expected, nan_ok=True)


def other_events(step, count=40_000):
    rng = np.random.default_rng(0)
    shifts = {"b": 0, "down": -step, "up": step}
    return {
        name: rows(rng.choice(spectrum(10**5, 0.5), count, False) + own)
        for name, own in shifts.items()
    }


@pytest.mark.parametrize(("step", "low", "high"), [(0, 0, 0), (1, 0.5, 1), (2, 1.5, 2)])
def test_a_line_in_files_of_other_events_shows_how_far_it_moves(step, low, high):
    model, simulation = varied({-1: "down", 1: "up"}, other_events(step))
    assert low <= line_stride(model.morphs[0], simulation, []) <= high


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize("is_paired", [True, False])
def test_a_gain_between_its_variations_is_measured_or_else_the_verdict_fails(is_paired):
    vary = shifted(2) if is_paired else {-1: "down", 1: "up"}
    samples = {"b": {"count": 5000, "times": "mu", "vary": {"t": vary}}}
    analysis = train(samples, other_events(2), parameters=MU | {"t": PULL})
    result = analysis.measure(rows(spectrum(5000, 0.5) + 1) if is_paired else None)
    assert result.passed == is_paired
    assert is_paired or "a peak of b moves by" in str(result.warnings[0])
