"""Nothing is lost or mixed: outputs change together, and inputs do not change unnoticed."""

import errno
import os
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lrbench._utils import writing
from lrbench.weighting import summary

FIT = "fit a.csv b.csv --method bdt --no-strict --out m.lrb"
WEIGH = "weigh b.csv --target a.csv --method bdt --no-strict --out w.csv"


@pytest.fixture(autouse=True)
def _samples(cli):
    rng = np.random.default_rng(0)
    for name in "ab":
        pd.DataFrame({"x": rng.normal(size=200)}).to_csv(f"{name}.csv", index=False)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_a_sample_that_is_saved_again_meanwhile_stops_the_command(cli, monkeypatch):
    def save_again(weights, summarise=summary.summarise):
        header, *rows = Path("b.csv").read_text().splitlines(keepends=True)
        before = Path("b.csv").stat()
        Path("b.csv").write_text("".join([header, *sorted(rows)]))
        os.utime("b.csv", ns=(before.st_atime_ns, before.st_mtime_ns))
        return summarise(weights)

    monkeypatch.setattr(summary, "summarise", save_again)
    found = cli(WEIGH)
    assert (found.status, "b.csv changed while" in found.err) == (2, True)
    assert sorted(map(str, contents())) == ["a.csv", "b.csv"]


@pytest.mark.parametrize("name", ["o.csv", "o.parquet", "o.root", "o.h5"])
def test_a_replaced_output_keeps_its_mode(cli, name):
    cli(FIT)
    cli("predict m.lrb a.csv --out", name)
    Path(name).chmod(0o640)
    assert cli("predict m.lrb b.csv --out", name).status == 0
    assert stat.S_IMODE(Path(name).stat().st_mode) == 0o640


def test_a_private_output_is_private_while_it_is_written():
    Path("a.csv").chmod(0o600)
    with writing.atomic(Path("a.csv")) as temporary:
        temporary.write_text("secret")
        assert stat.S_IMODE(temporary.stat().st_mode) == 0o600


@pytest.mark.parametrize(("line", "name"), [(FIT, "m.lrb.html"), (WEIGH, "w.csv")])
def test_a_read_only_output_is_refused_before_any_work(cli, line, name):
    cli(line)
    Path(name).chmod(0o444)
    before = contents()
    found = cli(line, "--seed", 1)
    assert found.err == f"error: {name} is read-only, and is not replaced; choose another name\n"
    assert contents() == before


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize(
    ("line", "last"),
    [
        (f"{FIT} --out-of-fold held.csv", "held.csv"),
        (f"{WEIGH} --estimand ate --target-out t.csv", "w.csv.html"),
        ("predict m.lrb a.csv b.csv --out all/", "all/b.csv"),
    ],
)
def test_a_failed_write_names_its_file_and_changes_none(cli, monkeypatch, line, last, step):
    cli(FIT)
    cli(line)
    pd.read_csv("a.csv")[:150].to_csv("a.csv", index=False)
    before = contents()
    real = getattr(os, step)
    failures = [OSError(errno.ENOSPC, "full")]

    def failing(*arguments):
        path = arguments[-1] if step == "replace" else [*writing._pending.get()][-1]
        if Path(path) == Path(last) and failures:
            raise failures.pop()
        return real(*arguments)

    monkeypatch.setattr(os, step, failing)
    assert f"error: {last}: No space left on device" in cli(line).err
    assert contents() == before
