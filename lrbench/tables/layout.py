"""Works out from its first lines how a text table is laid out."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from lrbench.errors import FileWarning, InputError
from lrbench.tables.numbers import MISSING, decimal_marks, is_number

SPACE = " "
DELIMITERS = ("\t", ";", "|", ",", SPACE)  # a comma last of the marks: it may be a decimal one
COMMENT = re.compile(r"\s*(#|%|//)")
UNIT = re.compile(r"[\[(].*[\])]|-?")

Row = list[str]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    decimal: str
    header: Row
    first_line: int  # of data, counted from 1
    ignored: frozenset[int]


def split_lines(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, Row]]:
    """Each row that is not blank, with the number of the line on which it begins."""
    if delimiter == SPACE:
        lines = (line.replace("\t", SPACE).strip() for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    for row in reader:
        if "".join(row).strip(" \t\x1a\u00a0"):
            yield line, row
        line = reader.line_num + 1


def is_comment(row: Row, width: int) -> bool:
    """A row such as `#7,0.3` or `#N/A,0.3` is data."""
    if not COMMENT.match(row[0]) or MISSING.fullmatch(row[0].strip()):
        return False
    return len(row) != width or not any(map(is_number, row[1:])) or row[0].lstrip()[1:2] == SPACE


def find_layout(path: Path, lines: list[str], delimiter: str | None, decimal: str | None) -> Layout:
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        delimiter, lines = delimiter or declared[1], ["\n", *lines[1:]]
    delimiter = delimiter or _find_delimiter(path, lines, decimal)
    # A lone quote in a title or comment must not swallow the lines below it.
    lines = [line.replace('"', "") if COMMENT.match(line) else line for line in lines]
    rows = dict(split_lines(lines, delimiter))
    width = _usual_width(
        [row for row in rows.values() if not COMMENT.match(row[0])] or [*rows.values()]
    )
    comments = {line: rows.pop(line) for line in list(rows) if is_comment(rows[line], width)}
    body = [row for row in rows.values() if len(row) == width and any(map(is_number, row))]
    if not body:
        raise InputError(f"{path} holds no rows of numbers")

    numeric = [i for i in range(width) if 2 * sum(is_number(row[i]) for row in body) >= len(body)]
    start = next(
        (line for line, row in rows.items() if _is_data(row, width, numeric, body)), max(rows)
    )
    above = {line: row for line, row in rows.items() if line < start}
    empty = {i for i in range(width) if not any(row[i].strip() for row in body)}
    headers = [(line, own) for line, row in above.items() if (own := _as_header(row, width, empty))]
    if not headers:  # numpy writes its header as a comment
        last = max((line for line in comments if line < start), default=0)
        bare = [COMMENT.sub("", lines[last - 1], count=1)] if last else []
        found = [
            _as_header(row, width, empty)
            for _, row in split_lines(bare, delimiter)
            if len(row) == width
        ]
        headers = [(last, own) for own in found if own and not any(map(is_number, own))]
    # Of several candidates, a later one that holds a fraction is a damaged row.
    headers[1:] = [own for own in headers[1:] if not re.search(r"\d\.\d", "".join(own[1]))]
    line, header = headers[-1] if headers else (0, [""] * width)
    # What lies between the header and the data is read as data, so a damaged row is not lost.
    stray = [k for k, row in above.items() if k > line and _is_stray(row, width, bool(headers))]
    first_line = min([*stray, start])
    if skipped := [str(k) for k in above if k < first_line and k != line]:
        message = f"{path}: line(s) {', '.join(skipped)} above the data were skipped"
        warnings.warn(message, FileWarning, stacklevel=1)

    body = [row for k, row in rows.items() if k >= start and len(row) == width]
    header = ["" if re.fullmatch(r"Unnamed: \d+", name) else name for name in header]
    ignored = {i for i in empty if not header[i]} | _index_column(path, header, body)
    decimal = decimal or _find_decimal(path, [row[i] for row in body for i in numeric], delimiter)
    return Layout(delimiter, decimal, header, first_line, frozenset(ignored))


def _usual_width(rows: list[Row]) -> int:
    """Of rows with numbers in them; on a tie the later rows', since titles come first."""
    widths = Counter(len(row) for row in reversed(rows) if any(map(is_number, row)))
    return widths.most_common(1)[0][0] if widths else 1


def _find_delimiter(path: Path, lines: list[str], decimal: str | None) -> str:
    lines = [line for line in lines if not COMMENT.match(line)] or lines
    shares, widths = {}, {}
    for delimiter in DELIMITERS:
        rows = [row for _, row in split_lines(lines, delimiter)]
        width = widths[delimiter] = _usual_width(rows)
        usual = [row for row in rows if len(row) == width]
        if 2 * len(usual) >= len(rows) > 0:
            cells = [cell for row in usual for cell in row if cell.strip()]
            shares[delimiter] = sum(map(is_number, cells)) / len(cells)
    chosen = next((own for own in shares if widths[own] > 1 and shares[own]), ";")
    if chosen != SPACE and widths[SPACE] > 1 and shares.get(SPACE, 0) > shares.get(chosen, 0) + 0.1:
        return SPACE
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
    if titles:
        raise InputError(
            f"{path}: {data[0]!r} may be one number or two; say which with --decimal ',' or '.'"
        )
    return False


def _is_data(row: Row, width: int, numeric: list[int], body: list[Row]) -> bool:
    if len(row) != width:
        return False
    cells = [row[i].strip() for i in numeric]
    text = [cell for cell in cells if not is_number(cell) and not MISSING.fullmatch(cell)]
    counting = [str(i) for i in range(width)]
    if width > 1 and row in (counting, ["", *counting[:-1]]):  # pandas' default names
        return row[0] != "" and all(own[i].strip().isdigit() for own in body for i in numeric)
    fractions = any(is_number(cell) and not cell.isdigit() for cell in cells)
    if any(map(is_number, cells)):
        return fractions or 2 * len(text) < len(cells)
    return not text and any(cell.strip("-") for cell in cells)  # such as NA,NA


def _as_header(row: Row, width: int, empty: set[int]) -> Row | None:
    names = [cell.strip() for cell in row]
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) == width - 1:  # either rows end in a delimiter, or R left out the index's name
        names = [*names, ""] if width - 1 in empty else ["", *names] if width > 2 else names
    if len(names) != width or all(UNIT.fullmatch(name) for name in names):
        return None
    if any(is_number(name) and not name.isdigit() for name in names):
        return None
    return names if all(name or i == 0 or i in empty for i, name in enumerate(names)) else None


def _is_stray(row: Row, width: int, below_header: bool) -> bool:
    if below_header:
        return not all(UNIT.fullmatch(cell.strip()) or not cell.strip("-=+ ") for cell in row)
    return all(map(is_number, row))


def _index_column(path: Path, header: Row, body: list[Row]) -> set[int]:
    if len(header) < 2:
        return set()
    first = [row[0].strip() for row in body]
    counts = len(first) >= 10 and all(cell.isdecimal() for cell in first)
    if counts and [int(cell) - int(first[0]) for cell in first] == list(range(len(first))):
        if header[0] or not any(header):
            message = f"{path}: the first column counts the rows, so by default it is no feature"
            warnings.warn(message, FileWarning, stacklevel=1)
        return {0}
    return {0} if any(header) and not header[0] else set()


def _find_decimal(path: Path, cells: list[str], delimiter: str) -> str:
    proven, undecided = decimal_marks(cells)
    if proven == {".", ","}:  # the rarer spelling is then reported where it occurs
        return max(proven, key=lambda mark: sum(mark in cell for cell in cells))
    if proven:
        return proven.pop()
    if undecided and delimiter != ";":
        raise InputError(
            f"{path}: the comma in {undecided!r} may mark decimals or thousands; "
            "say which with --decimal ',' or '.'"
        )
    return "," if delimiter == ";" else "."
