"""Files of each released format version must open in every later release. Never rewrite them."""

import importlib
import json
import pickle
from pathlib import Path

import pandas as pd
import pytest

from lrbench import RatioEstimator
from lrbench._moved import MOVED
from lrbench.results import FILE_PATTERN, summarise
from lrbench.results.collection import Collection

VERSION_1 = Path(__file__).with_name("1")
EXPECTED = json.loads((VERSION_1 / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED["log_ratios"])
def test_stored_models_predict_what_they_did_even_when_saved_again(name, tmp_path):
    RatioEstimator.load(VERSION_1 / f"{name}.lrb").save(tmp_path / "again")
    model = RatioEstimator.load(tmp_path / "again")
    assert model.log_ratio(EXPECTED["rows"]) == pytest.approx(
        EXPECTED["log_ratios"][name], abs=1e-9
    )


@pytest.mark.parametrize(
    "folder", [VERSION_1 / "results", Path(__file__).parents[2] / "results/paper"]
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


def test_a_pickled_estimator_predicts_what_it_did():
    model = pickle.loads((VERSION_1 / "estimator.pickle").read_bytes())
    assert model.log_ratio(EXPECTED["rows"]) == pytest.approx(EXPECTED["pickled"], abs=1e-9)
    assert model.get_params()["keep_missing"] is False


@pytest.mark.parametrize("former", MOVED)
def test_a_former_path_gives_the_module_itself(former):
    present = importlib.import_module(f"lrbench.{MOVED[former]}")
    assert importlib.import_module(f"lrbench.{former}") is present
