"""The result of one ensemble: the source of truth for tracking, reports and checks."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from lrbench._utils import storage
from lrbench._utils.names import slug
from lrbench.errors import DamagedFileError, DamagedFileWarning
from lrbench.methods.protocol import Protocol

FILE_PATTERN = "*-n*-s*-" + 16 * "[0-9a-f]" + ".json"
ANSWERS = ("interval_width", "plug_in_coverage", "means_error")
SKETCH_TOLERANCE = 1e-6


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Settings(Frozen):
    """What was asked for. `protocol` is None for a learner other than the paper's network."""

    task: str
    method: str
    samples: int
    seed: int
    protocol: Protocol | None


class Provenance(Frozen):
    """What all members share: `data` is the dataset's digest, and `code` says what was done to it.

    `sketch` holds two sums over the data, which unlike the digest survive a change in a last bit.
    """

    data: str
    sketch: tuple[float, ...] = ()
    code: str

    def has_data_of(self, other: "Provenance") -> bool:
        if self.data == other.data or not (self.sketch and other.sketch):
            return self.data == other.data
        return math.dist(self.sketch, other.sketch) < SKETCH_TOLERANCE


class Coverage(Frozen):
    """How well a model's errors describe its distance from the truth; see `metrics.coverage`."""

    rows_68: float
    rows_95: float
    rows_stated: float
    rows_actual: float
    bins_68: float
    bins_95: float
    bins_stated: float
    bins_actual: float


class Member(Frozen):
    """One model. It has no scores if it diverged, or if its method refused the task's weights.

    `ensemble_mae` is that of the mean ratio of `averaged` members, ending with this one.
    `environment` names the CPU and the libraries that trained it.
    """

    index: int
    seed: int
    status: Literal["done", "diverged", "refused"]
    version: str
    engine: str
    device: str
    environment: str
    epochs: int
    train_seconds: float
    reference_seconds: float
    mae: float | None = None
    ensemble_mae: float | None = None
    averaged: int = 0
    log_rmse: float | None = None
    mean_ratio: float | None = None
    null_statistic: float | None = None
    tail_share: float | None = None
    # These are None in a member from a result of format 1.
    histogram_bias: float | None = None
    relative_size: float | None = None
    cpu_seconds: float | None = None
    coverage: Coverage | None = None  # of a model that gives replicas
    # These are None in one of format 2 too; see `metrics.answer_scores`.
    interval_width: float | None = None  # a constant ratio has none
    plug_in_coverage: float | None = None
    means_error: float | None = None
    slope: float | None = None  # where an adapted exponent ended: r, or p - 1


class MeanRatio(Frozen):
    """The members' mean ratio beside the truth, for figures.

    A "curve" lies along `axes[0]`, a "map" on the grid of two axes (the first runs fastest), and
    a "profile" over bins of test rows, sorted by true ratio. `std` is the members' spread.
    """

    shape: Literal["curve", "map", "profile"]
    axes: list[list[float]]
    truth: list[float]
    mean: list[float]
    std: list[float]


class Result(Frozen):
    """`key` ends the file's name, and stays the same as the ensemble grows.

    `truth_mean` is the true ratio's mean over the denominator's test rows: 1, within its sem.
    """

    key: str
    settings: Settings
    provenance: Provenance
    updated: str
    truth_mean: float
    truth_mean_sem: float
    members: list[Member] = Field(min_length=1)
    fit: MeanRatio | None
    label: str | None = None  # the name of a loss that came from a user's file

    @property
    def has_answers(self) -> bool:
        return len(self.scores("plug_in_coverage")) == len(self.scores())

    def first(self, models: int) -> "Result":
        return self.model_copy(update={"members": self.members[:models]})

    def widest_average(self) -> Member:
        """The member whose `ensemble_mae` covers most members: as a rule, the last with scores."""
        return max(
            self.members,
            key=lambda member: (member.status == "done", member.averaged, member.index),
        )

    def scores(self, name: str = "mae") -> np.ndarray:
        """One score of each member that has it."""
        values = (getattr(member, name) for member in self.members if member.status == "done")
        return np.array([value for value in values if value is not None])


def file_prefix(settings: Settings) -> str:
    return f"{slug(settings.task)}-{slug(settings.method)}-n{settings.samples}-s{settings.seed}-"


def write_result(path: Path, result: Result) -> None:
    storage.write_json(path, "result", result.model_dump(mode="json"))


def read_result(path: Path) -> Result:
    try:
        upgrades = [partial(_from_format_1, key=path.stem.rpartition("-")[2])]
        return Result.model_validate(storage.read_json(path, "result", upgrades))
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, problem["loc"]))
        raise DamagedFileError(f"{path} is damaged ({place}: {problem['msg']})") from error


def _from_format_1(content: dict[str, Any], key: str) -> dict[str, Any]:
    """There, one engine and one environment stood for all members."""
    origin = {name: content["provenance"].pop(name) for name in ("engine", "device")}
    versions = content.pop("environment")
    origin["environment"] = describe_environment(versions.pop("machine"), versions)
    return {**content, "key": key, "members": [member | origin for member in content["members"]]}


def describe_environment(cpu: str, versions: dict[str, str]) -> str:
    return ", ".join([cpu, *(f"{name} {version}" for name, version in versions.items())])


def read_results(folder: Path) -> list[Result]:
    """Every result below a folder. A damaged file is named in a warning and left out."""
    results = []
    for path in sorted(folder.rglob(FILE_PATTERN)):
        try:
            results.append(read_result(path))
        except DamagedFileError as error:
            warnings.warn(f"{error}; run it again to mend it", DamagedFileWarning, stacklevel=2)
    return results


def trial_results(trial: dict[str, Any], results: dict[str, Result]) -> list[Result]:
    """The members of a search's trial, by draw. Their files may have grown since."""
    each = trial["models"] // len(trial["results"])
    return [results[key].first(each) for key in trial["results"] if key in results]


def as_point(family: str, values: float | dict[str, float]) -> dict[str, float]:
    """A search's values by name. Its record has an exponent as a plain number."""
    return values if isinstance(values, dict) else {family: values}


def composition(members: Iterable[Member]) -> list[dict[str, Any]]:
    """A row for each engine, machine and version that trained some of the members."""
    fields = ("engine", "device", "version", "environment")
    counts = Counter(tuple(getattr(member, name) for name in fields) for member in members)
    return [
        {"models": count, **dict(zip(fields, origin, strict=True))}
        for origin, count in sorted(counts.items())
    ]


def seconds_by_engine(members: Iterable[Member]) -> dict[str, float]:
    seconds: dict[str, float] = {}
    for member in members:
        seconds[member.engine] = seconds.get(member.engine, 0) + member.train_seconds
    return seconds


def summarise(draws: Sequence[Result]) -> dict[str, Any]:
    """The scores of one task and method, from its ensemble on each data draw.

    With several draws, `mae_sem` comes from the spread of the draws' means, and that spread is
    split into `mae_seed_std` and `mae_data_std`. Counts of models are the smallest draw's.
    A figure that cannot be estimated is None. `train_seconds` is the total cost; if engines
    share it, each one's part follows.
    """
    settings = draws[0].settings
    members = [member for result in draws for member in result.members]
    scored = [result for result in draws if len(result.scores())]
    maes = [result.scores() for result in scored]
    pooled = np.concatenate([[], *maes])
    means = np.array([scores.mean() for scores in maes])
    spread = means if len(draws) > 1 else pooled
    averages = [result.widest_average() for result in scored]
    timings = seconds_by_engine(members)

    def mean(name: str) -> float | None:
        return _mean([values.mean() for result in scored if len(values := result.scores(name))])

    summary: dict[str, Any] = {
        "task": settings.task,
        "method": settings.method,
        **({"label": draws[0].label} if draws[0].label else {}),
        "samples": settings.samples,
        "models": min(len(result.members) for result in draws),
        "draws": len(draws),
        "failed": len(members) - len(pooled),
        "mae": mean("mae"),
        "mae_std": float(pooled.std(ddof=1)) if len(pooled) > 1 else None,
        "mae_sem": float(spread.std(ddof=1) / np.sqrt(len(spread))) if len(spread) > 1 else None,
        "ensemble_mae": _mean([member.ensemble_mae or 0.0 for member in averages]),
        "averaged": min((member.averaged for member in averages), default=0),
        **{name: mean(name) for name in ("log_rmse", "mean_ratio", "null_statistic", "tail_share")},
        **{name: mean(name) for name in ("histogram_bias", "relative_size", *ANSWERS)},
        **pooled_coverage(members),
        "epochs": _mean([member.epochs for member in members]),
        "train_seconds": sum(member.train_seconds for member in members),
        "engine": "+".join(sorted({_engine_family(member.engine) for member in members})),
        **{f"train_seconds_{name}": value for name, value in timings.items() if len(timings) > 1},
    }
    if any(m.plug_in_coverage is not None and m.interval_width is None for m in members):
        summary["interval_width"] = None  # a mean without the infinite ones would flatter it
    return summary | _split_spread(maes) if len(draws) > 1 else summary


def pooled_coverage(members: Iterable[Member]) -> dict[str, float]:
    """Mean coverages, and as `width` the RMS of the stated errors over that of the actual ones."""
    found = [member.coverage.model_dump() for member in members if member.coverage]
    scores = {}
    for unit, prefix in (("rows", ""), ("bins", "bin_")) if found else ():
        for level in (68, 95):
            shares = [one[f"{unit}_{level}"] for one in found]
            scores[f"{prefix}coverage_{level}"] = float(np.mean(shares))
        stated, actual = (
            math.hypot(*(one[f"{unit}_{kind}"] for one in found)) for kind in ("stated", "actual")
        )
        scores[f"{prefix}width"] = stated / max(actual, 1e-12)
    return scores


def _engine_family(engine: str) -> str:
    return "native" if engine.startswith("native") else engine


def _split_spread(maes: list[np.ndarray]) -> dict[str, float | None]:
    """One-way analysis of variance: draws' means vary by the data part plus seed variance / n."""
    seed_variance = _mean([scores.var(ddof=1) for scores in maes if len(scores) > 1])
    if seed_variance is None or len(maes) < 2:
        return {"mae_seed_std": None, "mae_data_std": None}
    between = np.var([scores.mean() for scores in maes], ddof=1)
    data_variance = between - seed_variance * np.mean([1 / len(scores) for scores in maes])
    # If the seeds' part accounts for it all, the data's part is too small to estimate, not zero.
    data_std = float(data_variance**0.5) if data_variance > 0 else None
    return {"mae_seed_std": seed_variance**0.5, "mae_data_std": data_std}


def _mean(values: Sequence[float]) -> float | None:
    return float(np.mean(values)) if len(values) else None
