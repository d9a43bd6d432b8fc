"""What each MLflow run holds: an ensemble, a search with its trials, a flow fit or landscapes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from lrbench._utils.digests import digest
from lrbench.render.style import png
from lrbench.report import figures
from lrbench.results import Result, Settings, as_point, summarise, trial_results
from lrbench.results.collection import Record

# Their runs get a picture and a dataset, which cost more than all the rest of a run.
DETAILED_STUDIES = ("", "losses", "experiment")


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


def ensemble_entry(result: Result, study: str = "") -> Entry:
    settings, scores = result.settings, summarise([result])
    params = settings.model_dump()
    params |= params.pop("protocol") or {}
    params |= {
        "dataset_digest": result.provenance.data,
    }
    # Tags, since these change as an ensemble grows and MLflow's params cannot.
    origin = {
        tag: ", ".join(sorted({getattr(member, name) for member in result.members}))
        for tag, name in (
            ("engine", "engine"),
            ("device", "device"),
            ("lrbench.version", "version"),
        )
    }
    return Entry(
        key=result.key,
        name=_run_name(settings),
        kind="ensemble",
        params=params,
        metrics={
            name: value for name, value in scores.items() if name not in (*params, *origin, "label")
        },
        revision=len(result.members),
        seconds=scores["train_seconds"],
        series={"member_mae": [(m.index, m.mae) for m in result.members if m.mae is not None]},
        images={"fit.png": partial(figures.thumbnail, result)} if _is_drawn(result, study) else {},
        tags={**origin, "code": result.provenance.code},
        datasets=[(settings.task, result.provenance.data)] if study in DETAILED_STUDIES else [],
    )


def _is_drawn(result: Result, study: str) -> bool:
    """One model's profile says little."""
    if result.fit is None or study not in DETAILED_STUDIES:
        return False
    return result.fit.shape != "profile" or len(result.members) > 1


def _run_name(settings: Settings) -> str:
    """MLflow's table cuts names short, so options come first, and last the task, which it shows."""
    family, _, options = settings.method.partition(":")
    mantissa, power = f"{settings.samples:.15e}".split("e")
    size = min(str(settings.samples), f"{float(mantissa):.15g}e{int(power)}", key=len)
    return f"{options} {family} N={size} s{settings.seed} {settings.task}".strip()


def search_entries(record: Record, results: dict[str, Result]) -> Iterator[Entry]:
    key, history = digest(record.get("key") or record["study_name"]), record["history"]
    family, is_exponent = record["family"], not isinstance(record["best"], dict)
    best = (
        {"best": record["best"]}
        if is_exponent
        else {f"best_{k}": v for k, v in record["best"].items()}
    )
    asked = ("task", "family", "samples", "seed", "models", "grid", "objective", "study_name")
    found = ("search_value", "trials", "trial_models", "mae", "mae_sem", "default_mae")
    trials = [trial_results(trial, results) for trial in history]
    own = {result.key: results[result.key] for draws in trials for result in draws}
    yield Entry(
        key=key,
        name=f"{record['family']} {'scan' if record['grid'] else 'search'} {record['task']}",
        kind="search",
        params={name: record[name] for name in asked},
        metrics=best | {name: record[name] for name in found},
        revision=len(history) + record["fresh_models"],
        seconds=sum(summarise(draws)["train_seconds"] for draws in trials if draws),
        images={"search.png": partial(png, figures.exponents, [record], own)}
        if is_exponent
        else {},
    )
    for number, (trial, draws) in enumerate(zip(history, trials, strict=True)):
        if draws:
            entry, scores = ensemble_entry(draws[0]), summarise(draws)
            members = enumerate(member for result in draws for member in result.members)
            metrics = {name: scores.get(name) for name in entry.metrics}
            point = as_point(family, trial["exponent" if is_exponent else "parameters"])
            yield replace(
                entry,
                key=f"{key}-{number}",
                kind="trial",
                seconds=scores["train_seconds"],
                params={**entry.params, "trial": number, **point},
                metrics={**metrics, "models": trial["models"], "objective": trial["value"]},
                series={"member_mae": [(step, m.mae) for step, m in members if m.mae is not None]},
                images={},  # the parent's figure shows every trial
                datasets=(),
                tags={**entry.tags, "state": trial["state"]},
                parent=key,
            )


def flow_entries(record: Record) -> Iterator[Entry]:
    for side in ("numerator", "denominator"):
        fit = record[side]
        yield Entry(
            key=digest(record["task"], side, str(record["settings"]), str(fit)),
            name=f"{side} flow {record['task']}",
            kind="flow",
            params={
                "task": record["task"],
                "side": side,
                "rows": fit["rows"],
                **record["settings"],
            },
            metrics={
                **{name: fit[name] for name in ("auc", "auc_error", "acceptance", "step")},
                **{
                    f"auc_{name}": record[name]["auc"]
                    for name in ("between_samples", "between_flows")
                },
            },
            series={"validation_loss": [(step, loss) for step, loss in fit["losses"]]},
            images={"corner.png": partial(png, figures.corner, record)}
            if side == "numerator"
            else {},
            tags={"mlflow.note.content": record["description"]},
        )


def landscapes_entry(record: Record) -> Entry:
    surfaces = record["surfaces"]
    return Entry(
        key=digest(str(record)),
        name="landscapes",
        kind="landscapes",
        params={"step": record["step"], "r": [surface["r"] for surface in surfaces]},
        metrics={"closed_form_error": max(surface["closed_form_error"] for surface in surfaces)},
        images={"landscapes.png": partial(png, figures.landscapes, record)},
    )
