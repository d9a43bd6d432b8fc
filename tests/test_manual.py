import os
import re
import subprocess
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from scipy import stats

from lrbench.benchmark.report.outline import outline
from lrbench.benchmark.results.collection import Collection
from lrbench.methods.recipe import ROUNDS
from lrbench.render.document import TableBlock, markdown_table
from scripts.findings import PAGES, current, findings, model_counts
from scripts.manual import cli_reference

DOCS = Path(__file__).parents[1] / "docs"


def follow(page):
    """Does what a page's reader would, and returns the names that its Python leaves."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    settings = {"env": os.environ | {"PATH": path}, "check": True, "text": True}
    names, printed = {}, ""
    for language, code in re.findall(r"```(\w+)\n(.*?)```", (DOCS / page).read_text(), re.S):
        if language == "python":
            exec(code, names)
        elif language == "sh":
            printed = subprocess.run(
                ["bash", "-ec", code], stdout=subprocess.PIPE, **settings
            ).stdout
        elif language == "yaml":
            Path("analysis.yaml").write_text(code)
        elif language == "text":
            assert printed.endswith(code)
    return names


def test_the_tutorial_of_weigh_finds_the_true_mean(cli):
    names = follow("weigh.md")
    low, high = names["result"].outcomes["income"].interval_95
    assert low < names["people"](10**6)[0].income.mean() < high < low + 1.5


@pytest.mark.slow
def test_the_tutorial_of_measure_finds_the_true_strength(cli):
    low, high = follow("measure.md")["result"].interval("mu")
    assert 1 < low < 1.5 < high < 2


def test_a_plain_pytorch_model_by_the_recipe_learns_the_ratio_and_passes(cli):
    page = (DOCS / "training.md").read_text()
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    truth = names["task"].log_ratio(names["X"][names["held_out"]].numpy())
    assert np.abs(np.exp(names["log_ratio"].numpy()) - np.exp(truth)).mean() < 0.05
    assert names["diagnosis"].passed
    for settings in ROUNDS:
        assert ", ".join(f"{value:g}" for value in vars(settings).values()) in re.sub(
            r"\w+=", "", page
        )


def test_the_tutorial_runs_as_written_and_its_weights_close(cli):
    names = follow("tutorial.md")
    events, data = names["events"], uproot.open("data.root:events")["met"].array()
    before, after = (np.average(events.met, weights=events[w]) for w in ("mc_weight", "new_weight"))
    assert abs(after - np.mean(data[data > 15])) < 0.15 * abs(before - np.mean(data[data > 15]))
    # The band is that of the weights, so it should hold the histogram under the true ones.
    met, pt = np.array(events.met), ak.firsts(events.jet_pt).to_numpy().filled(np.nan)
    ratio = stats.lognorm.pdf(met, 0.6, 0, np.exp(3.7)) / stats.lognorm.pdf(
        met, 0.6, 0, np.exp(3.5)
    )
    ratio *= np.nan_to_num(stats.expon.pdf(pt, 25, 50) / stats.expon.pdf(pt, 25, 40), nan=1)
    truth = names["histogram"](events.mc_weight * ratio * np.where(events.channel == 15, 0.6, 1.2))
    assert np.mean(np.abs(names["reweighted"] - truth) < 1.96 * names["error"]) > 0.8
    assert np.median(names["error"] / truth) < 0.1
    assert Path("met.png").exists()


def test_the_readmes_loss_runs_and_the_readme_stays_short(cli):
    text = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", text, re.S)[1], names)
    assert names["scores"]["mae"] < 0.2
    assert len(text.split()) < 800


def test_the_command_reference_is_current():
    assert (DOCS / "cli.md").read_text() == cli_reference(), "run `make docs`"


def test_the_readmes_figures_are_the_published_reports():
    assert findings() in (DOCS.parent / "README.md").read_text(encoding="utf-8"), "run `make docs`"


def test_the_stated_counts_of_models_are_the_published_ones():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        assert text == current(page), "run `make docs`"
    for name, counts in model_counts().items():
        assert f"<!-- {name} -->{counts}<!--" in (DOCS / "report.md").read_text(encoding="utf-8")


def test_the_published_tables_are_those_of_the_published_results():
    blocks = outline(Collection(DOCS.parent / "results/paper"))
    made = {block.name: markdown_table(block) for block in blocks if isinstance(block, TableBlock)}
    files = (DOCS.parent / "reports/paper/tables").glob("*.md")
    stored = {file.stem: file.read_text(encoding="utf-8") for file in files}
    assert made == stored, "run `lrbench report results/paper`, and then `make docs`"
