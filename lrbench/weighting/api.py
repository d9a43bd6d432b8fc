"""`lrbench.weigh`, for tables in memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from lrbench.methods.learners import Method
from lrbench.tables.formats.arrow import frame_table
from lrbench.tables.preprocessing.levels import spelling
from lrbench.weighting.inputs import read_inputs
from lrbench.weighting.replicas import replicate_weights
from lrbench.weighting.request import make_request
from lrbench.weighting.summary import summarise
from lrbench.weighting.weights import find_weights

Names = str | Sequence[str] | None


def weigh(
    sample: Any,
    target: Any = None,
    *,
    margins: Any = None,
    columns: Names = None,
    exclude: Names = None,
    categorical: Names = None,
    cut: str | None = None,
    margins_after_cut: bool = False,
    weight: str | None = None,
    group: Names = None,
    strata: Names = None,
    population_size: str | float | None = None,
    target_weight: str | None = None,
    target_counts: str | None = None,
    target_group: Names = None,
    balance: Names = None,
    tolerance: float = 0.0,
    trim: float | None = None,
    within: Names = None,
    total: float | None = None,
    outcome: Names = None,
    histogram: Names = None,
    by: str | None = None,
    quantiles: str | float | Sequence[float] = (),
    estimand: str = "att",
    replicas: int = 0,
    keep_missing: bool = False,
    method: Method = "auto",
    seed: int = 0,
) -> Bunch:
    """Weigh a sample so that it stands for a target, and estimate means with those weights.

    Columns are given by name or as expressions, several as a list or with commas between them.
    With neither a target nor margins, the estimates come from the design weights alone.

    Args:
        sample: A pandas, polars or Arrow table of n rows.
        target: Another, with the rows or the cells to be matched.
        margins: In place of `target`, a table with the columns `column`, `level` and `value`.
        columns: What to weigh by. The default is every column that both tables have.
        exclude: What not to weigh by.
        categorical: Numbers that are categories.
        cut: Only the rows for which this holds are used. The others' weights are NaN.
        margins_after_cut: Whether the margins are of the rows that pass the cut.
        weight: The design weights, which are the target's too if that has the column.
        group: The clusters, likewise. They are numbered within their stratum.
        strata: The parts of the population that the sample was drawn from separately.
        population_size: How many clusters, or else rows, the stratum has in the population.
        target_weight: The target's weights, if they are others. "1" says that it has none.
        target_counts: For a target of cells, how many rows each stands for.
        target_group: The target's clusters, if they are others, or "none".
        balance: The columns whose means must agree. The default is all of them.
        tolerance: How many standard deviations those means may differ by.
        trim: No weight will exceed this many times their mean.
        within: Columns whose distribution stays as it is, and inside which the others are matched.
        total: What the weights sum to. The default is the margins' count, or else their old sum.
        outcome: Columns whose means are wanted. They never change the weights.
        histogram: Columns whose distributions are wanted.
        by: A column for each of whose levels the outcomes are wanted too.
        quantiles: The shares at which the outcomes' quantiles are wanted, such as 0.5.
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
    request = make_request(locals())
    if isinstance(margins, pd.DataFrame):  # whose levels may mix numbers and text
        margins = margins.astype(
            dict.fromkeys(margins.columns[margins.dtypes == "object"], "string")
        )
    inputs = read_inputs(
        request,
        [frame_table(sample, "the sample")],
        target=[] if target is None else [frame_table(target, "the target")],
        margins=[] if margins is None else [frame_table(margins, "the margins")],
    )
    weights = find_weights(request, inputs)
    summary = summarise(weights)
    result = _bunched(summary.record)
    outputs = zip(weights.sides, ("", "target_"), (inputs.sample, inputs.target), strict=False)
    for side, prefix, rows in outputs:
        assert rows
        values = np.full((1 + replicas, len(rows.kept)), np.nan)
        values[0, rows.kept] = weights.of(side)
        values[1:, rows.kept] = replicate_weights(weights, side)
        result[f"{prefix}weights"] = values[0]
        result[f"{prefix}replicas"] = values[1:]
    summary.verdict.warn()
    return result


class KeyedResult(Bunch):
    """Its keys are text, as in JSON, but a level or a quantile may be looked up by its number."""

    def __missing__(self, key: Any) -> Any:
        if isinstance(key, str):
            raise KeyError(key)
        return self[spelling(key)]


def _bunched(value: Any) -> Any:
    if isinstance(value, dict):
        result = KeyedResult()  # keywords would refuse a level that is called self
        result.update({key: _bunched(item) for key, item in value.items()})
        return result
    return list(map(_bunched, value)) if isinstance(value, list) else value
