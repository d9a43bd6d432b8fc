"""What a target of rows is: whether it has weights, clusters or cells."""

import re
from collections.abc import Sequence

import pandas as pd

from lrbench.errors import InputError
from lrbench.tables.reader import kinds
from lrbench.tables.scope import Scope
from lrbench.tables.selection import is_available
from lrbench.weighting.request import Request

COUNT = re.compile(
    r"(.*[\W_])?(counts?|freq(uency)?|pop(ulation)?|persons|people)|n|num|number|total|share|percent",
    re.IGNORECASE,
)
LIKELY_REPEATS = 5  # pairs of equal rows that chance would give, from which their absence tells
FEW_CELLS = 20


def weight_of(request: Request, target: Scope) -> str | None:
    """The sample's design weights are the target's too, if it has their column."""
    if request.target_weight or not request.weight or request.weight == request.target_counts:
        return request.target_weight
    return request.weight if is_available(target, request.weight) else None


def groups_of(request: Request, target: Scope) -> Sequence[str]:
    """Rows cannot tell a census in the order of its districts from a sample of districts."""
    if [name.lower() for name in request.target_group] == ["none"]:
        return []
    groups = request.target_group or request.selection.groups
    lacking = [name for name in groups if not is_available(target, name)]
    if request.target_group or not lacking:
        return groups
    if request.target_counts:
        return []
    raise InputError(
        f"the sample has clusters, but the target has no {lacking[0]!r}. If it is a sample of "
        "clusters too, name them with --target-group; if it is a census or its rows are "
        "independent, give --target-group none"
    )


def refuse_unnamed_counts(
    target: Scope, unused: Sequence[str], ours: pd.DataFrame, theirs: pd.DataFrame
) -> None:
    """A table of cells would pass for rows of one person each. `unused` are its other columns."""
    numbers = [
        name for name, kind in zip(unused, kinds(target, unused), strict=True) if kind == "number"
    ]
    named = [name for name in numbers if COUNT.fullmatch(name)]
    if not numbers:
        return
    chance = _chance_of_a_repeat(ours)
    is_coarse = chance * len(theirs) ** 2 / 2 >= LIKELY_REPEATS
    is_coarse |= chance * len(ours) > 1 and len(theirs) < FEW_CELLS
    if is_coarse and (named or not theirs.duplicated().any()):
        name = (named or numbers)[-1]
        raise InputError(
            f"{target.table.path} looks like a table of cells, with {name!r} people in each. Give "
            f"that column to --target-counts, or to --exclude if each row is one person"
        )


def _chance_of_a_repeat(X: pd.DataFrame) -> float:
    """That two of these rows are equal, if the columns are independent."""
    chance = 1.0
    for _, column in X.items():
        counts = column.value_counts(dropna=False).to_numpy(float)
        chance *= counts @ (counts - 1) / (len(X) * (len(X) - 1))
    return chance
