"""The command line: it parses, calls and prints.

It may import anything, and each command does so only when it runs, so that `--help` is quick.
"""

import atexit
import gc
import io
import signal
import sys
import warnings
from concurrent.futures import BrokenExecutor
from typing import Annotated, Any

import typer

from lrbench._version import VERSION
from lrbench.cli import benchmark, measure, pipeline, samples, tasks, weigh
from lrbench.errors import InputError, WorkerLostError

YOUNG_OBJECTS = 1_000_000  # between two collections of garbage

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    *benchmark.COMMANDS,
    *samples.COMMANDS,
    *tasks.COMMANDS,
    weigh.weigh,
    measure.measure,
    *pipeline.COMMANDS,
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Benchmark likelihood-ratio estimators on known ratios, and use the winner on your data."""
    if version or context.invoked_subcommand is None:
        print(f"lrbench {VERSION}" if version else context.get_help())
        raise typer.Exit


def main(arguments: list[str] | None = None) -> None:
    """Exits with 2 on bad input, with 1 when a check or the machine fails."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the locale
    if arguments is None:  # a batch system's kill then cleans up as Ctrl-C does
        signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
        # Imports make many objects and no garbage, and the search for some slows them.
        gc.set_threshold(YOUNG_OBJECTS)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = app(arguments, prog_name="lrbench", standalone_mode=False)
    except InputError as error:
        status = _fail(str(error), 2)
    except OSError as error:
        status = _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 2)
    except WorkerLostError as error:
        status = _fail(str(error), 1)
    except (BrokenExecutor, MemoryError):
        status = _fail("a worker died or memory ran out; finished work is kept, so run it again", 1)
    except typer.Abort:
        status = _fail("stopped", 130)
    except Exception as error:
        if not hasattr(error, "format_message"):  # typer does not export its usage errors
            raise
        status = _fail(error.format_message(), 2)
    sys.exit(status or 0)


def _fail(message: str, status: int) -> int:
    print("error:", " ".join(message.split()), file=sys.stderr)
    return status


def _show_warning(
    message: Warning | str, category: type[Warning], *where: Any, **more: Any
) -> None:
    print(f"{category.__name__}: {message}", file=sys.stderr)
