"""Adds a model's ratios to a user's table."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from lrbench.errors import FileWarning, InputError
from lrbench.estimation.estimator import RatioEstimator
from lrbench.tables.samples import Samples, match_columns
from lrbench.tables.table import Chunk, Table
from lrbench.tables.writing import write_extended

ADDED = ("ratio", "log_ratio", "log_ratio_std")


def write_predictions(
    model: RatioEstimator,
    table: Table,
    path: Path,
    columns: Sequence[str],
    prefix: str,
    allow_bad: bool,
) -> int:
    """Returns the number of rows. A bad row, if allowed, stays in place with blank ratios."""
    names = getattr(model, "feature_names_in_", None)
    if columns:
        chosen = [table.index(name) for name in columns]
    elif names is not None:
        chosen = match_columns(table, list(names))
    else:
        chosen = [table.index(name) for name in table.features()]
    if len(chosen) != model.n_features_in_:
        raise InputError(
            f"the model takes {model.n_features_in_} column(s), not {len(chosen)}; use --columns"
        )
    if not table.is_named and chosen != list(range(len(chosen))) and not columns:
        used = ", ".join(table.names[index] for index in chosen)
        message = f"{table.path} has no header; its columns {used} are used, as in the fitted file"
        warnings.warn(message, FileWarning, stacklevel=1)
    bad = 0

    def compute(chunk: Chunk) -> list[np.ndarray]:
        nonlocal bad
        X = table.numbers(chunk, chosen, allow_bad)
        good, values = np.isfinite(X).all(axis=1), np.full((2, len(X)), np.nan)
        bad += int((~good).sum())
        if good.any():
            values[:, good] = model.log_ratio(pd.DataFrame(X[good], columns=names), return_std=True)
        return [np.exp(values[0]), *values]

    count = write_extended(table, path, [prefix + name for name in ADDED], compute, chosen)
    if bad:
        warnings.warn(
            f"{table.path}: {bad} bad row(s) of {count} got no ratio", FileWarning, stacklevel=1
        )
    return count


def write_out_of_fold(model: RatioEstimator, samples: Samples, path: Path, prefix: str) -> int:
    """The table that holds the denominator, with ratios from members that did not see the row."""
    values = np.full(len(samples.kept), np.nan)
    values[samples.kept] = model.out_of_fold_log_ratio_[-int(samples.kept.sum()) :]

    def compute(chunk: Chunk) -> list[np.ndarray]:
        own = values[chunk.start : chunk.start + len(chunk)]
        return [np.exp(own), own]

    numeric = [index for name in samples.columns if (index := samples.table.find(name)) is not None]
    return write_extended(
        samples.table, path, [prefix + name for name in ADDED[:2]], compute, numeric
    )
