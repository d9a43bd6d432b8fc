"""What is kept in the folder of --out: when it is reused, and what is never replaced."""

import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

from lrbench import Analysis
from lrbench.errors import DamagedFileError, InputError
from lrbench.inference import analysis, folder
from tests.inference.analyses import kinds, levels, write

OLD = Path(__file__).parents[1] / "formats/3"
OUT = Path("out")
SAMPLES = {"s": {"count": 50, "times": "mu"}, "b": {"weight": "w"}}
FILES = {"s": levels(20, 80, id=0), "b": levels(300, 100, w=2.0, id=np.arange(400))}


@pytest.fixture
def trainings(monkeypatch):
    calls = []
    train = analysis.train
    monkeypatch.setattr(analysis, "train", lambda *given: calls.append(1) or train(*given))
    return calls


def trained(samples=SAMPLES, files=FILES, **settings):
    return Analysis.train(write(samples, files, ".", **settings), OUT, workers=1)


def contents():
    return {path.name: path.read_bytes() for path in OUT.iterdir() if path.name[0] != "."}


def test_the_training_is_reused_for_the_same_rows_and_other_constraints(trainings):
    data = levels(610, 250)
    first = trained().measure(data)
    written = (OUT / folder.TRAINING).stat().st_mtime_ns
    assert (
        trained(files=FILES | {"b": FILES["b"].assign(unread=1)}).measure(data).summary()
        == first.summary()
    )
    assert (OUT / folder.TRAINING).stat().st_mtime_ns == written
    trained(parameters={"mu": {"nominal": 1, "error": 0.01}})
    assert Analysis.load(OUT).measure(data).errors["mu"] == pytest.approx(0.01, rel=0.01)
    assert len(trainings) == 1


@pytest.mark.parametrize(
    "change",
    [
        {"files": FILES | {"b": FILES["b"].assign(w=3.0)}},
        {"files": FILES | {"s": levels(21, 79, id=0)}},
        {"files": FILES | {"b": FILES["b"].assign(id=0)}},
        {"samples": SAMPLES | {"s": {"count": 51, "times": "mu"}}},
        {"parameters": {"mu": {"nominal": 2}}},
    ],
)
def test_other_rows_or_settings_are_trained_again(trainings, change):
    trained(group="id")
    trained(group="id", **change)
    assert len(trainings) == 2


def test_a_changed_method_file_is_trained_again(trainings):
    for comment in "aab":
        Path("own.py").write_text(f"method = 'bdt'  # {comment}")
        trained(method="own.py:method")
    assert len(trainings) == 2


def test_a_renamed_partition_or_another_link_target_changes_the_rows():
    Path("sim/w=2").mkdir(parents=True)
    levels(400).to_parquet("sim/w=2/a.parquet")
    with h5py.File("link.h5", "w") as file:
        file["x"] = h5py.ExternalLink("target.h5", "x")
    errors = []
    for rows, rename in ((40, False), (40, True), (400, False)):
        with h5py.File("target.h5", "w") as file:
            file["x"] = np.zeros(rows)
        if rename:
            Path("sim/w=2").rename("sim/w=1")
        samples = {
            "s": {"file": "link.h5", "weight": "x + 1", "times": "mu"},
            "b": {"file": "sim", "weight": "w"},
        }
        errors.append(rows * trained(samples, {}).measure().errors["mu"])
    assert errors == pytest.approx(np.sqrt([2480, 880, 1600]), rel=0.03)


def test_a_damaged_training_is_refused_by_load_and_trained_again(trainings):
    trained()
    path = OUT / folder.TRAINING
    path.write_bytes(path.read_bytes()[:-1] + b"?")
    with pytest.raises(DamagedFileError):
        Analysis.load(OUT)
    assert (trained().measure().passed, len(trainings)) == (True, 2)


def test_bad_data_are_refused_before_the_training(trainings):
    pd.DataFrame({"x": ["0", "1", "oops"]}).to_csv("data.csv")
    with pytest.raises(InputError, match="oops"):
        analysis.train_or_reuse(
            write(SAMPLES, FILES), OUT, workers=1, scheduler=None, data="data.csv"
        )
    assert trainings == []


def training(weight):
    path = write(SAMPLES, FILES | {"b": levels(30, w=weight)})
    return analysis.stored_bytes(
        analysis.train_or_reuse(path, path.parent, workers=1, scheduler=None)
    )


def test_results_go_with_the_training_that_they_belong_to():
    first, second = training(1), training(2)
    folder.publish(OUT, first, {folder.PAGE: b"page", folder.WORKSPACE: b"bins"})
    (OUT / "notes.txt").write_bytes(b"mine")
    folder.publish(OUT, first)
    assert len(contents()) == 4
    written = (OUT / folder.TRAINING).stat().st_ino
    folder.publish(OUT, first, {folder.PAGE: b"other page"})
    assert (OUT / folder.TRAINING).stat().st_ino == written
    assert contents() == {folder.TRAINING: first, folder.PAGE: b"other page", "notes.txt": b"mine"}
    folder.publish(OUT, second)
    assert contents() == {folder.TRAINING: second, "notes.txt": b"mine"}


@pytest.mark.parametrize("is_edited", [False, True])
@pytest.mark.parametrize("name", [folder.PAGE, folder.WORKSPACE, folder.TRAINING])
def test_a_users_own_file_is_neither_replaced_nor_deleted(name, is_edited):
    results = {folder.PAGE: b"page", folder.WORKSPACE: b"bins"}
    OUT.mkdir()
    if is_edited:
        folder.publish(OUT, training(1), results)
    (OUT / name).write_bytes(b'<!doctype html>{"channels": mine')
    before = contents()
    with pytest.raises(InputError, match=name):
        folder.publish(OUT, training(2), results)
    assert contents() == before
    if name != folder.TRAINING:
        trained()
        assert contents()[name] == before[name]


def test_a_link_or_a_file_in_the_folders_place_is_refused():
    OUT.mkdir()
    (OUT / folder.PAGE).symlink_to("nowhere")
    with pytest.raises(InputError, match="not as lrbench wrote it"):
        folder.check_folder(OUT, [folder.PAGE])
    with pytest.raises(InputError, match="is a file"):
        Analysis.train(path := write(SAMPLES, FILES), path)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_a_full_disk_leaves_the_earlier_run_whole():
    import resource

    first, second = training(1), training(2)
    folder.publish(OUT, first, {folder.PAGE: b"page", folder.WORKSPACE: b"bins"})
    before = contents()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for most, name in ((200, folder.TRAINING), (len(second), folder.PAGE)):
        resource.setrlimit(resource.RLIMIT_FSIZE, (most, limits[1]))
        try:
            with pytest.raises(OSError, match=f"too large: .*{name}"):
                folder.publish(
                    OUT,
                    second,
                    {folder.WORKSPACE: b"new", folder.PAGE: b"p" * (most + (most > 200))},
                )
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert (contents(), [*OUT.glob(".*.partial")]) == (before, [])


@pytest.mark.parametrize("renames", range(4))
def test_a_crash_leaves_files_of_one_run_that_the_next_may_replace(monkeypatch, renames):
    runs = [
        {folder.TRAINING: training(k), folder.PAGE: b"p" * k, folder.WORKSPACE: b"w" * k}
        for k in (1, 2)
    ]

    def publish(run):
        folder.publish(
            OUT, run[folder.TRAINING], {name: run[name] for name in (folder.PAGE, folder.WORKSPACE)}
        )

    publish(runs[0])
    allowed = iter(range(renames))
    replace = Path.replace
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", lambda *paths: (next(allowed), replace(*paths)))
        with pytest.raises((StopIteration, RuntimeError)):
            publish(runs[1])
    assert any(contents().items() <= run.items() for run in runs)
    publish(runs[1])
    assert contents() == runs[1]


def test_two_commands_at_once_leave_the_files_of_one():
    from concurrent.futures import ThreadPoolExecutor

    runs = [(training(k), {folder.PAGE: b"p" * k, folder.WORKSPACE: b"w" * k}) for k in (1, 2)]
    with ThreadPoolExecutor(2) as threads:
        for _ in range(4):
            [*threads.map(lambda run: folder.publish(OUT, *run), runs)]
            assert contents() in [{folder.TRAINING: own, **results} for own, results in runs]


def old_analysis(tmp_path, **changes):
    """The stored one of format 1, perhaps with other settings in its header."""
    from safetensors import safe_open
    from safetensors.numpy import load_file, save_file

    path = shutil.copytree(OLD / "analysis", tmp_path / "old") / folder.TRAINING
    if changes:
        with safe_open(path, "numpy") as file:
            header = json.loads(file.metadata()["lrbench"])
        del header["checksum"]
        header["spec"]["cut"] = changes.pop("cut", None)
        header["spec"]["samples"]["background"] |= changes
        save_file(load_file(path), path, {"lrbench": json.dumps(header)})
    return path.parent


def test_an_analysis_of_format_1_measures_as_it_did_and_fails_on_few_rows(tmp_path):
    expected = json.loads((OLD / "expected.json").read_text())["analysis"]
    analysis = Analysis.load(old_analysis(tmp_path))
    data = pd.read_csv(OLD / "analysis/data.csv")
    result = analysis.measure(data)
    assert result.values == pytest.approx(expected["values"], abs=0.002)
    assert result.errors == pytest.approx(expected["errors"], rel=0.03)
    # That release gave 7.7, as it took the background's thin tail for exact.
    assert result.significance("mu") == pytest.approx(6.26, abs=0.05)
    assert (result.passed, result.goodness_of_fit > 0.05) == (True, True)
    assert sum(result.workspace()["observations"][0]["data"]) == 280
    without_signal = analysis.measure(data[80:])
    assert (without_signal.passed, kinds(without_signal)) == (False, ["OutdatedWarning"])
    assert "too little of the simulation" in str(without_signal.warnings[0])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({}, None),
        ({"cut": "x > -9"}, "count of signal"),
        ({"count": None, "weight": "w"}, "round sum"),
    ],
)
def test_with_ample_rows_it_fails_only_for_what_its_release_guessed(
    tmp_path, monkeypatch, changes, cause
):
    monkeypatch.setattr("lrbench.inference.checks.FINE_JUMP", 0.9)
    result = Analysis.load(old_analysis(tmp_path, **changes)).measure()
    assert result.passed == (cause is None)
    assert cause is None or cause in str(result.warnings[0])


def test_the_command_trains_anew_over_the_results_of_format_1(tmp_path, cli):
    old = old_analysis(tmp_path)
    (old / folder.PAGE).write_text(
        '<!doctype html>\n<html lang="en">\n<title>lrbench measure: a, b</title>'
    )
    outcome = cli("measure old/analysis.yaml old/data.csv --out old --workers 1 --json")
    assert json.loads(outcome.out)["passed"]
    assert Analysis.load(old).measure().passed


def test_the_results_of_format_1_are_known_as_ours(tmp_path):
    old = old_analysis(tmp_path)
    (old / folder.PAGE).write_text(
        '<!doctype html>\n<html lang="en">\n<title>lrbench measure: a, b</title>'
    )
    folder.publish(old, training(1))
    assert not any((old / name).exists() for name in (folder.PAGE, folder.WORKSPACE))
