"""Commands that fit the ratio of a user's own samples, and use it."""

import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from lrbench.cli import options
from lrbench.cli.display import (
    note,
    print_json,
    print_table,
)
from lrbench.cli.ending import Ending, Finished
from lrbench.cli.options import with_shared_options
from lrbench.cli.sample_options import FILES, FileOptions, SampleOptions, listed, single_weight
from lrbench.errors import FileWarning, InputError
from lrbench.methods import budget

if TYPE_CHECKING:
    from lrbench.tables.pairs import Samples
    from lrbench.tables.preprocessing.prepare import Prepared

KEPT_READING = ("definitions", "cut", "dates", "labels")  # what `predict` must know
Replicas = Annotated[
    int,
    Option(min=0, max=1000, metavar="K", help="Add ratio_0 and so on: their spread is the error."),
]


@with_shared_options
def fit(
    context: Context,
    ending: Ending,
    given: SampleOptions,
    text: FileOptions,
    out: Annotated[Path, Option(metavar="MODEL", help="The checks go to MODEL.html.")],
    method: Annotated[str, Option(help="Any method but oracle.")] = "auto",
    seed: options.Seed = 0,
    seconds: Annotated[
        float | None, Option(help="End in about this time, with the best that auto can do in it.")
    ] = None,
    out_of_fold: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the denominator's rows with held-out ratios."),
    ] = None,
    replicas: Replicas = 0,
    prefix: options.Prefix = "",
) -> None:
    """Fit the ratio of two samples, and say whether to trust it."""
    start = time.perf_counter()
    from lrbench.methods.learners import check_method

    check_method(method)
    budget.check_seconds(seconds, method)
    from lrbench.estimation.predictions import PredictRequest, write_out_of_fold
    from lrbench.estimation.saving import check_saveable, write_model
    from lrbench.tables.opening import Stamp
    from lrbench.tables.output import check_extension, check_output

    sides = [text.open(files) for files in given.files]
    page = Path(f"{out}.html")
    inputs = [Stamp.of(table.path) for side in sides for table in side]
    for path, kind in ((out, "model"), (page, "HTML"), (out_of_fold, None)):
        if path:
            check_output(path, [stamp.path for stamp in inputs], kind)
    check_saveable(method)
    weights = given.weight or given.denominator_weight or given.numerator_weight
    request = PredictRequest(
        weight=single_weight(weights, "--weight"), prefix=prefix, replicas=replicas
    )
    if replicas and not out_of_fold:
        raise InputError("--replicas adds columns to the file of --out-of-fold; give that too")
    if out_of_fold:
        check_extension(sides[-1][0], out_of_fold, request.added(sides[-1][0]))
        if out_of_fold.resolve() == out.resolve():
            raise InputError("--out and --out-of-fold name the same file")
    samples = given.read(sides)

    from lrbench._utils import writing
    from lrbench.estimation.diagnostics.page import checks, difference, verdict_page
    from lrbench.estimation.workflow import Options, fit_and_judge
    from lrbench.render.bars import stage_bar

    if seconds:
        other_work = time.perf_counter() - start + budget.page_seconds(*samples.X.shape)
        seconds = max(seconds - other_work, budget.LEAST_TRAINING)
    columns = list(samples.X)
    reading = samples.reading
    with stage_bar():
        outcome = fit_and_judge(
            samples.data,
            Options(method, random_state=seed, seconds=seconds),
            given.vouched(samples),
            columns=columns,
            reading={name: getattr(reading, name) for name in KEPT_READING},
        )
    _note_copies(outcome.fitted.prepared)
    diagnosis = outcome.diagnosis
    fitted = outcome.fitted.fit
    title = f"lrbench fit: {' over '.join(Path(files).name for files in given.files)}, by {method}"
    html = verdict_page(title, diagnosis, fitted.rows, fitted.held_out, outcome.model, columns)
    with writing.together():
        write_model(out, outcome.model)
        writing.write_text(page, html)
        if out_of_fold:
            write_out_of_fold(outcome, samples, out_of_fold, request)

    diagnosis.judgement.warn()
    note(f"wrote {out} and {page}")
    taken = round(time.perf_counter() - start, 2)
    summary = diagnosis.summary() | {"columns": columns, "seconds": taken}
    tables = [difference(diagnosis), checks(diagnosis)]
    ending.conclude(context, Finished(summary, tables, inputs, [page], model=out))


@with_shared_options
def predict(
    text: FileOptions,
    model: Annotated[Path, Argument(help="A model that fit wrote.")],
    files: Annotated[list[str], Argument(help=f"The rows to give ratios. {FILES}.")],
    out: Annotated[
        str,
        Option(
            metavar="FILE",
            help="Ending in .csv, .tsv, .csv.gz, .parquet, .root or .h5; or a folder.",
        ),
    ],
    columns: Annotated[
        list[str] | None, Option(metavar="A,B", help="The model's columns, if renamed.")
    ] = None,
    weight: Annotated[
        list[str] | None, Option(metavar="EXPR", help="Add new_weight: this times the ratio.")
    ] = None,
    replicas: Replicas = 0,
    std: Annotated[bool, Option(help="Add log_ratio_std. Leaving it out saves time.")] = True,
    only_new: Annotated[bool, Option("--only-new", help="Write the added columns alone.")] = False,
    prefix: options.Prefix = "",
    drop_bad_rows: Annotated[
        bool,
        Option("--drop-bad-rows", help="Leave the ratio blank in rows with NaN, infinity or text."),
    ] = False,
) -> None:
    """Copy files, adding ratio, log_ratio, log_ratio_std and outside."""
    from lrbench._utils import writing
    from lrbench.estimation.predictions import Predictor, PredictRequest
    from lrbench.estimation.saving import read_model
    from lrbench.render.bars import step_bar
    from lrbench.tables.files import alike
    from lrbench.tables.output import check_output, outputs_in

    tables = [table for sample in files for table in text.open(sample)]
    target = Path(out)
    is_folder = target.is_dir() or out.endswith("/") or (len(tables) > 1 and not target.suffix)
    if is_folder:
        jobs = {
            path: [table] for path, table in zip(outputs_in(target, tables), tables, strict=True)
        }
    else:
        jobs = {target: alike(tables)}
    for path in jobs:
        check_output(path, [model, *(table.path for table in tables)])
    request = PredictRequest(
        columns=listed(columns),
        weight=single_weight(weight, "--weight"),
        prefix=prefix,
        allow_bad=drop_bad_rows,
        only_new=only_new,
        replicas=replicas,
        std=std,
    )
    predictor = Predictor(read_model(model), request)
    sizes = [table.rows for table in tables]
    rows = None if None in sizes else sum(filter(None, sizes))
    with writing.together(), step_bar("predicting", rows) as advance:
        count = sum(
            predictor.write(part, path, advance, not is_folder) for path, part in jobs.items()
        )
    predictor.warn()
    note(f"wrote {count:,} rows to {out}")


def export(
    model: Annotated[Path, Argument(help="A model that fit wrote.")],
    out: Annotated[Path, Option(metavar="FILE", help="Such as model.onnx.")],
) -> None:
    """Write a model as an ONNX graph, after checking that the two agree."""
    from lrbench.estimation.export import export
    from lrbench.estimation.saving import read_model
    from lrbench.tables.output import check_output

    check_output(out, [model], "ONNX")
    gap = export(read_model(model), out)
    note(f"wrote {out}, whose log ratio is within {gap:.1g} of the model's on the rows checked")


@with_shared_options
def compare(
    given: SampleOptions,
    text: FileOptions,
    method: Annotated[list[str] | None, Option(help="Repeat it; by default six good ones.")] = None,
    search: Annotated[
        list[str] | None, Option(help="Also search a family, such as p or r, by the same score.")
    ] = None,
    trials: Annotated[int, Option(min=2, help="Of each search.")] = 12,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Rank methods on two samples by held-out log loss."""
    from lrbench.methods.learners import check_method

    for name in method or []:
        check_method(name)
    samples = given.read([text.open(files) for files in given.files])
    families = search or []

    from lrbench.estimation.ranking import rank_methods
    from lrbench.render.bars import stage_bar

    rows = checked_rows(samples, given).rows
    with stage_bar():
        ranked = rank_methods(rows, method or [], families, trials, seed)
    (print_json if json else print_table)(ranked)


def checked_rows(samples: "Samples", given: SampleOptions) -> "Prepared":
    """The rows as a learner is shown them, after a warning of each fault that needs no fit."""
    from lrbench.estimation.diagnostics.checks import sample_faults
    from lrbench.tables.preprocessing.prepare import prepare

    prepared = prepare(samples.data)
    _note_copies(prepared)
    for faults in sample_faults(prepared.rows, prepared.names, given.vouched(samples)):
        for fault in faults:
            warnings.warn(fault, stacklevel=1)
    return prepared


def _note_copies(prepared: "Prepared") -> None:
    given = len(prepared.place)
    copies = given - len(prepared.rows)
    if copies > given / 100:
        message = f"{copies:,} of {given:,} rows are copies, and are merged into their originals"
        warnings.warn(message, FileWarning, stacklevel=1)


COMMANDS = (fit, predict, export, compare)
