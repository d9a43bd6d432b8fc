import json
from pathlib import Path

import numpy as np
import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lrbench
from lrbench.benchmark.results.result import read_results
from lrbench.benchmark.studies import runner
from lrbench.benchmark.studies.landscapes import loss_surface, mae_surface
from lrbench.benchmark.studies.search import Search
from lrbench.methods.families import FAMILIES


def search(out, family="r", **changes):
    settings = {"samples": 300, "models": 3, "trials": 8, "workers": 1} | changes
    return lrbench.search(
        "gauss", family, protocol=lrbench.Protocol(max_epochs=2), out=out, **settings
    )


def grid(letter, task):
    return [point[letter] for point in FAMILIES[letter].grid(task)]


@given(seed=st.integers(0, 2**32 - 1), letter=st.sampled_from("pr"))
def test_no_exponent_is_in_the_excluded_range(seed, letter):
    family = FAMILIES[letter]
    exponent = (
        optuna.create_study(sampler=family.sampler(seed, 0)).ask(family.ranges).params[letter]
    )
    assert not (0 <= exponent <= 1 if letter == "p" else exponent == 0)


def test_grids_hold_the_papers_optima():
    assert {1.24, 1.08, -0.44, 2, -2} <= set(grid("p", "gauss"))
    assert (max(grid("p", "gauss")), max(grid("p", "jets"))) == (2, 3)
    assert {0.018, -0.046, 1.1, 0.15} <= set(grid("r", "gauss"))
    assert len(grid("r", "gauss")) == 80 + 24


@pytest.mark.parametrize(
    ("family", "first"),
    [pytest.param("p", [2, 1.25, -0.25], marks=pytest.mark.slow), ("r", [1, 0.1, -0.1])],
)
def test_a_search_tries_the_advice_prunes_and_scores_afresh(tmp_path, family, first):
    record = search(tmp_path, family, samples=5000)
    assert [trial["exponent"] for trial in record["history"][:3]] == first
    assert record["trial_models"] < 8 * 3
    study = optuna.load_study(study_name=None, storage=f"sqlite:///{tmp_path}/optuna.db")
    assert (len(study.trials), study.best_params) == (8, {family: record["best"]})
    assert study.study_name.startswith(f"gauss: {family} search by mae, N=5000")
    results = {result.key: result for result in read_results(tmp_path)}
    for trial in record["history"]:
        draws = [results[key] for key in trial["results"]]
        assert [result.settings.seed for result in draws] == list(range(trial["models"]))
        assert trial["value"] == pytest.approx(np.mean([result.members[0].mae for result in draws]))
    fresh = [results[key] for key in record["fresh_results"]]
    assert [result.settings.seed for result in fresh] == [3, 4, 5]
    assert record["mae"] == pytest.approx(np.mean([result.scores() for result in fresh]))


def test_an_averaged_objective_keeps_its_members_on_one_draw(tmp_path):
    record = search(tmp_path, objective="ensemble_mae", trials=2)
    results = {result.key: result for result in read_results(tmp_path)}
    (default,) = (results[key] for key in record["history"][0]["results"])
    assert record["history"][0]["value"] == default.members[2].ensemble_mae
    assert (record["fresh_seeds"], record["fresh_models"]) == ([1], 3)


@pytest.mark.slow
def test_an_interrupted_search_resumes_to_the_same_end(tmp_path, monkeypatch):
    calls, original = [], runner.train_members

    def interrupted(*arguments):
        calls.append(arguments)
        if len(calls) in (4, 14):
            raise KeyboardInterrupt
        return original(*arguments)

    whole = search(tmp_path / "whole", workers=2)
    monkeypatch.setattr(runner, "train_members", interrupted)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            search(tmp_path / "cut")
    assert {**search(tmp_path / "cut"), "updated": ""} == {**whole, "updated": ""}


def test_a_rerun_mends_a_damaged_trial_and_keeps_the_longer_search(tmp_path):
    first = search(tmp_path, trials=3)
    (path := next(tmp_path.glob("trials/*.json"))).write_text("{")
    with pytest.warns(lrbench.errors.DamagedFileWarning, match=path.name):
        assert search(tmp_path, trials=2) == first
    assert path.stat().st_size > 1000


def test_the_objective_can_be_another_score(tmp_path):
    record = search(tmp_path, objective="mean_ratio", trials=2, models=1)
    results = {result.key: result for result in read_results(tmp_path)}
    for trial in record["history"]:
        assert trial["value"] == abs(results[trial["results"][0]].members[0].mean_ratio - 1)


@pytest.mark.parametrize("r", [0.1, 0.25, 0.5, 1])
def test_landscapes_match_the_closed_form(r):
    axis = np.linspace(-1, 1, 41)
    a, b = np.meshgrid(axis, axis)
    expected = 2 * np.cosh(r * b / 2) * np.exp(r**2 * a**2 / 8 - 0.05 * r * a)
    assert np.abs(loss_surface(r, axis) - expected).max() < 1e-6


def test_the_mae_landscape_is_zero_at_the_truth_and_right_beside_it():
    surface = mae_surface(0.5, np.array([0, 0.4]))
    assert surface[0, 1] == pytest.approx(0, abs=1e-12)
    assert surface[1, 1] == pytest.approx((np.exp(0.2) - 1) * (1 + np.exp(0.04)) / 2)


@pytest.mark.parametrize("name", ["a b", "a%20b", "100%", "é#1"])
def test_the_study_lies_in_its_folder_whatever_that_is_called(tmp_path, name):
    search(tmp_path / name, trials=2, models=1)
    assert list(tmp_path.rglob("optuna.db")) == [tmp_path / name / "optuna.db"]


def test_a_file_that_is_no_study_is_left_alone(tmp_path):
    (tmp_path / "optuna.db").write_text("notes")
    with pytest.raises(lrbench.errors.DamagedFileError, match="move it aside"):
        search(tmp_path)
    assert (tmp_path / "optuna.db").read_text() == "notes"


def test_a_default_that_wins_is_scored_by_one_ensemble():
    wanted = Search(lrbench.get_task("gauss"), FAMILIES["r"], 300, 0, 1, 2, range(1), 1)
    assert {cell.learner.name for cell in wanted.fresh_cells(1)} == {"sqr-exp"}


def test_a_user_brings_their_own_sampler_pruner_and_storage(tmp_path):
    storage, sampler = optuna.storages.InMemoryStorage(), optuna.samplers.GridSampler({"r": [0.7]})
    record = search(tmp_path, sampler=sampler, storage=storage, models=1)
    assert [trial["exponent"] for trial in record["history"]] == [1, 0.1, -0.1, 0.7]
    assert len(optuna.load_study(study_name=None, storage=storage).trials) == 4
    assert not list(tmp_path.rglob("*.db"))
    with pytest.raises(lrbench.errors.InputError, match="every trial on gauss was pruned"):
        search(tmp_path, trials=2, pruner=optuna.pruners.ThresholdPruner(upper=0.0))


@pytest.mark.slow
def test_two_processes_serve_one_study(tmp_path, spawn):
    line = "-m lrbench search gauss --family r --trials 24 --models 1 --samples 300 --no-track"
    both = [spawn(*line.split(), "--workers", "1", "--out", ".") for _ in range(2)]
    assert [process.wait(300) for process in both] == [0, 0]
    study = optuna.load_study(study_name=None, storage=f"sqlite:///{tmp_path}/optuna.db")
    assert [trial.state.name for trial in study.trials] == 24 * ["COMPLETE"]
    assert [trial.params["r"] for trial in study.trials[:3]] == [1, 0.1, -0.1]


def test_the_best_spline_is_a_method_and_the_report_draws_it(cli):
    small = "--samples 300 --models 1 --workers 1 --no-track --json"
    record = json.loads(cli(f"search gauss --family spline --trials 4 {small}").out)
    assert set(record["best"]) == {"w1", "w2", "w3", "w4", "scale"}
    seed = record["fresh_seeds"][0]
    (again,) = json.loads(
        cli(f"run gauss {small} --out again --seed {seed} --method", record["method"]).out
    )
    assert again["mae"] == record["mae"]
    cli("report results/runs")
    assert Path("reports/runs/figures/searched-weightings.png").exists()


OWN_FAMILY = """
import torch, lrbench

def alpha(a=0.5):
    A, B = lambda f: -f ** (a - 1) / (1 - a), lambda f: -f**a / a
    return lrbench.Loss(f"alpha {a}", A, B, link=torch.exp)

alpha.ranges = {"a": (0.2, 0.8)}
"""


def test_a_users_family_is_searched_and_its_losses_keep_their_names(cli):
    Path("mine.py").write_text(OWN_FAMILY)
    small = "--samples 300 --models 1 --workers 1 --no-track"
    record = json.loads(cli(f"search gauss --family mine.py:alpha --trials 3 {small} --json").out)
    first, *others = (trial["parameters"]["a"] for trial in record["history"])
    assert (first, len(set(others)), all(0.2 <= a <= 0.8 for a in others)) == (0.5, 2, True)
    assert "alpha 0.3" in cli(f"run gauss --method mine.py:alpha:a=0.3 {small}").out
    cli("report results/runs")
    assert "alpha 0.3" in Path("reports/runs/index.md").read_text()
    assert "b" in cli(f"run gauss --method mine.py:alpha:b=0.3 {small}").err


@pytest.mark.slow
def test_no_table_mixes_the_draws_of_a_run_and_of_a_search(cli):
    small = "--samples 300 --workers 1 --no-track"
    cli(f"run gauss --method bce-sigmoid --draws 2 --models 1 {small}")
    cli(f"search gauss --family r --trials 2 --models 2 {small}")
    cli("report results/runs")
    header, _, *rows = Path("reports/runs/tables/controls.md").read_text().splitlines()
    scored = [
        [
            name.strip()
            for name, cell in zip(header.split("|"), row.split("|"), strict=True)
            if "±" in cell
        ]
        for row in rows
    ]
    assert scored == [["bce-sigmoid"], ["sqr-exp", "rsqr:r=0.1"]]
    for path in Path("reports/runs/tables").glob("ranking*.md"):
        assert not ("bce-sigmoid" in path.read_text() and "sqr-exp" in path.read_text())
