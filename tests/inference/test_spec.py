from math import inf
from pathlib import Path

import pytest

from lrbench import Analysis
from lrbench.errors import InputError
from lrbench.inference.spec import read_analysis_file
from tests.inference.analyses import levels, write

FILE = """\
columns: [x]
measure: [mu]
method: auto
parameters:
  mu: {nominal: 1}
  a: {nominal: 0, error: 1}
  b: {nominal: 0, error: 1}
samples:
  signal: {file: rows.csv, count: 200, times: mu}
  background:
    file: rows.csv
    count: 1000
    vary:
      a: {1: rows.csv}
      b:
        0.50: {weight: x + 1}
    joint:
      - {at: {a: 1, b: 2}, file: rows.csv}
"""


def written(text):
    levels(20, 20).to_csv("rows.csv", index=False)
    Path("analysis.yaml").write_text(text)
    return Path("analysis.yaml")


@pytest.mark.parametrize(
    ("right", "wrong", "line", "cause"),
    [
        ("columns:", "colums:", 1, "did you mean 'columns'"),
        ("nominal: 1", "nominl: 1", 5, "did you mean 'nominal'"),
        ("{nominal: 1}", "1", 5, "keys with values"),
        ("{nominal: 1}", "{error: 1}", 5, "missing"),
        ("nominal: 1", "nominal: 1, bounds: [2, 3]", 5, "bounds"),
        ("nominal: 1", "nominal: 1, bounds: [0, 0.5]", 5, "bounds"),
        ("nominal: 1", "nominal: 1, bounds: [1, 1]", 5, "bounds"),
        ("nominal: 1", "nominal: 1, bounds: [0, x]", 5, "number"),
        ("[mu]", "[m]", 2, "unknown parameter"),
        ("auto", "autto", 3, "autto"),
        ("auto", "oracle", 3, "oracle"),
        ("auto", "none.py:model", 3, "none.py"),
        ("samples:", "  idle: {nominal: 1}\nsamples:", 8, "no sample depends on it"),
        ("times: mu", "times: nu", 9, "nu"),
        ("times: mu", "time: mu", 9, "did you mean 'times'"),
        ("times: mu", "times: mu / 0", 8, "no number"),
        ("count: 200, ", "", 9, "give a weight"),
        (
            "count: 200",
            "count: 200, count_after_cut: 3",
            9,
            "only one of count and count_after_cut",
        ),
        ("background:", "signal:", 10, "twice"),
        ("    file: rows.csv", "    file: none.csv", 11, "none.csv"),
        ("count: 1000", "count: -3", 12, "greater than 0"),
        ("count: 1000", "weight: w", 10, "'w'"),
        ("a: {1: rows.csv}", "c: {1: rows.csv}", 14, "unknown parameter 'c'"),
        ("{1: rows.csv}", "{}", 14, "one or more"),
        ("{1: rows.csv}", "{0: rows.csv}", 14, "nominal value"),
        ("{1: rows.csv}", "{1: {}}", 14, "needs a file"),
        ("{1: rows.csv}", "{1: rows.csv, 1.0: rows.csv}", 14, "twice"),
        ("{1: rows.csv}", "{1: {count: 1, count_before_cut: 1}}", 14, "only one"),
        ("weight: x + 1", "defin: x + 1", 16, "did you mean 'define'"),
        ("weight: x + 1", "file: none.csv", 16, "none.csv"),
        ("weight: x + 1", "weight: y", 16, "'y'"),
        ("{at:", "{att:", 18, "did you mean 'at'"),
        ("a: 1, b: 2", "a: 1", 18, "two parameters"),
        ("a: 1, b: 2", "a: 1, mu: 2", 18, "mu must also be varied alone"),
        ("a: 1, b: 2", "a: 1, b: 0", 18, "b has its nominal value"),
        ("2}, file: rows.csv", "2}", 18, "nothing at b = 2"),
        ("2}, file: rows.csv", "2}, file: none.csv", 18, "none.csv"),
        ("2}, file: rows.csv", "2}, file: rows.csv, count: 1, count_after_cut: 1", 18, "only one"),
        ("joint:", "joint:\n      - {at: {b: 2, a: 1}, weight: x}", 18, "given twice"),
        ("[mu]", "[mu", 3, "not valid YAML"),
    ],
)
def test_a_mistake_gets_its_line_and_cause(right, wrong, line, cause):
    with pytest.raises(InputError, match=f"analysis.yaml, line {line}[ :]") as caught:
        Analysis.train(written(FILE.replace(right, wrong)), "out", workers=1)
    assert cause in str(caught.value)
    assert not Path("out").exists()


def test_lists_and_their_short_forms_mean_the_same():
    def read(more, old="", new=""):
        return read_analysis_file(written(FILE.replace(old, new) + more)).spec

    assert read("cut: [x > 0 or x < 0, x < 9]\n").cut == "(x > 0 or x < 0) and (x < 9)"
    assert read("define: {y: x + 1}\n") == read("define: y=x + 1\n") == read("define: [y=x + 1]\n")
    assert read("", "[x]", "x") == read("")
    assert read("", "  file: rows.csv", "  file: [a, b]").samples["background"].file == "a,b"
    limits = read("", "nominal: 1", "nominal: 1, bounds: [1, null]").parameters["mu"].limits
    assert limits == (1, float("inf"))
    assert read("", "nominal: 1", "nominal: 1, bounds: [~, 1]").parameters["mu"].limits[1] == 1
    assert read("", "[x]", "[no, 1e3]").columns == ["no", "1e3"]


def test_files_are_found_beside_the_analysis_file():
    folder = Path("odd [name]")
    folder.mkdir()
    for name in "ab":
        levels(15).assign(w=1).to_csv(folder / f"{name}.csv", index=False)
    for files in ("*.csv", ["a.csv", "b.csv"]):
        path = write({"s": {"file": files, "weight": "w", "times": "mu"}}, {}, folder)
        assert Analysis.train(path, "out").measure(levels(60)).values["mu"] == pytest.approx(2)


def test_a_missing_or_endless_analysis_file_is_refused():
    with pytest.raises(InputError, match="no analysis file"):
        read_analysis_file(Path("none.yaml"))
    with pytest.raises(InputError, match="refers to itself"):
        read_analysis_file(written("a: &a [*a]"))


def test_null_infinity_and_merges_mean_what_they_do_in_yaml():
    text = FILE.replace("method: auto", "cut: null\ngroup:\ndefine: ~\ncategorical: 'null'")
    text = text.replace("mu: {nominal: 1}", "mu: {nominal: 1, bounds: [-.inf, .inf], error: null}")
    text = text.replace("a: {nominal: 0, error: 1}", "a: &pull {nominal: 0, error: 1}")
    text = text.replace("b: {nominal: 0, error: 1}", "b: {error: 2, <<: [{nominal: 3}, *pull]}")
    spec = read_analysis_file(written(text)).spec
    assert (spec.cut, spec.group, spec.define, spec.categorical) == (None, [], [], ["null"])
    assert (spec.parameters["mu"].limits, spec.parameters["mu"].error) == ((-inf, inf), None)
    assert (spec.parameters["b"].nominal, spec.parameters["b"].error) == (3, 2)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("group: [x, null]", "line 3.*put it in quotes"),
        ("define: {y: null}", "line 3.*put it in quotes"),
        ("cut: [x > 1, ~]", "line 3.*put it in quotes"),
        ("<<: 3", "line 3.*keys with values"),
        ("[a]: 3", "line 3.*a key must be"),
        ("cut: " + 5000 * "[" + 5000 * "]", "nested too deeply"),
        ("cut: &own {<<: *own}", "refers to itself"),
    ],
    ids=range(7),
)
def test_empty_entries_and_endless_nesting_are_named(line, cause):
    with pytest.raises(InputError, match=cause):
        read_analysis_file(written(FILE.replace("method: auto", line)))
