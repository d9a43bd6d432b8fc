"""`lrbench measure`."""

import json as json_format
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from lrbench.cli import options
from lrbench.cli.display import note
from lrbench.cli.ending import Ending, Finished
from lrbench.cli.sample_options import FILES
from lrbench.errors import InputError


@options.with_shared_options
def measure(
    context: Context,
    ending: Ending,
    analysis: Annotated[Path, Argument(help="The analysis file, in YAML.")],
    out: Annotated[
        Path, Option(metavar="DIR", help="For the page, the workspace and the training.")
    ],
    data: Annotated[
        str | None, Argument(help=f"The events; without them, the expected result. {FILES}.")
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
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
    from lrbench.tables.opening import Stamp

    folder.check_folder(out, [folder.PAGE, folder.WORKSPACE])
    inputs = list(map(Stamp.of, input_files(analysis, data))) if ending.track else []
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
    lines = simulation_advice(result)
    if result.is_expected:
        lines.append("This is the result to expect, if every parameter has its nominal value.")
    else:
        lines.append(f"Goodness of fit: p = {result.goodness_of_fit:.2g}")
    tables = [parameter_table(summary), measured_table(summary)]
    files = [analysis, *(out / name for name in (*results, folder.TRAINING))]
    ending.conclude(context, Finished(summary, tables, inputs, files, lines=lines))
