"""Ranks methods on a user's samples, by one proper score on rows that none of them has seen."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import optuna

from lrbench._utils import progress
from lrbench.core.folds import assign_folds, independent_count
from lrbench.core.rows import Rows
from lrbench.core.signed_weights import log_losses, net_weight_share
from lrbench.core.two_sample import balanced_mean
from lrbench.errors import DivergedError, InputError
from lrbench.methods.crossfit import CrossFit, by_member, cross_fit
from lrbench.methods.families import get_family
from lrbench.methods.learners import get_learner

METHODS = ("auto", "bdt", "bce-sigmoid", "mlc-exp", "pmse:p=1.25", "rsqr:r=0.1")
CONSTANT = "constant"
MIN_ROWS = 20
MIN_GROUPS = 8


def rank_methods(
    rows: Rows,
    methods: Sequence[str],
    families: Sequence[str],
    trials: int,
    seed: int,
    advance: Callable[[int], None] = lambda methods: None,
) -> list[dict[str, Any]]:
    """Best first. `behind` is the paired difference to the best: judge by its error.

    Copies among the rows must have been merged, as `prepare` does.
    """
    if min(rows.y.sum(), (~rows.y).sum()) < MIN_ROWS or independent_count(rows) < MIN_GROUPS:
        raise InputError(
            f"a comparison needs {MIN_ROWS} distinct rows of each sample, in {MIN_GROUPS} groups "
            "or more"
        )
    if not methods:
        signed = (rows.weights() < 0).any()
        methods = [name for name in METHODS if not signed or get_learner(name).signed_weights]
    names = list(dict.fromkeys(get_learner(method).name for method in methods))
    held_out = assign_folds(rows, seed) == 0
    training = rows[~held_out]
    test = rows[held_out]
    share = 1 / (len(names) + len(families) * (trials + 1))  # of the work, for each fit
    names += [_search(training, name, trials, seed, share) for name in families]

    factor = net_weight_share(rows)[held_out]
    losses = {CONSTANT: np.full(len(test), math.log(2))}
    diverged = []
    for name in dict.fromkeys(names):
        fit = _fit(name, training, seed, share)
        if fit:
            log_ratio = by_member(fit.members, test.X).mean(axis=0)
            losses[name] = log_losses(log_ratio, test, factor)
        else:
            diverged.append({"method": name, "verdict": "diverged"})
        advance(1)
    order = sorted(losses, key=lambda name: balanced_mean(losses[name], test)[0])
    ranked = []
    for name in order:
        loss, error = balanced_mean(losses[name], test)
        behind, behind_error = balanced_mean(losses[name] - losses[order[0]], test)
        verdict = "best" if name == order[0] else "worse" if behind > 2 * behind_error else "tied"
        scores = {"log_loss": loss, "error": error, "behind": behind, "behind_error": behind_error}
        ranked.append({"method": name, **scores, "verdict": verdict})
    return ranked + diverged


def _search(rows: Rows, name: str, trials: int, seed: int, share: float) -> str:
    """Trials are scored out of fold on the training rows, so the test rows stay fresh."""
    family = get_family(name)
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study()
    for point in family.first:
        study.enqueue_trial(point)
    signed = (rows.weights() < 0).any()
    factor = net_weight_share(rows)
    for number in range(trials):
        study.sampler = family.sampler(seed, number)
        trial = study.ask(family.ranges)
        method = family.method(family.rounded(trial.params))
        value = math.inf
        allowed = get_learner(method).signed_weights or not signed or trial.number == 0
        if allowed and (fit := _fit(method, rows, seed, share)):
            value = balanced_mean(log_losses(fit.held_out, rows, factor), rows)[0]
        study.tell(trial, value)
    return family.method(family.rounded(study.best_params))


def _fit(method: str, rows: Rows, seed: int, share: float) -> CrossFit | None:
    try:
        with progress.stage(method, share):
            return cross_fit(get_learner(method), rows, seed)
    except DivergedError:
        return None
