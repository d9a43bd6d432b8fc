"""Commands behind the DVC stages."""

import sys
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, confirm

from lrbench._utils.names import counted
from lrbench.cli import options
from lrbench.cli.display import note, print_block, print_surrogate, print_table
from lrbench.errors import InputError


def study(
    names: Annotated[list[str] | None, Argument(help="Studies; by default all.")] = None,
    profile: options.ProfileName = "quick",
    task: Annotated[list[str] | None, Option(help="Train on this task alone; repeatable.")] = None,
    hours: Annotated[float | None, Option(min=0, help="Start no model after this long.")] = None,
    yes: Annotated[bool, Option("--yes", help="Run the paper profile with no budget.")] = False,
    engine: options.Engine = "auto",
    device: options.Device = "cpu",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    params: options.Params = None,
    data: options.Data = Path("data"),
    out: Annotated[Path, Option(help="Results go in a folder below this.")] = Path("results"),
    track: options.Track = True,
) -> None:
    """Run the studies of a profile in params.yaml."""
    from lrbench.benchmark.api import open_runner
    from lrbench.benchmark.studies.campaign import Campaign
    from lrbench.benchmark.studies.params import read_params
    from lrbench.benchmark.studies.plan import Planner
    from lrbench.benchmark.tasks.datasets import Datasets

    planner = Planner(read_params(params).profile(profile), engine, device)
    if profile == "paper":
        with open_runner(out / profile, workers, scheduler, False, False) as runner:
            runner.store.published = True
            costs = Campaign(planner, names or [], runner, task or []).estimate()
            size = runner.workers.size
        rows = [
            {**vars(cost), "hours": round(cost.core_seconds / size / 3600, 1)} for cost in costs
        ]
        print_table(rows, ["study", "models", "hours"])
        total = sum(row["hours"] for row in rows)
        print(f"About {total:.1f} hours on {counted(size, 'worker')}.", flush=True)
        if hours is None and not yes and not (sys.stdin.isatty() and confirm("Start?")):
            raise InputError("the paper profile needs a budget (--hours H), or --yes to run it all")
    with open_runner(out / profile, workers, scheduler, track, True) as runner:
        runner.datasets = Datasets(data / profile)
        runner.store.published = profile == "paper"
        if hours is not None:
            runner.deadline = time.monotonic() + 3600 * hours
        done = Campaign(planner, names or [], runner, task or []).run()
    note(f"{out / profile}: " + ("done" if done else "time is up; run it again to go on"))


def leaderboard(
    method: Annotated[
        list[str] | None, Option(help="A method to add, such as mine.py:MyLearner.")
    ] = None,
    profile: options.ProfileName = "quick",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    params: options.Params = None,
    out: Annotated[Path, Option(help="Results go in a folder below this.")] = Path("results"),
    reports: Annotated[Path, Option(help="The page goes below this.")] = Path("reports"),
    track: options.Track = True,
) -> None:
    """Run what a profile's leaderboard lacks, with methods of your own, and write its page."""
    from lrbench.benchmark.api import open_runner
    from lrbench.benchmark.report.leaderboard import Board, in_no_family, overall_table, page
    from lrbench.benchmark.report.statistics import labelled
    from lrbench.benchmark.report.writing import write_page
    from lrbench.benchmark.studies.params import read_params
    from lrbench.benchmark.studies.plan import Planner

    chosen = read_params(params).profile(profile)
    methods = [*chosen.leaderboard.methods, *(method or [])]
    board = chosen.leaderboard.model_copy(update={"methods": list(dict.fromkeys(methods))})
    planner = Planner(chosen.model_copy(update={"leaderboard": board}))
    cells = planner.cells("leaderboard")
    if not cells:
        raise InputError(f"the {profile} profile's leaderboard needs tasks, sizes and methods")
    with open_runner(out / profile, workers, scheduler, track, True) as runner:
        results = labelled(runner.run(cells))
    print_block(overall_table(Board(in_no_family(results))))
    blocks = list(page(results))
    print(write_page("leaderboard", blocks, reports / profile / "leaderboard"))


def dataset(
    tasks: Annotated[list[str], Argument(help="Tasks; jets includes jets:d=1 and its like.")],
    profile: options.ProfileName = "quick",
    params: options.Params = None,
    data: options.Data = Path("data"),
) -> None:
    """Write the datasets that a profile's studies read."""
    from lrbench._utils import names
    from lrbench.benchmark.studies.params import read_params
    from lrbench.benchmark.tasks import TASK_NAMES, get_task
    from lrbench.benchmark.tasks.datasets import Datasets, check_size

    wanted = read_params(params).profile(profile).datasets()
    datasets = Datasets(data / profile)
    families = {name.partition(":")[0] for name in (*TASK_NAMES, *(entry[0] for entry in wanted))}
    for family in tasks:
        if family not in families:
            raise names.unknown("task", family, sorted(families))
        (data / profile / names.slug(family)).mkdir(parents=True, exist_ok=True)
    for name, samples, seed in wanted:
        if name.partition(":")[0] in tasks:
            task = get_task(name)
            check_size(task, samples)
            print(name, samples, seed, datasets.get(task, samples, seed).digest)


def simulate_jets(
    workers: options.Workers = None,
    params: options.Params = None,
    data: options.Data = Path("data"),
) -> None:
    """Simulate the two particle-level jet samples with Pythia 8: over an hour of one core."""
    from lrbench.benchmark.studies.params import read_params
    from lrbench.benchmark.tasks.jets.pipeline import write_samples

    settings = read_params(params).jets.simulation
    write_samples(data / "jets", settings.jets, settings.seed, workers or -1)


def fit_jets(
    tasks: Annotated[list[str] | None, Argument(help="By default all four jets tasks.")] = None,
    params: options.Params = None,
    data: options.Data = Path("data"),
    out: Annotated[Path, Option(help="Where the flows go.")] = Path(
        "lrbench/benchmark/tasks/jets/flows"
    ),
) -> None:
    """Fit the flows of the jets tasks, to the source that params.yaml names."""
    from lrbench._utils import names
    from lrbench.benchmark.studies.params import read_params
    from lrbench.benchmark.tasks.flows.pair import total_steps
    from lrbench.benchmark.tasks.jets import TASK_COLUMNS
    from lrbench.benchmark.tasks.jets.pipeline import fit_flows
    from lrbench.render.bars import step_bar

    jets = read_params(params).jets
    for task in tasks or TASK_COLUMNS:
        if task not in TASK_COLUMNS:
            raise names.unknown("task", task, TASK_COLUMNS)
        settings = jets.flows.model_dump()
        steps = settings["steps"] = settings.pop("steps_per_column") * len(TASK_COLUMNS[task])
        with step_bar(task, total_steps(steps)) as advance:
            record = fit_flows(task, jets.source, data, out / names.slug(task), advance, **settings)
        print(f"{task}: {record['description']}")
        print_surrogate(record)


COMMANDS = (study, leaderboard, dataset, simulate_jets, fit_jets)
