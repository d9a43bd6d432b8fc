"""Splits lines into cells, and finds the delimiter and the decimal mark."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from lrbench.errors import InputError
from lrbench.tables.numbers import decimal_marks, is_number

SPACE = " "
DELIMITERS = ("\t", ";", "|", ",", SPACE)  # in order of preference
COMMENT = re.compile(r"\s*(#|%|//)")
GROUPED = re.compile(r"\s*[+-]?[1-9]\d?\d?\.\d{3}\s*")
SAY_WHICH = "say which with --decimal ',' or '.'"

Row = list[str]


def split_lines(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, Row]]:
    """Each row that is not blank, with the number of the line on which it begins."""
    if delimiter == SPACE:
        lines = (line.replace("\t", SPACE).strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    for row in reader:
        if "".join(row).strip(" \t\x1a\u00a0"):
            yield line, row
        line = reader.line_num + 1


def usual_width(rows: list[Row]) -> int:
    """Of rows with numbers in them; on a tie the later rows', since titles come first."""
    widths = Counter(len(row) for row in reversed(rows) if any(map(is_number, row)))
    return widths.most_common(1)[0][0] if widths else 1


def find_delimiter(path: Path, lines: list[str], decimal: str | None) -> str:
    """The one that leaves only numbers, or else the most rows of one width."""
    lines = [line for line in lines if not COMMENT.match(line)] or lines
    merits = {}
    for delimiter in DELIMITERS:
        rows = [row for _, row in split_lines(lines, delimiter)]
        width = usual_width(rows)
        usual = [row for row in rows if len(row) == width]
        if width > 1 and 2 * len(usual) >= len(rows):
            cells = [
                cell for row in usual if any(map(is_number, row)) for cell in row if cell.strip()
            ]
            share = sum(map(is_number, cells)) / len(cells)
            # Spaces also split the text in other files' cells, so they must do clearly better.
            share -= 0.09 * (delimiter == SPACE)
            merits[delimiter] = (share > 0.9, len(usual) if share <= 0.9 else 0, share)
    chosen = max(merits, key=merits.__getitem__, default=";")
    return ";" if chosen == "," and _is_one_column(path, lines, decimal) else chosen


def _is_one_column(path: Path, lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as `1,25` are one number each, and not two."""
    filled = [line.strip() for line in lines if line.strip()]
    data = [line for line in filled if re.match(r"[+-]?\d", line)]
    if not data or not all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", line) for line in data):
        return False
    titles = filled[: filled.index(data[0])]
    if decimal or (titles and "," in titles[-1]):
        return decimal == ","
    if any(re.search(r",0\d|^-0,", line) for line in data):
        return True
    raise InputError(f"{path}: {data[0]!r} may be one number or two; {SAY_WHICH}")


def proves_decimal(cells: list[str], delimiter: str) -> bool:
    """Between semicolons, 1.234 may be over a thousand."""
    telling = (cell for cell in cells if delimiter != ";" or not GROUPED.fullmatch(cell))
    return bool(decimal_marks(telling)[0])


def marked_cells(lines: Iterable[str], delimiter: str, columns: list[int]) -> list[str]:
    """The numbers in these columns that have a point or a comma, up to one that proves which."""
    mark = re.compile(r'\d\.\d|"[^"]*\d,\d' if delimiter == "," else r"\d[.,]\d")
    marked = (line for line in lines if mark.search(line))
    found = list[str]()
    for _, row in split_lines((line for line in marked if not COMMENT.match(line)), delimiter):
        cells = [row[i] for i in columns if i < len(row) and set(row[i]) & set(".,")]
        if proves_decimal(cells, delimiter):
            return found + cells
        found += cells * (len(found) < 1000)
    return found


def find_decimal(path: Path, cells: list[str], delimiter: str) -> str:
    proven, undecided = decimal_marks(cells)
    pointed = [cell for cell in cells if "." in cell]
    grouped = all(GROUPED.fullmatch(cell) for cell in pointed)
    if delimiter == ";" and pointed and grouped and len(pointed) < len(cells):
        undecided = pointed[0]  # as among 987 and 3.425
    elif proven == {".", ","}:  # the rarer spelling is then reported where it occurs
        return max(proven, key=lambda mark: sum(mark in cell for cell in cells))
    elif proven:
        return proven.pop()
    elif delimiter == ";" or not undecided:
        return "," if delimiter == ";" else "."
    raise InputError(
        f"{path}: the mark in {undecided!r} may be for decimals or thousands; {SAY_WHICH}"
    )
