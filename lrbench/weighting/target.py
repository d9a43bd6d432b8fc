"""What a target of rows is: whether it has weights, clusters or cells."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lrbench.errors import InputError
from lrbench.estimation.diagnostics.columns import names_a_weight
from lrbench.tables.reader import kinds
from lrbench.tables.scope import Scope
from lrbench.tables.selection import is_available
from lrbench.weighting.request import Request

COUNT = re.compile(
    r"(.*[\W_])?(counts?|freq(uency)?|pop(ulation)?|persons|people)|n|num|number|total|share|percent",
    re.IGNORECASE,
)
SHORT_WEIGHTS = ("w", "wt", "pw", "pweight", "perwt", "pwgtp")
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


def refuse_unnamed_weights(
    target: Scope, unused: Sequence[str], ours: pd.DataFrame, theirs: pd.DataFrame
) -> None:
    """Cells or weighted rows would pass for one person each. The sample lacks the `unused`."""
    found = zip(unused, kinds(target, unused), strict=True)
    numbers = [name for name, kind in found if kind == "number"]
    counts = [name for name in numbers if COUNT.fullmatch(name)]
    chance = _chance_of_a_repeat(ours)
    is_coarse = chance * len(theirs) ** 2 / 2 >= LIKELY_REPEATS
    is_coarse |= chance * len(ours) > 1 and len(theirs) < FEW_CELLS
    if numbers and is_coarse and (counts or not theirs.duplicated().any()):
        raise InputError(
            f"{target.table.path} looks like a table of cells, with {(counts or numbers)[-1]!r} "
            "people in each. Give that column to --target-counts, or --target-counts 1 if each "
            "row is one person"
        )
    for name in numbers:
        if names_a_weight(name, target.table.names) or name.lower() in SHORT_WEIGHTS:
            raise InputError(
                f"{target.table.path} has a column {name!r}, which looks like its weights. Give it "
                "to --target-weight, or --target-weight 1 if it is none"
            )


def check_counts(counts: np.ndarray, sampled: int) -> None:
    if (counts < 0).any():
        raise InputError("the target's counts may not be negative")
    if counts.sum() < sampled and (counts != counts.round()).any():
        raise InputError(
            f"the target's counts have fractions and sum to only {counts.sum():.6g}. If they are "
            'shares or thousands, multiply them, as in --target-counts "share * 50000"'
        )


def _chance_of_a_repeat(X: pd.DataFrame) -> float:
    """That two of these rows are equal, if the columns are independent."""
    chance = 1.0
    for _, column in X.items():
        counts = column.value_counts(dropna=False).to_numpy(float)
        chance *= counts @ (counts - 1) / (len(X) * (len(X) - 1))
    return chance
