"""A target that is known only by its levels' shares and its columns' means."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from lrbench.errors import FileWarning, InputError
from lrbench.preprocessing.levels import literal
from lrbench.tables.reader import ROW_OPTIONS
from lrbench.tables.samples import read_sample
from lrbench.tables.selection import Selection
from lrbench.tables.table import Table

ROUNDING = 0.02  # by which published shares may miss a sum of 1, or two columns' totals differ


@dataclass(frozen=True)
class Margins:
    """By column, the `shares` of its levels or its mean. `total` is known if counts were given."""

    shares: dict[str, dict[str, float]]
    means: dict[str, float]
    total: float | None

    @property
    def columns(self) -> list[str]:
        return [*self.shares, *self.means]


def read_margins(tables: Sequence[Table]) -> Margins:
    """From the columns `column`, `level` and `value`. A row without a level gives a mean."""
    path, has_levels = tables[0].path, tables[0].find("level") is not None
    keys = ["column", "level"][: 1 + has_levels]
    selection = Selection(keys, categorical=keys, keep_missing=True)
    try:
        rows = read_sample(tables, selection, numbers=["value"])
    except InputError as error:  # no margin may be dropped, so that advice would mislead
        error.args = (str(error).removesuffix(f"; see {ROW_OPTIONS}"),)
        raise
    given: dict[str, dict[str | None, float]] = {}
    for (name, *level), value in zip(rows.X.to_numpy(object), rows.numbers["value"], strict=True):
        key = literal(level[0]) if level and pd.notna(level[0]) else None
        same = (known for known in given if known.lower() == str(name).lower())
        own = given.setdefault(next(same, name), {})
        if pd.isna(name) or key in own or None in own or (own and key is None):
            raise InputError(
                f"{path}: each row needs a column, and {name!r} either one mean or each level once"
            )
        if key is not None and value < 0:
            raise InputError(f"{path}: the level {key!r} of {name!r} has a negative value")
        own[key] = float(value)
    shares, totals = {}, {}
    for name, own in given.items():
        if None in own:
            continue
        total = sum(own.values())
        # Shares that sum to less than 1 leave the rest to the levels that are not listed.
        scale = 1 if total < 1 - ROUNDING else total
        shares[name] = {str(level): value / scale for level, value in own.items()}
        if total > 1 + ROUNDING and abs(total / 100 - 1) > ROUNDING:
            totals[name] = total
    if totals and max(totals.values()) > (1 + ROUNDING) * min(totals.values()):
        listed = ", ".join(f"{name} {total:,.6g}" for name, total in totals.items())
        message = (
            f"{path}: the columns' counts have different totals ({listed}); is a level missing?"
        )
        warnings.warn(message, FileWarning, stacklevel=1)
    means = {name: own[None] for name, own in given.items() if None in own}
    return Margins(shares, means, next(iter(totals.values()), None))
