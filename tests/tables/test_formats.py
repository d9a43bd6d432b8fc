"""Readers must agree with the library that wrote the file."""

import awkward as ak
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import uproot

from lrbench.errors import FileWarning, InputError
from lrbench.tables.files import open_sample
from lrbench.tables.pairs import read_samples
from lrbench.tables.selection import Selection

X = np.array([0.5, 1.5, -2.25])
JETS = ak.Array([[1.5, 2.5], [], [4.0]])
NAN = float("nan")


def read(files, *columns, **selection):
    tables = open_sample(str(files))
    samples = read_samples([tables, tables], Selection(columns, keep_missing=True, **selection))
    return samples.X[samples.y]


def save_tree(path):
    with uproot.recreate(path) as file:
        file.mktree("events", {"x": float, "jets": "var * float64"}).extend({"x": X, "jets": JETS})


def save_ntuple(path):
    with uproot.recreate(path) as file:
        file.mkrntuple("events", {"x": X, "jets": JETS})


def save_vlen(path):
    with h5py.File(path, "w") as file:
        file["x"], jets = X, file.create_dataset("jets", (3,), h5py.vlen_dtype(float))
        for row, values in enumerate(JETS.tolist()):
            jets[row] = values


def save_parquet(path):
    pd.DataFrame({"x": X, "jets": JETS.tolist()}).to_parquet(path)


@pytest.mark.parametrize("save", [save_tree, save_ntuple, save_vlen, save_parquet])
def test_elements_and_counts_of_lists(tmp_path, save):
    save(path := tmp_path / "file")
    frame = read(path, "jets[0]", "jets[1]", "jets[-1]", "count(jets)", "sum(jets)")
    expected = [[1.5, 2.5, 2.5, 2, 4], [NAN, NAN, NAN, 0, 0], [4, NAN, 4, 1, 4]]
    assert np.array_equal(frame, expected, equal_nan=True)
    assert set(read(path)) - {"njets"} == {"x"}
    with pytest.raises(InputError, match=r"several values a row.*jets\[0\]"):
        read(path, "jets")


def test_fields_of_records(tmp_path):
    jets = [[{"pt": value} for value in row] for row in JETS.tolist()]
    pd.DataFrame({"met": [{"pt": x} for x in X], "jet": jets}).to_parquet(tmp_path / "a")
    frame = read(tmp_path / "a", "met.pt", "jet.pt[0]")
    assert np.array_equal(frame, np.c_[X, [1.5, NAN, 4]], equal_nan=True)


def patch_interpretation(monkeypatch, name, interpretation):
    """uproot writes neither leaf lists nor classes, so a branch is given their type."""
    original = uproot.TBranch.interpretation.fget
    patched = property(lambda branch: interpretation if branch.name == name else original(branch))
    monkeypatch.setattr(uproot.TBranch, "interpretation", patched)


def test_a_branch_that_uproot_cannot_read_matters_only_if_it_is_needed(tmp_path, monkeypatch):
    save_tree(path := tmp_path / "a.root")
    unknown = uproot.interpretation.identify.UnknownInterpretation("a class", str(path), "jets")
    patch_interpretation(monkeypatch, "jets", unknown)
    assert read(path).x.tolist() == X.tolist()
    with pytest.raises(InputError, match="'jets' cannot be read"):
        read(path, "jets[0]")


def test_a_leaf_list_is_a_column_for_each_leaf(tmp_path, monkeypatch):
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("tree", {"point": np.dtype((float, 2))}).extend({"point": np.c_[X, 2 * X]})
    patch_interpretation(monkeypatch, "point", uproot.AsDtype([("x", ">f8"), ("y", ">f8")]))
    assert read(tmp_path / "a.root").to_dict("list") == {"point.x": [*X], "point.y": [*2 * X]}
    assert read(tmp_path / "a.root", "y - point.x").iloc[:, 0].tolist() == [*X]


def test_hdf5_links_a_user_block_and_equal_names(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["data"] = 4 * X
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=2048) as file:
        file["jet/pt"], file["lep/pt"], file["jet/loop"] = X, 2 * X, h5py.SoftLink("/")
        file["soft"], file["hard"] = h5py.SoftLink("/jet/pt"), file["lep/pt"]
        file["far"], file["dead"] = h5py.ExternalLink("other.h5", "/data"), h5py.SoftLink("/no")
    with pytest.warns(FileWarning, match="'dead' is a link to nothing"):
        frame = read(tmp_path / "a.h5")
    assert (frame.iloc[0] / X[0]).to_dict() == {
        "far": 4,
        "hard": 2,
        "jet/pt": 1,
        "lep/pt": 2,
        "soft": 1,
    }
    with pytest.warns(FileWarning):
        assert read(tmp_path / "a.h5", "lep.pt / `jet/pt`").iloc[0, 0] == 2


def test_hdf5_matrices_and_compounds(tmp_path):
    tracks = np.zeros((3, 2), [("d0", float)])
    tracks["d0"][:, 1] = 3 * X
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["jets"], file["tracks"] = np.c_[X, 2 * X], tracks
        file["event"] = np.rec.fromarrays(
            [4 * X, np.c_[X, 5 * X]], [("met", float), ("p", float, 2)]
        )
    frame = read(tmp_path / "a.h5", "jets[1]", "tracks.d0[1]", "met", "p[1]")
    assert np.array_equal(frame, X[:, None] * [2, 3, 4, 5])


def test_npy_of_version_3_and_an_npz_with_an_object(tmp_path):
    with pytest.warns(UserWarning, match="format 3.0"):
        np.save(tmp_path / "a.npy", np.rec.fromarrays([X], names="Δη"))
    assert read(tmp_path / "a.npy").to_dict("list") == {"Δη": [*X]}
    np.savez(tmp_path / "a.npz", x=X, settings={"seed": 1})
    with pytest.warns(FileWarning, match="'settings' holds pickled objects"):
        assert read(tmp_path / "a.npz").to_dict("list") == {"x": [*X]}


@pytest.mark.parametrize("index", [pd.RangeIndex(10, 16, 2), pd.Index([10, 12, 14])])
def test_a_named_parquet_index_is_a_column(tmp_path, index):
    pd.DataFrame({"x": X}, index.rename("event")).to_parquet(tmp_path / "a")
    assert read(tmp_path / "a", "event").event.tolist() == [10, 12, 14]
    with pytest.warns(FileWarning, match="event is the index"):
        assert list(read(tmp_path / "a")) == ["x"]


def test_a_sheet_with_a_title_and_dates(tmp_path):
    book = openpyxl.Workbook()
    rows = [[x, "north\tpole", pd.Timestamp(1970, 1, 2 + k).date()] for k, x in enumerate(X)]
    for row in (["A survey"], [], ["x", "region", "day"], *rows):
        book.active.append(row)
    book.create_sheet("notes").append(["nothing"])
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="pick one as"):
        read(tmp_path / "a.xlsx")
    with pytest.warns(FileWarning, match="skipped lines? .* above the data"):
        frame = read(f"{tmp_path}/a.xlsx:Sheet", "x", "region", "day")
    assert frame.to_dict("list") == {
        "x": [*X],
        "region": 3 * ["north\tpole"],
        "day": [pd.Timestamp(1970, 1, day) for day in (2, 3, 4)],
    }


def test_dates_are_days_in_every_format_unless_they_are_ambiguous(tmp_path):
    frame = pd.DataFrame(
        {"x": X, "t": pd.to_datetime(["1970-01-02 12:00", None, "1971-01-01 00:00"])}
    )
    frame.to_csv(tmp_path / "a.csv", index=False), frame.to_parquet(tmp_path / "a.parquet")
    for name in ("a.csv", "a.parquet"):
        assert read(tmp_path / name).t.tolist() == frame.t.tolist()
    frame.to_csv(tmp_path / "a.csv", index=False, date_format="%d/%m/%Y")
    with pytest.raises(InputError, match="ambiguous"):
        read(tmp_path / "a.csv", "t")


def test_a_table_of_categories_alone(tmp_path):
    (tmp_path / "a.csv").write_text("sex;region\n" + 5 * "f;North East\nm;South\n")
    assert read(tmp_path / "a.csv", "sex", "region").region.tolist() == 5 * ["North East", "South"]


def test_globs_lists_and_folders_in_natural_order(tmp_path):
    for number in (1, 2, 10):
        frame = pd.DataFrame({"x": X + number, "y": number + 0.5})
        frame[["y", "x"] if number == 2 else ["x", "y"]].to_csv(
            tmp_path / f"p{number}.csv", index=False
        )
    listed = ",".join(f"{tmp_path}/p{number}.csv" for number in (1, 2, 10))
    for files in (tmp_path, tmp_path / "p*.csv", listed):
        assert read(files).x.tolist() == [*X + 1, *X + 2, *X + 10]
    with pytest.raises(InputError, match="twice"):
        read(f"{listed},{tmp_path}/p1*.csv")
    pd.DataFrame({"x": X}).to_csv(tmp_path / "p3.csv", index=False)
    with pytest.raises(InputError, match=r"p3\.csv lacks y"):
        read(tmp_path)


def test_a_partitioned_dataset_has_its_keys_as_columns(tmp_path):
    frame = pd.DataFrame({"x": X, "year": [2016, 2017, 2017], "site": ["a b", "c/d", "c/d"]})
    frame.to_parquet(tmp_path / "set", partition_cols=["year", "site"])
    (tmp_path / "set" / "_SUCCESS").touch()
    assert read(tmp_path / "set", *frame).to_dict("list") == frame.to_dict("list")


@pytest.mark.parametrize("spelt", ["{}%", "${}", "{} GeV", "1 March {:02.0f}"])
def test_numbers_and_dates_in_disguise_are_not_taken_for_categories(tmp_path, spelt):
    pd.DataFrame({"x": X, "t": [spelt.format(abs(x)) for x in X]}).to_csv(
        tmp_path / "a.csv", index=False
    )
    with pytest.raises(InputError, match="--categorical"):
        read(tmp_path / "a.csv", "t")
    assert read(tmp_path / "a.csv", "t", categorical=["t"]).t.dtype == "category"


@pytest.mark.parametrize(
    "answers",
    [
        ["Refused", "34", "51", "18", "40"],
        ["18 to 24", "25 to 34", "65 +"],
        1500 * [""] + ["yes", "no"],
    ],
    ids=["text first", "bands", "blank at first"],
)
def test_surveys_keep_their_header_and_every_respondent(tmp_path, answers):
    frame = pd.DataFrame({"sex": np.resize(["F", "M"], len(answers)), "age": answers})
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert read(tmp_path / "a.csv", "sex").sex.tolist() == frame.sex.tolist()
    if answers[0] != "Refused":
        assert read(tmp_path / "a.csv", "age").age.iloc[-1] == answers[-1]


def test_empty_files_among_others_are_passed_over(tmp_path):
    frame = pd.DataFrame({"x": X, "code": pd.Categorical([11, 24, 11])})
    frame[:0].to_csv(tmp_path / "a.csv", index=False), frame[:0].to_parquet(tmp_path / "b.parquet")
    frame.to_parquet(tmp_path / "c.parquet")
    with pytest.warns(FileWarning, match="no rows: .*a.csv, .*b.parquet"):
        assert read(tmp_path).code.tolist() == ["11", "24", "11"]


def test_a_weight_is_not_taken_from_a_column_of_another_case_or_an_unneeded_definition(tmp_path):
    pd.DataFrame({"x": X, "W": 5.0}).to_csv(tmp_path / "a.csv", index=False)
    pd.DataFrame({"x": X, "W": 5.0, "w": 2.0, "pu": 3.0}).to_csv(tmp_path / "b.csv", index=False)
    sides = [open_sample(str(tmp_path / name)) for name in ("a.csv", "b.csv")]
    with pytest.warns(FileWarning, match="weigh 1"):
        assert read_samples(sides, Selection(["x"], weights=("w", "w"))).weight[::3].tolist() == [
            1,
            2,
        ]
    defined = Selection(["x"], ["both=w*pu"], weights=(None, "both"))
    assert read_samples(sides, defined).weight[::3].tolist() == [1, 6]


def test_totals_are_found_behind_expressions_but_not_in_comments(tmp_path):
    frame = pd.DataFrame({"note": 9 * ["fine"] + ["Total waste of time"], "x": np.arange(10) + 1.5})
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert len(read(tmp_path / "a.csv", "x")) == 10
    pd.concat([frame, frame[["x"]].sum().to_frame().T]).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(FileWarning, match="sums up"):
        assert len(read(tmp_path / "a.csv", "log(x)")) == 10
