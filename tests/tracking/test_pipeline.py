import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from scripts.fingerprint import UNUSED, fingerprints, is_among

ROOT = Path(__file__).parents[2]


@pytest.fixture
def dvc(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def call(line):
        command = [sys.executable, "-m", "dvc", *line.split()]
        settings = {"capture_output": True, "text": True, "env": {**os.environ, "PATH": path}}
        return subprocess.run(command, cwd=tmp_path, check=True, **settings).stdout

    for name in ("dvc.yaml", "params.yaml", ".dvcignore"):
        shutil.copy(ROOT / name, tmp_path)
    for name in ("lrbench", "scripts", "data/jets", "metrics"):
        shutil.copytree(ROOT / name, tmp_path / name)
    call("init --no-scm")
    return call


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.mark.slow
def test_the_pipeline_redoes_only_what_depends_on_a_task_and_nothing_for_a_docstring(dvc, tmp_path):
    line = "repro dataset@gauss dataset@gamma"
    assert dvc(line).count("Running stage 'dataset") == 2
    edit(tmp_path / "params.yaml", "gamma: {samples: ", "gamma: {samples: 1")
    edit(tmp_path / "lrbench/benchmark/tasks/analytic.py", '"""', '"""Reworded. ')
    again = dvc(line)
    assert "Running stage 'dataset@gamma'" in again
    assert "Stage 'dataset@gauss' didn't change" in again


def test_changed_code_makes_stale_just_the_stages_that_may_load_it(tmp_path):
    expected = {
        "benchmark/tasks": [*UNUSED],
        "benchmark/report": ["report"],
        "tables/preprocessing": [*UNUSED],
        "tables/formats": ["intervals"],
    }
    for name in expected:
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / "a.py").write_text("x = 1")
    for name, stale in expected.items():
        before = fingerprints(tmp_path)
        edit(tmp_path / name / "a.py", "1", "2")
        assert [
            kind for kind, own in fingerprints(tmp_path).items() if own != before[kind]
        ] == stale


@pytest.mark.slow
def test_no_stage_loads_code_that_it_does_not_depend_on(tmp_path):
    lines = {
        "datasets": "dataset gauss --profile quick",
        "ensembles": "study controls exponents --task gauss --profile quick --no-track --workers 1",
        "intervals": "study intervals --profile quick --no-track --workers 1",
        "report": "report results/quick --metrics metrics",
    }
    for kind, line in lines.items():
        command = [sys.executable, "-X", "importtime", "-m", "lrbench", *line.split()]
        log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        loaded = {row.split()[-1] for row in log.stderr.splitlines() if row.startswith("import")}
        assert "lrbench.cli" in loaded
        ours = {name for name in loaded if name.startswith("lrbench.")} - {"lrbench.tables"}
        assert not [name for name in ours if is_among(Path(*name.split(".")[1:]), UNUSED[kind])]


def test_a_fresh_clone_has_scores_and_plots_and_does_not_refit_the_jets(dvc, tmp_path):
    shutil.copy(ROOT / "dvc.lock", tmp_path)
    assert "Running stage" not in dvc("repro --dry fit-jets")
    scores = json.loads(dvc("metrics show --json"))[""]["data"]["metrics/scores.json"]["data"]
    assert {"bce-sigmoid", "pmse", "rsqr"} <= set(scores["mae"])
    assert "error" not in scores["measure"]  # which DVC takes for a failure to load
    plots = json.loads(dvc("plots show --json"))["data"]
    assert set(plots) == {"metrics/scan-p.csv", "metrics/scan-r.csv"}


@pytest.mark.slow
def test_experiments_differ_in_the_score_whose_exponent_changed(dvc, tmp_path):
    params = yaml.safe_load((tmp_path / "params.yaml").read_text())
    kept = {key: params["quick"][key] for key in ("protocol", "tasks", "experiment")}
    (tmp_path / "params.yaml").write_text(yaml.safe_dump({"quick": kept}))
    stage = {
        "cmd": [
            "lrbench study experiment --profile quick --no-track --workers 1",
            "lrbench report results/quick --metrics metrics",
        ],
        "params": ["quick.experiment"],
        "metrics": [{"metrics/scores.json": {"cache": False}}],
    }
    (tmp_path / "dvc.yaml").write_text(yaml.safe_dump({"stages": {"short": stage}}))
    (tmp_path / ".gitignore").write_text("/results\n/reports\n/data\n/lrbench\n")
    shutil.rmtree(tmp_path / ".dvc")
    for line in ("init", "config user.name t", "config user.email t@example.org", "add ."):
        subprocess.run(["git", *line.split()], cwd=tmp_path, check=True)
    dvc("init")
    subprocess.run(["git", "commit", "-qm", "Start"], cwd=tmp_path, check=True)
    for name, r in {"small": 0.1, "large": 0.5}.items():
        dvc(f"exp run --name {name} -S quick.experiment.r={r}")
    changed = json.loads(dvc("metrics diff small large --json"))["metrics/scores.json"]
    assert list(changed) == ["mae.rsqr"]
    assert "mae.rsqr" in dvc("exp show --csv --only-changed")
    assert len(list(tmp_path.glob("results/quick/experiment/gauss-*.json"))) == 4
