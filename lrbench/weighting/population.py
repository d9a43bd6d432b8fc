"""The population that the weights stand for, and the learned weights to start from."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from lrbench._utils import progress
from lrbench.methods.crossfit import FittedRatio, fit_ratio
from lrbench.methods.learners import get_learner
from lrbench.preprocessing.prepare import Data
from lrbench.weighting import tilt
from lrbench.weighting.inputs import Inputs, Request
from lrbench.weighting.terms import Terms, has_strata, kept_terms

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
    """With margins alone there are no rows to stand for it, and nothing to learn."""
    is_sample, own = inputs.is_sample, normalised(inputs.weight, inputs.is_sample)
    unit = np.arange(len(own)) if inputs.groups is None else inputs.groups
    if inputs.target is None:
        return Population(0 * own, own, unit)
    kept, shares = None, own * ~is_sample
    if request.within:
        with progress.stage("the columns to keep", 0.3):
            kept, shares = _conditional(request, inputs, own)
    with progress.stage("fitting", 0.6 if request.within else 0.9):
        is_alone = is_sample & (shares != 0)  # in a stratum that the target lacks
        fitted = _fit(request, inputs, inputs.X, np.where(is_sample, own * ~is_alone, shares))
    log_ratio = np.where(is_alone, 0, fitted.out_of_fold().clip(-LIMIT, LIMIT))
    start, prepared = np.where(is_sample, own * np.exp(log_ratio), shares), fitted.prepared
    if request.estimand != "att":
        shares = inputs.weight / inputs.weight.sum()
        logit = log_ratio + np.log(shares[~is_sample].sum() / shares[is_sample].sum())
        other_side = special.expit(np.where(is_sample, logit, -logit))
        if request.estimand == "ate":
            start = shares * (1 + np.exp(np.where(is_sample, logit, -logit)))
        else:  # the square makes the population insensitive to small errors of the fit
            start, shares = shares * other_side, shares * other_side**2
    found = prepared.place if prepared.rows.group is None else prepared.rows.group[prepared.place]
    unit = found.max() + 1 + np.arange(len(own))
    unit[prepared.origin] = found
    unit = pd.factorize(unit)[0]
    return Population(
        shares / shares.sum(), normalised(start, is_sample), unit, fitted, log_ratio, kept
    )


def _fit(request: Request, inputs: Inputs, X: pd.DataFrame, weight: np.ndarray) -> FittedRatio:
    if inputs.counts is not None:
        weight = weight / inputs.counts.clip(1)
    data = Data(X, ~inputs.is_sample, weight, inputs.groups, request.selection.keep_missing)
    return fit_ratio(get_learner(request.method), replace(data, counts=inputs.counts), request.seed)


def _conditional(request: Request, inputs: Inputs, own: np.ndarray) -> tuple[Terms, np.ndarray]:
    """Shares of the target's rows under which the `within` columns are as in the sample."""
    wanted, is_sample = {name.lower() for name in request.within}, inputs.is_sample
    X = inputs.X[[name for name in inputs.X if name.lower() in wanted]]
    kept = kept_terms(X, is_sample)
    ours, theirs = (own * side @ kept.values for side in (is_sample, ~is_sample))
    if has_strata(X):  # where the target has no rows, the sample stands for itself
        factors = np.divide(ours, theirs, out=np.zeros(len(ours)), where=theirs != 0)
        return kept, own * np.where(is_sample, kept.values @ (theirs == 0), kept.values @ factors)
    start = own * np.exp(-_fit(request, inputs, X, own).out_of_fold().clip(-LIMIT, LIMIT))
    Z = (kept.values[~is_sample] - ours) / kept.values.std(axis=0).clip(1e-300)
    shares = np.zeros(len(own))
    shares[~is_sample] = tilt.balance(Z, start[~is_sample], kept.sources).weights
    return kept, shares
