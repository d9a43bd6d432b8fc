"""Dates, times, ids and text come as the program that wrote them shows them."""

import datetime
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pyreadstat
import pytest

from lrbench import RatioEstimator
from lrbench.errors import InputError
from lrbench.tables.files import open_sample
from lrbench.tables.opening import open_table
from lrbench.tables.samples import read_sample
from lrbench.tables.selection import Selection

pytestmark = pytest.mark.filterwarnings("ignore::lrbench.errors.FileWarning")

DAY = datetime.datetime(2024, 7, 1)
DAYS = (DAY - datetime.datetime(1960, 1, 1)).days
SPSS = (DAY - datetime.datetime(1582, 10, 14)).total_seconds()
HALF_PAST_EIGHT = datetime.time(8, 30)
WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name, *columns, **selection):
    return read_sample(open_sample(name), Selection(columns, **selection))


@pytest.mark.parametrize(
    ("program", "form", "stored", "shown"),
    [
        *(("dta", form, DAYS, DAY) for form in ("%td", "%-td", "%tdDD/NN/CCYY", "%dM_d,_CY")),
        ("dta", "%tcCCYY-NN-DD_HH:MM", DAYS * 86_400_000, DAY),
        ("dta", "%tC", DAYS * 86_400_000 + 27_000, DAY),
        ("dta", "%tcHH:MM", 30_600_000, HALF_PAST_EIGHT),
        ("dta", "%tw", 64 * 52 + 26, DAY),
        ("dta", "%tmCCYY-NN", 64 * 12 + 6, DAY),
        ("dta", "%tq", 64 * 4 + 2, DAY),
        ("dta", "%th", 64 * 2 + 1, DAY),
        ("dta", "%ty", 2024, 2024),
        ("dta", "%9.0g", DAYS, DAYS),
        *(("sav", form, SPSS, DAY) for form in ("EDATE10", "MOYR8", "QYR8", "DATETIME20")),
        ("sav", "TIME5", 30_600, HALF_PAST_EIGHT),
        ("sav", "DTIME11", 90_000, datetime.timedelta(hours=25)),
        ("sav", "WKDAY3", 2, 2),
        *(("xpt", form, DAYS, DAY) for form in ("DATE7.", "MONYY7.", "WORDDATE18.", "E8601DA10.")),
        *(("xpt", form, DAYS * 86_400, DAY) for form in ("DATETIME16.", "DTDATE9.", "E8601DT19.")),
        ("xpt", "TOD8.", 30_600, HALF_PAST_EIGHT),
        ("xpt", "DOLLAR8.", DAYS, DAYS),
    ],
)
def test_a_date_is_told_by_its_formats_type(program, form, stored, shown):
    WRITERS[program](pd.DataFrame({"when": [stored, np.nan]}), "f", variable_format={"when": form})
    cells = next(open_table(Path("f")).chunks([0])).columns[0].to_pylist()
    assert cells[0] == shown
    assert cells[1:] in ([None], [])  # SAS pads its file with what looks like a missing value


def test_a_spreadsheets_times_and_durations_are_numbers():
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["n", "start", "took"])
    for k in range(12):
        book.active.append([k % 5, datetime.time(2 * k, 30), datetime.timedelta(hours=5 * k)])
    book.save("a.xlsx")
    X = read("a.xlsx").X
    assert (24 * X.start).tolist() == pytest.approx(2 * np.arange(12) + 0.5)
    assert (24 * X.took).tolist() == pytest.approx(5 * np.arange(12))
    assert len(read("a.xlsx", cut="start > '12:00' and start != '14:30'").X) == 5


@pytest.mark.parametrize("first", [2**63, 2**64, -(2**70)])
def test_long_ids_in_json_stay_apart(first):
    rows = [{"id": first + k // 2, "x": 1e30 * k} for k in range(6)]
    Path("a.jsonl").write_text("\n".join(map(json.dumps, rows)) + "\n\n")
    sample = read("a.jsonl", "x", groups=["id"])
    assert sample.groups[0].tolist() == [str(row["id"]) for row in rows]
    assert sample.X.x.tolist() == [row["x"] for row in rows]


@pytest.mark.parametrize("name", ["id", None])
def test_a_part_of_a_parquet_file_gets_no_ids_from_the_whole_ones_range(name):
    frame = pd.DataFrame({"x": np.arange(6.0), "year": [1, 2] * 3}, pd.RangeIndex(9, 15, name=name))
    frame.to_parquet("parts", partition_cols=["year"])
    frame.to_parquet("whole")
    pq.write_table(pq.read_table("whole", filters=[("year", "=", 2)]), "filtered")
    assert [open_sample(own)[0].index_names for own in ("parts", "filtered")] == [[], []]
    ids = [
        next(table.chunks([2])).columns[2].to_pylist() for table in open_sample("whole,filtered")
    ]
    assert ids == [[*range(9, 15)], 3 * [None]]


def test_text_is_a_category_unless_it_is_nearly_all_distinct(cli):
    rng = np.random.default_rng(0)
    for name in "ab":
        columns = {"region": rng.choice(["north", "south"], 200), "x": rng.normal(size=200)}
        names = [f"{name}{k}" for k in range(200)]
        pd.DataFrame(columns | {"name": names}).to_csv(f"{name}.csv", index=False)
    for line in ("fit a.csv b.csv --out m.lrb", "weigh a.csv --target b.csv --out w.csv"):
        assert "'name' holds no number, and text that is nearly all distinct" in cli(line).err
    cli("fit a.csv b.csv --exclude name --method bdt --out m.lrb")
    assert RatioEstimator.load("m.lrb").feature_names_in_.tolist() == ["region", "x"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le"])
def test_an_accent_far_down_a_file_is_read(encoding):
    Path("a.csv").write_text("x,town\n" + 40_000 * "0.5,Bern\n" + "1.5,Zürich ±\n", encoding)
    assert read("a.csv").X.town.iloc[-1] == "Zürich ±"


def test_plain_text_is_read_without_a_word_on_its_encoding():
    Path("a.csv").write_text("x,region\n" + "".join(f"0.{k},level{k % 9}\n" for k in range(999)))
    with warnings.catch_warnings(action="error"):
        assert len(read("a.csv").X) == 999


def test_lines_that_may_be_one_number_or_two_are_refused():
    Path("a.csv").write_text("1,25\n3,5\n2,75\n")
    with pytest.raises(InputError, match="'1,25' may be one number or two"):
        read("a.csv")


@pytest.fixture
def momenta(cli):
    rng = np.random.default_rng(0)
    for name, scale in (("a", 40), ("b", 30)):
        pd.DataFrame({"pt": rng.exponential(scale, 300).round(4)}).to_csv(
            f"{name}.csv", index=False
        )
    return pd.read_csv("b.csv")


def test_a_renamed_column_stands_for_the_models_in_its_cut_and_definitions(cli, momenta):
    cli("fit a.csv b.csv --define root=sqrt(pt) --cut pt>20 --method bdt --out m.lrb")
    momenta.assign(pt=momenta.pt / 2, up=momenta.pt).to_csv("both.csv", index=False)
    cli("predict m.lrb b.csv --only-new --out plain.csv")
    cli("predict m.lrb both.csv --columns up,root --only-new --out renamed.csv")
    pd.testing.assert_frame_equal(pd.read_csv("renamed.csv"), pd.read_csv("plain.csv"))


def test_python_refuses_a_raw_column_that_the_model_had_redefined(cli, momenta):
    cli("fit a.csv b.csv --define pt=log(pt) --method bdt --out m.lrb")
    model = RatioEstimator.load("m.lrb")
    assert np.isfinite(model.ratio(np.log(momenta))).all()
    with pytest.raises(InputError, match=r"'pt' is log\(pt\), and these values look like the raw"):
        model.ratio(momenta)


def test_a_spreadsheets_serial_numbers_are_not_taken_for_dates(cli):
    days = np.arange(200)
    pd.DataFrame({"day": np.datetime64("2024-01-01") + days}).to_csv("dates.csv", index=False)
    pd.DataFrame({"day": 45_292 + days}).to_csv("serial.csv", index=False)
    cli("fit dates.csv dates.csv --method bdt --out m.lrb")
    for line in (
        "fit dates.csv serial.csv --out n.lrb",
        "fit serial.csv dates.csv --out n.lrb",
        "weigh serial.csv --target dates.csv --out w.csv",
        "predict m.lrb serial.csv --out o.csv",
    ):
        assert "serial.csv: column 'day' has numbers, and elsewhere dates" in cli(line).err


def test_neither_capitals_nor_no_break_spaces_make_another_name():
    Path("a.csv").write_text("GRÖSSE,town\n1.5,São Paulo\n2.5,São\u00a0Paulo\n", "utf-8")
    assert read("a.csv", "größe", "town").X.town.nunique() == 1
