"""What each MLflow run holds: an ensemble, a search with its trials, a flow fit or landscapes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from lrbench._utils.digests import digest
from lrbench.benchmark.report import figures
from lrbench.benchmark.results.collection import Record
from lrbench.benchmark.results.result import Result, Settings, as_point, summarise, trial_results
from lrbench.render.style import png
from lrbench.tracking.log import Entry

# Their runs get a picture and a dataset, which cost more than all the rest of a run.
DETAILED_STUDIES = ("", "losses", "experiment")


def ensemble_entry(result: Result, study: str = "") -> Entry:
    settings = result.settings
    scores = summarise([result])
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
    key = digest(record.get("key") or record["study_name"])
    history = record["history"]
    family = record["family"]
    is_exponent = not isinstance(record["best"], dict)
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
            entry = ensemble_entry(draws[0])
            scores = summarise(draws)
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
