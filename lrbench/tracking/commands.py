"""A user's own `fit`, `weigh` or `measure` as an MLflow run."""

import hashlib
import json
import secrets
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from lrbench._utils.digests import digest
from lrbench._version import VERSION
from lrbench.errors import TrackingWarning
from lrbench.tables.opening import Stamp
from lrbench.tracking.connection import MODEL
from lrbench.tracking.experiments import USERS, Experiment, link
from lrbench.tracking.log import Entry, Log, TrackingError

EXPERIMENT = Experiment("own data", USERS)
MAX_NAME = 80
MAX_TEXT = 5000  # MLflow refuses much longer values


def track_command(
    command: str,
    options: dict[str, Any],
    inputs: Sequence[Stamp],
    summary: dict[str, Any],
    files: Sequence[Path],
    model: Path | None = None,
) -> str:
    """Returns a line that says where the run is. If MLflow fails, that is only a warning."""
    digests = {str(stamp.path): _digest(stamp) for stamp in inputs}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if model:
            from lrbench.tracking.serving import save_served

            save_served(model, folder / MODEL)
        for path in files:
            (folder / path.name).write_bytes(path.read_bytes())
        for file, content in (("summary.json", summary), ("inputs.json", digests)):
            (folder / file).write_text(json.dumps(content, indent=2), encoding="utf-8")
        tags = {
            "passed": summary["passed"],
            "verdict": summary["verdict"],
            "lrbench.version": VERSION,
        }
        entry = Entry(
            key=secrets.token_hex(8),
            name=f"{command} {Path(options['out']).name}",
            kind=command,
            params={k: str(v)[:MAX_TEXT] for k, v in options.items() if v not in (None, [], ())},
            metrics=dict(_numbers(summary)),
            tags={key: str(value)[:MAX_TEXT] for key, value in tags.items()},
            datasets=[(path[-400:], own[:32]) for path, own in digests.items()],
            files=folder,
        )
        try:
            log = Log(EXPERIMENT)
            log.write([entry])
        except TrackingError as error:
            warnings.warn(f"{error}; your files are written", TrackingWarning, stacklevel=1)
            return "nothing is logged to MLflow"
    run = log.run_id(entry)
    said = f"logged to MLflow: {link(f'#/experiments/{log.experiment_id}/runs/{run}')}"
    return f"{said}; the model is runs:/{run}/{MODEL}" if model else said


def _digest(stamp: Stamp) -> str:
    with stamp.path.open("rb") as file:
        found = hashlib.file_digest(file, "sha256").hexdigest()
    stamp.check()
    return found


def _numbers(summary: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    """Names that would be equal without their punctuation are told apart by a digest."""
    counts = Counter(_plain(key).lower() for key in summary)
    for key, value in summary.items():
        name = _plain(key)
        if name != key and counts[name.lower()] > 1:
            name += f"_{digest(key)[:6]}"
        if isinstance(value, dict):
            yield from _numbers(value, f"{prefix}{name}.")
        elif isinstance(value, int | float):
            yield prefix + name, float(value)


def _plain(name: str) -> str:
    """MLflow refuses most punctuation in a metric's name."""
    return "".join(c if c.isalnum() or c in "_-" else "_" for c in name)[:MAX_NAME]
