"""The verdict on a ratio that was learned elsewhere."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lrbench.core.folds import assign_folds
from lrbench.errors import InputError
from lrbench.estimation.diagnostics import checks
from lrbench.estimation.diagnostics.diagnosis import Diagnosis
from lrbench.tables.preprocessing.frames import to_pandas
from lrbench.tables.preprocessing.prepare import Data, prepare

SCORE = "the log ratio"


def diagnose(
    X: ArrayLike,
    y: ArrayLike,
    log_ratio: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    groups: ArrayLike | None = None,
) -> Diagnosis:
    """Check a ratio from your own model, on rows that the model was not trained on.

    Args:
        X: The rows (n, D) of both samples. For images or sets of particles, give some numbers
            that describe each one, since the checks see only these columns and the ratio itself.
        y: Their labels (n,): true or 1 in the numerator, and false or 0 in the denominator.
        log_ratio: The estimate (n,) of the normalised densities' log ratio.
        sample_weight: The rows' weights (n,).
        groups: Labels (n,) or (n, k), which are the same for rows that are not independent.

    Returns:
        What the checks found, with `passed` and `verdict`.

    Raises:
        InputError: If the shapes do not fit, a sample is missing, or a log ratio is not finite.

    Warns:
        TrustWarning: One for each finding.

    Examples:
        >>> import lrbench
        >>> task = lrbench.get_task("circle")
        >>> X, y = task.sample(2000)
        >>> lrbench.diagnose(X, y, task.log_ratio(X)).passed
        True
    """
    table = _table(X)
    labels = _column("y", y, len(table))
    if set(np.unique(labels)) != {0, 1}:
        raise InputError("y must hold both 1, for the numerator, and 0, and nothing else")
    estimate = _column("log_ratio", log_ratio, len(table))
    if not np.isfinite(estimate).all():
        row = np.argmin(np.isfinite(estimate))
        raise InputError(f"log_ratio is {estimate[row]} in row {row + 1}")
    weight = None if sample_weight is None else _column("sample_weight", sample_weight, len(table))
    # As a column it is checked too, and keeps rows that only look alike from being merged.
    data = Data(table.assign(**{SCORE: estimate}), labels == 1, weight, _plain(groups), True)
    prepared = prepare(data, derive=False)
    rows = prepared.rows
    merged = np.empty(len(rows))
    merged[prepared.place] = estimate[prepared.origin]

    def own_columns(expanded: np.ndarray) -> checks.Views:
        views = prepared.coding.views(expanded, names=data.names)
        return {name: view for name, view in views.items() if name != SCORE}

    fold = assign_folds(rows, seed=0)
    diagnosis = checks.diagnose(rows, merged, prepared.names, fold, views=own_columns)
    diagnosis.judgement.warn()
    return diagnosis


def _plain(values: Any) -> Any:
    """A torch tensor may be on another device, or carry a gradient."""
    return values.detach().cpu().numpy() if hasattr(values, "detach") else to_pandas(values)


def _table(X: ArrayLike) -> pd.DataFrame:
    given = _plain(X)
    if np.ndim(given) not in (1, 2):
        raise InputError(
            f"X must have the shape (n, D), not {np.shape(given)}; describe rows by numbers"
        )
    table = pd.DataFrame(given)
    return table.set_axis(Data(table, np.zeros(0)).names, axis=1)


def _column(name: str, given: ArrayLike, count: int) -> np.ndarray:
    try:
        values = np.asarray(_plain(given), float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from error
    if values.shape not in ((count,), (count, 1)):
        raise InputError(f"{name} has the shape {values.shape}, and X has {count} rows")
    return values.reshape(count)
