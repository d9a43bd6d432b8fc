"""The result of one ensemble: the source of truth for tracking, reports and checks."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from lrbench import storage
from lrbench.digests import digest
from lrbench.errors import DamagedFileError, DamagedFileWarning
from lrbench.names import slug
from lrbench.protocol import Protocol

FILE_PATTERN = "*-n*-s*-" + 16 * "[0-9a-f]" + ".json"


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Settings(Record):
    """What was asked for. `protocol` is None for a learner other than the paper's network."""

    task: str
    method: str
    samples: int
    seed: int
    protocol: Protocol | None


class Provenance(Record):
    """What made a result. `data` and `code` are digests."""

    data: str
    code: str
    engine: str
    device: str

    @property
    def family(self) -> str:
        """The engine, whichever kernel it ran."""
        return "native" if self.engine.startswith("native") else self.engine


class Member(Record):
    """One model. A diverged one has no scores.

    `ensemble_mae` is that of the mean ratio of `averaged` members, ending with this one.
    """

    index: int
    seed: int
    status: Literal["done", "diverged"]
    version: str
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


class Fit(Record):
    """The members' mean ratio beside the truth, for figures.

    A "curve" lies along `axes[0]`, a "map" on the grid of two axes (the first runs fastest), and
    a "profile" over bins of test rows, sorted by true ratio. `std` is the members' spread.
    """

    shape: Literal["curve", "map", "profile"]
    axes: list[list[float]]
    truth: list[float]
    mean: list[float]
    std: list[float]


class Result(Record):
    """`truth_mean` is the true ratio's mean over the denominator's test rows: 1, within its sem."""

    settings: Settings
    provenance: Provenance
    environment: dict[str, str]
    updated: str
    truth_mean: float
    truth_mean_sem: float
    members: list[Member] = Field(min_length=1)
    fit: Fit | None

    @property
    def key(self) -> str:
        return result_key(self.settings, self.provenance)

    def first(self, models: int) -> "Result":
        return self.model_copy(update={"members": self.members[:models]})

    def widest_average(self) -> Member:
        """The member whose `ensemble_mae` covers most members: as a rule, the last with scores."""
        return max(self.members, key=lambda own: (own.status == "done", own.averaged, own.index))

    def scores(self, name: str = "mae") -> np.ndarray:
        """One score of each member that did not diverge."""
        return np.array(
            [getattr(member, name) for member in self.members if member.status == "done"]
        )


def result_key(settings: Settings, provenance: Provenance) -> str:
    return digest(settings.model_dump_json(), provenance.model_dump_json())


def file_prefix(settings: Settings) -> str:
    return f"{slug(settings.task)}-{slug(settings.method)}-n{settings.samples}-s{settings.seed}-"


def write_result(path: Path, result: Result) -> None:
    storage.write_json(path, "result", result.model_dump(mode="json"))


def read_result(path: Path) -> Result:
    try:
        return Result.model_validate(storage.read_json(path, "result"))
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, problem["loc"]))
        raise DamagedFileError(f"{path} is damaged ({place}: {problem['msg']})") from error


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


def summarise(draws: Sequence[Result]) -> dict[str, Any]:
    """The scores of one task and method, from its ensemble on each data draw.

    With several draws, `mae_sem` comes from the spread of the draws' means, and that spread is
    split into `mae_seed_std` and `mae_data_std`. Counts of models are the smallest draw's.
    A figure that cannot be estimated is None.
    """
    settings = draws[0].settings
    members = [member for result in draws for member in result.members]
    scored = [result for result in draws if len(result.scores())]
    maes = [result.scores() for result in scored]
    pooled, means = np.concatenate([[], *maes]), np.array([own.mean() for own in maes])
    spread = means if len(draws) > 1 else pooled
    averages = [result.widest_average() for result in scored]

    def mean(name: str) -> float | None:
        return _mean([result.scores(name).mean() for result in scored])

    summary = {
        "task": settings.task,
        "method": settings.method,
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
        "epochs": _mean([member.epochs for member in members]),
        "train_seconds": sum(member.train_seconds for member in members),
        "engine": "+".join(sorted({result.provenance.family for result in draws})),
    }
    return summary | _split_spread(maes) if len(draws) > 1 else summary


def _split_spread(maes: list[np.ndarray]) -> dict[str, float | None]:
    """One-way analysis of variance: draws' means vary by the data part plus seed variance / n."""
    seed_variance = _mean([own.var(ddof=1) for own in maes if len(own) > 1])
    if seed_variance is None or len(maes) < 2:
        return {"mae_seed_std": None, "mae_data_std": None}
    between = np.var([own.mean() for own in maes], ddof=1)
    data_variance = between - seed_variance * np.mean([1 / len(own) for own in maes])
    return {"mae_seed_std": seed_variance**0.5, "mae_data_std": float(max(data_variance, 0) ** 0.5)}


def _mean(values: Sequence[float]) -> float | None:
    return float(np.mean(values)) if len(values) else None
