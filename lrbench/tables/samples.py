"""From one or two tables to labelled rows."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lrbench.core.rows import Rows
from lrbench.errors import FileWarning, InputError
from lrbench.tables.numbers import BOOLEANS, MISSING, standard
from lrbench.tables.table import Table


@dataclass(frozen=True)
class Samples:
    """`table` holds the denominator. Its rows that are marked in `kept` are the last of `rows`."""

    rows: Rows
    columns: list[str]
    table: Table
    kept: np.ndarray


def from_two_tables(
    numerator: Table, denominator: Table, columns: Sequence[str], weight: str | None, drop: bool
) -> Samples:
    tables = (numerator, denominator)
    weights = [None if weight is None else table.find(weight) for table in tables]
    if weight is not None and weights == [None, None]:
        numerator.index(weight)  # raises, with a suggestion
    if weight is not None and None in weights:
        message = (
            f"{tables[weights.index(None)].path} has no column {weight!r}, so its rows weigh 1"
        )
        warnings.warn(message, FileWarning, stacklevel=1)
    leader = 0 if numerator.is_named or not denominator.is_named else 1
    names = _feature_names(tables[leader], columns, [weights[leader]])
    sides = []
    for table, own_weight, label in zip(tables, weights, (True, False), strict=True):
        chosen = (
            [table.index(name) for name in names]
            if columns
            else match_columns(table, names, [own_weight])
        )
        extra = [
            name
            for name in _feature_names(table, [], [own_weight])
            if table.index(name) not in chosen
        ]
        if extra and not columns:
            raise InputError(
                f"only {table.path} has {', '.join(extra)}; pick the features with --columns"
            )
        X, weighs, kept = _read(table, chosen, own_weight, drop)
        sides.append(Rows(X, np.full(len(X), label), weighs)[_counted(table, kept)])
    return Samples(sides[0] + sides[1], names, denominator, kept)


def from_labels(
    table: Table, label: str, numerator: str, columns: Sequence[str], weight: str | None, drop: bool
) -> Samples:
    label_index, weight_index = table.index(label), None if weight is None else table.index(weight)
    names = _feature_names(table, columns, [label_index, weight_index])
    X, weights, kept = _read(table, [table.index(name) for name in names], weight_index, drop)
    wanted, seen = _label(numerator, "."), dict[str | float | None, str]()
    parts = []
    for chunk in table.chunks():
        if pa.types.is_nested(chunk.columns[label_index].type):
            raise InputError(f"{table.path}: column {label!r} holds lists, not labels")
        encoded = chunk.columns[label_index].cast(pa.string()).fill_null("").dictionary_encode()
        spellings, places = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        values = [_label(text, table.decimal) for text in spellings]
        seen |= dict(zip(values, spellings, strict=True))
        parts.append(np.array([-1 if own is None else own == wanted for own in values])[places])
        if not drop and (parts[-1] < 0).any():
            raise table.bad_value(chunk, int(parts[-1].argmin()), label_index, "is no label")
    seen.pop(None, None)
    if len(seen) != 2 or wanted not in seen:
        listed = ", ".join(map(repr, list(seen.values())[:6])) + (", ..." if len(seen) > 6 else "")
        raise InputError(
            f"{table.path}: column {label!r} must hold {numerator!r} and one other label, "
            f"but holds {listed}"
        )
    y = np.concatenate(parts)
    kept = _counted(table, kept & (y >= 0))
    return Samples(Rows(X, y == 1, weights)[kept], names, table, kept)


def match_columns(
    table: Table, names: Sequence[str], others: Sequence[int | None] = ()
) -> list[int]:
    """Finds another file's or a model's columns: by name, or by place if a side has no names."""
    own = _feature_names(table, [], others)
    unnamed = not table.is_named or all(name.isdecimal() for name in names)
    if unnamed and len(own) == len(names) and set(own) != set(names):
        message = (
            f"{table.path}: columns {', '.join(own)} are taken, in order, as {', '.join(names)}"
        )
        warnings.warn(message, FileWarning, stacklevel=1)
        names = own
    if missing := [name for name in names if table.find(name) is None]:
        raise InputError(
            f"{table.path} lacks column(s) {', '.join(missing)}; it has {', '.join(table.names)}"
        )
    return [table.index(name) for name in names]


def _feature_names(table: Table, columns: Sequence[str], others: Sequence[int | None]) -> list[str]:
    chosen = [table.index(name) for name in columns or table.features()]
    if columns and (len(set(chosen)) < len(chosen) or set(chosen) & set(others)):
        raise InputError("--columns repeats a column, or includes the label or the weight")
    if not (names := [table.names[index] for index in chosen if index not in others]):
        raise InputError(f"{table.path} has no column left to be a feature")
    return names


def _read(
    table: Table, columns: list[int], weight: int | None, drop: bool
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The features, the weights, and which rows are finite."""
    wanted = columns if weight is None else [*columns, weight]
    blocks = [table.numbers(chunk, wanted, allow_bad=drop) for chunk in table.chunks()]
    if not blocks:
        raise InputError(f"{table.path} has no rows")
    values = np.concatenate(blocks)
    finite = np.isfinite(values)
    for index, usable in zip(wanted, finite.any(axis=0), strict=True):
        if not usable:
            raise InputError(
                f"{table.path}: column {table.names[index]!r} holds no number; use --columns"
            )
    return values[:, : len(columns)], None if weight is None else values[:, -1], finite.all(axis=1)


def _counted(table: Table, kept: np.ndarray) -> np.ndarray:
    if not kept.all():
        message = f"{table.path}: dropped {int((~kept).sum())} bad row(s) of {len(kept)}"
        warnings.warn(message, FileWarning, stacklevel=1)
    return kept


def _label(text: str, decimal: str) -> str | float | None:
    """1, 1.0 and True are one label."""
    text = text.strip()
    if number := standard(text, decimal) or BOOLEANS.get(text.lower()):
        return float(number)
    return None if MISSING.fullmatch(text) and text.lower() not in ("-", "none", "null") else text
