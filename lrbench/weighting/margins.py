"""A target that is known only by its levels' shares and its columns' means or totals."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from lrbench._utils import names
from lrbench.errors import InputError
from lrbench.tables.labels import Codes, labels_for, share_labels
from lrbench.tables.numbers import is_missing_level
from lrbench.tables.preprocessing.levels import literal
from lrbench.tables.reader import ROW_OPTIONS
from lrbench.tables.samples import read_sample
from lrbench.tables.scope import Scope
from lrbench.tables.selection import Selection
from lrbench.tables.table import Table

ROUNDING = 0.02 + 1e-9  # by which published shares may miss a sum of 1, or two totals differ
LEAST_COUNT = 200  # below which a sum beside shares is of mistyped shares or percentages
MISTYPED = 15  # from 100, within which a sum is taken for percentages even on its own
DOTTED = re.compile(r"[1-9]\d{0,2}\.\d{3}")

Levels = dict[str, float]


@dataclass(frozen=True)
class Margin:
    """The `shares` of the levels of one or several `columns`, or else one column's `mean`."""

    name: str
    columns: Sequence[str]
    shares: Levels
    mean: float | None = None


@dataclass(frozen=True)
class Margins:
    """`count` is the population's size, if they are in counts."""

    parts: Sequence[Margin]
    count: float | None

    @property
    def columns(self) -> list[str]:
        return _distinct([column for part in self.parts for column in part.columns])

    @property
    def categories(self) -> list[str]:
        with_levels = [name.lower() for part in self.parts if part.shares for name in part.columns]
        return [name for name in self.columns if name.lower() in with_levels]


def read_margins(
    tables: Sequence[Table], sample: Scope, selection: Selection, total: float | None
) -> Margins:
    """From the columns `column`, `level` and `value`. `total` is the size that the user gave."""
    given = _read_rows(tables, sample)
    columns = {name: _columns_of(name, sample) for name in given}
    chosen = {
        name: _as_labels(given[name], [_book(sample, own) for own in columns[name]], tables[0].path)
        for name in _chosen(columns, selection)
    }
    try:
        count = _count(chosen)
        with suppress(InputError):  # a margin may be left out because it is wrong
            count = count or _count(given)
        parts = [_margin(name, columns[name], own, count or total) for name, own in chosen.items()]
    except InputError as error:
        raise InputError(f"{tables[0].path}: {error}") from None
    if count:
        refuse_dotted_thousands(tables[0], "value")
    return Margins(parts, count)


def refuse_dotted_thousands(table: Table, column: str) -> None:
    """Counts are seldom given to three decimals, and often with a dot between the thousands."""
    index = table.find(column)
    if index is None or not table.is_untyped or table.decimal != ".":
        return
    cells = next(table.chunks([index])).columns[index].to_pylist()
    dotted = [cell for cell in cells if DOTTED.fullmatch(str(cell).strip())]
    if len(dotted) > 1 and 2 * len(dotted) >= len(cells):
        raise InputError(
            f"{table.path}: the count {dotted[0]!r} may have decimals or a thousands mark; write "
            "counts without either"
        )


def _read_rows(tables: Sequence[Table], sample: Scope) -> dict[str, Levels]:
    """A row without a level has the level `mean`."""
    keys = ["column", "level"] if tables[0].find("level") is not None else ["column"]
    selection = Selection(keys, categorical=keys, keep_missing=True)
    labels = [label for own in sample.table.label_codes.values() for label in own]
    whole = [replace(table, may_end_in_totals=False) for table in tables]
    [whole] = share_labels([whole], {"level": dict.fromkeys(filter(is_missing_level, labels))})
    try:
        rows = read_sample(whole, selection, numbers=["value"])
    except InputError as error:  # no margin may be dropped, so that advice would mislead
        error.args = (str(error).removesuffix(f"; see {ROW_OPTIONS}"),)
        raise
    given: dict[str, Levels] = {}
    for (name, *level), value in zip(rows.X.to_numpy(object), rows.numbers["value"], strict=True):
        if pd.isna(name):
            raise InputError(f"{tables[0].path}: each row needs a column")
        key = literal(level[0]) if level and pd.notna(level[0]) else "mean"
        same = (known for known in given if known.lower() == name.lower())
        own = given.setdefault(next(same, name), {})
        if key in own:
            raise InputError(f"{tables[0].path}: {name!r} has two rows for {key!r}")
        own[key] = float(value)
    return given


def _book(sample: Scope, column: str) -> Codes:
    labelling = sample.labelling(sample.bind(column))
    return labelling.book if labelling else {}


def _as_labels(levels: Levels, books: Sequence[Codes], path: Path) -> Levels:
    """A level may be given by its code. There is a book for each of the crossed columns."""
    parts = [level.split(":") if len(books) > 1 else [level] for level in levels]
    if any(len(own) != len(books) for own in parts):
        return levels
    columns = []
    for texts, book in zip(zip(*parts, strict=True), books, strict=True):
        labels = labels_for(texts, book, path)
        columns.append([labels.get(text, text) for text in texts])
    labelled = dict(zip(map(":".join, zip(*columns, strict=True)), levels.values(), strict=True))
    if len(labelled) < len(levels):
        raise InputError(f"{path} gives a level twice, by its code and by its label")
    return labelled


def _columns_of(name: str, sample: Scope) -> list[str]:
    return [name] if sample.knows(name) else [part.strip() for part in name.split(":")]


def _chosen(columns: dict[str, list[str]], selection: Selection) -> list[str]:
    """A crossed margin needs all its columns."""
    known = [*columns, *(column for own in columns.values() for column in own)]
    for name in selection.columns:
        if name.lower() not in map(str.lower, known):
            raise names.unknown("margin", name, known)
    wanted = {name.lower() for name in selection.columns or known}
    excluded = {name.lower() for name in selection.excluded}
    chosen = []
    for name, own in columns.items():
        parts = {column.lower() for column in own}
        if (name.lower() in wanted or parts <= wanted) and not {name.lower(), *parts} & excluded:
            chosen.append(name)
    if not chosen:
        raise InputError("--columns and --exclude leave no margin")
    return chosen


def _is_number(levels: Levels) -> bool:
    return [level.lower() for level in levels] in (["mean"], ["total"])


def _count(given: dict[str, Levels]) -> float | None:
    """What the margins in counts sum to. Others may be in shares or in percent."""
    by_level = {name: own for name, own in given.items() if not _is_number(own)}
    counts = {}
    for name, levels in by_level.items():
        total = sum(levels.values())
        if min(levels.values()) < 0 or not total:
            raise InputError(f"the values of {name!r} may not be negative, or all 0")
        for level, value in levels.items():
            if level.lower() in ("total", "mean") and (
                level == "mean" or abs(2 * value / total - 1) < ROUNDING
            ):
                raise InputError(
                    f"{name!r} has levels, and so can have no row for its {level}; delete it, or "
                    "name it if its level is blank or NA"
                )
        if total > 1 + ROUNDING and abs(total / 100 - 1) > ROUNDING:
            counts[name] = total
    for name, total in counts.items():
        _check_counts(name, by_level[name], total, is_beside_shares=len(counts) < len(by_level))
    if counts and max(counts.values()) > (1 + ROUNDING) * min(counts.values()):
        listed = ", ".join(f"{name} {total:,.10g}" for name, total in counts.items())
        raise InputError(
            f"the columns' counts have different totals ({listed}); mend them, or give shares"
        )
    return next(iter(counts.values()), None)


def _check_counts(name: str, levels: Levels, total: float, is_beside_shares: bool) -> None:
    """Mistyped shares or percentages would pass for a small population."""
    if len(levels) == 1 and total < LEAST_COUNT:
        raise InputError(
            f"{name!r} has only the level {next(iter(levels))!r}; a number takes mean or total, "
            "and a category all its levels"
        )
    are_whole = all(value.is_integer() for value in levels.values())
    may_be_shares = is_beside_shares or not are_whole or abs(total - 100) <= MISTYPED
    if total < LEAST_COUNT and may_be_shares:
        raise InputError(f"the shares of {name!r} sum to {total:.6g}, and not to 1 or 100")
    if not all(":" in level for level in levels):
        return
    for place in (0, -1):
        sums = pd.Series(levels).groupby(lambda level, place=place: level.split(":")[place]).sum()
        if (abs(sums / 100 - 1) < ROUNDING).all():
            raise InputError(
                f"{name!r} is in percent of each row or column of its table; give counts, or "
                "shares of the whole"
            )


def _margin(name: str, columns: list[str], levels: Levels, count: float | None) -> Margin:
    total = sum(levels.values())
    if not _is_number(levels):
        # Shares that sum to less than 1 leave the rest to the levels that are not listed.
        scale = 1 if total < 1 - ROUNDING else total
        return Margin(name, columns, {level: value / scale for level, value in levels.items()})
    if len(columns) > 1:
        raise InputError(f"{name!r} crosses columns, so it needs levels")
    if next(iter(levels)).lower() == "mean":
        return Margin(name, columns, {}, total)
    if not count:
        raise InputError(
            f"the total of {name!r} needs the population's size; give a margin in counts, or "
            "--total"
        )
    return Margin(name, columns, {}, total / count)


def _distinct(columns: list[str]) -> list[str]:
    return list({name.lower(): name for name in columns}.values())
