"""A fit from end to end, for `RatioEstimator` and the commands: prepare, fit, judge, describe."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from lrbench._utils import progress
from lrbench._utils.digests import digest
from lrbench.estimation.diagnostics.checks import diagnose
from lrbench.estimation.diagnostics.diagnosis import Diagnosis
from lrbench.estimation.model import Description, RatioModel
from lrbench.estimation.support import Support
from lrbench.methods import budget
from lrbench.methods.crossfit import MAX_LOG_RATIO, FittedRatio, fit_ratio
from lrbench.methods.learners import Method, get_learner
from lrbench.methods.losses import Loss
from lrbench.methods.protocol import Protocol
from lrbench.tables.preprocessing.prepare import Data


@dataclass(frozen=True)
class Options:
    """How to fit. `RatioEstimator` explains each."""

    method: Method = "auto"
    protocol: Protocol | None = None
    engine: str = "auto"
    device: str = "cpu"
    random_state: Any = None
    seconds: float | None = None


@dataclass(frozen=True)
class JudgedFit:
    """`model` is what is stored. `fitted` also holds the rows and their held-out log ratios."""

    model: RatioModel
    fitted: FittedRatio
    diagnosis: Diagnosis


def fit_and_judge(
    data: Data, options: Options, vouched: Sequence[str] = (), **described: Any
) -> JudgedFit:
    """`vouched` columns were chosen by the user. `described` go into the model's `Description`."""
    budget.check_seconds(options.seconds, options.method)
    method = options.method
    protocol = options.protocol
    seed = options.random_state
    learner = get_learner(method, protocol, options.engine, options.device)
    with progress.stage("fitting", 0.85):
        fitted = fit_ratio(learner, data, seed, options.seconds)
    prepared = fitted.prepared
    fit = fitted.fit
    rows = fitted.fit.rows
    with progress.stage("uncertainty", 0.03):
        uncertainty = fit.uncertainty
    with progress.stage("checks", 0.12):
        # A second fit would be a part of what auto has tried already.
        fold = None if learner.name == "auto" else fit.fold
        views = partial(prepared.coding.views, names=data.names)
        diagnosis = diagnose(rows, fit.held_out, prepared.names, fold, vouched, views)
    diagnosis.cut_short = any(getattr(member, "cut_short", False) for member in fit.members)
    description = Description(
        method=method if isinstance(method, str) else learner.name,
        users_loss=digest(method.behaviour()) if isinstance(method, Loss) else None,
        protocol=protocol.model_dump(mode="json") if protocol else None,
        random_state=int(seed) if isinstance(seed, Integral) else None,
        keep_missing=data.keep_missing,
        weighted=data.weight is not None,
        log_odds=float(np.log(rows.weights()[rows.y].sum() / rows.weights()[~rows.y].sum())),
        features=data.X.shape[1],
        **described,
    )
    support = Support.fit(rows.X)
    model = RatioModel(
        prepared.coding, fit.members, support, uncertainty, MAX_LOG_RATIO, description
    )
    return JudgedFit(model, fitted, diagnosis)
