import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import uproot

from scripts.findings import findings
from scripts.manual import cli_reference

DOCS = Path(__file__).parents[1] / "docs"


def test_the_tutorial_runs_as_written_and_its_weights_close(cli):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    settings = {"env": os.environ | {"PATH": path}, "check": True, "text": True}
    names, printed = {}, ""
    for language, code in re.findall(
        r"```(\w+)\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.S
    ):
        if language == "python":
            exec(code, names)
        elif language == "sh":
            printed = subprocess.run(
                ["bash", "-ec", code], stdout=subprocess.PIPE, **settings
            ).stdout
        else:
            assert printed.endswith(code)
    events, data = names["events"], uproot.open("data.root:events")["met"].array()
    before, after = (np.average(events.met, weights=events[w]) for w in ("mc_weight", "new_weight"))
    assert abs(after - np.mean(data[data > 15])) < 0.15 * abs(before - np.mean(data[data > 15]))
    assert Path("met.png").exists()


def test_the_command_reference_is_current():
    assert (DOCS / "cli.md").read_text() == cli_reference(), "run `make docs`"


def test_the_readmes_figures_are_the_published_reports():
    assert findings() in (DOCS.parent / "README.md").read_text(encoding="utf-8"), "run `make docs`"
