"""`lrbench.weigh`, for tables in memory."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from lrbench.errors import InputError
from lrbench.methods.learners import Method
from lrbench.tables.expressions import split_list
from lrbench.tables.formats.parquet import frame_table
from lrbench.tables.selection import Selection
from lrbench.weighting.inputs import Request, read_inputs
from lrbench.weighting.margins import read_margins
from lrbench.weighting.summary import summarise
from lrbench.weighting.weights import Weights

Names = str | Sequence[str] | None


def weigh(
    sample: Any,
    target: Any = None,
    *,
    margins: Any = None,
    columns: Names = None,
    categorical: Names = None,
    weight: str | None = None,
    group: Names = None,
    target_weight: str | None = None,
    target_counts: str | None = None,
    balance: Names = None,
    tolerance: float = 0.0,
    trim: float | None = None,
    within: Names = None,
    total: float | None = None,
    outcome: Names = None,
    histogram: Names = None,
    estimand: str = "att",
    replicas: int = 0,
    keep_missing: bool = False,
    method: Method = "auto",
    seed: int = 0,
) -> Bunch:
    """Weigh a sample so that it stands for a target, and estimate means with those weights.

    Columns are given by name or as expressions, several as a list or with commas between them.

    Args:
        sample: A pandas, polars or Arrow table of n rows.
        target: Another, with the rows or the cells to be matched.
        margins: In place of `target`, a table with the columns `column`, `level` and `value`.
        columns: What to weigh by. The default is every column that both tables have.
        categorical: Numbers that are categories.
        weight: The sample's design weights.
        group: Its clusters, which are the target's too if that has the column.
        target_weight: The target's weights.
        target_counts: For a target of cells, how many rows each stands for.
        balance: The columns whose means must agree. The default is all of them.
        tolerance: How many standard deviations those means may differ by.
        trim: No weight will exceed this many times their mean.
        within: Columns whose distribution stays as it is, and inside which the others are matched.
        total: What the weights sum to. The default is the margins' count, or else their old sum.
        outcome: Columns whose means are wanted. They never change the weights.
        histogram: Columns whose distributions are wanted.
        estimand: "att" weighs the sample to the target, "ate" both to their union, and "overlap"
            both to where they overlap.
        replicas: The number of replicate weights, for the error of any other statistic.
        keep_missing: Whether to take missing values in the columns as informative.
        method: How the ratio is learned.
        seed: Fixes everything random.

    Returns:
        A dictionary whose keys are also attributes. It has what `lrbench weigh --json` prints,
            `weights` (n,) and `replicas` (replicas, n), and unless the estimand is "att" also
            `target_weights` and `target_replicas`.

    Raises:
        InputError: If a column is missing or cannot be read, or options contradict each other.

    Warns:
        TrustWarning: One for each finding in `warnings`.

    Examples:
        >>> import pandas as pd
        >>> rng = np.random.default_rng(0)
        >>> people = pd.DataFrame({"age": rng.uniform(20, 80, 3000)})
        >>> answered = people[rng.uniform(0, 100, 3000) < people.age]
        >>> answered = answered.assign(income=2 * answered.age + rng.normal(0, 5, len(answered)))
        >>> result = weigh(answered, people, outcome="income")
        >>> low, high = result.outcomes["income"]["interval_95"]
        >>> result.passed, round(answered.income.mean()), low < 100 < high
        (True, 111, True)
    """
    if (target is None) == (margins is None):
        raise InputError("give either a target or margins")
    for name, value in (
        ("weight", weight),
        ("target_weight", target_weight),
        ("target_counts", target_counts),
    ):
        if not isinstance(value, str | None):
            raise InputError(
                f"{name} is a column's name or an expression; put the values in the table"
            )
    selection = Selection(
        _names(columns),
        categorical=_names(categorical),
        keep_missing=keep_missing,
        groups=_names(group),
    )
    request = Request(
        selection,
        weight,
        target_weight,
        target_counts,
        None if balance is None else _names(balance),
        tolerance,
        trim,
        _names(within),
        total,
        _names(outcome),
        _names(histogram),
        estimand,
        replicas,
        method,
        seed,
    )
    known = None if margins is None else read_margins([frame_table(margins, "the margins")])
    other = known or [frame_table(target, "the target")]
    weights = Weights(
        request, read_inputs(request, [frame_table(sample, "the sample")], other), known
    )
    result = _bunched(summarise(weights))
    for side, prefix in zip(weights.sides, ("", "target_"), strict=False):
        result[f"{prefix}weights"] = weights.of(side)
        result[f"{prefix}replicas"] = np.reshape(
            [*weights.replicas(side)], (replicas, side.rows.sum())
        )
    for finding in weights.warnings:
        warnings.warn(finding, stacklevel=2)
    return result


def _names(given: Names) -> list[str]:
    return (
        split_list(given) if isinstance(given, str) else [*map(str, [] if given is None else given)]
    )


def _bunched(value: Any) -> Any:
    if isinstance(value, dict):
        return Bunch(**{key: _bunched(item) for key, item in value.items()})
    return [*map(_bunched, value)] if isinstance(value, list) else value
