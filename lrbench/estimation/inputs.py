"""Checks what is passed to the estimator, and brings it into the form of `Rows`."""

import warnings

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_array

from lrbench.core.coding import Coding
from lrbench.core.limits import check_size
from lrbench.core.rows import Rows
from lrbench.errors import FileWarning, InputError


def column_labels(X: ArrayLike) -> list[str]:
    """A DataFrame's, if they are numbers or tuples. scikit-learn checks those that are text."""
    if not isinstance(X, pd.DataFrame) or any(isinstance(label, str) for label in X.columns):
        return []
    return list(map(str, X.columns))


def check_order(fitted: list[str], given: list[str]) -> None:
    if given != fitted and sorted(given) == sorted(fitted):
        now, then = next(pair for pair in zip(given, fitted, strict=True) if len(set(pair)) > 1)
        message = (
            f"X has the fitted columns in another order: {now} stands where {then} did. Columns "
            "whose labels are not text are taken by position, so put them in the fit's order"
        )
        warnings.warn(message, FileWarning, stacklevel=5)


def check_codes(codes: np.ndarray, names: list[str], keep_missing: bool) -> None:
    bad = np.isinf(codes) if keep_missing else ~np.isfinite(codes)
    if bad.any():
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        cause = "infinity"
        if np.isnan(codes[row, column]):
            cause = "NaN; fit with keep_missing=True to learn from missing values"
        raise InputError(f"in row {row + 1}, column {names[column]!r} of X contains {cause}")


def as_rows(
    coding: Coding,
    codes: np.ndarray,
    is_numerator: np.ndarray,
    sample_weight: ArrayLike | None,
    groups: ArrayLike | None,
) -> Rows:
    check_size("X", len(codes), len(coding.sources))
    weight = None
    if sample_weight is not None:
        weight = check_array(
            sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
        )
        if weight.shape != is_numerator.shape:
            raise InputError(
                f"sample_weight has shape {weight.shape}, and y has {is_numerator.shape}"
            )
    return Rows(coding.expand(codes), is_numerator, weight, _group_numbers(groups, len(codes)))


def _group_numbers(groups: ArrayLike | None, count: int) -> np.ndarray | None:
    """One label for each row, or several, such as a run's and an event's number."""
    if groups is None:
        return None
    labels = pd.DataFrame(groups if np.ndim(groups) else [])
    if len(labels) != count:
        raise InputError(f"groups has {len(labels)} labels, and X has {count} rows")
    if labels.isna().any(axis=None):
        raise InputError("groups has a missing label; give such rows labels of their own")
    return labels.groupby(list(labels), sort=False, observed=True).ngroup().to_numpy()
