"""`lrbench measure`."""

import json as json_format
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

from lrbench.cli import options
from lrbench.cli.display import note, print_block, print_json
from lrbench.cli.sample_options import FILES
from lrbench.errors import InputError


def measure(
    context: Context,
    analysis: Annotated[Path, Argument(help="The analysis file, in YAML.")],
    out: Annotated[
        Path, Option(metavar="DIR", help="For the page, the workspace and the training.")
    ],
    data: Annotated[
        str | None, Argument(help=f"The events; without them, the expected result. {FILES}.")
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    strict: options.Strict = False,
    track: options.TrackOwn = False,
    json: options.Json = False,
) -> None:
    """Measure parameters by comparing data with simulated samples."""
    from lrbench._utils import storage
    from lrbench._utils.kinds import check_replaceable
    from lrbench.inference.analysis import FILE, Analysis, check_data, input_files
    from lrbench.inference.page import measured_table, measurement_page, parameter_table
    from lrbench.render.bars import stage_bar

    page, workspace = out / "index.html", out / "workspace.json"
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, and --out names a folder")
    check_replaceable(page, "HTML")
    check_replaceable(workspace, "workspace")
    if data:
        check_data(analysis, data)
    with stage_bar():
        trained = Analysis.train(analysis, out, workers=workers, scheduler=scheduler)
    result = trained.measure(data)
    summary = result.summary()
    try:
        storage.write_text(workspace, json_format.dumps(result.workspace()))
        said = "The same model in bins, for pyhf, is in workspace.json."
    except InputError as error:
        workspace.unlink(missing_ok=True)  # an earlier one would pass for this model's
        note(said := f"No pyhf workspace is written, as {error}.")
    title = f"lrbench measure: {analysis.name}, " + (Path(data).name if data else "expected")
    storage.write_text(page, measurement_page(title, result, summary, said))
    note(f"wrote {page}")
    if track:
        from lrbench.tracking.commands import track_command

        files = [path for path in (analysis, page, workspace, out / FILE) if path.exists()]
        note(track_command("measure", context.params, input_files(analysis, data), summary, files))
    if json:
        print_json(summary)
    else:
        if result.is_expected:
            print("Expected result, if every parameter has its nominal value.\n")
        for table in (parameter_table(summary), measured_table(summary)):
            print_block(table)
            print()
        if not result.is_expected:
            print(f"Goodness of fit: p = {result.goodness_of_fit:.2g}")
        print(f"Verdict: {result.verdict}")
    if strict and not result.passed:
        raise Exit(1)
