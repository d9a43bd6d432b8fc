"""The one way from a table and its labels to the rows that a learner is shown."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lrbench.core.rows import Rows
from lrbench.errors import InputError
from lrbench.tables.preprocessing.coding import Coding
from lrbench.tables.preprocessing.duplicates import expand_counts, hint_at_counts, merge_duplicates
from lrbench.tables.preprocessing.frames import to_pandas
from lrbench.tables.preprocessing.limits import check_size


@dataclass(frozen=True)
class Data:
    """Two samples as they were given: features `X` (n, D), and `y` (n,), true in the numerator.

    `groups` has one label for each row, or several, such as a run's and an event's number.
    `counts` says how many independent rows each one stands for.
    """

    X: pd.DataFrame | np.ndarray
    y: np.ndarray
    weight: ArrayLike | None = None
    groups: ArrayLike | None = None
    keep_missing: bool = False
    counts: ArrayLike | None = None

    @property
    def names(self) -> list[str]:
        """Columns that have no text for a name are called by their position, from 1."""
        labels = list(getattr(self.X, "columns", [0]))
        is_named = all(isinstance(label, str) for label in labels)
        return labels if is_named else [str(place + 1) for place in range(self.X.shape[1])]


@dataclass(frozen=True)
class Prepared:
    """`rows` are numeric, and their copies are merged. `names` are those of their columns.

    `codes` are the given rows'. Given row `origin[i]` went into `rows[place[i]]`: a row that
    weighs nothing has no such entry, and one with a count has several.
    """

    coding: Coding
    codes: np.ndarray
    rows: Rows
    origin: np.ndarray
    place: np.ndarray
    names: list[str]


def prepare(data: Data, coding: Coding | None = None, derive: bool = True) -> Prepared:
    """Code the columns, drop rows that weigh nothing, and expand counts or else merge copies.

    Without a `coding` one is fitted, with derived columns unless `derive` is false.
    """
    coding, codes = (coding, coding.codes(data.X)) if coding else Coding.fit(data.X, derive)
    check_codes(codes, data.names, data.keep_missing)
    check_size("X", len(codes), len(coding.sources))
    weight = _numbers("sample_weight", data.weight, len(codes))
    given = Rows(coding.expand(codes), data.y, weight, group_numbers(data.groups, len(codes)))
    counts = _numbers("counts", data.counts, len(codes))
    if counts is None:
        hint_at_counts(given)
        origin = np.arange(len(given))
    else:
        given, origin = expand_counts(given, counts)
    for name, side in given.sides():
        if not given.weights()[side].sum() > 0:
            raise InputError(f"the weights of the {name} class sum to zero or less")
    weighs = given.weights() != 0
    if not weighs.all():
        given = given[weighs]
        origin = origin[weighs]
    rows, place = merge_duplicates(given) if counts is None else (given, np.arange(len(given)))
    return Prepared(coding, codes, rows, origin, place, coding.expanded_names(data.names))


def check_codes(codes: np.ndarray, names: list[str], keep_missing: bool) -> None:
    bad = np.isinf(codes) if keep_missing else ~np.isfinite(codes)
    if bad.any():
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        cause = "infinity"
        if np.isnan(codes[row, column]):
            cause = "NaN; fit with keep_missing=True to learn from missing values"
        raise InputError(f"in row {row + 1}, column {names[column]!r} of X contains {cause}")


def group_numbers(groups: ArrayLike | None, count: int) -> np.ndarray | None:
    if groups is None:
        return None
    labels = pd.DataFrame(to_pandas(groups) if np.ndim(groups) else [])
    if len(labels) != count:
        raise InputError(f"groups has {len(labels)} labels, and X has {count} rows")
    if labels.isna().any(axis=None):
        raise InputError("groups has a missing label; give such rows labels of their own")
    return labels.groupby(list(labels), sort=False, observed=True).ngroup().to_numpy()


def _numbers(name: str, given: ArrayLike | None, count: int) -> np.ndarray | None:
    from sklearn.utils.validation import check_array

    if given is None:
        return None
    values = check_array(to_pandas(given), ensure_2d=False, dtype=np.float64, input_name=name)
    if values.shape != (count,):
        raise InputError(f"{name} has shape {values.shape}, and y has {(count,)}")
    return values
