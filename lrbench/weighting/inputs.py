"""What `weigh` is asked for, and the rows that it reads."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from lrbench._utils import names
from lrbench.errors import FileWarning, InputError
from lrbench.methods.learners import Method
from lrbench.tables.reader import kinds
from lrbench.tables.samples import Sample, read_sample
from lrbench.tables.scope import Scope
from lrbench.tables.selection import (
    Selection,
    choose_reading,
    default_features,
    is_available,
    with_categories_of,
)
from lrbench.tables.table import Table
from lrbench.weighting.margins import Margins

ESTIMANDS = ("att", "ate", "overlap")
MIN_ROWS = 3


@dataclass(frozen=True)
class Request:
    """`lrbench.weigh` explains each."""

    selection: Selection
    weight: str | None = None
    target_weight: str | None = None
    target_counts: str | None = None
    balance: Sequence[str] | None = None
    tolerance: float = 0.0
    trim: float | None = None
    within: Sequence[str] = ()
    total: float | None = None
    outcomes: Sequence[str] = ()
    histograms: Sequence[str] = ()
    estimand: str = "att"
    replicas: int = 0
    method: Method = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        if self.estimand not in ESTIMANDS:
            raise names.unknown("estimand", self.estimand, ESTIMANDS)
        for name, value, least in (("trim", self.trim, 1), ("total", self.total, 0)):
            if value is not None and not least < value < math.inf:
                raise InputError(f"{name} must be a number above {least}; got {value!r}")
        if not 0 <= self.tolerance < math.inf or self.replicas < 0:
            raise InputError("neither the tolerance nor the number of replicas may be negative")
        if self.within and self.estimand != "att":
            raise InputError(
                f"within keeps the sample's own distribution, which {self.estimand} does not"
            )
        features = {
            name.lower() for name in (*self.selection.columns, *self.within, *(self.balance or ()))
        }
        for name in self.outcomes:
            if name.lower() in features:
                raise InputError(
                    f"{name!r} is an outcome, which may not change the weights; leave it out "
                    "of the columns"
                )


@dataclass(frozen=True)
class Inputs:
    """The target's rows, if any, and then the sample's, which `is_sample` marks.

    `weight` includes the `counts`. `values` has each outcome and histogram, with NaN where missing.
    """

    X: pd.DataFrame
    is_sample: np.ndarray
    weight: np.ndarray
    counts: np.ndarray | None
    groups: np.ndarray | None
    values: dict[str, pd.Series]
    sample: Sample
    target: Sample | None


def read_inputs(
    request: Request, tables: Sequence[Table], target: Sequence[Table] | Margins
) -> Inputs:
    selection = request.selection
    scopes = [Scope(tables[0], selection.definitions)]
    if isinstance(target, Margins):
        if (
            request.within
            or request.estimand != "att"
            or request.target_weight
            or request.target_counts
        ):
            raise InputError("within, the estimand and the target's weights need a target of rows")
        categorical = [*selection.categorical, *target.shares]
        selection = replace(selection, columns=target.columns, categorical=categorical)
        Request(selection, outcomes=request.outcomes)  # refuses an outcome that has a margin
    else:
        scopes.append(Scope(target[0], selection.definitions))
        columns = selection.columns or _common_features(request, scopes)
        selection = replace(selection, columns=[*dict.fromkeys([*columns, *request.within])])
    reading = with_categories_of(scopes[-1], choose_reading(scopes[0], selection))

    measured = [*dict.fromkeys([*request.outcomes, *request.histograms])]
    is_text = dict(
        zip(measured, (k in ("text", "category") for k in kinds(scopes[0], measured)), strict=True)
    )
    for name in request.outcomes:
        if is_text[name] and not scopes[0].label_codes(scopes[0].bind(name)):
            raise InputError(
                f"the outcome {name!r} is no number; give it to --histogram for its shares"
            )
        is_text[name] = False
    weights = [*filter(None, [request.weight])]
    sides = [read_sample(tables, selection, reading, weights, optional=is_text)]
    if not isinstance(target, Margins):
        own = replace(selection, groups=_target_groups(request, scopes[1]))
        factors = [*filter(None, [request.target_weight, request.target_counts])]
        present = {name: text for name, text in is_text.items() if is_available(scopes[1], name)}
        sides.insert(0, read_sample(target, own, reading, factors, optional=present))
    if len(sides[-1].X) < MIN_ROWS:
        raise InputError(
            f"the sample has {names.counted(len(sides[-1].X), 'row')}, which is too few"
        )
    return _joined(request, sides, measured)


def _target_groups(request: Request, scope: Scope) -> Sequence[str]:
    """Rows cannot tell a census in the order of its districts from a sample of districts."""
    groups = request.selection.groups
    lacking = [name for name in groups if not scope.knows(name)]
    if lacking and not request.target_counts:
        message = (
            f"the target has no {lacking[0]!r}, so its rows count as independent. That is right "
            "for a census; if it is a sample of clusters, add the column, or errors are too small"
        )
        warnings.warn(message, FileWarning, stacklevel=1)
    return [] if lacking else groups


def _common_features(request: Request, scopes: list[Scope]) -> list[str]:
    roles = [
        request.weight,
        request.target_weight,
        request.target_counts,
        *request.selection.groups,
    ]
    roles += [*request.outcomes, *request.histograms, *request.selection.excluded]
    for name in request.selection.excluded:
        if not scopes[1].knows(name):
            scopes[0].bind(name)
    own, theirs = (default_features(scope, [*filter(None, roles)]) for scope in scopes)
    common = [name for name in own if scopes[1].knows(name)]
    if lone := [name for name in (*own, *theirs) if not all(s.knows(name) for s in scopes)]:
        message = f"{', '.join(lone[:10])}: not in both the sample and the target, and so not used"
        warnings.warn(message, FileWarning, stacklevel=1)
    if not common:
        raise InputError("the sample and the target have no column in common to weigh by")
    return common


def _joined(request: Request, sides: list[Sample], measured: list[str]) -> Inputs:
    *target, sample = sides

    def numbers(of_target: str | None, of_sample: str | None) -> np.ndarray:
        texts = [of_target, of_sample][-len(sides) :]
        found = (
            side.numbers[text] if text else np.ones(len(side.X))
            for side, text in zip(sides, texts, strict=True)
        )
        return np.concatenate([*found])

    def join(parts: list[pd.Series]) -> pd.Series:
        is_category = isinstance(parts[-1].dtype, pd.CategoricalDtype)
        if is_category:
            parts = [part.cat.set_categories(part.cat.categories.astype(object)) for part in parts]
        return (
            pd.Series(union_categoricals(parts))
            if is_category
            else pd.concat(parts, ignore_index=True)
        )

    values = {}
    for name in measured:
        blank = sample.optional[name][:0]
        values[name] = join(
            [side.optional.get(name, blank.reindex(range(len(side.X)))) for side in sides]
        )
    groups = None
    if sample.groups:
        labels = pd.concat([side.group_labels for side in sides if side.groups])
        groups = labels.groupby(list(labels), sort=False).ngroup().to_numpy()
        alone = sum(len(side.X) for side in sides) - len(groups)
        groups = np.r_[groups.max() + 1 + np.arange(alone), groups]
    counts, weight = (
        numbers(request.target_counts, None),
        numbers(request.target_weight, request.weight),
    )
    if (counts < 0).any():
        raise InputError("the target's counts may not be negative")
    # Published counts are often estimates, and their fractions are kept in the weights.
    weight, whole = weight * counts, np.ceil(counts)
    is_sample = np.arange(len(weight)) >= len(weight) - len(sample.X)
    for name, side in (("sample", is_sample), ("target", ~is_sample))[: len(sides)]:
        if not weight[side].sum() > 0:
            raise InputError(f"the {name}'s weights sum to zero or less")
    X = pd.DataFrame({name: join([side.X[name] for side in sides]) for name in sample.X})
    given = whole if request.target_counts else None
    return Inputs(
        X, is_sample, weight, given, groups, values, sample, target[0] if target else None
    )
