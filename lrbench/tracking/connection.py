"""Opens MLflow: the server in MLFLOW_TRACKING_URI, or else a store in ./mlruns that can move.

A store that lrbench did not make is only ever added to.
"""

import logging
import os
import shlex
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import sqlalchemy

from lrbench._utils import storage
from lrbench._utils.digests import digest
from lrbench.errors import TrackingWarning

if TYPE_CHECKING:
    from mlflow import MlflowClient

STORE = Path("mlruns")
DATABASE = STORE / "mlflow.db"
LINK = Path("mlflow.db")  # what a bare `mlflow ui` opens
MODEL = "model"  # its folder among a run's artifacts
DESCRIPTION = "mlflow.note.content"
SQL_SCHEMES = ("sqlite", "postgresql", "mysql", "mssql")
ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    # By default MLflow retries a dead server for minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "WARNING",
}


def connect(experiment: str, description: str) -> tuple["MlflowClient", str]:
    """A client and the experiment's id. The caller must hold the lock on the store."""
    for name, value in ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    from mlflow import MlflowClient

    for noisy in ("alembic", "mlflow", "urllib3"):
        logging.getLogger(noisy).setLevel(logging.ERROR)
    server = os.environ.get("MLFLOW_TRACKING_URI")
    uri = server or _local_store()
    if not server and not DATABASE.exists():
        _write_without_waiting(uri)
    if uri.startswith(SQL_SCHEMES):
        _check_schema(uri)
    client = MlflowClient(uri)
    found = client.get_experiment_by_name(experiment)
    if found and found.lifecycle_stage == "deleted":
        remedy = f"mlflow experiments restore -x {found.experiment_id}"
        raise RuntimeError(f"the experiment {experiment!r} was deleted; `{remedy}` brings it back")
    tags = {"mlflow.experimentKind": "custom_model_development"}  # opens on the table of runs
    tags[DESCRIPTION] = description
    identifier = found.experiment_id if found else client.create_experiment(experiment, tags=tags)
    if not server:
        if not found:
            _make_relative(uri, identifier)
        _link()
    return client, identifier


def add_model(client: "MlflowClient", experiment: str, run: str) -> None:
    """A run's relative location holds only in this folder. From others MLflow finds this model."""
    if os.environ.get("MLFLOW_TRACKING_URI"):
        return
    model = client.create_logged_model(experiment, MODEL, source_run_id=run)
    folder = Path(client.get_run(run).info.artifact_uri, MODEL).resolve()
    _execute(
        _local_store(),
        "UPDATE logged_models SET artifact_location = :location WHERE model_id = :id",
        location=folder.as_uri(),
        id=model.model_id,
    )
    client.finalize_logged_model(model.model_id, "READY")


def lock_path() -> Path:
    """Beside a local store, for all its users. Otherwise each user has a lock of their own."""
    server = os.environ.get("MLFLOW_TRACKING_URI")
    if server or _is_file_store():
        return Path(tempfile.gettempdir(), f"lrbench-{digest(str(Path.home()), str(server))}.lock")
    return STORE / "lrbench.lock"


def _is_file_store() -> bool:
    return any(STORE.glob("*/meta.yaml"))


def _local_store() -> str:
    if _is_file_store():
        raise RuntimeError(
            f"{STORE} is a file store of MLflow's, and is left as it is; set MLFLOW_TRACKING_URI "
            "to log elsewhere"
        )
    STORE.mkdir(exist_ok=True)
    return storage.sqlite_url(DATABASE.resolve())


def _write_without_waiting(uri: str) -> None:
    """Waiting for the disk after each call takes most of the time of filling a store.

    Only a power cut could tell the difference, and a new store holds nothing that it would lose.
    """
    url = sqlalchemy.make_url(uri)

    @sqlalchemy.event.listens_for(sqlalchemy.Engine, "engine_connect")
    def relax(connection: sqlalchemy.Connection) -> None:
        if connection.engine.url == url and not connection.info.get("relaxed"):
            connection.connection.cursor().execute("PRAGMA synchronous = OFF")
            connection.info["relaxed"] = True


def _check_schema(uri: str) -> None:
    """MLflow's client would migrate an older database unasked, and add its tables to any other."""
    from alembic.migration import MigrationContext
    from alembic.script import ScriptDirectory
    from mlflow.store import db_migrations

    url = sqlalchemy.make_url(uri)
    if url.get_backend_name() == "sqlite" and not Path(url.database or "").is_file():
        return
    with sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool).connect() as database:
        tables = sqlalchemy.inspect(database).get_table_names()
        found = MigrationContext.configure(database).get_current_revision()
    scripts = ScriptDirectory(db_migrations.__path__[0])
    if not tables or found == scripts.get_current_head():
        return
    if found not in {script.revision for script in scripts.walk_revisions()}:
        raise RuntimeError(f"{url} is another program's or a newer MLflow's, and is left as it is")
    remedy = f"mlflow db upgrade {shlex.quote(str(url))}"
    raise RuntimeError(f"the store has an older schema; back it up and run `{remedy}`")


def _make_relative(uri: str, experiment: str) -> None:
    """MLflow's client makes artifact locations absolute, and has no way to change one."""
    _execute(
        uri,
        "UPDATE experiments SET artifact_location = :location WHERE experiment_id = :id",
        location=(STORE / experiment).as_posix(),
        id=experiment,
    )


def _execute(uri: str, statement: str, **values: str) -> None:
    with sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).begin() as database:
        database.execute(sqlalchemy.text(statement), values)


def _link() -> None:
    if LINK.resolve() == DATABASE.resolve():
        return
    try:
        LINK.symlink_to(DATABASE)
    except OSError:
        warnings.warn(
            f"{LINK} is left as it is, since it is yours or cannot be a link; see these runs with "
            f"`mlflow ui --backend-store-uri sqlite:///{DATABASE.as_posix()}`",
            TrackingWarning,
            stacklevel=2,
        )
