"""Files of each released format version must open in every later release. Never rewrite them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lrbench import RatioEstimator, get_task
from lrbench._utils import storage
from lrbench.benchmark.results.collection import Collection
from lrbench.benchmark.results.result import FILE_PATTERN, Member, summarise
from lrbench.benchmark.studies.ensemble import estimate_mae
from lrbench.benchmark.tasks.datasets import draw_dataset

VERSION_1 = Path(__file__).with_name("1")
EXPECTED = json.loads((VERSION_1 / "expected.json").read_text())
VERSION_2 = Path(__file__).with_name("2")
EXPECTED_2 = json.loads((VERSION_2 / "expected.json").read_text())
VERSION_3 = Path(__file__).with_name("3")
EXPECTED_3 = json.loads((VERSION_3 / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED["log_ratios"])
def test_stored_models_predict_what_they_did_even_when_saved_again(name, tmp_path):
    RatioEstimator.load(VERSION_1 / f"{name}.lrb").save(tmp_path / "again")
    model = RatioEstimator.load(tmp_path / "again")
    assert model.log_ratio(EXPECTED["rows"]) == pytest.approx(
        EXPECTED["log_ratios"][name], abs=1e-9
    )


@pytest.mark.parametrize(
    "folder",
    [
        VERSION_1 / "results",
        VERSION_2 / "store",
        VERSION_3 / "store",
        Path(__file__).parents[2] / "results/paper",
    ],
)
def test_stored_results_open_whole_and_keep_their_keys(folder):
    paths, results = list(folder.rglob(FILE_PATTERN)), Collection(folder).results
    assert paths
    for path in paths:
        members = json.loads(path.read_text())["members"]
        scores = summarise([results[path.stem.rpartition("-")[2]]])
        assert scores["models"] == len(members)


def test_a_stored_model_predicts_a_file_and_says_what_it_lacks(cli):
    pd.DataFrame(EXPECTED["rows"]).to_csv("rows.csv", index=False, header=False)
    outcome = cli("predict", VERSION_1 / "auto.lrb", "rows.csv", "--no-header", "--out", "new.csv")
    new = pd.read_csv("new.csv")
    assert new.log_ratio.tolist() == pytest.approx(EXPECTED["log_ratios"]["auto"], abs=1e-9)
    assert (new.outside.isna().all(), "fit it again" in outcome.err) == (True, True)
    outcome = cli(
        "predict --no-header --out k.csv --replicas 2", VERSION_1 / "auto.lrb", "rows.csv"
    )
    assert (outcome.status, "must be refitted for replicas" in outcome.err) == (2, True)


@pytest.mark.filterwarnings("ignore::lrbench.errors.OutsideWarning")
def test_models_of_format_2_keep_their_ratios_errors_replicas_and_limit(tmp_path):
    rows = pd.read_csv(VERSION_2 / "rows.csv", dtype={"kind": str}, parse_dates=["day"])
    first = RatioEstimator.load(VERSION_2 / "auto.lrb")
    first.save(tmp_path / "again")
    for model in (first, RatioEstimator.load(tmp_path / "again")):
        found = [*model.log_ratio(rows, True), model.log_ratio_replicas(rows, 2)]
        for values, expected in zip(found, EXPECTED_2["auto"].values(), strict=True):
            assert values == pytest.approx(np.array(expected), rel=1e-4, abs=1e-5)


def test_a_stored_tilt_keeps_its_ratio():
    assert get_task(VERSION_2 / "tilt").log_ratio([[0, 1], [1, -1]]) == pytest.approx(
        EXPECTED_2["tilt"]
    )


def test_a_stored_sum_and_a_member_that_was_waiting_are_read():
    sums, member = sorted((VERSION_2 / "sums").iterdir())
    assert storage.read_arrays(sums, "sums")[0] == {"members": 1}
    assert Member(**storage.read_arrays(member, "member")[0]).index == 2


def test_a_model_of_format_3_keeps_its_ratios_errors_and_replicas():
    rows = pd.read_csv(VERSION_3 / "rows.csv")
    model = RatioEstimator.load(VERSION_3 / "auto.lrb")
    found = [*model.log_ratio(rows, True), model.log_ratio_replicas(rows, 2)]
    for values, expected in zip(found, EXPECTED_3["auto"].values(), strict=True):
        assert values == pytest.approx(np.array(expected), rel=1e-4, abs=1e-5)


def test_a_stored_search_and_a_study_of_intervals_are_read():
    store = Collection(VERSION_3 / "store")
    (search,) = store.searches
    keys = [key for trial in search["history"] for key in trial["results"]]
    assert len(keys) == 2
    assert set(keys) <= set(store.results)
    assert store.intervals["measure"]["errors"] == [0.12357248465877357]


def test_a_stored_subsample_gives_the_error_of_its_ensemble():
    (path,) = (VERSION_3 / "store/losses").glob("*.subsample")
    header, sums = storage.read_arrays(path, "subsample")
    last = json.loads(path.with_suffix(".json").read_text())["members"][-1]
    truth = draw_dataset(get_task("gauss"), 200, 0).truth
    mae = estimate_mae(truth, sums["rows"], sums["test"] / sums["averaged"])
    assert header["members"] == 2
    assert mae == pytest.approx(last["ensemble_mae"], rel=0.02)
