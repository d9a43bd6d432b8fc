"""How `fit`, `weigh` and `measure` end, once their files are written."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Exit, Option

from lrbench.cli import options
from lrbench.cli.display import note, print_block, print_json

if TYPE_CHECKING:
    from lrbench.render.document import TableBlock
    from lrbench.tables.opening import Stamp


@dataclass(frozen=True)
class Finished:
    """The `summary` is a command's JSON, and the `tables` and `lines` say the same to people.

    The `inputs`, and the `files` and the `model` that it wrote, are for MLflow.
    """

    summary: dict[str, Any]
    tables: Sequence["TableBlock"]
    inputs: Sequence["Stamp"]
    files: Sequence[Path]
    model: Path | None = None
    lines: Sequence[str] = field(default_factory=list)


@dataclass(frozen=True)
class Ending:
    """The options that say what becomes of a result."""

    strict: Annotated[bool, Option(help="Whether a failed verdict exits with 1.")] = True
    track: Annotated[bool, Option("--track", help="Log the options and the result to MLflow.")] = (
        False
    )
    json: options.Json = False

    def conclude(self, context: Context, finished: Finished) -> None:
        summary = finished.summary
        if self.track:
            _track(context, finished)
        if self.json:
            print_json(summary)
        else:
            _print(finished)
        if self.strict and not summary["passed"]:  # so that a script cannot go on with it
            note("the verdict failed, so the exit status is 1; --no-strict allows such a result")
            raise Exit(1)


def _print(finished: Finished) -> None:
    for table in finished.tables:
        if table.rows:
            print_block(table)
            print()
    for line in finished.lines:
        print(line)
    print(f"Verdict: {finished.summary['verdict']}")


def _track(context: Context, finished: Finished) -> None:
    from lrbench.tracking.commands import track_command

    said = track_command(
        command=str(context.info_name),
        options=context.params,
        inputs=finished.inputs,
        summary=finished.summary,
        files=finished.files,
        model=finished.model,
    )
    note(said)
