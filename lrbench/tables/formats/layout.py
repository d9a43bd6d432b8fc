"""Works out from its first lines where a text table's header and data are."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from lrbench._utils.names import listed
from lrbench.errors import FileWarning, InputError
from lrbench.tables.formats.delimiters import (
    COMMENT,
    DELIMITERS,
    Row,
    find_decimal,
    find_delimiter,
    marked_cells,
    proves_decimal,
    split_lines,
    usual_width,
)
from lrbench.tables.numbers import DECLARED_COMMA, MISSING, is_number

NOTE = re.compile(r"[\[(].*[\])]|[-=+ ]*")  # a unit in brackets, or a rule
UNIT = re.compile(r"[kMGT]?eV\S*|m?rad|deg|[kcmµun]?[ms]|k?g|[KVA%1]|k?Hz|a\.?u\.?")
INDEX_NAME = re.compile(r"Unnamed: \d+(\.\d+)*|__index_level_\d+__")


@dataclass(frozen=True)
class TextOptions:
    """What the user has said about text files; the rest is found out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"the delimiter must be one character, not {self.delimiter!r}")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    decimal: str
    header: Row
    first_line: int  # of data, counted from 1
    ignored: frozenset[int]


def is_comment(row: Row, width: int) -> bool:
    """A row such as `#7,0.3` or `#N/A,0.3` is data."""
    if not COMMENT.match(row[0]) or MISSING.fullmatch(row[0].strip()):
        return False
    return len(row) != width or not any(map(is_number, row[1:])) or bool(COMMENT.fullmatch(row[0]))


def find_layout(
    path: Path, lines: list[str], options: TextOptions, later: Iterable[str] = ()
) -> Layout:
    """From the first `lines`. The `later` ones are read only if the decimal mark is in doubt."""
    delimiter = options.delimiter
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        delimiter = delimiter or declared[1]
        lines = ["\n", *lines[1:]]
    layout = _layout_of_words(lines, delimiter, options.header)
    if layout:
        return layout
    head = Head(path, lines, delimiter or find_delimiter(path, lines, options.decimal))
    header, first_line = head.find_header(options.header)
    body = [row for line, row in head.rows.items() if line >= first_line and len(row) == head.width]
    if not body:
        raise InputError(f"{path} holds no rows of numbers")
    header = ["" if INDEX_NAME.fullmatch(name) else name for name in header]
    ignored = {i for i in head.empty if not header[i]} | _index_columns(path, header, body)
    if options.decimal:
        decimal = DECLARED_COMMA if options.decimal == "," else "."
    else:
        cells = [row[i] for row in body for i in head.numeric]
        if not proves_decimal(cells, head.delimiter):
            cells += marked_cells(later, head.delimiter, head.numeric)
        decimal = find_decimal(path, cells, head.delimiter)
    return Layout(head.delimiter, decimal, header, first_line, frozenset(ignored))


def _layout_of_words(lines: list[str], delimiter: str | None, header: bool | None) -> Layout | None:
    """A table of categories alone has no numbers to go by, so its first row is its header."""
    filled = [line for line in lines if line.strip()]
    if len(filled) < 3:
        return None
    delimiter = delimiter or max(DELIMITERS[:-1], key=filled[0].count)
    rows = dict(split_lines(lines, delimiter))
    if len(rows) < 3 or len({len(row) for row in rows.values()}) != 1:
        return None
    columns = list(zip(*rows.values(), strict=True))
    if len(columns) == 1:  # then it may be one of numbers between spaces, or after a title
        columns = [tuple(re.split(r"[\s,;|]+", filled[-1].strip()))]
    if any(3 * sum(map(is_number, column)) >= len(column) for column in columns):
        return None
    line, first = next(iter(rows.items()))
    if header is False:
        return Layout(delimiter, ".", [""] * len(first), line, frozenset())
    return Layout(delimiter, ".", [name.strip() for name in first], line + 1, frozenset())


class Head:
    """A file's first rows by line number, and what the rows of numbers among them look like."""

    def __init__(self, path: Path, lines: list[str], delimiter: str) -> None:
        # A lone quote in a comment must not swallow the lines below it.
        self.lines = [line.replace('"', "") if COMMENT.match(line) else line for line in lines]
        self.path = path
        self.delimiter = delimiter
        rows = dict(split_lines(self.lines, delimiter))
        plain = {line: row for line, row in rows.items() if not COMMENT.match(row[0])}
        self.width = width = usual_width(list((plain or rows).values()))
        opening = [k for k in rows if k < min(plain, default=0) and self.lines[k - 1][1:2] == " "]
        self.comments = [k for k, row in rows.items() if k in opening or is_comment(row, width)]
        self.rows = {line: row for line, row in rows.items() if line not in self.comments}
        body = [row for row in self.rows.values() if len(row) == width and any(map(is_number, row))]
        if not body:
            raise InputError(f"{path} holds no rows of numbers")
        self.columns = columns = [[row[i].strip() for row in body] for i in range(width)]
        self.numeric = [i for i in range(width) if 2 * sum(map(is_number, columns[i])) >= len(body)]
        self.empty = {i for i in range(width) if not any(columns[i])}

    def find_header(self, expected: bool | None) -> tuple[Row, int]:
        """The columns' names, which are blank if there is no header, and the first line of data."""
        start = self._first_data_line()
        above = {line: row for line, row in self.rows.items() if line < start}
        found = [(line, names) for line, row in above.items() if (names := self._as_header(row))]
        # Of several, a later one may be units, or a damaged row if it holds a fraction.
        found[1:] = [candidate for candidate in found[1:] if not _is_units(candidate[1])]
        found[1:] = [
            candidate for candidate in found[1:] if not re.search(r"\d\.\d", "".join(candidate[1]))
        ]
        # And a row that answers as those below do is one of them.
        found[1:] = [
            (line, names)
            for line, names in found[1:]
            if not any(
                name in column for name, column in zip(names, self.columns, strict=True) if name
            )
        ]
        found = [] if expected is False else found or self._commented_header(start)
        if not found and (expected or (expected is None and self._is_numbered_header(start))):
            return [cell.strip() for cell in self.rows[start]], start + 1
        line, header = found[-1] if found else (0, [""] * self.width)

        # What lies between the header and the data is read as data, so a damaged row is not lost.
        def is_stray(row: Row) -> bool:
            return not _is_units(row) if found else all(map(is_number, row))

        first_line = min([start, *(k for k, row in above.items() if k > line and is_stray(row))])
        skipped = [str(k) for k in above if k < first_line and k != line]
        if skipped:
            _warn(f"{self.path}: skipped {listed('line', skipped)} above the data")
        return header, first_line

    def _first_data_line(self) -> int:
        data = [line for line, row in self.rows.items() if self._is_data(row)] or [max(self.rows)]
        clean = next((k for k in data if all(is_number(self.rows[k][i]) for i in self.numeric)), 0)
        # Lines such as `lumi,139.0` above a header are notes, not rows.
        headers = [
            k
            for k, row in self.rows.items()
            if k < clean and k not in data and self._as_header(row)
        ]
        return next(line for line in data if line > min(headers, default=0))

    def _is_data(self, row: Row) -> bool:
        if len(row) != self.width:
            return False
        cells = [row[i].strip() for i in self.numeric]
        text = [cell for cell in cells if not is_number(cell) and not MISSING.fullmatch(cell)]
        if any(map(is_number, cells)):
            return any(map(_is_fraction, cells)) or 2 * len(text) < len(cells)
        return not text and any(cell.strip("-") for cell in cells)  # such as NA,NA

    def _as_header(self, row: Row) -> Row | None:
        names = [cell.strip() for cell in row]
        first = self.columns[0]
        while len(names) > self.width and not names[-1]:
            names.pop()
        if len(names) == self.width - 1:
            if self.width - 1 in self.empty:  # the rows end in a delimiter
                names = [*names, ""]
            elif (
                self.width > 2
                and len(set(first)) == len(first)
                and not any(map(_is_fraction, first))
            ):
                names = ["", *names]  # R gives its row names no heading
        if (
            len(names) != self.width
            or all(map(NOTE.fullmatch, names))
            or any(map(_is_fraction, names))
        ):
            return None
        leading = next(i for i, name in enumerate(names) if name)
        return (
            names
            if all(name or i < leading or i in self.empty for i, name in enumerate(names))
            else None
        )

    def _commented_header(self, start: int) -> list[tuple[int, Row]]:
        """numpy writes its header as a comment."""
        line = max((line for line in self.comments if line < start), default=0)
        bare = [COMMENT.sub("", self.lines[line - 1], count=1)] if line else []
        rows = [row for _, row in split_lines(bare, self.delimiter) if len(row) == self.width]
        return [
            (line, names)
            for row in rows
            if (names := self._as_header(row)) and not any(map(is_number, names))
        ]

    def _is_numbered_header(self, line: int) -> bool:
        """Names that count up, such as pandas' `0,1,2,label`, look like a row."""
        cells = [cell.strip() for cell in self.rows[line]]
        places = [i for i, cell in enumerate(cells) if is_number(cell)]
        if (
            len(cells) != self.width
            or len(places) < 2
            or not all(cells[i].isdecimal() for i in places)
        ):
            return False
        if [int(cells[i]) - int(cells[places[0]]) for i in places] != list(range(len(places))):
            return False
        if any(
            not is_number(cells[i]) and not re.fullmatch("na|nan", cells[i], re.I)
            for i in self.numeric
        ):
            return True
        place = f"{self.path}: line {line} counts up, and is taken for"
        fractional = [
            i for i in places if 2 * sum(map(_is_fraction, self.columns[i])) >= len(self.columns[i])
        ]
        if 2 * len(fractional) >= len(places):
            _warn(f"{place} a header; --no-header makes it a row")
            return True
        if len(places) > 2:
            _warn(f"{place} a row; --header makes it the header")
        return False


def _is_fraction(cell: str) -> bool:
    """Any number but a plain run of digits."""
    return is_number(cell) and not cell.strip().isdecimal()


def _is_units(row: Row) -> bool:
    cells = [cell.strip() for cell in row]
    return all(NOTE.fullmatch(cell) or UNIT.fullmatch(cell) for cell in cells) and cells != ["1"]


def _index_columns(path: Path, header: Row, body: list[Row]) -> set[int]:
    """The leading columns that have no name among named ones, or that number the rows."""
    found: set[int] = set()
    for i, name in enumerate(header[:-1]):
        cells = [row[i].strip() for row in body]
        if any(header) and not name:
            found.add(i)
            continue
        if len(cells) < 10 or not all(cell.isdecimal() for cell in cells):
            break
        counts = [int(cell) - int(cells[0]) for cell in cells] == list(range(len(cells)))
        if not counts and not (name in ("index", "level_0") and len(set(cells)) == len(cells)):
            break
        _warn(f"{path}: column {name or i + 1} numbers the rows, so by default it is no feature")
        found.add(i)
    return found


def _warn(message: str) -> None:
    warnings.warn(message, FileWarning, stacklevel=1)
