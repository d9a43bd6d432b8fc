"""Logs a whole folder of results."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from lrbench.benchmark.logs.entries import (
    ensemble_entry,
    flow_entries,
    landscapes_entry,
    search_entries,
)
from lrbench.benchmark.logs.experiments import experiment_of
from lrbench.benchmark.results.collection import Collection
from lrbench.tracking.experiments import link
from lrbench.tracking.log import Entry, Log, write_all

# Each has hundreds of runs of one model.
SINGLE_FITS = ("leaderboard", "claims", "answers", "learned")


@dataclass(frozen=True)
class Tracked:
    """The number of runs that were written, and a link to the main experiment's scores."""

    runs: int
    link: str


def log_collection(collection: Collection, single_fits: bool = False) -> Tracked:
    """Log what MLflow lacks."""
    studies = {
        study: (Log(experiment_of(collection.name, study)), entries)
        for study, entries in _by_study(collection, () if single_fits else SINGLE_FITS)
        if entries
    }
    written = write_all(dict(studies.values()))
    views = {}
    for study, (log, entries) in studies.items():
        ensembles = (entry for entry in entries if entry.kind == "ensemble")
        largest = max((entry.metrics["models"] for entry in ensembles), default=0)
        if largest:
            views[study] = log.describe(largest if study == "losses" else 0)
    view = views.get("losses") or next(iter(views.values()), "")
    return Tracked(written, link(view))


def _by_study(collection: Collection, left_out: Iterable[str]) -> Iterator[tuple[str, list[Entry]]]:
    """MLflow lists the newest experiment first, so the main one comes last."""
    flows = [entry for record in collection.surrogates.values() for entry in flow_entries(record)]
    if collection.plans:
        yield "flows", flows
    if collection.landscapes and collection.landscapes["surfaces"]:
        yield "landscapes", [landscapes_entry(collection.landscapes)]
    for study in sorted(
        {"", *collection.plans} - set(left_out), key=lambda name: (name == "losses", name)
    ):
        searches = collection.searches_of(study or ".")
        # A study shows the ensembles that it shares with another, too.
        own = {one.key: one for one in (*collection.stored_in(study), *collection.study(study))}
        entries = [entry for one in searches for entry in search_entries(one, collection.results)]
        entries += (ensemble_entry(result, study) for result in own.values())
        yield study, entries if collection.plans else flows + entries
