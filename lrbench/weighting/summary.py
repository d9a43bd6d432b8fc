"""What is reported of some weights: their balance, and the outcomes' means and histograms."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lrbench._utils import progress
from lrbench.errors import FileWarning, InputError
from lrbench.stats.two_sample import effective_size
from lrbench.weighting.outcomes import Linearised, Side
from lrbench.weighting.weights import Balanced, Weights

BINS, TAIL = 10, 0.005  # the outer bins also take the tails beyond these quantiles


def summarise(weights: Weights) -> dict[str, Any]:
    """What `lrbench weigh --json` prints."""
    with progress.stage("checks", 0.1):
        kinds = dict.fromkeys(type(warning).__name__ for warning in weights.warnings)
    sample, is_sample = weights.sides[0], weights.inputs.is_sample
    # With both sides weighted, what matters is how they differ from each other.
    signs = np.where(is_sample, 1, -1 * (len(weights.sides) > 1))
    before, after = (signs * weight @ weights.Z for weight in (weights.design, weights.all_weights))
    found = {
        "passed": not kinds,
        "verdict": f"do not trust it ({', '.join(kinds)})" if kinds else "every check passed",
        "warnings": [{"kind": type(w).__name__, "message": str(w)} for w in weights.warnings],
        "columns": list(weights.inputs.X),
        "rows": int(is_sample.sum()),
        "effective_size": effective_size(sample.tilt.weights),
        "effective_size_before": effective_size(weights.design[is_sample]),
        "balance": [
            {"name": name, "before": float(first), "after": float(last)}
            for name, first, last in zip(weights.names, before, after, strict=True)
        ],
        "outcomes": {name: _outcome(weights, name) for name in weights.request.outcomes},
        "histograms": {name: _histogram(weights, name) for name in weights.request.histograms},
    }
    if len(weights.sides) > 1:
        found["target_effective_size"] = effective_size(weights.sides[1].tilt.weights)
    if weights.request.trim:
        free = sample.untrimmed.weights
        found["trim"] = {
            "rows": int(np.sum(sample.tilt.weights > sample.cap * (1 - 1e-6))),
            "weight_moved": float(np.abs(sample.tilt.weights - free).sum() / 2),
            "effective_size_untrimmed": effective_size(free),
        }
    return found


def _mean(weights: Weights, side: Balanced | None, y: np.ndarray) -> Linearised:
    """Without a side, that of the target's own rows. Missing values are passed over."""
    rows = side.rows if side else weights.population.shares != 0
    is_known = ~np.isnan(y)

    def total(values: np.ndarray) -> Linearised:
        if side is None:
            return weights.estimator.population_mean(values)
        is_exact = (side.tilt.softness == 0) & (
            np.abs(side.tilt.weights @ weights.chosen[side.rows]) < 1e-6
        )
        return weights.estimator.mean(
            Side(side.rows, side.tilt.weights, weights.chosen[:, is_exact]), values
        )

    if is_known[rows].all():
        return total(np.nan_to_num(y))
    centre = float(np.mean(y[rows & is_known]))
    found = total(np.where(is_known, y - centre, 0)) / total(1.0 * is_known)
    return replace(found, value=found.value + centre)


def _outcome(weights: Weights, name: str) -> dict[str, Any]:
    y, sample = weights.inputs.values[name].to_numpy(float), weights.sides[0]
    known = _known(weights, name)

    def plain(own: np.ndarray) -> float:
        return float(np.average(y[sample.rows][known], weights=own[known]))

    mean = _mean(weights, sample, y)
    error, interval = weights.estimator.interval(mean, weights.all_weights)
    found: dict[str, Any] = {
        "unweighted_mean": plain(weights.design[sample.rows]),
        "weighted_mean": plain(sample.tilt.weights),
    }
    found |= {"mean": found["weighted_mean"] if weights.margins else mean.value, "error": error}
    if weights.request.trim:
        found["weighted_mean_untrimmed"] = plain(sample.untrimmed.weights)
    found["interval_95"] = interval
    if not np.isnan(y[~sample.rows]).all():
        difference = _mean(weights, weights.sides[1] if len(weights.sides) > 1 else None, y) - mean
        error, interval = weights.estimator.interval(difference, weights.all_weights)
        found |= {"difference": difference.value, "difference_error": error}
        found["difference_interval_95"] = interval
    return found


def _histogram(weights: Weights, name: str) -> dict[str, Any]:
    values, sample, known = weights.inputs.values[name], weights.sides[0], _known(weights, name)
    present = values[sample.rows][known]
    if values.dtype == "category" or present.nunique() <= 2 * BINS:
        levels = sorted(present.unique().tolist())
        bins, labels = (
            pd.Categorical(values.where(values.isin(levels)), levels).codes,
            {"levels": levels},
        )
    else:
        edges = np.linspace(present.quantile(TAIL), present.quantile(1 - TAIL), BINS + 1)
        edges[[0, -1]] = present.min(), present.max()
        bins = np.where(values.isna(), -1, np.searchsorted(edges[1:-1], values, "right"))
        labels = {"edges": edges.tolist()}
    flags = [1.0 * (bins == k) for k in range(bins[sample.rows].max() + 1)]
    totals = [_mean(weights, sample, flag) for flag in flags]
    shares = [total / sum(totals[1:], totals[0]) for total in totals]
    plain = np.array(flags)[:, sample.rows] @ sample.tilt.weights
    covariance = weights.estimator.covariance(shares)
    return labels | {
        "weighted_shares": (plain / plain.sum()).tolist(),
        "shares": [share.value for share in shares],
        "errors": np.sqrt(covariance.diagonal().clip(0)).tolist(),
        "covariance": covariance.tolist(),
    }


def _known(weights: Weights, name: str) -> np.ndarray:
    known = weights.inputs.values[name][weights.inputs.is_sample].notna().to_numpy()
    if not known.any():
        raise InputError(f"{name!r} is missing in every row of the sample")
    if not known.all():
        message = (
            f"{name!r} is missing in {np.sum(~known):,} of the sample's {len(known):,} rows, "
            "so its figures are of those who would give it"
        )
        warnings.warn(message, FileWarning, stacklevel=1)
    return known
