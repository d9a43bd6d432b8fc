"""Opens MLflow: the server in MLFLOW_TRACKING_URI, or else a store in ./mlruns that can move."""

import logging
import os
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from lrbench.errors import TrackingWarning

if TYPE_CHECKING:
    from mlflow import MlflowClient

STORE = Path("mlruns")
DATABASE = STORE / "mlflow.db"
LINK = Path("mlflow.db")  # what a bare `mlflow ui` opens
ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    # By default MLflow retries a dead server for minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "WARNING",
}


def connect(experiment: str) -> tuple["MlflowClient", str]:
    """A client and the experiment's id. The caller must hold the lock on the store."""
    for name, value in ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    from mlflow import MlflowClient

    for noisy in ("alembic", "mlflow", "urllib3"):
        logging.getLogger(noisy).setLevel(logging.ERROR)
    server = os.environ.get("MLFLOW_TRACKING_URI")
    if not server:
        STORE.mkdir(exist_ok=True)
    client = MlflowClient(server or f"sqlite:///{DATABASE.resolve().as_posix()}")
    found = client.get_experiment_by_name(experiment)
    if found and found.lifecycle_stage == "deleted":
        remedy = f"mlflow experiments restore -x {found.experiment_id}"
        raise RuntimeError(f"the experiment {experiment!r} was deleted; `{remedy}` brings it back")
    tags = {"mlflow.experimentKind": "custom_model_development"}  # opens on the table of runs
    identifier = found.experiment_id if found else client.create_experiment(experiment, tags=tags)
    if not server:
        _make_relative(identifier)
        _link()
    return client, identifier


def _make_relative(experiment: str) -> None:
    """MLflow makes artifact locations absolute, and has no way to keep them relative but this."""
    location = (STORE / experiment).as_posix()
    with closing(sqlite3.connect(DATABASE)) as database, database:
        database.execute(
            "UPDATE experiments SET artifact_location = ?1 "
            "WHERE experiment_id = ?2 AND artifact_location != ?1",
            (location, int(experiment)),
        )


def _link() -> None:
    if LINK.resolve() == DATABASE.resolve():
        return
    try:
        if LINK.exists() and not LINK.is_symlink() and _is_unused(LINK):
            LINK.unlink()
        LINK.symlink_to(DATABASE)
    except (OSError, sqlite3.Error):
        warnings.warn(
            f"{LINK} is in use or cannot be a link; see these runs with "
            f"`mlflow ui --backend-store-uri sqlite:///{DATABASE}`",
            TrackingWarning,
            stacklevel=2,
        )


def _is_unused(path: Path) -> bool:
    """True for the empty store that `mlflow ui` leaves if it is started before any run."""
    counts = "(SELECT count(*) FROM runs), (SELECT count(*) FROM registered_models), "
    counts += "(SELECT count(*) FROM trace_info), (SELECT count(*) - 1 FROM experiments)"
    with closing(sqlite3.connect(path)) as database:
        return not any(database.execute(f"SELECT {counts}").fetchone())
