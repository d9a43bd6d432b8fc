"""Commands that make a task, with a known ratio, from a user's own samples."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lrbench._utils.writing import check_replaceable
from lrbench.cli import options
from lrbench.cli.display import (
    note,
    print_surrogate,
)
from lrbench.cli.options import with_shared_options
from lrbench.cli.sample_options import FILES, FileOptions, SampleOptions, listed
from lrbench.cli.samples import checked_rows

SURROGATE_FILES = {"flows.safetensors": "flow", "surrogate.json": "surrogate", "corner.png": "PNG"}


@with_shared_options
def surrogate(
    given: SampleOptions,
    text: FileOptions,
    out: Annotated[
        Path, Option(metavar="DIR", help="A folder that run and search take as a task.")
    ],
    flow: Annotated[str, Option(help="spline, or the paper's affine.")] = "spline",
    steps: Annotated[int, Option(help="Training steps on the pooled samples.")] = 1500,
    seed: options.Seed = 0,
    track: Annotated[bool, Option(help="Log the flow fits to MLflow.")] = True,
) -> None:
    """Fit a flow to each sample: a task like your data, whose true ratio is known."""
    for name, kind in SURROGATE_FILES.items():
        check_replaceable(out / name, kind)
    samples = given.read([text.open(files) for files in given.files])

    from lrbench._utils import writing
    from lrbench.benchmark.report import figures
    from lrbench.benchmark.tasks.flows.columns import flow_rows
    from lrbench.benchmark.tasks.flows.pair import fit_surrogate, total_steps
    from lrbench.render import style
    from lrbench.render.bars import step_bar

    prepared = checked_rows(samples, given)
    with writing.together(), step_bar("fitting flows", total_steps(steps)) as advance:
        record = fit_surrogate(
            flow_rows(prepared.rows, prepared.coding),
            list(samples.X),
            out,
            architecture=flow,
            steps=steps,
            seed=seed,
            advance=advance,
        )
        writing.write_bytes(out / "corner.png", style.png(figures.corner, record))
    if track:
        from lrbench.benchmark.logs.live import LiveTracker

        LiveTracker(options.RUNS).fitted({"task": out.as_posix(), **record})
    print_surrogate(record)
    note(f"wrote {out}; see {out / 'corner.png'}, and give the folder to `lrbench run` as a task")


@with_shared_options
def tilt(
    text: FileOptions,
    file: Annotated[str, Argument(help=f"One sample. {FILES}.")],
    out: Annotated[
        Path, Option(metavar="DIR", help="A folder that run and search take as a task.")
    ],
    columns: Annotated[
        list[str] | None, Option(metavar="A,B", help="By default all columns.")
    ] = None,
    cut: Annotated[str | None, Option(metavar="EXPR", help="Use only the rows that pass.")] = None,
    seed: options.Seed = 0,
    drop_bad_rows: Annotated[
        bool, Option("--drop-bad-rows", help="Pass over rows with NaN or text.")
    ] = False,
) -> None:
    """Deal one sample's rows to two sides by a random, known ratio: a task on rows like yours."""
    from lrbench.benchmark.tasks.tilted import FILE, write_tilt
    from lrbench.tables.preprocessing.coding import Coding
    from lrbench.tables.samples import read_sample
    from lrbench.tables.selection import Selection

    check_replaceable(out / FILE, "tilt")
    selection = Selection(listed(columns), cut=cut, drop_bad_rows=drop_bad_rows)
    frame = read_sample(text.open(file), selection).X
    task = write_tilt(out, Coding.fit(frame)[1], list(frame), seed)
    print(f"{task.available:,} rows to train on and {len(task.rows) - task.available:,} to test on")
    note(f"wrote {out}; now try `lrbench run {out} --method auto --method bdt`")


COMMANDS = (surrogate, tilt)
