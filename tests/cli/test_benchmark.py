import json
import subprocess
import sys
from pathlib import Path

import pytest

SMALL = "--samples 200 --models 2 --workers 1 --no-track"
FIELDS = "task method samples models failed mae mae_std mae_sem ensemble_mae log_rmse"
FIELDS += " mean_ratio null_statistic epochs train_seconds engine"


def test_json_stands_alone_with_every_field(cli):
    scores = json.loads(
        cli(f"run gauss circle --method rsqr:r=.10 --method bdt {SMALL} --json").out
    )
    assert [(row["task"], row["method"]) for row in scores] == [
        (task, method) for task in ("gauss", "circle") for method in ("rsqr:r=0.1", "bdt")
    ]
    assert all(row[field] is not None for row in scores for field in FIELDS.split())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run gaus --method bdt", "did you mean 'gauss'"),
        ("run gauss --method bce-sigmod", "did you mean 'bce-sigmoid'"),
        ("run gauss --method pmse:p=0.5", "p in [0, 1]"),
        ("run gauss --method pmse:p=1", "p in [0, 1]"),
        ("run gauss --method rsqr:r=0", "r=0"),
        ("run gauss --method rsqr:r=nan", "key=number"),
        ("run gauss --method rsqr:p=2", "no option 'p'"),
        ("run gauss --method bdt:scale=2", "no option 'scale'"),
        ("run gauss --method bdt --samples 5", "too few samples"),
        ("run gauss --method bdt --samples 1e13", "GB of memory"),
        ("run gauss --method bdt --samples many", "whole number"),
        ("run gauss --method bdt --models 0", "at least 1"),
        ("run gauss --method bdt --workers 0", "at least 1"),
        ("run gauss --method mlc-exp --engine nativ", "did you mean 'native'"),
        ("run gauss --method mlc-exp --device abacus", "device 'abacus'"),
        ("run diagonal:d=1.5 --method bdt", "whole d"),
        ("run jets:d=3 --method bdt", "jets:d=2"),
        ("run jets --method oracle", "parametric family"),
        ("run . --method bdt", "no surrogate"),
        ("run gauss", "--method"),
        ("search gauss --family q", "unknown family"),
        ("search gauss --family r --objective mea", "did you mean 'mae'"),
        ("search gauss --family r --samples 3", "too few samples"),
        ("study lossses", "did you mean 'losses'"),
        ("report", "no results"),
        ("check", "no baseline"),
    ],
)
def test_bad_input_is_refused_in_one_line(cli, line, cause):
    outcome = cli(line)
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert cause in outcome.err
    assert not list(Path().iterdir())


@pytest.mark.parametrize("method", ["rsqr:r=0.1,dropout=0", "bdt"])
def test_a_member_replays_to_its_recorded_score(cli, method, engine):
    cli(f"run circle --method {method} --engine {engine} {SMALL}")
    (path,) = Path("results/runs").glob("*.json")
    assert cli("replay --member 1", path).status == 0
    result = json.loads(path.read_text())
    result["members"][1]["mae"] *= 1.001
    path.write_text(json.dumps(result))
    assert cli("replay --member 1", path).status == 1


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "lrbench", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split()[-1] for line in run.stderr.splitlines()}
    assert "lrbench.cli" in loaded
    assert not loaded & {"mlflow", "matplotlib", "seaborn", "torch"}


@pytest.mark.parametrize(("engine", "status"), [("native-avx2", 0), ("native-amx", 2)])
def test_members_of_the_former_kernels_replay_or_say_where_they_do(cli, engine, status):
    cli(f"run circle --method bce-sigmoid {SMALL}")
    (path,) = Path("results/runs").glob("*.json")
    path.write_text(path.read_text().replace('"native"', f'"{engine}"'))
    outcome = cli("replay", path)
    assert (outcome.status, "0770228" in outcome.err) == (status, status == 2)
