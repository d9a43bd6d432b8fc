"""Value labels: a level is the same by its code or its label, in whatever file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from lrbench import Analysis
from lrbench.errors import InputError
from lrbench.tables.files import open_sample
from lrbench.tables.pairs import read_samples
from lrbench.tables.selection import Selection
from tests.weighting.surveys import margins

SCHOOL = {1: "low", 2: "NA", 3: "high"}
TOP = np.repeat([1, 2, 3], [360, 180, 60])
LOG_RATIOS = np.log([6, 1, 1 / 6])


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def labelled(name, codes, labels=SCHOOL, **others):
    write = pyreadstat.write_sav if name.endswith("sav") else pyreadstat.write_dta
    write(pd.DataFrame({"school": codes, **others}), name, variable_value_labels={"school": labels})
    return name


def plain(name, cells, **others):
    pd.DataFrame({"school": cells, **others}).to_csv(name, index=False)
    return name


# Each writes the rows low, NA and high, in that order.
WAYS = {
    "labels": lambda name, codes: labelled(f"{name}.dta", codes),
    "spss": lambda name, codes: labelled(f"{name}.sav", codes),
    "other codes": lambda name, codes: labelled(
        f"{name}.dta", 40 - 10 * codes, {30: "low", 20: "NA", 10: "high"}
    ),
    "other words": lambda name, codes: labelled(
        f"{name}.dta", codes, {1: "bas", 2: "?", 3: "haut"}
    ),
    "one unlabelled": lambda name, codes: labelled(f"{name}.dta", codes, {1: "low", 2: "NA"}),
    "csv of codes": lambda name, codes: plain(f"{name}.csv", 1.0 * codes),
    "csv of labels": lambda name, codes: plain(f"{name}.csv", [*map(SCHOOL.get, codes)]),
}


def levels(*files, **selection):
    samples = read_samples([open_sample(name) for name in files], Selection(**selection))
    return [samples.X.school[rows].tolist() for rows in (samples.y, ~samples.y)]


@pytest.mark.parametrize("way", WAYS)
def test_two_samples_have_the_same_levels_whichever_comes_first(way):
    files = labelled("a.dta", [1, 2, 3]), WAYS[way]("b", np.array([1, 2, 3]))
    for first, second in (levels(*files), levels(*files[::-1])):
        assert (first, len(set(first))) == (second, 3)
    assert levels(*files, cut="school != 'NA'") == 2 * [["low", "high"]]


@pytest.mark.parametrize("fitted", ["labels", "csv of codes"])
def test_a_model_knows_its_levels_in_any_file(cli, fitted):
    files = WAYS[fitted]("a", TOP), WAYS[fitted]("b", 4 - TOP)
    assert cli("fit --categorical school --method bdt --no-strict --out m.lrb", *files).status == 0
    by_code = ["labels", "other words", "one unlabelled", "csv of codes"]
    for way in WAYS if fitted == "labels" else by_code:
        cli("predict m.lrb --out o.csv", WAYS[way]("new", np.array([1, 2, 3])))
        assert pd.read_csv("o.csv").log_ratio.tolist() == pytest.approx(LOG_RATIOS, abs=0.3), way
    cli("predict m.lrb --out o.csv", labelled("new.dta", [1, 2, 3, 9]))
    written = pd.read_csv("o.csv", keep_default_na=False)
    assert written.outside.tolist() == [0, 0, 0, 1]
    assert written.school.tolist() == ["low", "NA", "high", "9"]


def test_codes_that_only_number_each_files_levels_are_not_matched():
    first = labelled("a.dta", [1, 2, 3], {1: "east", 2: "north", 3: "south"})
    second = labelled("b.dta", [1, 2, 3], {1: "east", 2: "north", 3: "west"})
    assert levels(first, second) == [["east", "north", "south"], ["east", "north", "west"]]


def test_labels_that_look_like_other_codes_are_told_by_the_whole_column():
    first = labelled("a.dta", [1, 2, 3], {1: "0", 2: "1", 3: "2"})
    for cells in ([0, 1, 2], [1, 2, 3]):
        assert levels(first, plain("b.csv", cells)) == 2 * [["0", "1", "2"]]
    with pytest.raises(InputError, match=r"b.csv, column 'school': '[12]' may be that label"):
        levels(first, plain("b.csv", [1, 2, 2]))


def test_a_number_with_a_few_labels_stays_a_number():
    ages = [20, 30, 40, 99]
    files = labelled("a.dta", ages, {99: "99 or more"}), plain("b.csv", [20, 30, 40, "99 or more"])
    assert levels(*files) == [ages, ages]


@pytest.mark.parametrize("given", [SCHOOL.values(), SCHOOL.keys()])
def test_margins_take_labels_or_codes(cli, given):
    margins(school=dict(zip(given, [0.2, 0.3, 0.5], strict=True))).to_csv("m.csv", index=False)
    assert cli("weigh --margins m.csv --out w.csv", labelled("a.dta", TOP)).status == 0
    shares = pd.read_csv("w.csv").new_weight.groupby(TOP).sum() / len(TOP)
    assert shares.tolist() == pytest.approx([0.2, 0.3, 0.5])


def test_a_sample_of_codes_is_weighed_to_a_labelled_target(cli):
    cli("weigh --method bdt --out w.csv --target", labelled("t.dta", 4 - TOP), plain("s.csv", TOP))
    written = pd.read_csv("w.csv")
    assert written.school.tolist() == TOP.tolist()
    assert written.new_weight.groupby(TOP).sum().tolist() == pytest.approx([60, 180, 360])


@pytest.mark.parametrize(
    ("labels", "code", "is_refused"),
    [
        ({8: "Don't know"}, 8, True),
        ({-1: "keine Angabe"}, -1, True),
        ({99: "weiß nicht"}, 99, True),
        ({7: "strongly agree"}, 7, False),
    ],
)
def test_a_mean_does_not_take_a_nonanswer_for_an_amount(cli, labels, code, is_refused):
    answers = np.array([1, 2, 3, 4, 5, 6, code] * 20)
    line = f"weigh {labelled('a.dta', answers, labels)} --outcome school --out w.csv"
    assert (f"the code {code} means" in cli(line).err) == is_refused
    mended = cli(line, "--json", "--define", f"school=where(school == {code}, nan, school)")
    assert json.loads(mended.out)["outcomes"]["school"]["mean"] == pytest.approx(3.5)


@pytest.mark.parametrize("way", ["csv of codes", "csv of labels", "other codes"])
def test_recorded_events_have_the_simulations_levels(way):
    labelled("s.dta", TOP)
    labelled("b.dta", 4 - TOP)
    Path("a.yaml").write_text(
        "{columns: school, measure: mu, parameters: {mu: {nominal: 1}}, samples: "
        "{s: {file: s.dta, count: 300, times: mu}, b: {file: b.dta, count: 600}}}"
    )
    Analysis.train("a.yaml", "out", workers=1)
    result = Analysis.load("out").measure(WAYS[way]("data", np.r_[TOP, 4 - TOP]))
    assert (result.passed, result.values["mu"]) == (True, pytest.approx(2))
