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
    return Uncertainty.fit(
        rows, slope * rows.X[:, 0], lambda X: np.tile(slope * X.T, (4, 1)), 0
    ).std(GRID, values)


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
    # Normalised replicas have the right mean ratio, so their logarithms lie a little lower.
    lower = np.mean(std**2) / 2
    assert (np.abs(replicas.mean(axis=0) + lower - estimate) < 0.15 * std).all()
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


def test_a_reweighted_means_error_is_no_smaller_than_the_samples_allow():
    rng, y = np.random.default_rng(0), np.arange(20_000) < 10_000
    X = rng.normal(size=(20_000, 6))
    constant = Uncertainty.fit(Rows(X, y), np.zeros(len(X)), lambda X: np.zeros((4, len(X))), 0)
    weights = special.softmax(constant.replicas(X[:5000], np.zeros((4, 5000)), 400), axis=1)
    ratios = (weights @ X[:5000]).std(axis=0) / np.sqrt(2 / 10_000)
    assert 0.9 < ratios.min() < ratios.max() < 2.5


@pytest.mark.parametrize("tilt", [0, 0.02, 0.1])
def test_the_same_events_with_other_weights_have_an_error_near_their_miss(tilt):
    X = np.random.default_rng(0).normal(size=(2000, 3))
    truth = tilt * X[:, 0] * X[:, 1]
    weight = np.r_[np.exp(truth), np.ones(2000)]
    model = RatioEstimator(random_state=0).fit(np.r_[X, X], np.arange(4000) < 2000, weight)
    estimate, std = model.log_ratio(X, True)
    miss = np.std(estimate - truth)
    assert miss / 3 <= std.mean() < max(3 * miss, 0.005)


def test_every_replica_is_normalised_even_where_the_samples_hardly_overlap():
    rng, y = np.random.default_rng(0), np.arange(3000) < 1500
    X = rng.normal(size=(3000, 3)) * np.where(y, 0.15, 1)[:, None]
    model = RatioEstimator("bce-sigmoid", random_state=0).fit(X, y)
    totals = np.exp(model.log_ratio_replicas(X[~y], 1001)).mean(axis=1)
    assert totals == pytest.approx(model.ratio(X[~y]).mean(), rel=1e-3)
    fresh = np.exp(model.log_ratio_replicas(rng.normal(size=(5000, 3)), 200))
    assert np.quantile(fresh.mean(axis=1), 0.95) < 5


def test_two_models_replicas_are_unrelated_and_each_is_reproducible():
    def replicas(seed):
        rows = sloped(400, seed)
        model = RatioEstimator("bdt", random_state=0).fit(rows.X, rows.y)
        return model.log_ratio_replicas([[1.0]], 300)[:, 0]

    found = [replicas(seed) for seed in (0, 0, 1, 2)]
    assert np.array_equal(found[0], found[1])
    assert np.abs(np.corrcoef(found[1:]) - np.eye(3)).max() < 0.2


def test_two_models_whose_members_differ_alike_still_have_unrelated_replicas():
    def members(X):
        return np.outer([-0.3, -0.1, 0.1, 0.3], X[:, 0] > 1.5)

    X = np.array([[2.0]])
    samples = sloped(400, 0), sloped(400, 1)
    errors = (Uncertainty.fit(rows, 0.0 * rows.y, members, 0) for rows in samples)
    # So large a spread drowns the other parts, and only the random factors can differ.
    found = [error._deviations(X, 100 * members(X), 300)[:, 0] for error in errors]
    assert abs(np.corrcoef(found)[0, 1]) < 0.2


def test_roughness_that_only_near_rows_share_widens_the_band():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(100_000, 2))
    truth = 0.25 * np.sign(np.sin(60 * X[:, 0]) * np.sin(60 * X[:, 1]))
    rows = Rows(X, rng.logistic(size=len(X)) < truth)
    flat = Uncertainty.fit(rows, np.zeros(len(X)), lambda X: np.zeros((4, len(X))), 0)
    values = np.zeros((4, 500))
    assert flat.std(X[:500], values).mean() == pytest.approx(0.25, rel=0.3)
    assert flat.replicas(X[:500], values, 200).std(axis=0).mean() == pytest.approx(0.25, rel=0.3)


def test_the_members_spread_is_part_of_the_error_and_of_the_replicas():
    rows = sloped(2000)
    fitted = Uncertainty.fit(rows, 0.5 * rows.X[:, 0], lambda X: np.tile(0.5 * X.T, (4, 1)), 0)
    alike = np.tile(0.5 * GRID.T, (4, 1))
    apart = alike + np.array([[-0.6], [0], [0], [0.6]])
    added = fitted.std(GRID, apart) ** 2 - fitted.std(GRID, alike) ** 2
    assert added == pytest.approx(0.24, rel=1e-3)
    assert fitted.replicas(GRID, apart, 500).std(axis=0) == pytest.approx(
        fitted.std(GRID, apart), rel=0.15
    )
