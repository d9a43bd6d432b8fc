"""Commands that run the benchmark and read its results."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from lrbench._utils.names import counted
from lrbench._utils.writing import check_replaceable
from lrbench.cli import options
from lrbench.cli.display import note, print_json, print_table

Folders = Annotated[list[Path] | None, Argument(help="Result folders; by default all in results/.")]


@options.with_shared_options
def run(
    training: options.Training,
    tasks: Annotated[
        list[str], Argument(help="Tasks' names, hard for that suite, folders, or FILE.py:NAME.")
    ],
    method: Annotated[
        list[str], Option(help="A method, or FILE.py:NAME; repeat it to compare several.")
    ],
    models: Annotated[int, Option(help="Members of each ensemble.")] = 10,
    draws: Annotated[int, Option(help="Data draws, each with an ensemble of its own.")] = 1,
    json: options.Json = False,
) -> None:
    """Train ensembles and score them against the true ratio."""
    from lrbench.benchmark import api

    scores = api.run(
        tasks,
        method,
        models=models,
        draws=draws,
        progress=True,
        **vars(training),
    )
    if json:
        return print_json(scores)
    spreads = ["mae_seed_std", "mae_data_std"] if draws > 1 else []
    sizes = ["task", "method", "samples", "models", "failed"]
    print_table(
        [row | {"method": row.get("label", row["method"])} for row in scores],
        [*sizes, "mae", "mae_sem", *spreads, "log_rmse", "histogram_bias", "epochs", "engine"],
    )
    return _describe_jets(tasks)


@options.with_shared_options
def search(
    training: options.Training,
    task: Annotated[str, Argument(help="A task's name, or a surrogate's folder.")],
    family: Annotated[str, Option(help="p (pmse), r (rsqr), scale, spline or FILE.py:NAME.")],
    trials: Annotated[int, Option(help="Trials in all, those of earlier runs included.")] = 20,
    grid: Annotated[bool, Option("--grid", help="Scan the paper's grid instead.")] = False,
    objective: Annotated[str, Option(help="The score to optimise.")] = "mae",
    models: Annotated[int | None, Option(help="Members of a trial: 5, or 20 on the grid.")] = None,
    json: options.Json = False,
) -> None:
    """Search a family of losses with Optuna, and score the winner on fresh data."""
    from lrbench.benchmark import api

    record = api.search(
        task,
        family,
        trials=trials,
        grid=grid,
        objective=objective,
        models=models,
        progress=True,
        **vars(training),
    )
    if json:
        return print_json(record)
    tried = [trial.get("parameters", {}) | trial for trial in record["history"]]
    values = record["best"] if isinstance(record["best"], dict) else ["exponent"]
    print_table(tried, [*values, "state", "models", "value"])
    print("\nThe winner, on fresh data and seeds:")
    print_table([record], ["method", "failed", "mae", "mae_sem", "default_mae"])
    note(f"The Optuna study {record['study_name']!r} is in {training.out / 'optuna.db'}")
    return _describe_jets([task])


def _describe_jets(tasks: list[str]) -> None:
    from lrbench._utils import storage
    from lrbench.benchmark.tasks import surrogate_folder

    for task in tasks:
        folder = surrogate_folder(task)
        text = folder and storage.read_json(folder / "surrogate.json", "surrogate")["description"]
        if text:
            note(f"{task}: {text}")


def track(
    folders: Folders = None,
    single_fits: Annotated[
        bool, Option("--single-fits", help="Also log the studies of single fits.")
    ] = False,
) -> None:
    """Log to MLflow whatever it lacks."""
    from lrbench.benchmark.logs.collection import log_collection
    from lrbench.benchmark.results.collection import find_collections
    from lrbench.tracking.log import TrackingError

    for collection in find_collections(folders or [Path("results")]):
        try:
            tracked = log_collection(collection, single_fits)
        except TrackingError as error:
            note(f"error: {error}")
            raise Exit(1) from error
        print(f"{collection.folder}: logged {counted(tracked.runs, 'run')}")
        print(f"  its scores, once `mlflow ui` runs: {tracked.link}")


def report(
    folders: Folders = None,
    out: Annotated[Path, Option(help="Each report goes in a folder below this.")] = Path("reports"),
    pdf: Annotated[bool, Option("--pdf", help="Also save each figure as a PDF.")] = False,
    metrics: Annotated[
        Path | None, Option(metavar="DIR", help="Also write DVC's metrics and plots there.")
    ] = None,
) -> None:
    """Write tables, figures and pages from stored results."""
    from lrbench.benchmark.report.headline import write_headline
    from lrbench.benchmark.report.writing import write_report
    from lrbench.benchmark.results.collection import find_collections
    from lrbench.errors import InputError

    collections = find_collections(folders or [Path("results")])
    if metrics and len(collections) > 1:
        raise InputError("--metrics are those of one folder of results; name it")
    for collection in collections:
        print(write_report(collection, out / collection.name, pdf))
        if metrics:
            write_headline(collection, metrics)


def check(
    folders: Annotated[
        list[Path] | None, Argument(help="Two result folders: BEFORE AFTER.")
    ] = None,
    baseline: Annotated[Path, Option(help="What fresh results are compared with.")] = Path(
        "bench/baseline.json"
    ),
    speed: Annotated[bool, Option("--speed", help="Compare speed as well as accuracy.")] = False,
    accept: Annotated[bool, Option("--accept", help="Make fresh results the baseline.")] = False,
    seed: Annotated[int, Option(min=0, help="Picks other members; the data stay.")] = 0,
    engine: options.Engine = "auto",
    workers: options.Workers = None,
) -> None:
    """Exit with 1 on a regression, a NaN or a missing benchmark."""
    from lrbench.benchmark.results import regression
    from lrbench.errors import InputError

    if folders and (len(folders) != 2 or accept):
        raise InputError("give two result folders, BEFORE and AFTER, or else none")
    if folders:
        rows = regression.compare(*regression.from_folders(*folders, speed=speed))
    else:
        from lrbench.benchmark.studies import gate

        if accept:
            check_replaceable(baseline, "baseline")
            gate.accept(baseline, seed, engine, workers)
            return print(f"accepted {baseline}")
        rows = regression.compare(*gate.measure_against(baseline, speed, seed, engine, workers))
    print_table(rows)
    raise Exit(any(row["verdict"] in regression.FAILURES for row in rows))


def replay(
    result: Annotated[Path, Argument(help="A result file.")],
    member: Annotated[int, Option(min=0, help="The member's index.")] = 0,
) -> None:
    """Train one recorded member again, and exit with 1 if its score differs."""
    from lrbench.benchmark.results.result import composition, read_result
    from lrbench.benchmark.studies.replay import replay_member

    ensemble = read_result(result)
    rows = replay_member(ensemble, member)
    print_table(rows)
    print("\nThe ensemble is made of:")
    print_table(composition(ensemble.members))
    raise Exit(rows[0]["mae"] != rows[1]["mae"])


def show(
    results: Annotated[list[Path] | None, Argument(help="Result files or folders.")] = None,
) -> None:
    """List the tasks, methods, studies and engines, or say what stored ensembles are made of."""
    if results:
        _show_ensembles(results)
    else:
        _show_names()


def _show_ensembles(paths: list[Path]) -> None:
    from lrbench.benchmark.results.result import composition, read_result, read_results
    from lrbench.errors import InputError

    rows = [
        result.settings.model_dump(exclude={"protocol"}) | origin
        for path in paths
        for result in (read_results(path) if path.is_dir() else [read_result(path)])
        for origin in composition(result.members)
    ]
    if not rows:
        raise InputError(f"there are no results in {', '.join(map(str, paths))}")
    print_table(rows)


def _show_names() -> None:
    from lrbench.benchmark.learners import BENCHMARK_METHODS
    from lrbench.benchmark.studies.plan import STUDIES
    from lrbench.benchmark.tasks import TASK_NAMES
    from lrbench.methods.engines import ENGINES

    listed = {
        "tasks": TASK_NAMES,
        "methods": BENCHMARK_METHODS,
        "studies": STUDIES,
        "engines": ENGINES,
    }
    for kind, items in listed.items():
        print(f"{kind}: {' '.join(items)}")


COMMANDS = (run, search, report, track, check, replay, show)
