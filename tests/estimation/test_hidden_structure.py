"""Differences that no column's histogram shows: in what others leave of it, or value by value."""

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from scipy import special

from lrbench import Learner, RatioEstimator, errors, get_task
from lrbench.core.rows import Rows
from lrbench.estimation.diagnostics.checks import diagnose
from lrbench.estimation.diagnostics.residuals import misfits
from lrbench.tables.preprocessing.coding import Coding
from lrbench.tables.preprocessing.relations import find_relations


def visits(count, seed):
    rng = np.random.default_rng(seed)
    start, (duration, z) = rng.uniform(0, 10_000, count), rng.normal(size=(2, count))
    frame = pd.DataFrame({"start": start, "end": start + 5 + duration, "z": z})
    truth = np.sin(2 * duration) + 0.5 * z
    return frame, rng.logistic(size=count) < truth, truth


def test_a_difference_in_duration_is_found_from_start_and_end(tmp_path):
    frame, y, _ = visits(5000, 0)
    frame.loc[::50, "start"] = np.nan
    model = RatioEstimator(random_state=0, keep_missing=True).fit(frame, y)
    assert model.diagnosis_.passed
    assert "start given end" in model.diagnosis_.ks
    test, _, truth = visits(1000, 1)
    log_ratio, std = model.log_ratio(test, return_std=True)
    assert np.sqrt(np.mean((log_ratio - truth) ** 2)) < 0.25
    assert np.mean(np.abs(log_ratio - truth) < 1.96 * std) > 0.88

    test.loc[::9, "start"] = np.nan
    test = test.astype("f4")
    model.save(tmp_path / "model.lrb")
    loaded = RatioEstimator.load(tmp_path / "model.lrb")
    assert (loaded.log_ratio(test) == model.log_ratio(test)).all()
    with pytest.warns(errors.FileWarning, match="rounding a row to float32"):
        loaded.export(tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    assert session.run(None, {"X": test.to_numpy()})[0] == pytest.approx(
        model.log_ratio(test), abs=1e-4
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_relation_is_found_at_any_scale_among_stray_rows(seed):
    rng = np.random.default_rng(seed)
    a, b, other, rest = rng.normal(size=(4, 2000))
    X = np.c_[a, other, b, a - 2 * b + 10 ** rng.uniform(-4, -1) * rest]
    X[:20, 3] = rng.choice([-999, 0], 20)
    X = (X + rng.normal(size=4) * 100) * 10 ** rng.uniform(-20, 20, 4)
    (relation,) = find_relations(X, [0, 1, 2, 3])
    assert relation.columns.tolist() == [3, 0, 2]
    assert np.corrcoef(relation.remainder(X)[20:], rest[20:])[0, 1] > 0.99


@pytest.mark.parametrize("rounded", [lambda X: X, lambda X: X.round(2), np.float32])
def test_a_sum_that_one_sample_has_rounded_gives_no_column(rounded):
    parts = np.random.default_rng(0).normal(5000, 30, (2000, 2))
    X = np.c_[parts, parts.sum(axis=1)]
    X[:1000] = rounded(X[:1000])
    assert not Coding.fit(X)[0].relations


@pytest.mark.filterwarnings("ignore::lrbench.errors.TrustWarning")
def test_a_users_learner_is_shown_its_own_columns_only():
    class Fussy(Learner):
        def fit(self, training, validation, seed):
            shown.append(training.X.shape[1])
            return get_task("diagonal:d=3")

    shown, (frame, y, _) = [], visits(300, 0)
    RatioEstimator(Fussy()).fit(frame / 10_000, y)
    assert set(shown) == {3}


def misfit_by_value(rows, log_ratio, values):
    found = misfits(Rows(values[:, None], rows.y, None, rows.group), log_ratio, ["x"])
    return found[0].error if found else 0


def channels(seed, step):
    rng = np.random.default_rng(seed)
    channel, z = rng.integers(400, size=6000), rng.normal(size=6000)
    y = rng.logistic(size=6000) < step * (-1) ** channel + z
    return Rows(np.c_[channel, z], y), z


@pytest.mark.filterwarnings("ignore:a second fit")
def test_odd_and_even_channels_get_a_warning_that_names_their_column():
    rows, _ = channels(0, 1.0)
    with pytest.warns(errors.PoorClosureWarning, match="shared by rows .* column 'channel'"):
        RatioEstimator("bdt", random_state=0).fit(
            pd.DataFrame(rows.X, columns=["channel", "z"]), rows.y
        )


@pytest.mark.parametrize("seed", range(5))
def test_the_misfit_by_value_is_the_step_that_was_left_out(seed):
    for step in (0, 0.6):
        rows, z = channels(seed, step)
        assert misfit_by_value(rows, z, rows.X[:, 0]) == pytest.approx(step, rel=0.2)


def test_a_group_or_a_rounded_sample_is_no_misfit_by_value():
    rng = np.random.default_rng(0)
    x = rng.normal(size=6000)
    y = rng.random(6000) < special.expit(x)
    assert diagnose(Rows(np.where(y, x.round(2), x)[:, None], y), x, ["x"]).warnings == []
    group = np.repeat(np.arange(600), 10)
    x, y = x[group], y[group]
    assert misfit_by_value(Rows(x[:, None], y), x, x.round(2)) > 0.3
    assert misfit_by_value(Rows(x[:, None], y, None, group), x, x.round(2)) == 0
