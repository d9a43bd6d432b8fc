"""Options that several commands share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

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
Json = Annotated[bool, Option("--json", help="Print JSON alone on standard output.")]
ProfileName = Annotated[str, Option(help="quick or paper.")]
Params = Annotated[Path | None, Option(help="By default ./params.yaml, or else the built-in one.")]
Data = Annotated[Path, Option(metavar="DIR", help="Where datasets are kept.")]
Prefix = Annotated[str, Option(help="Put before the names of the added columns.")]


@dataclass(frozen=True)
class Training:
    """What `run` and `search` share, under the names that their Python functions take."""

    samples: Samples = None
    seed: Seed = 0
    engine: Engine = "auto"
    device: Device = "cpu"
    workers: Workers = None
    scheduler: Scheduler = None
    out: Results = RUNS
    track: Track = True


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Shows typer the fields of a parameter that is a dataclass, in that one's place."""
    parameters = inspect.signature(command).parameters
    shared = {
        name: (parameter.annotation, inspect.signature(parameter.annotation).parameters)
        for name, parameter in parameters.items()
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation)
    }
    flat = [parameter for name, parameter in parameters.items() if name not in shared]
    flat += [field for _, fields in shared.values() for field in fields.values()]

    @wraps(command)
    def expanded(**given: Any) -> None:
        for name, (kind, fields) in shared.items():
            given[name] = kind(**{field: given.pop(field) for field in fields})
        command(**given)

    expanded.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return expanded
