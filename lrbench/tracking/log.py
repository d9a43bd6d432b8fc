"""Writes entries to MLflow, each exactly once."""

import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed

from lrbench._utils import storage
from lrbench._utils.names import counted
from lrbench.tracking.connection import DESCRIPTION, MODEL, add_model, connect, lock_path
from lrbench.tracking.experiments import VIEW, VIEW_TAG, Experiment, scores_view

KEY = "lrbench.key"
REVISION = "lrbench.revision"
PARENT = "mlflow.parentRunId"
MANY = 50  # entries from which one listing beats many look-ups, and drawing in parallel pays


@dataclass(frozen=True)
class Entry:
    """`key` finds the run again. It is written again only if `revision` has grown."""

    key: str
    name: str
    kind: str
    params: dict[str, Any]
    metrics: dict[str, Any]
    revision: int = 1
    seconds: float = 0.0  # of training, which MLflow shows as the run's duration
    series: dict[str, list[tuple[int, float]]] = field(default_factory=dict)
    images: dict[str, Callable[[], bytes]] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    datasets: Sequence[tuple[str, str]] = ()  # names and digests
    files: Path | None = None  # a folder of further artifacts
    parent: str | None = None  # another entry's key


class TrackingError(RuntimeError):
    """MLflow could not be reached or written to."""


class Log:
    """One experiment."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment

    @property
    def experiment_id(self) -> str:
        return self.connection[1]

    def run_id(self, entry: Entry) -> str:
        return _Runs(self, [entry]).id_of(entry.key)

    def describe(self, models: int) -> str:
        """Store a view of the scores, and link to it unless a user has changed the description."""
        client, experiment = self.connection
        place = f"#/experiments/{experiment}/runs?viewStateShareKey={VIEW}"
        which = f"ensembles of {counted(models, 'model')}" if models else "ensembles"
        present = client.get_experiment(experiment).tags
        wanted = {VIEW_TAG: scores_view(models)}
        if present.get(DESCRIPTION, "").partition(" [Show ")[0] in (
            "",
            self.experiment.description,
        ):
            wanted[DESCRIPTION] = (
                f"{self.experiment.description} [Show the {which}, by MAE.]({place})"
            )
        for tag, value in wanted.items():
            if present.get(tag) != value:
                client.set_experiment_tag(experiment, tag, value)
        return place

    @cached_property
    def connection(self) -> tuple[Any, str]:
        """MLflow's client, and the experiment's id."""
        return connect(self.experiment.name, self.experiment.description)

    def write(self, entries: Iterable[Entry]) -> int:
        """Log the entries that are new or have grown, and return their number."""
        return write_all({self: list(entries)})


class _Runs:
    """The runs that an experiment has for some entries, and the steps of writing one."""

    def __init__(self, log: Log, entries: list[Entry]) -> None:
        self.client, self.experiment = log.connection
        many = len(entries) >= MANY
        filters = [""] if many else [f"tags.`{KEY}` = '{entry.key}'" for entry in entries]
        found = (run for condition in filters for run in self._search(condition))
        self.by_key = {run.data.tags.get(KEY): run for run in found}

    def is_due(self, entry: Entry) -> bool:
        return _revision(self.by_key.get(entry.key)) < entry.revision

    def fill(self, entry: Entry) -> None:
        from mlflow.entities import Dataset, DatasetInput, Metric, Param

        run = self.by_key[entry.key] = self.by_key.get(entry.key) or self._create(entry)
        client = self.client
        run_id = run.info.run_id
        now = int(1000 * time.time())
        if entry.files:
            client.log_artifacts(run_id, str(entry.files))
            if (entry.files / MODEL).is_dir():
                add_model(client, self.experiment, run_id)
        if entry.datasets and not _revision(run):
            inputs = [DatasetInput(Dataset(*dataset, "code", "{}")) for dataset in entry.datasets]
            client.log_inputs(run_id, inputs)
        metrics = [
            Metric(name, value, now, entry.revision)
            for name, value in entry.metrics.items()
            if value is not None
        ]
        for name, points in entry.series.items():
            history = client.get_metric_history(run_id, name) if name in run.data.metrics else []
            logged = {point.step for point in history}
            metrics += [Metric(name, y, now, step) for step, y in points if step not in logged]
        # MLflow refuses to change a param, and an older release may have spelt one otherwise.
        params = [Param(k, str(v)) for k, v in entry.params.items() if k not in run.data.params]
        client.log_batch(run_id, metrics, params)

    def finish(self, entry: Entry, images: dict[str, bytes]) -> None:
        """Until this is done, a run counts as cut off, and is filled in again next time."""
        from mlflow.entities import RunTag

        run = self.by_key[entry.key]
        client = self.client
        run_id = run.info.run_id
        if images:
            with tempfile.TemporaryDirectory() as folder:
                for name, content in images.items():
                    Path(folder, name).write_bytes(content)
                client.log_artifacts(run_id, folder)
        client.set_terminated(run_id, end_time=run.info.start_time + round(1000 * entry.seconds))
        tags = {**entry.tags, REVISION: str(entry.revision)}
        changed = [RunTag(k, v) for k, v in tags.items() if run.data.tags.get(k) != v]
        if changed:
            client.log_batch(run_id, tags=changed)

    def follow_parent(self, entry: Entry) -> None:
        """A parent that was deleted is logged again under a new id, and its children follow."""
        child = self.by_key[entry.key]
        if entry.parent and child.data.tags.get(PARENT) != (parent := self.id_of(entry.parent)):
            self.client.set_tag(child.info.run_id, PARENT, parent)

    def id_of(self, key: str) -> str:
        return self.by_key[key].info.run_id

    def _search(self, condition: str) -> Iterator[Any]:
        page = self.client.search_runs([self.experiment], condition)
        yield from page
        while page.token:
            page = self.client.search_runs([self.experiment], condition, page_token=page.token)
            yield from page

    def _create(self, entry: Entry) -> Any:
        start = round(1000 * (time.time() - entry.seconds))
        tags = {KEY: entry.key, "kind": entry.kind, REVISION: str(entry.revision), **entry.tags}
        tags |= {PARENT: self.id_of(entry.parent)} if entry.parent else {}
        return self.client.create_run(self.experiment, start, tags, entry.name)


def write_all(entries: dict[Log, list[Entry]]) -> int:
    """As `Log.write`, for several experiments."""
    # Two processes creating the database at once crash, and two logging at once duplicate.
    with ExitStack() as stack:
        try:
            stack.enter_context(storage.locked(lock_path()))
            return _write(entries)
        except Exception as error:  # each backend and HTTP layer has types of its own
            cause = " ".join(str(error).split())[:1000]
            raise TrackingError(f"MLflow could not be written to ({cause})") from error


def _write(entries: dict[Log, list[Entry]]) -> int:
    found = {log: _Runs(log, own) for log, own in entries.items()}
    listed = [(found[log], entry) for log, own in entries.items() for entry in own]
    due = [(runs, entry) for runs, entry in listed if runs.is_due(entry)]
    # Other processes draw the pictures while this one writes the numbers.
    drawing = Parallel(-1 if len(due) >= MANY else 1, return_as="generator", pre_dispatch="all")
    pictured = [(runs, entry) for runs, entry in due if entry.images]
    images = drawing(delayed(_draw)(entry.images) for _, entry in pictured)
    for runs, entry in due:
        runs.fill(entry)
        if not entry.images:
            runs.finish(entry, {})
    for (runs, entry), drawn in zip(pictured, images, strict=True):
        runs.finish(entry, drawn)
    for runs, entry in listed:
        runs.follow_parent(entry)
    return len(due)


def _revision(run: Any) -> int:
    is_whole = run and run.info.status == "FINISHED"
    return int(run.data.tags.get(REVISION, 0)) if is_whole else 0


def _draw(images: dict[str, Any]) -> dict[str, bytes]:
    return {name: draw() for name, draw in images.items()}
