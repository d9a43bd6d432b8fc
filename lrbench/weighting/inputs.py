"""The rows that `weigh` reads."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lrbench._utils import names
from lrbench.errors import FileWarning, InputError
from lrbench.tables.labels import share_labels
from lrbench.tables.reader import Reading, kinds
from lrbench.tables.samples import Sample, joined_column, joined_features, read_sample
from lrbench.tables.scope import Scope, number_or_expression
from lrbench.tables.selection import (
    choose_reading,
    default_features,
    is_available,
    refuse_text,
    with_categories_of,
)
from lrbench.tables.table import Table
from lrbench.weighting import measured
from lrbench.weighting import target as targets
from lrbench.weighting.margins import Margins, read_margins, refuse_dotted_thousands
from lrbench.weighting.measured import refuse_nonanswers
from lrbench.weighting.request import Request
from lrbench.weighting.strata import Strata, check_scale, find_strata

MIN_ROWS = 3


@dataclass(frozen=True)
class Inputs:
    """The target's rows, if any, and then the sample's, which `is_sample` marks.

    `weight` includes the `counts`. Rows of one of the `clusters` are not independent. `values` has
    each outcome, each histogram and the subgroups' levels, with NaN where they are missing.
    """

    X: pd.DataFrame
    is_sample: np.ndarray
    weight: np.ndarray
    counts: np.ndarray | None
    clusters: np.ndarray | None
    strata: Strata
    values: dict[str, pd.Series]
    sample: Sample
    target: Sample | None
    margins: Margins | None

    def is_weighed_by(self, name: str) -> bool:
        return name.lower() in map(str.lower, self.X.columns)


@dataclass(frozen=True)
class _Side:
    """The rows of one table, and the values of some of the request's expressions in them."""

    rows: Sample
    numbers: list[np.ndarray]


def read_inputs(
    request: Request,
    tables: Sequence[Table],
    target: Sequence[Table] = (),
    margins: Sequence[Table] = (),
) -> Inputs:
    request.check_target(bool(target), bool(margins))
    tables, target = share_labels([tables, target])
    scopes = [Scope(own[0], request.selection.definitions) for own in (tables, target) if own]
    known = read_margins(margins, scopes[0], request.selection, request.total) if margins else None
    reading = _reading(request, scopes, known)
    is_text = measured.to_read(request, scopes[0])
    factors = [(request.weight, 1.0), (request.population_size, math.inf)]
    groups = [*request.strata, *request.selection.groups]
    sample = _read(request, tables, reading, groups, factors, is_text)
    weight, sizes = sample.numbers
    if len(weight) < MIN_ROWS:
        raise InputError(f"the sample has {names.counted(len(weight), 'row')}, which is too few")
    strata = find_strata(request, tables, sample.rows, sizes)
    if request.population_size and not request.weight:
        weight = (strata.population / strata.drawn)[strata.of_row]
    _check_sum("sample", weight)
    if request.population_size and not (target or request.total or (known and known.count)):
        check_scale(weight, strata)

    sides = [sample.rows]
    counts = None
    if target:
        other = _read_target(request, target, scopes, sample.rows, is_text)
        theirs, cells = other.numbers
        sides.insert(0, other.rows)
        if (cells != 1).any():
            # Published counts are often estimates, and their fractions are kept in the weights.
            counts = np.r_[np.ceil(cells), np.ones(len(weight))]
        weight = np.r_[theirs * cells, weight]
    values = {name: _joined_values(sides, name) for name in measured.expressions(request)}
    is_sample = np.arange(len(weight)) >= len(weight) - len(strata.of_row)
    measured.check_values(
        request, {name: own[is_sample & (weight != 0)] for name, own in values.items()}
    )
    means = [own.columns[0] for own in known.parts if own.mean is not None] if known else []
    X = joined_features(sides)
    for name in request.outcomes:
        refuse_nonanswers(scopes[0], name, values[name])
    for name in (name for name in X if name.lower() in map(str.lower, means)):
        refuse_nonanswers(scopes[0], name, X[name])
    return Inputs(
        X=X,
        is_sample=is_sample,
        weight=weight,
        counts=counts,
        clusters=_clusters(request, sides),
        strata=strata,
        values=values,
        sample=sample.rows,
        target=sides[0] if target else None,
        margins=known,
    )


def _reading(request: Request, scopes: list[Scope], margins: Margins | None) -> Reading:
    """The columns to weigh by, of which the design weights alone have none."""
    selection = request.selection
    for name in selection.excluded:
        is_margin = margins and ":" in name
        if not is_margin and not scopes[-1].knows(name):
            scopes[0].bind(name)  # raises, with a suggestion
    if margins:
        request.check_outcomes(margins.columns)
        selection = replace(selection, columns=margins.columns, categorical=margins.categories)
        selection = replace(selection, keep_missing=not selection.drop_bad_rows)  # refused later
    elif len(scopes) > 1:
        columns = selection.columns or _common_features(request, scopes)
        selection = replace(selection, columns=list(dict.fromkeys([*columns, *request.within])))
    else:
        return Reading(definitions=selection.definitions, cut=selection.cut)
    return with_categories_of(scopes[-1], choose_reading(scopes[0], selection))


def _free_columns(request: Request, scope: Scope) -> list[str]:
    """Those that have no other role."""
    roles = [request.weight, request.population_size, request.target_weight, request.target_counts]
    roles += [*request.selection.groups, *request.target_group, *request.selection.excluded]
    roles += [*request.outcomes, *request.histograms]
    return default_features(scope, [role for role in roles if role])


def _common_features(request: Request, scopes: list[Scope]) -> list[str]:
    own, theirs = (_free_columns(request, scope) for scope in scopes)
    common = [name for name in own if scopes[1].knows(name)]
    lone = [name for name in (*own, *theirs) if not all(scope.knows(name) for scope in scopes)]
    lone = [name for name in lone if name not in (*request.strata, request.by)]
    if lone:
        message = f"{', '.join(lone[:10])}: not in both the sample and the target, and so not used"
        warnings.warn(message, FileWarning, stacklevel=1)
    if not common:
        raise InputError("the sample and the target have no column in common to weigh by")
    refuse_text(scopes[0].table, dict(zip(common, kinds(scopes[0], common), strict=True)))
    return common


def _read(
    request: Request,
    tables: Sequence[Table],
    reading: Reading,
    groups: Sequence[str],
    factors: Sequence[tuple[str | None, float]],
    is_text: Mapping[str, bool],
) -> _Side:
    """Each of the `factors` is an expression or a constant, with a default if it is neither."""
    given = [
        number_or_expression(text, tables[0]) if text else default for text, default in factors
    ]
    expressions = list(dict.fromkeys(own for own in given if isinstance(own, str)))
    selection = replace(request.selection, columns=reading.features, groups=groups)
    rows = read_sample(tables, selection, reading, expressions, optional=is_text)
    scope = rows.readers[0].scope
    rows = replace(rows, optional=measured.with_gaps(request, scope, rows.optional))
    ones = np.ones(rows.kept.sum())
    return _Side(rows, [rows.numbers[own] if isinstance(own, str) else own * ones for own in given])


def _read_target(
    request: Request,
    tables: Sequence[Table],
    scopes: list[Scope],
    sample: Sample,
    is_text: Mapping[str, bool],
) -> _Side:
    scope = scopes[1]
    weight = targets.weight_of(request, scope)
    groups = targets.groups_of(request, scope)
    if groups and all(is_available(scope, name) for name in request.strata):
        groups = [*request.strata, *groups]
    asked = [name for name in measured.expressions(request) if is_available(scope, name)]
    present = measured.sources_of(request, scope, asked) | {name: is_text[name] for name in asked}
    factors = [(weight, 1.0), (request.target_counts, 1.0)]
    side = _read(request, tables, sample.reading, groups, factors, present)
    if not (weight or request.target_counts):
        unused = [name for name in _free_columns(request, scope) if not scopes[0].knows(name)]
        targets.refuse_unnamed_weights(scope, unused, sample.X, side.rows.X)
    targets.check_counts(side.numbers[1], len(sample.X))
    if request.target_counts:
        refuse_dotted_thousands(tables[0], request.target_counts)
    _check_sum("target", side.numbers[0] * side.numbers[1])
    return side


def _check_sum(side: str, weight: np.ndarray) -> None:
    if not weight.sum() > 0:
        raise InputError(f"the {side}'s weights sum to zero or less")


def _joined_values(sides: list[Sample], name: str) -> pd.Series:
    blank = sides[-1].optional[name][:0]
    return joined_column(
        [side.optional.get(name, blank.reindex(range(side.kept.sum()))) for side in sides]
    )


def _clusters(request: Request, sides: list[Sample]) -> np.ndarray | None:
    """Both sides have the same ones where the same columns name them."""
    *target, sample = sides
    groups = request.selection.groups
    labels = [side.group_labels if side.groups else None for side in target]
    labels.append(sample.group_labels if groups else None)
    if all(own is None for own in labels):
        return None
    are_alike = list(request.target_group or groups) == list(groups)
    if are_alike and all(len(side.groups) == len(sample.groups) for side in target):
        return _numbered(pd.concat(labels))
    numbers: list[np.ndarray] = []
    for side, own in zip(sides, labels, strict=True):
        first = sum(len(earlier) for earlier in numbers)
        numbers.append(first + (np.arange(side.kept.sum()) if own is None else _numbered(own)))
    return pd.factorize(np.concatenate(numbers))[0]


def _numbered(labels: pd.DataFrame) -> np.ndarray:
    return labels.groupby(list(labels), sort=False).ngroup().to_numpy()
