import bz2
import gzip

import h5py
import numpy as np
import pandas as pd
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

from lrbench.errors import FileWarning, InputError
from lrbench.tables.files import open_sample
from lrbench.tables.formats.layout import TextOptions
from lrbench.tables.opening import open_table
from lrbench.tables.pairs import read_samples
from lrbench.tables.selection import Selection

pytestmark = pytest.mark.filterwarnings("ignore::lrbench.errors.FileWarning")

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "pt": RNG.lognormal(7, 1, 30).round(2),
        "é": RNG.normal(size=30).round(5),
        "n": RNG.poisson(9, 30),
    }
)
CLEAN = FRAME.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


def read(path, columns=(), **options):
    tables = open_sample(str(path), TextOptions(**options))
    samples = read_samples([tables, tables], Selection(columns))
    return list(samples.X), samples.X[samples.y].to_numpy()


def written(tmp_path, content, name="table.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


ORDINARY = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "semicolons": FRAME.to_csv(index=False, sep=";", decimal=","),
    "declared": "sep=|\n" + FRAME.to_csv(index=False, sep="|"),
    "quoted commas": FRAME.to_csv(index=False, decimal=","),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "aligned": FRAME.to_string(index=False),
    "aligned with commas": FRAME.to_string(index=False, decimal=","),
    "padded": CLEAN.replace(",", " , "),
    "thousands": FRAME.assign(pt=FRAME.pt.map("{:,.2f}".format)).to_csv(index=False),
    "title": 'Run 5 of "March\n\n' + CLEAN,
    "padded title": "Report,,\n,,\n" + CLEAN,
    "comments": f"# made on 1,2,3\n{HEADER}\n# note\n{BODY}# end\n",
    "numpy header": f"# {CLEAN}".replace(",", " "),
    "units": f"{HEADER}\n[GeV],[1],-\n{BODY}",
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing in rows only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "pandas index": FRAME.set_axis(RNG.permutation(30)).to_csv(),
    "index read and saved again": "Unnamed: 0" + FRAME.to_csv(),
    "two indexes": FRAME.reset_index(names="Unnamed: 0").to_csv(),
    "reset index": FRAME.set_axis(RNG.permutation(30)).reset_index().to_csv(),
    "bare units": f"{HEADER}\nGeV,GeV,-\n{BODY}",
    "a note with a number": f"lumi,139.0,fb\n{CLEAN}",
    "bzip2": bz2.compress(CLEAN.encode(), 1),
    "r index": FRAME.to_csv(index_label=False),
}


@pytest.mark.parametrize("form", ORDINARY)
def test_ordinary_files_read_like_the_clean_one(tmp_path, form):
    names, values = read(written(tmp_path, ORDINARY[form]))
    assert names == list(FRAME)
    assert np.array_equal(values, FRAME.to_numpy())


@given(
    rows=st.lists(
        st.tuples(*3 * [st.floats(allow_nan=False, allow_infinity=False)]), min_size=2, max_size=8
    ),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", "|."]),
    header=st.booleans(),
)
def test_any_numbers_come_back_exactly(tmp_path_factory, rows, marks, header):
    frame = pd.DataFrame([(0.5, 0.25, 0.5), *rows], columns=list("abc"))
    text = frame.to_csv(index=False, header=header, sep=marks[0], decimal=marks[1])
    names, values = read(written(tmp_path_factory.mktemp("any"), text))
    assert names == list("abc" if header else "123")
    assert np.array_equal(values, frame.to_numpy())


def save_root(path):
    with uproot.recreate(path) as file:
        file["events"] = {name: FRAME[name].to_numpy() for name in FRAME}


def save_hdf5(path):
    with h5py.File(path, "w", track_order=True) as file:
        file["group/table"] = FRAME.to_records(index=False)


BINARY = {
    "a.parquet": lambda path: FRAME.set_axis(RNG.permutation(30)).to_parquet(path),
    "a.npy": lambda path: np.save(path, np.ascontiguousarray(FRAME.to_numpy(), ">f8")),
    "by-column.npy": lambda path: np.save(path, np.asfortranarray(FRAME.to_numpy())),
    "records.npy": lambda path: np.save(path, FRAME.to_records(index=False)),
    "a.npz": lambda path: np.savez_compressed(path, **FRAME),
    "a.root": save_root,
    "a.h5": save_hdf5,
}


@pytest.mark.parametrize("name", BINARY)
def test_binary_formats_and_their_truncation(tmp_path, name):
    BINARY[name](path := tmp_path / name)
    names, values = read(path)
    assert np.array_equal(
        pd.DataFrame(values, columns=names)[names if "1" in names else list(FRAME)], FRAME
    )
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match=name):
        read(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,b\n1.5,2\n2.5,nan\n", r"row 2 \(line 3\), column 'b': 'nan'"),
        ("a,b\n1.5,2\n\n-inf,1\n", r"row 2 \(line 4\), column 'a': '-inf'"),
        ("oops,2.5\n1.5,2\n2.5,3\n", r"row 1 \(line 1\), column '1': 'oops'"),
        ("a,b\nNA,NA\n1.5,2\n2.5,3\n", "row 1"),
        ("a,b\n1.5,2\n#N/A,3\n2.5,3\n", "row 2"),
        ('a\n1.5\n""\n2.5\n', "row 2"),
        ("a;b\n1,5;2,5\n1,25;1.234\n", "'1.234'"),
        ("a,b\n1.5\n1.5,2\n2.5,3\n", "line 2 has 1 field"),
        ("a,b\n1.5,2\n2.5,3\n1,2,3\n", "line 4 has 3 field"),
        ("a\tb\n1,234\t2\n5,678\t3\n", "--decimal"),
        ("a\n1,5\n2,25\n", "--decimal"),
        ("a;b\n3.425;1\n987;2\n", "--decimal"),
        ("a,a\n1.5,2\n", "2 columns called 'a'"),
        ("a,b\n", "no rows"),
        ("", "no rows"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:100], "cut short"),
        (bytes(range(256)), "neither text"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"table.csv.*{cause}"):
        read(written(tmp_path, content))


@pytest.mark.parametrize("header", ["0,1,2", "1,2,3", "2019,2020,2021", "1,2,ratio"])
def test_names_that_count_up_are_a_header(tmp_path, header):
    names, values = read(written(tmp_path, f"{header}\n{BODY}"))
    assert (names, len(values)) == (header.split(","), 30)


def test_a_short_title_is_no_header_and_text_does_not_hijack_the_delimiter(tmp_path):
    assert read(written(tmp_path, f"Run 5, March\n{BODY}"))[0] == ["1", "2", "3"]
    for tag in ("run|12", "a;1", '"1;2;3"', "run 1 2 3 4"):
        table = open_table(written(tmp_path, f"{HEADER},tag\n" + BODY.replace("\n", f",{tag}\n")))
        assert table.names == [*FRAME, "tag"]


def test_rows_do_not_vanish_silently(tmp_path):
    table = open_table(written(tmp_path, "id,x\na,0.5\n# 2,1.5\nc,2.5\n"))
    assert len(next(table.chunks([1]))) == 3
    table = open_table(written(tmp_path, 'x\tnote\n0.5\ta\n1.5\t"big\n2.5\t5" wide\n3.5\tb\n'))
    with pytest.raises(InputError, match="line 3 joins"):
        list(table.chunks([0]))
    table = open_table(written(tmp_path, 'x,note\n0.5,a\n1.5,"one, two\nthree, four"\n3.5,b\n'))
    assert len(next(table.chunks([0]))) == 3


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(written(tmp_path, "a\n1,5\n2,25\n"), decimal=",")[1].tolist() == [[1.5], [2.25]]
    assert read(written(tmp_path, "a;b\n3.425;1\n987;2\n"), decimal=",")[1][0, 0] == 3425
    assert read(written(tmp_path, "0,1,2\n5,5,6\n"), header=True)[0] == ["0", "1", "2"]
    assert len(read(written(tmp_path, f"0,1,2\n{BODY}"), header=False)[1]) == 31
    assert read(written(tmp_path, "масса\n1.5\n".encode("cp1251")), encoding="cp1251")[0] == [
        "масса"
    ]


def test_a_pickle_is_not_opened(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "a.npy")


def test_columns_match_by_name_and_a_weight_may_be_in_one_file(tmp_path):
    first = [open_table(written(tmp_path, "a,b\n1.5,2\n", "first.csv"))]
    second = [open_table(written(tmp_path, "w,b,a\n3,2,1.5\n", "second.csv"))]
    samples = read_samples([first, second], Selection(weights=("w", "w")))
    assert samples.X.to_numpy().tolist() == [[1.5, 2]] * 2
    assert (samples.y.tolist(), samples.weight.tolist()) == ([True, False], [1, 3])
    with pytest.raises(InputError, match=r"only .*second\.csv has w"):
        read_samples([first, second], Selection())


def test_labels_by_position_with_bad_rows_dropped_and_counted(tmp_path):
    tables = [[open_table(written(tmp_path, "0.5,1.0\n1.5,0\nx,1\n2.5,\n3.5,1\n"))]]
    with pytest.warns(FileWarning, match="dropped 2 bad row"):
        samples = read_samples(tables, Selection(label="2", numerator="1", drop_bad_rows=True))
    assert (samples.X["1"].tolist(), samples.y.tolist()) == ([0.5, 1.5, 3.5], [True, False, True])
    with pytest.raises(InputError, match="must hold '7'"):
        read_samples(tables, Selection(label="2", numerator="7", drop_bad_rows=True))


SUMS = ",".join(map(str, FRAME.sum()))
TOTALS = {
    "bare sums": f"{CLEAN}{SUMS}\n",
    "rounded sums": CLEAN + ",".join(map(str, FRAME.sum().round(1))),
    "a label in the index": pd.concat([FRAME, FRAME.sum().to_frame("Total").T]).to_csv(),
    "means and sums": pd.concat([FRAME, FRAME.agg(["mean", "sum"])]).to_csv(),
    "a label in a feature": f"{CLEAN}Total,,{FRAME.n.sum()}\n",
}


@pytest.mark.parametrize("form", TOTALS)
def test_a_row_of_totals_is_left_out_with_a_note(tmp_path, form):
    with pytest.warns(FileWarning, match="row 31 .* sums up the rows above"):
        assert np.array_equal(read(written(tmp_path, TOTALS[form]))[1], FRAME.to_numpy())


@pytest.mark.parametrize("draw", ["normal", "poisson", "standard_cauchy", "exponential"])
def test_no_ordinary_row_is_taken_for_a_total(tmp_path, draw):
    for seed in range(40):
        values = getattr(np.random.default_rng(seed), draw)(size=(20, 1 + seed % 3))
        np.save(tmp_path / "a.npy", values)
        assert len(read(tmp_path / "a.npy")[1]) == 20


def test_a_last_row_that_equals_the_sum_of_two_rare_ones_is_kept(tmp_path):
    np.save(tmp_path / "a.npy", np.c_[[0, 1, 0, 0, 1, 0, 0, 2], np.arange(8) + 0.5])
    assert len(read(tmp_path / "a.npy")[1]) == 8


def test_plain_and_untidy_stretches_of_one_file_keep_their_lines(tmp_path, monkeypatch):
    monkeypatch.setattr("lrbench.tables.table.CHUNK_CELLS", 1)
    text = CLEAN + 19 * BODY + '# note\n"1.5",2,3\n' + 10 * BODY
    assert len(read(written(tmp_path, text))[1]) == 901
    for bad, place in ((text + "x,1,1", 904), (CLEAN + 9 * BODY + "x,1,1\n" + 9 * BODY, 302)):
        with pytest.raises(InputError, match=f"line {place}"):
            read(written(tmp_path, bad))


@pytest.mark.parametrize(
    ("name", "save", "cause"),
    [
        ("a.npy", lambda path: np.save(path, np.ones((6, 20_000))), "20,000 columns"),
        ("a.npy", lambda path: np.save(path, np.ones((6, 5000))), "5,000 features"),
        ("a.txt", lambda path: np.savetxt(path, np.ones((6, 20_000))), "20,000 columns"),
        ("a.txt", lambda path: path.write_text("1" * 2**21), "line of over"),
    ],
)
def test_what_is_beyond_the_limits_is_refused(tmp_path, name, save, cause):
    save(tmp_path / name)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / name)


def test_more_rows_than_the_limit_are_refused_unread(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**9,), float, chunks=True)
    with pytest.raises(InputError, match="200,000,000 rows"):
        read(tmp_path / "a.h5")
