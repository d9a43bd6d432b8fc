import csv
import json
import shutil
from pathlib import Path

import pytest
import yaml
from scipy import stats

from lrbench import Task
from lrbench.benchmark.results.collection import Collection
from lrbench.benchmark.results.result import read_results, summarise
from lrbench.benchmark.studies import campaign, plan, runner
from lrbench.benchmark.studies.params import DEFAULTS, StudyProfile, read_params
from lrbench.benchmark.studies.plan import STUDIES, Planner
from lrbench.benchmark.studies.search import Search
from lrbench.benchmark.tasks import datasets

TINY = {
    "protocol": {"max_epochs": 1},
    "tasks": {"gauss": {"samples": 200}, "circle": {"samples": 200}},
    "losses": {"tasks": ["gauss"], "models": 2},
    "controls": {
        "tasks": ["circle"],
        "draws": 2,
        "methods": {"oracle": 1, "bdt": 1, "bce-sigmoid": 2},
    },
    "smooth": [
        {
            "tasks": ["gauss"],
            "draws": 2,
            "methods": {"smooth": 1, "rsqr:r=0.1": 1, "smooth:silu=0": 1},
        }
    ],
    "split": {"tasks": ["gauss"], "draws": 2},
    "sampling": {"tasks": ["gauss"], "samples": 1000, "repeats": 2},
    "scale": {"tasks": ["gauss"], "values": [0.1, 1], "models": 1},
    "trees": {"tasks": ["jets:d=1"], "sizes": {100: 1, 200: 1}},
    "sample-size": {"tasks": ["gauss"], "sizes": {100: 1, 200: 2}},
    "exponents": {"tasks": ["gauss"], "trials": 2, "trial_models": 1, "models": 1},
    "scans": {"tasks": ["gauss"], "stride": 200, "trial_models": 1, "models": 1},
    "leaderboard": {"tasks": ["edges"], "sizes": [200], "draws": 2, "methods": ["bdt", "ulsif"]},
    "landscapes": {"exponents": [0.5, 1], "step": 0.1},
}


@pytest.fixture
def project(cli, monkeypatch):
    monkeypatch.setattr(Task, "scored_size", 5000)  # or scoring would take most of the time
    monkeypatch.setattr(datasets, "scored_rows", datasets.scored_rows.__wrapped__)
    paper = {**TINY, "tasks": {"gauss": {"samples": 200}}, "passes": [1]}
    Path("params.yaml").write_text(yaml.safe_dump({"quick": TINY, "paper": paper}))
    return cli


def test_every_study_reaches_the_report_and_a_rerun_trains_nothing(project, monkeypatch):
    assert project("study --workers 1 --no-track").status == 0
    monkeypatch.setattr(runner, "train_members", None)
    monkeypatch.setattr(campaign, "run_split", None)
    monkeypatch.setattr(campaign.sampling, "sampling_errors", None)
    assert project("study --workers 1 --no-track").status == 0
    assert project("report").status == 0
    page = Path("reports/quick/index.md").read_text()
    for name in (
        "fit-gauss",
        "trainings",
        "split",
        "controls",
        "scale",
        "trees",
        "sample-size-gauss",
        "exponents-mae",
        "landscapes",
        "corner-jets_d_1",
    ):
        assert f"figures/{name}.png" in page
        assert Path(f"reports/quick/figures/{name}.png").stat().st_size > 2000
    assert page.index("figures/trainings.png") < page.index("## Which method to use")
    assert "| ReLU units | smooth:silu=0 |" in page
    assert "cross-entropy has the least (Qin, 1998). It does on 1 of 1 task" in page
    assert "not the paper's Herwig" in page
    assert "(leaderboard/index.md)" in page
    assert Path("reports/quick/leaderboard/figures/costs.png").exists()
    with Path("reports/quick/tables/losses-gauss.csv").open() as file:
        rows = {row["method"]: row for row in csv.DictReader(file)}
    assert (rows["bce-sigmoid"]["published_mae"], rows["bce-sigmoid"]["models"]) == ("0.0081", "2")


def test_the_paper_profile_gives_its_cost_and_needs_a_budget(project):
    outcome = project("study losses --profile paper --workers 1")
    assert (outcome.status, Path("results").exists()) == (2, False)
    assert outcome.out.splitlines()[1].split()[:2] == ["losses", "28"]
    assert "time is up" in project("study losses --profile paper --hours 0 --no-track").err
    assert not read_results(Path("results"))


def test_a_method_that_is_no_network_is_priced_by_its_stored_time(project):
    def hours(sizes, budget):
        board = {"tasks": ["edges"], "sizes": sizes, "draws": 1, "methods": ["bdt"]}
        paper = {**TINY, "passes": [], "leaderboard": board}
        Path("params.yaml").write_text(yaml.safe_dump({"quick": TINY, "paper": paper}))
        outcome = project(f"study leaderboard --profile paper {budget} --workers 1 --no-track")
        return float(outcome.out.splitlines()[1].split()[2])

    hours([200], "--yes")
    (path,) = Path("results").rglob("edges-bdt-*.json")
    stored = json.loads(path.read_text())
    stored["members"][0]["train_seconds"] = 3600
    path.write_text(json.dumps(stored))
    assert hours([200, 600], "--hours 0") == 3


def test_the_cost_of_a_finished_search_is_its_missing_fresh_models(project):
    def missing(**changes):
        paper = {**TINY, "passes": [], "exponents": {**TINY["exponents"], **changes}}
        Path("params.yaml").write_text(yaml.safe_dump({"quick": TINY, "paper": paper}))
        outcome = project("study exponents --profile paper --yes --workers 1 --no-track")
        return int(outcome.out.splitlines()[1].split()[1])

    assert missing() > 0
    assert missing() == 0
    stored = sum(len(result.members) for result in read_results(Path("results")))
    expected = missing(models=3)
    trained = sum(len(result.members) for result in read_results(Path("results"))) - stored
    assert expected == trained > 0


@pytest.mark.slow
def test_a_profile_can_give_every_trial_all_its_models(project):
    def trial_models(prune):
        searches = TINY["exponents"] | {"trials": 6, "trial_models": 3, "prune": prune}
        quick = TINY | {"tasks": {"gauss": {"samples": 5000}}, "exponents": searches}
        Path("params.yaml").write_text(yaml.safe_dump({"quick": quick, "paper": TINY}))
        project("study exponents --profile quick --workers 1 --no-track")
        newest = Collection(Path("results/quick")).searches[-2:]
        return {trial["models"] for search in newest for trial in search["history"]}

    assert trial_models(prune=True) == {2, 3}
    assert trial_models(prune=False) == {3}


@pytest.mark.slow
def test_a_clone_tops_published_results_up_without_training_them_again(project, trained):
    def study(models, out):
        paper = {**TINY, "passes": [], "sample-size": {"tasks": ["gauss"], "sizes": {200: models}}}
        Path("params.yaml").write_text(yaml.safe_dump({"quick": TINY, "paper": paper}))
        project(f"study sample-size --profile paper --yes --workers 1 --no-track --out {out}")
        return read_results(Path(out))[0]

    whole, first = study(5, "whole"), study(3, "clone")
    shutil.rmtree("clone/paper/.sums")
    trained.clear()
    topped = study(5, "clone")
    assert set(trained) == {3, 4}
    assert list(topped.scores()) == list(whole.scores())
    assert topped.fit.mean == pytest.approx(whole.fit.mean, rel=1e-3)
    assert topped.fit.std == pytest.approx(whole.fit.std, abs=1e-3)
    assert [member.averaged for member in topped.members] == [1, 2, 3, 1, 2]
    assert summarise([topped])["ensemble_mae"] == summarise([first])["ensemble_mae"]


def test_published_results_do_not_stand_for_other_data(project, monkeypatch):
    line = "study scale --profile paper --yes --workers 1 --no-track"
    project(line)
    count = len(read_results(Path("results")))
    monkeypatch.setattr(plan, "get_task", lambda name: Task(name, stats.norm(1), stats.norm()))
    project(line)
    assert len(read_results(Path("results"))) == 2 * count


def test_passes_fill_in_breadth_first():
    wishes = Planner(read_params(DEFAULTS).paper).wishes("losses")
    assert len(wishes) == 9 * 15
    assert {wish.in_pass(2).models for wish in wishes} == {2, 10}
    assert {wish.in_pass(100).models for wish in wishes} == {100}


def test_the_floor_comes_before_all_else():
    planner = Planner(read_params(DEFAULTS).paper)
    floor = {
        study: [work for wish in planner.wishes(study) if (work := wish.in_pass(20))]
        for study in STUDIES
    }
    for cell in floor["losses"]:
        assert cell.models == (100 if cell.task.name in ("gauss", "jets") else 20)
    assert [(scan.task.name, scan.grid, scan.models) for scan in floor["scans"]] == 2 * [
        ("gauss", 4, 3)
    ]
    assert floor["trees"] == floor["scale"] == floor["sample-size"] == []


@pytest.mark.parametrize("name", ["quick", "paper"])
def test_dataset_stages_write_what_the_studies_read(name):
    profile, read = read_params(DEFAULTS).profile(name), set()
    for work in (wish.work for study in STUDIES for wish in Planner(profile).wishes(study)):
        cells = [work]
        if isinstance(work, Search):
            point = work.family.first[0]
            cells = [*work.trial_cells(point, work.models), *work.fresh_cells(point)]
        read |= {(cell.task.name, cell.samples, cell.seed) for cell in cells}
    assert read == set(profile.datasets())


def test_a_slip_in_the_params_is_named(cli):
    Path("params.yaml").write_text("quick: {protocol: {droput: 0}}")
    outcome = cli("study")
    assert (outcome.status, "quick.protocol.droput" in outcome.err) == (2, True)


def test_a_run_into_a_studys_folder_stays_out_of_its_report(project):
    project("study controls --workers 1 --no-track")
    small = "--samples 200 --models 1 --workers 1 --no-track --out results/quick"
    (
        project(f"run gamma --method bdt {small}"),
        project(f"search gamma --family r --trials 2 {small}"),
    )
    project("report")
    assert "Exponents" not in Path("reports/quick/index.md").read_text()
    assert "gamma" not in Path("reports/quick/tables/provenance.csv").read_text()


def test_an_early_pass_does_not_cut_the_score_of_a_published_search(project):
    def fresh_models(models):
        paper = {**TINY, "passes": [], "exponents": TINY["exponents"] | {"models": models}}
        Path("params.yaml").write_text(yaml.safe_dump({"quick": TINY, "paper": paper}))
        project("study exponents --profile paper --yes --workers 1 --no-track")
        path = next(Path("results").rglob("*.search.json"))
        return json.loads(path.read_text())["fresh_models"]

    assert [fresh_models(models) for models in (2, 1, 3)] == [2, 2, 3]


def test_the_mean_ratio_of_the_loss_study_survives_a_change_of_machine(project, trained):
    def study(models, out):
        paper = {**TINY, "passes": [], "losses": {"tasks": ["gauss"], "models": models}}
        Path("params.yaml").write_text(yaml.safe_dump({"quick": TINY, "paper": paper}))
        project(f"study losses --profile paper --yes --workers 1 --no-track --out {out}")
        shutil.rmtree(f"{out}/paper/.sums")
        return [summarise([result]) for result in read_results(Path(out))]

    whole = study(3, "whole")
    trained.clear()
    *_, moved = (study(models, "moved") for models in (1, 2, 3))
    assert len(trained) == 3 * 14
    for one, other in zip(whole, moved, strict=True):
        assert other["averaged"] == one["averaged"] == 3 - one["failed"]
        assert other["ensemble_mae"] == pytest.approx(one["ensemble_mae"], rel=0.01)
    assert max(path.stat().st_size for path in Path("moved").rglob("*.subsample")) < 33_000


def test_one_task_of_a_study_can_be_trained_and_the_plan_stays_whole(project):
    quick = TINY | {"losses": {"tasks": ["gauss", "circle"], "models": 1}}
    Path("params.yaml").write_text(yaml.safe_dump({"quick": quick}))
    assert project("study losses --task circle --workers 1 --no-track").status == 0
    collection = Collection(Path("results/quick"))
    assert {result.settings.task for result in collection.study("losses")} == {"circle"}
    assert len(collection.plans["losses"]) == 28
    assert "circle" in project("study losses --task cirlce").err


def test_the_leaderboard_skips_a_methods_tasks_by_name_or_by_kind():
    tasks = ["edges", "signed", "far:nats=2"]
    board = {"tasks": tasks, "sizes": [200], "draws": 1, "methods": ["bdt", "mlp"]}
    profile = StudyProfile(leaderboard=board | {"skip": {"mlp": ["far", "signed"]}})
    planned = {(c.task.name, c.learner.name) for c in Planner(profile).cells("leaderboard")}
    assert planned == {("edges", "mlp"), *((task, "bdt") for task in tasks)}
