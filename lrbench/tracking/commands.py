"""A user's own `fit`, `weigh` or `measure` as an MLflow run."""

import hashlib
import json
import secrets
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from lrbench._version import VERSION
from lrbench.errors import TrackingWarning
from lrbench.tracking.entries import Entry
from lrbench.tracking.experiments import USERS, Experiment, link
from lrbench.tracking.log import Log, TrackingError

EXPERIMENT = Experiment("own data", USERS)
MAX_TEXT = 5000  # MLflow refuses much longer values


def track_command(
    command: str,
    options: dict[str, Any],
    inputs: Sequence[Path],
    summary: dict[str, Any],
    files: Sequence[Path],
    model: Path | None = None,
) -> str:
    """Returns a line that says where the run is. If MLflow fails, that is only a warning."""
    digests = {str(path): _digest(path) for path in inputs}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if model:
            from lrbench.tracking.serving import save_served

            save_served(model, folder / "model")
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
            datasets=[(path[-400:], digest[:32]) for path, digest in digests.items()],
            files=folder,
        )
        try:
            (log := Log(EXPERIMENT)).write([entry])
        except TrackingError as error:
            warnings.warn(f"{error}; your files are written", TrackingWarning, stacklevel=1)
            return "nothing is logged to MLflow"
    run = log.run_id(entry)
    said = f"logged to MLflow: {link(f'#/experiments/{log.experiment_id}/runs/{run}')}"
    return f"{said}; the model is runs:/{run}/model" if model else said


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _numbers(summary: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    """MLflow refuses most punctuation in a metric's name, so a column's name loses it."""
    for key, value in summary.items():
        name = prefix + "".join(c if c.isalnum() or c in "_-" else "_" for c in str(key))[:80]
        if isinstance(value, dict):
            yield from _numbers(value, f"{name}.")
        elif isinstance(value, int | float):
            yield name, float(value)
