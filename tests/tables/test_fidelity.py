"""A file is read as its owner sees it, and an output loses nothing of it."""

import gzip
import json
import os
import resource
import subprocess
import sys
from pathlib import Path

import awkward as ak
import h5py
import hdf5plugin
import numpy as np
import onnxruntime
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import uproot

from lrbench import Protocol, RatioEstimator
from lrbench._utils import storage, writing
from lrbench.errors import InputError
from lrbench.estimation.diagnostics import page
from lrbench.tables.files import open_sample
from lrbench.tables.samples import read_sample
from lrbench.tables.selection import Selection

pytestmark = pytest.mark.filterwarnings("ignore::lrbench.errors.TrustWarning")
ROWS = pd.DataFrame({"x": np.random.default_rng(0).normal(size=300), "n": np.arange(300) % 7})
LONG = 2**62 + 4


def read(path, *columns, **selection):
    return read_sample(open_sample(str(path)), Selection(columns, **selection)).X


def written(tmp_path, lines, name="rows.csv"):
    (tmp_path / name).write_text("\n".join(lines) + "\n")
    return tmp_path / name


@pytest.fixture
def model(cli):
    RatioEstimator("bdt", random_state=0).fit(ROWS[["x"]], ROWS.n > 3).save("model.lrb")
    ROWS.to_csv("rows.csv", index=False)
    (ROWS + 0.5).to_csv("other.csv", index=False)
    return cli


@pytest.mark.parametrize("save", ["to_csv", "to_parquet"])
@pytest.mark.parametrize(
    ("cut", "kept"),
    [
        (f"code == {LONG + 1}", 60),
        (f"{LONG} < code <= {LONG + 2}", 120),
        ("code % 2 == 1", 120),
        (f"code - {LONG} > 3", 60),
        (f"n * {2**60} + 1 != {2**60}", 300),
    ],
)
def test_long_whole_numbers_are_exact_in_expressions(tmp_path, save, cut, kept):
    getattr(ROWS.assign(code=LONG + np.arange(300) % 5), save)(tmp_path / "rows", index=False)
    assert len(read(tmp_path / "rows", "x", cut=cut)) == kept
    assert read(tmp_path / "rows", "code", categorical=["code"]).code.nunique() == 5
    with pytest.raises(InputError, match=r"beyond 2\^53"):
        read(tmp_path / "rows", "code")


@pytest.mark.parametrize("row", [100, 500])
def test_a_comma_means_the_same_in_every_row(tmp_path, row):
    def column(cell, last="7"):
        lines = ["a\tb", *(f"{k % 9}\t{cell if k == row else k % 5}" for k in range(600))]
        return read(written(tmp_path, [*lines, f"3\t{last}"]), "b").b[row]

    with pytest.raises(InputError, match="decimals or thousands"):
        column("1,234")
    assert (column("1,234", "0.5"), column("1,234", "0,5"), column("1,5")) == (1234, 1.234, 1.5)


def test_codes_in_files_are_levels_as_they_are_written(tmp_path):
    def levels(*files):
        paths = [
            written(tmp_path, ["x,c", *(f"0.5,{c}" for c in cells)], f"{k}.csv")
            for k, cells in enumerate(files)
        ]
        return read(",".join(map(str, paths)), "c", categorical=["c"]).c.nunique()

    assert levels(["1.1", "1.10"]) == levels(["250", "250.0"]) == levels(["1.1"], ["1.10"]) == 2
    assert levels(["-0.0", "0.0"]) == levels(["1"], ["1.0"]) == 1


@pytest.mark.parametrize(
    "spelling",
    [
        *("%d %b %Y", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%d-%b-%Y", "%d%b%Y", "%Y.%m.%d"),
        *("%B %d, %Y", "%m/%d/%Y %I:%M %p", "%a, %d %b %Y %H:%M:%S +0000"),
    ],
)
def test_dates_are_read_when_the_column_leaves_no_doubt(tmp_path, spelling):
    days = pd.to_datetime([*["2024-02-08"] * 400, "2024-01-31", "2023-12-01"])
    days += pd.Timedelta(hours=15 * ("%M" in spelling))
    pd.DataFrame({"x": 0.5, "day": days.strftime(spelling)}).to_csv(tmp_path / "d", index=False)
    assert read(tmp_path / "d").day.tolist() == days.tolist()


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["01/02/2024", "03/04/2024"], "the day or the month may come first"),
        (["31.01.24", "28.02.24"], "year has two digits"),
        (["$3.50", "$4.00"], "currency sign"),
        (["1.5", "2.5", "$3.50"], r"row 3.*currency sign"),
        (["1.5", "2.5", "(195.5)"], r"row 3.*in brackets"),
        (["1.5", "2.5", "."], "marks a missing value.*--keep-missing"),
        (["1.5", "2.5", "3\0"], "NUL byte on line 4"),
    ],
)
def test_a_cell_that_cannot_be_read_gets_its_own_cause(tmp_path, cells, cause):
    with pytest.raises(InputError, match=cause):
        read(written(tmp_path, ["x,v", *(f"0.5,{cell}" for cell in cells)]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1", mtime=0), "R data"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3", mtime=0), "R data"),
        (b'<LesHouchesEvents version="3.0">\n<init>\n 2212 2212 6500 6500\n', "LHE file"),
        (b'[{"x": 1}, {"x": 2}]', "one JSON array"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, content, cause):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "file")
    with pytest.raises(InputError, match="is an address"):
        open_sample("root://127.0.0.1//store/file.root")


def hdf5(path, convert=np.asarray, **options):
    with h5py.File(path, "w") as file:
        for name in ROWS:
            file.create_dataset(name, data=convert(ROWS[name]), **options)


def zstandard(path):
    with pa.output_stream(path, "zstd") as stream:
        stream.write(ROWS.to_csv(index=False).encode())


SAVERS = {
    "stata": lambda path: ROWS.to_stata(path, write_index=False, version=118),
    "old stata": lambda path: ROWS.to_stata(path, write_index=False, version=114),
    "spss": lambda path: pyreadstat.write_sav(ROWS, path),
    "sas": lambda path: pyreadstat.write_xport(ROWS, path),
    "feather": ROWS.to_feather,
    "feather from polars": lambda path: pl.from_pandas(ROWS).write_ipc(path),
    "json lines": lambda path: ROWS.to_json(
        path, orient="records", lines=True, double_precision=15
    ),
    "zstandard": zstandard,
    "blosc": lambda path: hdf5(path, **hdf5plugin.Blosc()),
    "long doubles": lambda path: hdf5(path, np.longdouble),
}


@pytest.mark.parametrize("name", SAVERS)
def test_other_programs_files_are_read(tmp_path, name):
    SAVERS[name](str(tmp_path / "file"))
    assert read(tmp_path / "file", "x", "n").to_numpy() == pytest.approx(ROWS.to_numpy())


def test_value_labels_are_levels_and_missing_codes_are_missing(tmp_path):
    frame = pd.DataFrame({"sex": [1.0, 2, 2, 9], "income": [10.0, -1, 30, 99]})
    labels = {"sex": {1: "man", 2: "woman", 9: "no answer"}, "income": {99: "99 or more"}}
    missing = {"sex": [9], "income": [-1]}
    path = tmp_path / "survey.sav"
    pyreadstat.write_sav(frame, str(path), variable_value_labels=labels, missing_ranges=missing)
    found = read(path, keep_missing=True)
    assert found.income.dropna().tolist() == [10, 30, 99]
    assert found.sex.tolist()[:3] == ["man", "woman", "woman"]
    assert found.isna().to_numpy().nonzero()[0].tolist() == [1, 3]
    for cut in ("sex == 2", "sex == 'woman'", "sex == '2'"):
        assert len(read(path, "sex", cut=cut)) == 2


def test_counts_and_exclusions_on_the_command_line(cli):
    for name, people in (("top", [100, 300, 200]), ("bottom", [400, 400, 400])):
        cells = pd.DataFrame({"age": [1, 2, 3], "note": list("abc"), "people": people})
        cells.to_csv(f"{name}.csv", index=False)
    line = "fit top.csv bottom.csv --counts people --out model.lrb --json"
    assert json.loads(cli(line).out)["columns"] == ["age", "note"]
    assert "did you mean 'note'" in cli(line, "--exclude", "notes").err
    assert json.loads(cli(line, "--exclude", "note").out)["columns"] == ["age"]
    ratio = RatioEstimator.load("model.lrb").ratio(pd.DataFrame({"age": [1, 2, 3]}))
    assert ratio == pytest.approx([0.5, 1.5, 1], rel=0.05)


@pytest.mark.parametrize("options", ["", "--only-new"])
def test_parquet_keeps_a_sliced_index(model, options):
    ROWS[:100].to_parquet("first.parquet")
    ROWS[100::2].to_parquet("rest.parquet")
    assert (
        model(f"predict model.lrb first.parquet rest.parquet --out new.parquet {options}").status
        == 0
    )
    index = pd.read_parquet("new.parquet").index
    assert (index.tolist(), index.name) == ([*range(100), *range(100, 300, 2)], None)


def test_text_gets_its_types_from_the_whole_column(model, monkeypatch):
    monkeypatch.setattr("lrbench.tables.formats.text.chunk_rows", lambda columns: 100)
    late = np.arange(300) == 250
    rows = ROWS.assign(
        w=np.where(late, "0.5", "1"),
        note=np.where(late, "odd", "1"),
        zip="01234",
        code=np.where(late, "1.10", "1.1"),
        long=np.where(late, "", str(LONG + 1)),
        flag=late,
    )
    rows.to_csv("rows.csv", index=False)
    assert model("predict model.lrb rows.csv --out new.parquet").status == 0
    new = pl.read_parquet("new.parquet")
    assert new.dtypes[:8] == [
        *(pl.Float64, pl.Int64, pl.Float64, pl.String, pl.String, pl.String, pl.Int64, pl.Boolean)
    ]
    assert new["long"][249:251].to_list() == [LONG + 1, None]


@pytest.mark.parametrize("make", ["mktree", "mkrntuple"])
def test_a_root_output_is_a_friend_of_its_input(model, make):
    branches = {"x": ROWS.x.to_numpy(), "jets": ak.unflatten(np.ones(ROWS.n.sum()), ROWS.n.values)}
    with uproot.recreate("rows.root") as file:
        types = {"x": float, "jets": "var * float64"}
        form = types if make == "mktree" else ak.Array(branches).layout.form
        getattr(file, make)("ana/Events", form).extend(branches)
    assert model("predict model.lrb rows.root --out new.root").status == 0
    old, new = (uproot.open(f"{name}.root") for name in ("rows", "new"))
    assert new.classnames() == old.classnames()
    assert new["ana/Events"]["outside"].array().to_numpy().dtype == np.int32
    assert ak.num(new["ana/Events"]["jets"].array()).tolist() == ROWS.n.tolist()


def test_a_branch_that_was_filled_in_part_is_named_and_left_out(model, monkeypatch):
    with uproot.recreate("rows.root") as file:
        file.mktree("events", dict.fromkeys(ROWS, float)).extend({k: ROWS[k].values for k in ROWS})
    entries = property(lambda branch: 0 if branch.name == "n" else 300)
    monkeypatch.setattr(uproot.behaviors.TBranch.TBranch, "num_entries", entries)
    outcome = model("predict model.lrb rows.root --out new.csv")
    assert (outcome.status, "left out: n" in outcome.err) == (0, True)
    with pytest.raises(InputError, match="has 0 entries, and its tree has 300"):
        read("rows.root", "n")


@pytest.mark.parametrize("ending", ["csv", "root", "h5"])
def test_half_floats_and_carriage_returns_are_copied(model, ending):
    ROWS.assign(half=np.float16(0.5), note="a\rb").to_parquet("rows.parquet")
    assert model(f"predict model.lrb rows.parquet --out new.{ending}").status == 0
    assert read(f"new.{ending}", "half", "note").to_numpy().tolist() == 300 * [[0.5, "a\rb"]]


def test_an_added_heading_starts_no_formula(model):
    model("predict model.lrb rows.csv --out new.csv --prefix =")
    assert Path("new.csv").read_text().startswith("x,n,'=ratio,")


@pytest.mark.parametrize(
    "line",
    [
        "fit --out kept.csv rows.csv other.csv",
        "export model.lrb --out kept.csv",
        "predict model.lrb rows.csv --out kept.parquet",
        "fit rows.csv other.csv --out new.lrb --out-of-fold kept.parquet",
        "check --accept --baseline kept.csv",
    ],
)
def test_no_command_replaces_a_file_of_another_kind(model, line):
    for name in ("kept.csv", "kept.parquet"):
        Path(name).write_text("a\n1\n")
    outcome = model(line)
    assert (outcome.status, "is an existing text file" in outcome.err) == (2, True)
    assert Path("kept.csv").read_text() == Path("kept.parquet").read_text() == "a\n1\n"


def test_every_command_replaces_its_own_output(model):
    lines = ["fit rows.csv other.csv --columns x --method bdt --no-strict --out model.lrb"]
    lines += ["export model.lrb --out model.onnx", "tilt rows.csv --out tilt"]
    lines += [f"predict model.lrb rows.csv --out new.{end}" for end in ("csv.gz", "h5", "root")]
    assert [model(line).status for line in 2 * lines] == 12 * [0]


def test_no_figure_costs_a_model(model, monkeypatch):
    for name in ("rows.csv", "other.csv"):
        pd.read_csv(name).assign(stamp=1.7e18).to_csv(name, index=False)
    line = "fit rows.csv other.csv --method bdt --no-strict --out"
    assert "could not be drawn" not in model(line, "one.lrb").err
    monkeypatch.setattr(page, "closure", lambda *arguments: 1 / 0)
    outcome = model(line, "two.lrb")
    assert (outcome.status, "could not be drawn" in outcome.err) == (0, True)
    assert Path("one.lrb").read_bytes() == Path("two.lrb").read_bytes()


def test_a_full_disk_is_an_error_and_leaves_nothing(model):
    pd.concat(100 * [ROWS]).to_csv("many.csv", index=False)
    done = subprocess.run(
        [sys.executable, "-m", "lrbench", "predict", "model.lrb", "many.csv", "--out", "new.h5"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "too large" in done.stderr) == (2, True)
    assert not [*Path().glob("new.h5"), *Path().glob(".*.partial")]


def test_a_killed_commands_file_is_removed_and_a_running_ones_is_not(tmp_path):
    program = "import os, pathlib; from lrbench._utils import writing, writing\n"
    program += "with writing.atomic(pathlib.Path('a')) as path: path.touch(); os._exit(9)"
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=False)
    assert len(os.listdir(tmp_path)) == 1  # noqa: PTH208
    with writing.atomic(tmp_path / "b") as running:
        running.touch()
        storage.write_json(tmp_path / "c", "plan", {})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b", "c"]


def test_a_users_loss_from_a_file_predicts_and_a_learner_is_refused_before_training(model):
    Path("mine.py").write_text(
        "import lrbench, torch\n"
        "loss = lrbench.Loss('own', torch.log, lambda f: 1 - f, torch.nn.functional.softplus)\n"
        "class Mine(lrbench.Learner):\n"
        "    def fit(self, *rows): raise SystemExit(7)\n"
    )
    line = "fit rows.csv other.csv --columns x --out own.lrb --method"
    assert "cannot be saved" in model(line, "mine.py:Mine").err
    assert model(line, "mine.py:loss").status == 0
    X = pd.concat([ROWS, ROWS + 0.5])[["x"]]
    direct = RatioEstimator("mine.py:loss", random_state=0).fit(X, np.arange(600) < 300)
    Path("mine.py").unlink()
    assert model("predict own.lrb rows.csv --out new.csv").status == 0
    assert pd.read_csv("new.csv").log_ratio.values == pytest.approx(
        direct.log_ratio(X[:300]), abs=1e-5
    )


def test_an_infinite_cell_does_not_fail_the_other_rows_of_a_graph(tmp_path):
    X = ROWS[["x"]].to_numpy("f4")
    fitted = RatioEstimator("bce-probit", protocol=Protocol(max_epochs=2)).fit(X, ROWS.n > 3)
    fitted.export(tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    (found,) = session.run(None, {"X": np.r_[X, np.float32([[np.inf]])]})
    assert found[:-1] == pytest.approx(fitted.log_ratio(X), abs=1e-4)


def test_points_beside_a_decimal_comma_are_called_ambiguous(cli):
    Path("a.csv").write_text("x;y\n" + "3.100;1\n3.500;2\n3.400;3\n49,5;4\n")
    assert "decimals or thousands" in cli("fit a.csv a.csv --out model").err
