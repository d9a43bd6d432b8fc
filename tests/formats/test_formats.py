"""Files of each released format version must open in every later release. Never rewrite them."""

import json
from pathlib import Path

import pytest

from lrbench import RatioEstimator
from lrbench.results import FILE_PATTERN, summarise
from lrbench.results.collection import Collection

VERSION_1 = Path(__file__).with_name("1")
EXPECTED = json.loads((VERSION_1 / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED["log_ratios"])
def test_stored_models_predict_what_they_did(name):
    model = RatioEstimator.load(VERSION_1 / f"{name}.lrb")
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
