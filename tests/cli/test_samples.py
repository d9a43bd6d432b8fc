import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lrbench import RatioEstimator, get_task
from lrbench.tables import table

NAME = "<b>$x"


@pytest.fixture
def frame(cli):
    X, y = get_task("circle").sample(3000)
    frame = pd.DataFrame(X, columns=[NAME, "y"])
    frame[y == 1].to_csv("a.csv", index=False)
    frame[y == 0][["y", NAME]].to_csv("b.csv", sep=";", decimal=",")
    return frame.assign(kind=np.where(y, "data", "sim"))


def test_fit_then_predict_keeps_every_row_and_column(cli, frame, monkeypatch):
    outcome = cli("fit a.csv b.csv --out model --out-of-fold held.parquet")
    assert (outcome.status, outcome.out.splitlines()[-1]) == (0, "Verdict: every check passed")
    page = Path("model.html").read_text()
    assert (page.count("data:image/svg+xml"), NAME in page, "&lt;b&gt;$x" in page) == (
        2,
        False,
        True,
    )
    held = pd.read_parquet("held.parquet")
    assert np.corrcoef(held.log_ratio, get_task("circle").log_ratio(held[[NAME, "y"]]))[0, 1] > 0.95

    monkeypatch.setattr(table, "CHUNK_CELLS", 1)
    frame.assign(code="007")[["code", "y", "kind", NAME]].to_csv("all.csv", index=False)
    assert cli("predict model all.csv --out new.csv.gz").status == 0
    new = pd.read_csv("new.csv.gz", dtype={"code": str})
    assert list(new) == [
        "code",
        "y",
        "kind",
        NAME,
        "ratio",
        "log_ratio",
        "log_ratio_std",
        "outside",
    ]
    assert (new.kind.equals(frame.kind), set(new.code)) == (True, {"007"})
    assert new.ratio.to_numpy() == pytest.approx(
        RatioEstimator.load("model").ratio(frame[[NAME, "y"]])
    )


def test_predict_destroys_nothing(cli, frame):
    cli("fit a.csv b.csv --out model --method bdt")
    Path("bad.csv").write_text(f"{NAME},y\n0.5,1\noops,2\n0.1,3\n")
    Path("old.csv").write_text("precious")
    Path("link.csv").symlink_to("bad.csv")
    assert "one of the inputs" in cli("predict model bad.csv --out link.csv").err
    assert "row 2 (line 3)" in cli("predict model bad.csv --out old.csv").err
    assert Path("old.csv").read_text() == "precious"
    assert "1 bad row of 3" in cli("predict model bad.csv --out old.csv --drop-bad-rows").err
    assert pd.read_csv("old.csv").ratio.isna().tolist() == [False, True, False]
    assert "--prefix" in cli("predict model old.csv --out again.csv").err
    assert "one of the inputs" in cli("fit a.csv b.csv --out a.csv").err
    assert not list(Path().glob(".*"))


def test_a_labelled_file_without_a_header(cli, frame):
    frame.to_csv("all.data", index=False, header=False)
    assert (
        cli(
            "fit all.data --label 3 --numerator data --out model --method mlc-exp --no-strict"
        ).status
        == 0
    )
    assert cli("predict model all.data --out new.tsv").status == 0
    means = pd.read_csv("new.tsv", sep="\t").groupby("3").log_ratio.mean()
    assert means["data"] > 0 > means["sim"]


@pytest.mark.slow
def test_compare_ranks_by_held_out_loss(cli, frame):
    outcome = cli(
        "compare a.csv b.csv --method auto --method sqr-square --search r --trials 2 --json"
    )
    ranked = {row["method"]: row for row in json.loads(outcome.out)}
    assert ranked["constant"]["log_loss"] == pytest.approx(np.log(2))
    assert ranked["constant"]["verdict"] == ranked["sqr-square"]["verdict"] == "worse"
    assert ranked["auto"]["verdict"] != "worse"
    assert ranked.keys() & {"rsqr:r=1", "rsqr:r=0.1"}


@pytest.mark.slow
def test_a_surrogate_is_a_task_that_recovers_the_ratio(cli):
    X, y = get_task("circle").sample(12_000)
    np.save("a.npy", X[y == 1]), np.save("b.npy", X[y == 0])
    assert cli("surrogate a.npy b.npy --out mine --steps 120 --no-track").status == 0
    ratios = [np.exp(get_task(name).log_ratio(X[:5000])) for name in ("mine", "circle")]
    assert np.nanmean(np.abs(ratios[0] - ratios[1])) < 0.2  # a constant scores 0.5
    scores = json.loads(
        cli("run mine --method bdt --samples 500 --models 1 --workers 1 --no-track --json").out
    )
    assert (scores[0]["task"], scores[0]["failed"]) == ("mine", 0)
