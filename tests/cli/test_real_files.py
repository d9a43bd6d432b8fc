"""From an analysis's files to its weights, with no script before or after."""

import json
import signal
import time
from pathlib import Path

import awkward as ak
import h5py
import numpy as np
import pandas as pd
import pytest
import uproot
from scipy import special

from lrbench import RatioEstimator
from lrbench._utils import storage
from lrbench.errors import InputError

QUICK = "--method bce-sigmoid --json --out model"
REGIONS = {"north": -0.6, "south": 0.0, "east": 0.7}


def survey(count, seed=0):
    """The truth is known up to the constant that normalises the two samples."""
    rng = np.random.default_rng(seed)
    x, region = rng.normal(size=count), rng.choice(list(REGIONS), count)
    x[rng.random(count) < 0.2] = np.nan
    frame = pd.DataFrame({"x": x, "region": region, "code": rng.choice([3, 7, 11], count)})
    logit = (
        np.where(np.isnan(x), -0.8, 0.5 * x) + frame.region.map(REGIONS) + 0.6 * (frame.code == 7)
    )
    truth = logit - special.logit(special.expit(logit).mean())
    return frame.assign(side=np.where(rng.logistic(size=count) < logit, "a", "b"), truth=truth)


def test_categories_and_missing_values_give_the_known_ratio(cli):
    pd.concat([survey(12_000), survey(500, 1).assign(side="c")]).to_csv("all.csv", index=False)
    line = (
        "fit all.csv --label side --numerator a --columns x,region,code --categorical code --json "
        "--out model"
    )
    assert "--keep-missing, --drop-bad-rows" in cli(line).err
    assert "--denominator" in cli(line, "--keep-missing").err
    printed = json.loads(cli(line, "--keep-missing", "--denominator", "b").out)
    assert (printed["passed"], printed["warnings"]) == (True, [])
    assert (printed["columns"], printed["seconds"] > 0) == (["x", "region", "code"], True)
    test = survey(1000, 2)
    test.loc[0, "region"] = "west"
    test.astype({"code": float}).to_parquet("test.parquet")
    assert "'region' (1)" in cli("predict model test.parquet --out new.parquet").err
    new = pd.read_parquet("new.parquet")
    assert new.outside.tolist() == [1] + 999 * [0]
    assert np.sqrt(np.mean((new.log_ratio - new.truth)[1:] ** 2)) < 0.1
    in_python = RatioEstimator.load("model").log_ratio(test[["x", "region", "code"]][1:])
    assert in_python == pytest.approx(new.log_ratio[1:].to_numpy())


@pytest.mark.filterwarnings("ignore::lrbench.errors.TrustWarning")
@pytest.mark.slow
def test_a_frame_with_categories_dates_and_gaps_in_python():
    frame = survey(6000)
    X = frame[["x", "region"]].assign(
        code=frame.code.astype("category"), day=pd.to_datetime(np.arange(6000) % 7 * 1.5, unit="D")
    )
    with pytest.raises(InputError, match="keep_missing=True"):
        RatioEstimator().fit(X, frame.side == "a")
    model = RatioEstimator(keep_missing=True, random_state=0).fit(X, frame.side == "a")
    assert np.sqrt(np.mean((model.log_ratio(X) - frame.truth) ** 2)) < 0.15
    X.loc[np.flatnonzero(frame.side == "a")[:20], "region"] = "west"
    (warning,) = model.fit(X, frame.side == "a").diagnosis_.warnings
    assert "only the numerator has rows with 'region = west'" in str(warning)


@pytest.fixture
def events(cli):
    rng = np.random.default_rng(0)
    for name, shift in (("data", 0.5), ("sim", 0)):
        counts = rng.poisson(2, 600)
        muons = ak.unflatten(rng.normal(shift, 1, counts.sum()), counts)
        branches = {
            "Muon_Px": muons,
            "met": rng.exponential(30, 600),
            f"w_{name}": rng.uniform(1, 2, 600),
        }
        with uproot.recreate(f"{name}.root") as file:
            file.mktree(
                "events", {k: ak.Array(v).type.content for k, v in branches.items()}
            ).extend(branches)
    return uproot.open("sim.root:events").arrays()


def test_a_cut_a_definition_and_jagged_branches_from_root_to_every_format(cli, events):
    outcome = cli(
        f"fit data.root sim.root {QUICK} --columns Muon_Px[0],x --define x=log(met) --cut met>5",
        *(
            "--cut",
            "count(Muon_Px) > 0",
            "--numerator-weight",
            "w_data",
            "--denominator-weight",
            "2*w_sim",
        ),
    )
    assert outcome.status == 0
    assert "--weight" in cli("predict model sim.root --out plain.csv").err
    for name in ("new.root", "new.parquet", "new.h5"):
        outcome = cli(f"predict model sim.root --weight w_sim --out {name}")
    assert "left out: Muon_Px" in outcome.err
    new, passes = (
        uproot.open("new.root:events").arrays(),
        (events.met > 5) & (ak.num(events.Muon_Px) > 0),
    )
    assert (
        new.Muon_Px.tolist()
        == events.Muon_Px.tolist()
        == [*map(list, pd.read_parquet("new.parquet").Muon_Px)]
    )
    assert new.outside.tolist() == np.isnan(new.ratio).tolist() == (~passes).tolist()
    X = pd.DataFrame({"Muon_Px[0]": events.Muon_Px[passes][:, 0], "x": np.log(events.met[passes])})
    expected = RatioEstimator.load("model").ratio(X) * events.w_sim[passes].to_numpy()
    with h5py.File("new.h5") as file:
        for weights in (new.new_weight.to_numpy(), file["new_weight"][:]):
            assert weights[passes] == pytest.approx(expected)
    cli("predict model sim.root --only-new --out friend.root")
    assert uproot.open("friend.root:events").keys() == [
        "ratio",
        "log_ratio",
        "log_ratio_std",
        "outside",
    ]


def test_five_files_give_what_one_gives_and_one_output_each(cli):
    frame = survey(1500).dropna().rename_axis("event")
    frame.to_parquet("all.parquet")
    Path("parts").mkdir()
    for number, rows in enumerate(np.array_split(np.arange(len(frame)), 5), 8):
        frame.iloc[rows].to_parquet(f"parts/p{number}.parquet")
    for files, out in (("all.parquet", "one.parquet"), ("parts/*.parquet", "five")):
        cli(
            f"fit {files} --label side --numerator a --columns x,region {QUICK} --out-of-fold "
            "held.csv"
        )
        assert cli(f"predict model {files} --out {out}").status == 0
    five = pd.concat(pd.read_parquet(f"five/p{number}.parquet") for number in range(8, 13))
    pd.testing.assert_frame_equal(five, pd.read_parquet("one.parquet"))
    pd.testing.assert_frame_equal(five[list(frame)], frame)
    assert pd.read_csv("held.csv").event.tolist() == frame.index.tolist()
    assert "one of the inputs" in cli("predict model parts --out parts").err


def test_text_becomes_numbers_in_root_but_codes_stay_text(cli):
    frame = survey(300).dropna().assign(code="007")
    frame.to_csv("all.csv", index=False)
    cli(f"fit all.csv --label side --numerator a --columns x {QUICK}")
    cli("predict model all.csv --out new.root")
    new = uproot.open("new.root:tree").arrays()
    assert (new.truth.tolist(), set(new.code), new.region.tolist()) == (
        frame.truth.tolist(),
        {"007"},
        frame.region.tolist(),
    )


def test_weights_are_never_dropped_or_taken_for_features(cli):
    survey(300).dropna()[["x", "side"]].assign(u=1.5, v=2.5).to_csv("all.csv", index=False)
    line = f"fit all.csv --label side --numerator a {QUICK}"
    assert '--weight "u*v"' in cli(line, "--weight", "u", "--weight", "v").err
    assert cli(line, "--weight", "u", "--numerator-weight", "v").status == 2
    assert json.loads(cli(line, "--weight", "u*v").out)["columns"] == ["x"]


def test_a_model_file_cannot_run_code(cli):
    survey(300).dropna().to_csv("all.csv", index=False)
    cli(f"fit all.csv --label side --numerator a --columns x --cut x>0 {QUICK}")
    header, arrays = storage.read_arrays(Path("model"), "model")
    header["reading"]["cut"] = "open('made', 'w')"
    storage.write_arrays(Path("model"), "model", header, arrays)
    assert (cli("predict model all.csv --out new.csv").status, Path("made").exists()) == (2, False)


@pytest.mark.parametrize(
    "command", ["compare --method bdt --json", "surrogate --out flows --steps 4 --no-track"]
)
@pytest.mark.slow
def test_compare_and_surrogate_merge_copies_and_keep_groups_whole(cli, command):
    rng = np.random.default_rng(0)
    event = np.repeat(np.arange(600), 3)
    frame = pd.DataFrame(
        rng.normal(size=(600, 2))[event] + rng.normal(0, 0.001, (1800, 2)), columns=["a", "b"]
    )
    frame = frame.assign(side=event % 2, event=2**60 + event, w=rng.uniform(1, 2, 1800))
    pd.concat([frame, frame]).to_csv("all.csv", index=False)
    line = f"{command} all.csv --label side --numerator 1 --columns a,b --weight w"
    assert "GroupedRowsWarning" in cli(line).err
    outcome = cli(line, "--group", "event")
    assert (
        "GroupedRowsWarning" in outcome.err,
        "1,800 of 3,600 rows are copies" in outcome.err,
    ) == (False, True)
    if "compare" in command:
        assert json.loads(outcome.out)[0]["method"] == "constant"
    else:
        record = json.loads(Path("flows/surrogate.json").read_text())["between_samples"]
        assert abs(record["auc"] - 0.5) < 3 * record["auc_error"]


@pytest.mark.slow
def test_an_interrupted_predict_leaves_nothing_behind(cli, spawn):
    survey(300).dropna().to_csv("all.csv", index=False)
    cli(f"fit all.csv --label side --numerator a --columns x {QUICK}")
    np.save("many.npy", np.rec.fromarrays([np.zeros(5_000_000, np.float32)], names="x"))
    before = set(Path().iterdir())
    process = spawn("-m", "lrbench", "predict", "model", "many.npy", "--out", "new.csv")
    while set(Path().iterdir()) == before:
        assert process.poll() is None
        time.sleep(0.02)
    process.send_signal(signal.SIGTERM)
    assert (process.wait(), set(Path().iterdir())) == (128 + signal.SIGTERM, before)


def test_copied_columns_lose_nothing_where_files_differ_in_their_types(cli):
    survey(300).dropna().to_csv("all.csv", index=False)
    cli(f"fit all.csv --label side --numerator a --columns x {QUICK}")
    ids = pd.array([2**60 + 1, None], "Int64")
    pd.DataFrame({"x": [0.1, 0.2], "f": np.float32(0.5), "n": 1, "id": ids}).to_parquet(
        "p1.parquet"
    )
    pd.DataFrame({"x": [0.1, 0.2], "f": 123456837.0, "n": 2.5, "id": ids}).to_parquet("p2.parquet")
    for out, read in (("new.csv", pd.read_csv), ("new.parquet", pd.read_parquet)):
        assert cli(f"predict model p1.parquet p2.parquet --out {out}").status == 0
        assert read(out)[["f", "n"]].to_numpy()[::2].tolist() == [[0.5, 1], [123456837, 2.5]]
    assert pd.read_parquet("new.parquet").id[0] == 2**60 + 1
