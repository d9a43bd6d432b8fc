"""`lrbench measure`."""

import json as json_format
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from lrbench.cli import options
from lrbench.cli.display import end_on_verdict, note, print_block, print_json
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
    strict: options.Strict = True,
    track: options.TrackOwn = False,
    json: options.Json = False,
) -> None:
    """Measure parameters by comparing data with simulated samples."""
    from lrbench.inference import folder
    from lrbench.inference.analysis import Analysis, input_files, train_or_reuse
    from lrbench.inference.page import (
        measured_table,
        measurement_page,
        parameter_table,
        simulation_advice,
    )
    from lrbench.inference.stored import stored_bytes
    from lrbench.render.bars import stage_bar
    from lrbench.tables.stamps import Stamp

    folder.check_folder(out, [folder.PAGE, folder.WORKSPACE])
    inputs = [*map(Stamp.of, input_files(analysis, data))] if track else []
    with stage_bar():
        stored = train_or_reuse(analysis, out, workers=workers, scheduler=scheduler, data=data)
    result = Analysis(stored).measure(data)
    summary = result.summary()
    results = {}
    try:
        results[folder.WORKSPACE] = json_format.dumps(result.workspace()).encode()
        said = f"The same model in bins, for pyhf, is in {folder.WORKSPACE}."
    except InputError as error:
        said = f"No pyhf workspace is written, as {error}."
        note(said)
    title = f"lrbench measure: {analysis.name}, " + (Path(data).name if data else "expected")
    results[folder.PAGE] = measurement_page(title, result, summary, said).encode()
    folder.publish(out, stored_bytes(stored), results)
    note(f"wrote {out / folder.PAGE}")
    if track:
        from lrbench.tracking.commands import track_command

        files = [analysis, *(out / name for name in (*results, folder.TRAINING))]
        note(track_command("measure", context.params, inputs, summary, files))
    if json:
        print_json(summary)
    else:
        if result.is_expected:
            print("Expected result, if every parameter has its nominal value.\n")
        for table in (parameter_table(summary), measured_table(summary)):
            print_block(table)
            print()
        for advice in simulation_advice(result):
            print(advice)
        if not result.is_expected:
            print(f"Goodness of fit: p = {result.goodness_of_fit:.2g}")
        print(f"Verdict: {result.verdict}")
    end_on_verdict(result.passed, strict)
