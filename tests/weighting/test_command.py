"""`lrbench weigh`, with its files and its page."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bench.weigh import draw, straight
from tests.weighting.surveys import people


def test_the_command_writes_trimmed_weights_and_a_page(cli):
    tables = draw(straight, 600, np.random.default_rng(0))
    sample, target = (side.assign(kind=np.where(side.d > 0, "<b>$x", "low")) for side in tables)
    sample.to_csv("sample.csv", index=False)
    target.to_parquet("target.parquet")
    line = "weigh sample.csv --target target.parquet --out new.csv --method bdt --trim 2.5"
    assert "best estimate" in cli(f"{line} --outcome y --histogram y").out
    outcome = cli(f"{line} --outcome y --histogram y --by kind --total 10 --replicas 2 --json")
    summary = json.loads(outcome.out)
    new = pd.read_csv("new.csv")
    assert list(new) == [*sample, "new_weight", "new_weight_0", "new_weight_1"]
    assert (new.new_weight.sum(), new.new_weight.max()) == pytest.approx((10, 25 / len(new)))
    assert new.new_weight @ new.a / 10 == pytest.approx(target.a.mean())
    assert new.new_weight @ new.y / 10 == pytest.approx(summary["outcomes"]["y"]["weighted_mean"])
    histogram = summary["histograms"]["y"]
    assert (sum(histogram["shares"]), np.sum(histogram["covariance"])) == pytest.approx((1, 0))
    page = Path("new.csv.html").read_text()
    assert (page.count("data:image/svg+xml"), "<b>$x" in page, "unmeasured" in page) == (
        2,
        False,
        True,
    )


def test_a_design_alone_prints_subgroups_totals_and_quantiles(cli):
    table = pd.DataFrame({"s": [0, 1] * 50, "y": np.arange(100), "k": ["a"] * 99 + ["b"]})
    table.to_csv("s.csv", index=False)
    line = "weigh s.csv --strata s --population-size 5000 --out o.csv"
    line += " --outcome y --by k --quantiles 0.5,0.99"
    printed = " ".join(cli(line).out.split())
    for text in (
        "49.5 ± 2.9",
        "10,000 495,000 ± 29,000",
        "y: b (too few)",
        "y: a less b",
        "open to open",
    ):
        assert text in printed
    assert "standardised difference" not in printed
    strict = cli(f"{line} --json --strict")
    assert (strict.status, json.loads(strict.out)["outcomes"]["y"]["by"]["b"]["passed"]) == (
        1,
        False,
    )
    assert "--by takes one column" in cli(f"{line} --by s").err


def test_the_margins_last_row_is_not_taken_for_a_total(cli):
    people(600).assign(home=["own", "rent"] * 300).to_csv("s.csv", index=False)
    rows = "region,city,3100 region,town,6900 sex,f,5000 sex,m,5000 home,own,6000 home,rent,4000"
    Path("m.csv").write_text("\n".join(["column,level,value", *rows.split(), "age,mean,45"]))
    line = "weigh s.csv --margins m.csv --out o.csv --cut age>20"
    assert "--margins-after-cut" in cli(line).err
    assert cli(f"{line} --margins-after-cut --exclude home").status == 0
    written = pd.read_csv("o.csv").dropna()
    assert np.average(written.age, weights=written.new_weight) == pytest.approx(45)


def test_dots_in_counts_are_refused_and_a_definition_keeps_its_columns_gaps(cli):
    people(60).assign(a=[1, 3, None] * 20).to_csv("s.csv", index=False)
    Path("m.csv").write_text("column;level;value\nsex;f;21.000\nsex;m;39.000")
    Path("t.csv").write_text("sex;n\nf;21.000\nm;39.000")
    for target in ("--margins m.csv", "--target t.csv --target-counts n"):
        assert "'21.000' may have decimals or" in cli(f"weigh s.csv {target} --out o.csv").err
    printed = cli("weigh s.csv --define big=a>2 --outcome big --out o.csv --json")
    assert json.loads(printed.out)["outcomes"]["big"]["mean"] == pytest.approx(0.5)
