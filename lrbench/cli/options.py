"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import BadParameter, Option


def count(text: str) -> int:
    """A whole number, which may be written 1e6 or 1_000_000."""
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise BadParameter(f"{text!r} is not a whole number")


RUNS = Path("results/runs")

Samples = Annotated[
    int | None,
    Option(parser=count, metavar="N", help="Rows in all: 1e6, or on hard tasks up to 1e5."),
]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="Fixes everything random.")]
Engine = Annotated[str, Option(help="auto, native or torch.")]
Device = Annotated[str, Option(help="A torch device, such as cpu or cuda.")]
Workers = Annotated[int | None, Option(help="Local processes; by default one for each core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Train on this Dask cluster.")]
Results = Annotated[Path, Option(metavar="DIR", help="The result store.")]
Track = Annotated[bool, Option(help="Log each ensemble to MLflow as it finishes.")]
TrackOwn = Annotated[bool, Option("--track", help="Log the options and the result to MLflow.")]
Json = Annotated[bool, Option("--json", help="Print JSON alone on standard output.")]
ProfileName = Annotated[str, Option(help="quick or paper.")]
Params = Annotated[Path | None, Option(help="By default ./params.yaml, or else the built-in one.")]
Data = Annotated[Path, Option(metavar="DIR", help="Where datasets are kept.")]
Strict = Annotated[bool, Option(help="Whether a failed verdict exits with 1.")]
Prefix = Annotated[str, Option(help="Put before the names of the added columns.")]
