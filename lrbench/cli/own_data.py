"""Commands for a user's own samples."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from lrbench.cli import options
from lrbench.cli.display import note, print_json, print_surrogate, print_table
from lrbench.errors import InputError, TrustWarning

if TYPE_CHECKING:
    from lrbench.tables.samples import Samples
    from lrbench.tables.table import Table

Files = Annotated[list[str], Argument(help="NUMERATOR DENOMINATOR, or one file with --label.")]
Label = Annotated[
    str | None, Option(metavar="COL", help="The column that tells the samples apart.")
]
Numerator = Annotated[str | None, Option(metavar="VALUE", help="The numerator's label.")]
Columns = Annotated[str, Option(metavar="A,B", help="The features; by default all columns.")]
Weight = Annotated[str | None, Option(metavar="COL", help="A column of event weights.")]
Drop = Annotated[bool, Option("--drop-bad-rows", help="Pass over rows with NaN, infinity or text.")]
Prefix = Annotated[str, Option(help="Put before the names of the added columns.")]
Encoding = Annotated[str | None, Option(help="Of text files, such as cp1251.")]
Delimiter = Annotated[str | None, Option(help="Of text files: a character, or tab.")]
Decimal = Annotated[str | None, Option(help="The decimal mark of text files.")]
Header = Annotated[bool | None, Option(help="Whether text files have a header.")]


def fit(
    files: Files,
    out: Annotated[Path, Option(metavar="MODEL", help="The checks go to MODEL.html.")],
    method: Annotated[str, Option(help="Any method but oracle.")] = "auto",
    label: Label = None,
    numerator: Numerator = None,
    columns: Columns = "",
    weight: Weight = None,
    seed: options.Seed = 0,
    out_of_fold: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the denominator's file with held-out ratios."),
    ] = None,
    prefix: Prefix = "",
    drop_bad_rows: Drop = False,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
) -> None:
    """Fit the ratio of two samples, and say whether to trust it."""
    import pandas as pd

    from lrbench.core import storage
    from lrbench.estimation import predictions
    from lrbench.estimation.diagnosis import diagnose
    from lrbench.estimation.estimator import RatioEstimator
    from lrbench.estimation.page import checks, verdict_page
    from lrbench.tables.writing import check_extension, check_output

    tables, page = _open(files, encoding, delimiter, decimal, header), Path(f"{out}.html")
    for path in filter(None, (out, page, out_of_fold)):
        check_output(path, [table.path for table in tables])
    if out_of_fold:
        check_extension(tables[-1], out_of_fold, [prefix + name for name in predictions.ADDED[:2]])
        if out_of_fold.resolve() == out.resolve():
            raise InputError("--out and --out-of-fold name the same file")
    samples = _samples(tables, label, numerator, columns, weight, drop_bad_rows)
    rows, model = samples.rows, RatioEstimator(method, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TrustWarning)  # the full diagnosis below repeats them
        model.fit(pd.DataFrame(rows.X, columns=samples.columns), rows.y, rows.weight)
    model.save(out)
    if out_of_fold:
        predictions.write_out_of_fold(model, samples, out_of_fold, prefix)

    diagnosis = diagnose(rows, model.out_of_fold_log_ratio_, samples.columns)
    title = f"lrbench fit: {' over '.join(table.path.name for table in tables)}, by {method}"
    with storage.atomic(page) as temporary:
        html = verdict_page(title, diagnosis, rows, model.out_of_fold_log_ratio_)
        temporary.write_text(html, encoding="utf-8")
    table = checks(diagnosis)
    print_table([dict(zip(table.columns, row, strict=True)) for row in table.rows])
    diagnosis.warn()
    note(f"wrote {out} and {page}")
    print(f"Verdict: {diagnosis.verdict}")


def predict(
    model: Annotated[Path, Argument(help="A model that fit wrote.")],
    file: Annotated[str, Argument(help="The rows to give ratios.")],
    out: Annotated[Path, Option(metavar="FILE", help="Ending in .csv, .tsv, .csv.gz or .parquet.")],
    columns: Annotated[str, Option(metavar="A,B", help="The model's columns, if renamed.")] = "",
    prefix: Prefix = "",
    drop_bad_rows: Annotated[
        bool,
        Option("--drop-bad-rows", help="Leave the ratio blank in rows with NaN, infinity or text."),
    ] = False,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
) -> None:
    """Copy a file, adding ratio, log_ratio and log_ratio_std."""
    from lrbench.estimation.estimator import RatioEstimator
    from lrbench.estimation.predictions import write_predictions
    from lrbench.tables.writing import check_output

    (table,) = _open([file], encoding, delimiter, decimal, header)
    check_output(out, [table.path, model])
    count = write_predictions(
        RatioEstimator.load(model), table, out, _split(columns), prefix, drop_bad_rows
    )
    note(f"wrote {count:,} rows to {out}")


def compare(
    files: Files,
    method: Annotated[list[str] | None, Option(help="Repeat it; by default six good ones.")] = None,
    search: Annotated[
        list[str] | None, Option(help="Also search p or r, by the same score.")
    ] = None,
    trials: Annotated[int, Option(min=2, help="Of each search.")] = 12,
    label: Label = None,
    numerator: Numerator = None,
    columns: Columns = "",
    weight: Weight = None,
    seed: options.Seed = 0,
    json: options.Json = False,
    drop_bad_rows: Drop = False,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
) -> None:
    """Rank methods on two samples by held-out log loss."""
    from lrbench.estimation.ranking import METHODS, rank_methods
    from lrbench.render.progress import step_bar

    tables, families = _open(files, encoding, delimiter, decimal, header), search or []
    samples = _samples(tables, label, numerator, columns, weight, drop_bad_rows)
    with step_bar("fitting", len(method or METHODS) + len(families) * (trials + 1)) as advance:
        ranked = rank_methods(samples.rows, method or [], families, trials, seed, advance)
    (print_json if json else print_table)(ranked)


def surrogate(
    files: Files,
    out: Annotated[
        Path, Option(metavar="DIR", help="A folder that run and search take as a task.")
    ],
    flow: Annotated[str, Option(help="spline, or the paper's affine.")] = "spline",
    steps: Annotated[int, Option(help="Training steps on the pooled samples.")] = 1500,
    label: Label = None,
    numerator: Numerator = None,
    columns: Columns = "",
    seed: options.Seed = 0,
    track: Annotated[bool, Option(help="Log the flow fits to MLflow.")] = True,
    drop_bad_rows: Drop = False,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
) -> None:
    """Fit a flow to each sample: a task like your data, whose true ratio is known."""
    from lrbench.core import storage
    from lrbench.render import style
    from lrbench.render.progress import step_bar
    from lrbench.report import figures
    from lrbench.tasks.flows.surrogate import fit_surrogate, total_steps

    tables = _open(files, encoding, delimiter, decimal, header)
    samples = _samples(tables, label, numerator, columns, None, drop_bad_rows)
    sides = [samples.rows.X[samples.rows.y], samples.rows.X[~samples.rows.y]]
    with step_bar("fitting flows", total_steps(steps)) as advance:
        record = fit_surrogate(
            sides, samples.columns, out, architecture=flow, steps=steps, seed=seed, advance=advance
        )
    with storage.atomic(out / "corner.png") as temporary:
        temporary.write_bytes(style.png(figures.corner, record))
    if track:
        from lrbench.tracking.live import LiveTracker

        LiveTracker(options.RUNS).fitted({"task": out.as_posix(), **record})
    print_surrogate(record)
    note(f"wrote {out}; see {out / 'corner.png'}, and give the folder to `lrbench run` as a task")


def _open(
    files: list[str],
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header: bool | None,
) -> list["Table"]:
    from lrbench.tables import open_table
    from lrbench.tables.layout import TextOptions

    text = TextOptions(
        encoding, "\t" if delimiter in ("tab", r"\t") else delimiter, decimal, header
    )
    return [open_table(file, text) for file in files]


def _samples(
    tables: list["Table"],
    label: str | None,
    numerator: str | None,
    columns: str,
    weight: str | None,
    drop: bool,
) -> "Samples":
    from lrbench.tables.samples import from_labels, from_two_tables

    if len(tables) == 2 and label is None and numerator is None:
        samples = from_two_tables(tables[0], tables[1], _split(columns), weight, drop)
    elif len(tables) == 1 and label is not None and numerator is not None:
        samples = from_labels(tables[0], label, numerator, _split(columns), weight, drop)
    else:
        raise InputError("give two files, or one file with --label and --numerator")
    above = int(samples.rows.y.sum())
    below = len(samples.rows) - above
    if min(above, below) < 2:
        raise InputError(f"too few rows: the numerator has {above} and the denominator {below}")
    note(f"{above:,} numerator and {below:,} denominator rows of {', '.join(samples.columns)}")
    return samples


def _split(columns: str) -> list[str]:
    return [name for name in columns.split(",") if name.strip()]


COMMANDS = (fit, predict, compare, surrogate)
