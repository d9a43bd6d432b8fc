"""A table in Python is read as its owner sees it, whatever library and types it comes in."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from lrbench import RatioEstimator, errors
from lrbench.tables.preprocessing import duplicates
from lrbench.tables.preprocessing.coding import Coding

pytestmark = pytest.mark.filterwarnings("ignore::lrbench.errors.TrustWarning")


def table(count=400):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "x": rng.normal(size=count),
            "n": rng.poisson(3, count),
            "kind": rng.choice(["north", "south"], count),
            "day": pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(900, size=count), "D"),
            "flag": rng.random(count) < 0.5,
        }
    )
    return X, rng.logistic(size=count) < X.x.to_numpy() + (X.kind == "north").to_numpy()


def fit(X, y, method="bdt", **given):
    return RatioEstimator(method, random_state=0).fit(X, y, **given)


LIBRARIES = {
    "polars": pl.from_pandas,
    "polars, lazy": lambda X: pl.from_pandas(X).lazy(),
    "polars, categories and dates": lambda X: pl.from_pandas(X).cast(
        {"kind": pl.Categorical, "day": pl.Date}
    ),
    "arrow": pa.Table.from_pandas,
    "pandas with arrow": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "nullable": lambda X: X.convert_dtypes(),
    "periods": lambda X: X.assign(day=X.day.dt.to_period("D")),
    "python's dates": lambda X: X.assign(day=X.day.dt.date),
    "another order": lambda X: X[X.columns[::-1]],
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_any_table_gives_what_plain_pandas_gives(library):
    X, y = table()
    theirs = LIBRARIES[library](X)
    assert np.array_equal(fit(theirs, y).log_ratio(theirs), fit(X, y).log_ratio(X))


def test_the_order_of_columns_does_not_change_auto_nor_its_errors():
    X, y = table()
    X["end"] = 100 * X.x + np.random.default_rng(1).normal(size=len(X))
    turned = X[X.columns[::-1]]
    one, other = (fit(given, y, "auto").log_ratio(given, True) for given in (X, turned))
    assert np.array_equal(one, other)


def test_a_polars_table_in_another_order_than_the_fit_is_refused_as_a_pandas_one_is():
    X, y = table()
    with pytest.raises(ValueError, match="same order"):
        fit(pl.from_pandas(X), pl.Series(y)).log_ratio(pl.from_pandas(X[X.columns[::-1]]))


@pytest.mark.parametrize(
    "column",
    [
        lambda labels: labels,
        lambda labels: labels.array,
        lambda labels: pl.Series(list(labels), dtype=pl.Enum(["untreated", "treated"])),
        pa.array,
    ],
)
def test_the_later_of_two_ordered_labels_is_the_numerator(column, tmp_path):
    X, y = table()
    labels = pd.Series(pd.Categorical.from_codes(1 * y, ["untreated", "treated"], ordered=True))
    fit(X, column(labels)).save(tmp_path / "model")
    model, plain = RatioEstimator.load(tmp_path / "model"), fit(X, y)
    assert model.numerator_ == "treated"
    assert np.array_equal(model.log_ratio(X), plain.log_ratio(X))
    assert np.array_equal(model.predict(X) == "treated", plain.predict(X))
    for score in map(get_scorer, ("roc_auc", "neg_log_loss")):
        assert score(model, X, labels) == pytest.approx(score(plain, X, y))


def census(scale):
    cells = pd.MultiIndex.from_product([range(4), ["a", "b"]], names=["age", "sex"]).to_frame(
        index=False
    )
    truth = 0.3 * cells.age - 0.5 * (cells.sex == "a")
    number = np.r_[np.round(scale * np.exp(truth)), np.full(8, scale)]
    return (
        pd.concat([cells, cells]),
        np.repeat([1, 0], 8),
        number,
        truth - np.log(np.exp(truth).mean()),
    )


def test_counts_give_what_the_expanded_rows_would():
    X, y, number, _ = census(100)
    rows = np.repeat(np.arange(16), number.astype(int))
    counted, expanded = fit(X, y, counts=number), fit(X.iloc[rows], y[rows])
    assert np.array(counted.log_ratio(X, True)) == pytest.approx(
        np.array(expanded.log_ratio(X, True))
    )
    assert counted.out_of_fold_log_ratio_ == pytest.approx(counted.log_ratio(X), abs=0.05)


def test_a_whole_country_keeps_its_shares(monkeypatch):
    monkeypatch.setattr(duplicates, "MAX_ROWS", 20_000)
    X, y, number, truth = census(10**7)
    with pytest.warns(errors.FileWarning, match="shares are exact"):
        model = fit(X, y, "auto", counts=number)
    assert model.log_ratio(X[:8]) == pytest.approx(truth, abs=0.02)


def test_counts_given_as_weights_get_a_hint_and_weights_given_as_counts_an_error():
    X, y, number, _ = census(100)
    with pytest.warns(errors.FileWarning, match="give them to --counts"):
        fit(X, y, sample_weight=number)
    with pytest.raises(errors.InputError, match=r"row 1 has 30\.5"):
        fit(X, y, counts=number / 2)


@pytest.mark.parametrize(
    "form", [np.array, pd.DataFrame, lambda X: pl.DataFrame({"code": X[:, 0]})]
)
def test_long_codes_that_floats_would_merge_are_refused(form):
    codes = 2**62 + np.arange(200)[:, None] % 5
    with pytest.raises(errors.InputError, match=r"beyond 2\^53"):
        fit(form(codes), np.arange(200) % 2)


def test_a_level_is_what_its_owner_sees_in_any_batch():
    def codes(values, batch):
        coding = Coding.fit(pd.DataFrame({"c": pd.Categorical(values)}))[0]
        return coding.codes(pd.DataFrame({"c": batch}))[:, 0].tolist()

    assert codes([-0.0, 1.5], [0.0, 1.5]) == codes([0.0, 1.5], [-0.0, 1.5]) == [0, 1]
    assert codes(["1.1", "1.10", "07", "7"], ["1.10", "1.1", "7", "07"]) == [2, 1, 3, 0]
    assert codes(["1.1", "2"], ["1.10", 1.1, "2.0"]) == [-1, 0, 1]


def test_times_of_day_are_numbers():
    times = pd.DataFrame({"t": [datetime.time(6), None, datetime.time(18)]})
    assert Coding.fit(times)[1][[0, 2], 0].tolist() == [0.25, 0.75]


def test_what_was_fitted_is_saved(tmp_path):
    X, y = table()
    model = RatioEstimator("rsqr:r=0.1", random_state=np.int64(3)).fit(X, y)
    before = model.log_ratio(X)
    model.set_params(method="rsqr:r=1", random_state=4).save(tmp_path / "model")
    loaded = RatioEstimator.load(tmp_path / "model")
    assert (loaded.method, loaded.random_state) == ("rsqr:r=0.1", 3)
    assert np.array_equal(loaded.log_ratio(X), before)


def test_any_damage_to_a_model_file_is_noticed(tmp_path):
    fit(*table()).save(path := tmp_path / "model")
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for place in [*rng.integers(len(whole), size=30), whole.index(b"log_odds") + 14]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(errors.InputError):
            RatioEstimator.load(path)


def test_a_copied_row_does_not_stop_a_classifier_that_takes_no_weights():
    X, y = table()
    X, y = np.r_[X[["x"]], X[["x"]][:1]], np.r_[y, y[:1]]
    assert np.corrcoef(fit(X, y, KNeighborsClassifier(60)).log_ratio(X), X[:, 0])[0, 1] > 0.8
    with pytest.raises(errors.InputError, match="takes no weights"):
        fit(X, y, KNeighborsClassifier(), sample_weight=np.exp(X[:, 0]))


def test_weights_and_groups_are_routed_through_a_pipeline_and_a_grid_search():
    X, y = table()
    X, given = X[["x"]].to_numpy(), {"sample_weight": 1.0 + y * (X.n > 2), "groups": X.n}
    model = RatioEstimator("bdt", random_state=0)
    with sklearn.config_context(enable_metadata_routing=True):
        unchanged = StandardScaler(with_mean=False, with_std=False)
        pipeline = make_pipeline(unchanged.set_fit_request(sample_weight=False), model)
        search = GridSearchCV(model, {"keep_missing": [False]}, cv=GroupKFold(2))
        routed = pipeline.fit(X, y, **given)[-1], search.fit(X, y, **given).best_estimator_
    for found in routed:
        assert np.array_equal(found.log_ratio(X), fit(X, y, **given).log_ratio(X))
