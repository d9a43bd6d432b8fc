"""The population that the weights stand for, and the learned weights to start from."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from lrbench._utils import progress
from lrbench.methods.crossfit import FittedRatio, fit_ratio
from lrbench.methods.learners import get_learner
from lrbench.tables.preprocessing.prepare import Data
from lrbench.weighting import tilt
from lrbench.weighting.inputs import Inputs
from lrbench.weighting.request import Request
from lrbench.weighting.terms import Terms, has_strata, kept_terms

LEAST_TARGET = 10_000  # rows
AMPLE_TARGET = 10  # times the sample's rows
LIMIT = 30.0  # of a log ratio, far beyond where one row would carry all the weight


@dataclass(frozen=True)
class Population:
    """Each array has an entry for every row of the target and of the sample.

    The rows, weighted by `shares`, stand for the population. `start` sums to 1 on each side. Rows
    of one `unit` are not independent. `kept` are the terms of the `within` columns.
    """

    shares: np.ndarray
    start: np.ndarray
    unit: np.ndarray
    fitted: FittedRatio | None = None
    log_ratio: np.ndarray | None = None
    kept: Terms | None = None


def normalised(weight: np.ndarray, is_sample: np.ndarray) -> np.ndarray:
    return weight / np.where(is_sample, weight[is_sample].sum(), weight[~is_sample].sum() or 1)


def find_population(request: Request, inputs: Inputs) -> Population:
    """Without a target of rows there are none to stand for it, and nothing to learn."""
    is_sample = inputs.is_sample
    own = normalised(inputs.weight, is_sample)
    if inputs.target is None:
        unit = np.arange(len(own)) if inputs.clusters is None else inputs.clusters
        return Population(0 * own, own, unit)
    kept = None
    shares = own * ~is_sample
    if request.within:
        with progress.stage("the columns to keep", 0.3):
            kept, shares = _conditional(request, inputs, own)
    with progress.stage("fitting", 0.6 if request.within else 0.9):
        is_alone = is_sample & (shares != 0)  # in a stratum that the target lacks
        fitted = _fit(request, inputs, inputs.X, np.where(is_sample, own * ~is_alone, shares))
    log_ratio = np.where(is_alone, 0, fitted.out_of_fold().clip(-LIMIT, LIMIT))
    start = np.where(is_sample, own * np.exp(log_ratio), shares)
    if request.estimand != "att":
        start, shares = _of_both_sides(request.estimand, inputs, log_ratio)
    unit = _draws(fitted) if inputs.clusters is None else inputs.clusters
    return Population(
        shares / shares.sum(), normalised(start, is_sample), unit, fitted, log_ratio, kept
    )


def _of_both_sides(
    estimand: str, inputs: Inputs, log_ratio: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights to start from, and the population's shares, up to factors."""
    weight = inputs.weight
    is_sample = inputs.is_sample
    logit = log_ratio + np.log(weight[~is_sample].sum() / weight[is_sample].sum())
    of_other_side = np.where(is_sample, logit, -logit)
    if estimand == "ate":
        return weight * (1 + np.exp(of_other_side)), weight
    # The square makes the population insensitive to small errors of the fit.
    chance = special.expit(of_other_side)
    return weight * chance, weight * chance**2


def _draws(fitted: FittedRatio) -> np.ndarray:
    """Copies of a row are one unit, and so is a row that is in both tables."""
    prepared = fitted.prepared
    found = prepared.place if prepared.rows.group is None else prepared.rows.group[prepared.place]
    unit = found.max() + 1 + np.arange(len(prepared.codes))
    unit[prepared.origin] = found
    return pd.factorize(unit)[0]


def _fit(request: Request, inputs: Inputs, X: pd.DataFrame, weight: np.ndarray) -> FittedRatio:
    counts = inputs.counts
    if counts is not None:
        # A ratio is no better known than its sample, so a census need not be expanded whole.
        most = max(LEAST_TARGET, AMPLE_TARGET * inputs.is_sample.sum())
        counts = np.ceil(counts * min(1, most / counts[~inputs.is_sample].sum()))
        weight = weight / counts.clip(1)
    data = Data(X, ~inputs.is_sample, weight, inputs.clusters, request.selection.keep_missing)
    return fit_ratio(get_learner(request.method), replace(data, counts=counts), request.seed)


def _conditional(request: Request, inputs: Inputs, own: np.ndarray) -> tuple[Terms, np.ndarray]:
    """Shares of the target's rows under which the `within` columns are as in the sample."""
    wanted = {name.lower() for name in request.within}
    is_sample = inputs.is_sample
    X = inputs.X[[name for name in inputs.X if name.lower() in wanted]]
    kept = kept_terms(X, is_sample)
    ours, theirs = (own * side @ kept.values for side in (is_sample, ~is_sample))
    if has_strata(X):  # where the target has no rows, the sample stands for itself
        factors = np.divide(ours, theirs, out=np.zeros(len(ours)), where=theirs != 0)
        return kept, own * np.where(is_sample, kept.values @ (theirs == 0), kept.values @ factors)
    start = own * np.exp(-_fit(request, inputs, X, own).out_of_fold().clip(-LIMIT, LIMIT))
    Z = (kept.values[~is_sample] - ours) / kept.values.dense().std(axis=0).clip(1e-300)
    shares = np.zeros(len(own))
    shares[~is_sample] = tilt.balance(Z, start[~is_sample], kept.sources).weights
    return kept, shares
