import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import special

from lrbench import RatioEstimator, get_task
from lrbench.core.rows import Rows
from lrbench.errors import InputError
from lrbench.methods.uncertainty import Uncertainty

pytestmark = pytest.mark.filterwarnings("ignore::lrbench.errors.TrustWarning")
GRID = np.linspace(-1.5, 1.5, 31)[:, None]


def sloped(count, seed=0):
    rng = np.random.default_rng(seed)
    y = np.arange(count) % 2 == 0
    return Rows(rng.normal(np.where(y, 0.25, -0.25))[:, None], y)


def stated(rows, slope=0.5):
    """The error of four equal members, whose true slope is 0.5."""
    values = np.tile(slope * GRID.T, (4, 1))
    return Uncertainty.fit(rows, slope * rows.X[:, 0], values, 0).std(GRID, values)


def test_the_error_of_a_right_formula_is_near_that_of_logistic_regression():
    rows = sloped(100_000)
    design, p = np.c_[np.ones(len(rows)), rows.X], special.expit(0.5 * rows.X[:, 0])
    covariance = np.linalg.inv(design.T * p * (1 - p) @ design)
    covariance[0, 0] -= 4 / len(rows)  # the samples' sizes are given (Prentice and Pyke, 1979)
    exact = np.sqrt(covariance[0, 0] + covariance[1, 1] * np.mean(GRID**2))
    assert exact < np.sqrt(np.mean(stated(rows) ** 2)) < 2.5 * exact


def test_groups_and_weights_count_by_what_they_tell():
    rows = sloped(8000)
    copies = np.repeat(np.arange(8000), 8)
    grouped = Rows(rows.X[copies], rows.y[copies], group=copies)
    padded = Rows(rows.X, rows.y, np.full(8000, 1e6)) + sloped(56_000, 1)
    for equivalent in (grouped, padded):
        assert stated(equivalent).mean() == pytest.approx(stated(rows).mean(), rel=0.25)
    assert stated(sloped(64_000)).mean() < 0.6 * stated(rows).mean()


def test_a_bias_that_all_members_share_is_covered():
    assert np.mean(np.abs(0.3 * GRID[:, 0]) < 1.96 * stated(sloped(50_000), slope=0.2)) > 0.9


@pytest.mark.parametrize(("method", "size"), [("auto", 1500), ("auto", 40), ("lightgbm", 1500)])
def test_the_band_holds_the_truth_and_is_not_far_too_wide(method, size):
    task, gaps, errors = get_task("tilted-local"), [], []
    X = task.sample(1000, 99)[0]
    for draw in range(3):
        model = RatioEstimator(method, random_state=draw).fit(*task.sample(size, draw))
        estimate, std = model.log_ratio(X, return_std=True)
        gaps.append(estimate - task.log_ratio(X))
        errors.append(std)
    assert np.mean(np.abs(gaps) < 1.96 * np.array(errors)) > 0.88
    assert np.linalg.norm(errors) < 2 * np.linalg.norm(gaps)


def test_a_replica_is_one_function_in_any_batch_file_or_process(cli):
    X, y = get_task("mixed").sample(600)
    frame = pd.DataFrame(X, columns=list("abcde"))
    model = RatioEstimator(random_state=0).fit(frame, y)
    replicas, (estimate, std) = model.log_ratio_replicas(frame, 1000), model.log_ratio(frame, True)
    assert replicas.std(axis=0) == pytest.approx(std, rel=0.12)
    assert (np.abs(replicas.mean(axis=0) - estimate) < 0.15 * std).all()
    assert model.log_ratio_replicas(frame[7:8], 3) == pytest.approx(replicas[:3, 7:8], abs=1e-6)

    model.save("model.lrb")
    frame[::-1].to_csv("rows.csv", index=False)
    assert cli("predict model.lrb rows.csv --out new.csv --replicas 2").status == 0
    new = pd.read_csv("new.csv")[::-1]
    assert np.log(new[["ratio_0", "ratio_1"]].T.to_numpy()) == pytest.approx(replicas[:2], abs=1e-6)
    assert new.log_ratio_std.to_numpy() == pytest.approx(std, abs=1e-6)
    for count in (-1, 2.5, "3"):
        with pytest.raises(InputError, match="whole number"):
            model.log_ratio_replicas(frame, count)


def test_many_replicas_are_written_in_pieces_that_change_nothing(cli, monkeypatch):
    rows = sloped(200)
    frame = pd.DataFrame({"x": rows.X[:, 0]})
    RatioEstimator("bdt", random_state=0).fit(frame, rows.y).save("model.lrb")
    frame.astype(object).mask(frame.index.to_numpy()[:, None] == 150, "oops").to_csv("rows.csv")
    command = "predict model.lrb rows.csv --replicas 6 --out"
    assert cli(command, "whole.parquet", "--drop-bad-rows").status == 0

    monkeypatch.setattr("lrbench.tables.output.ADDED_CELLS", 300)
    assert cli(command, "pieces.parquet", "--drop-bad-rows").status == 0
    assert pq.ParquetFile("pieces.parquet").num_row_groups == 7
    pd.testing.assert_frame_equal(*map(pd.read_parquet, ("whole.parquet", "pieces.parquet")))
    assert "row 151 (line 152)" in cli(command, "refused.parquet").err


def test_the_standard_error_can_be_left_out(cli):
    X, y = get_task("gauss").sample(500)
    RatioEstimator("bdt").fit(pd.DataFrame({"x": X[:, 0]}), y).save("model.lrb")
    pd.DataFrame({"x": X[:, 0]}).to_csv("rows.csv", index=False)
    cli("predict model.lrb rows.csv --replicas 2 --out with.csv")
    cli("predict model.lrb rows.csv --replicas 2 --out without.csv --no-std")
    assert pd.read_csv("with.csv").drop(columns="log_ratio_std").equals(pd.read_csv("without.csv"))
