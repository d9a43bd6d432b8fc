"""Reads a file's features in blocks, and decides which rows can be used."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lrbench.errors import FileWarning, InputError
from lrbench.tables.dates import CLOCK, is_date
from lrbench.tables.expressions import Node, truth
from lrbench.tables.labels import Books, labels_for
from lrbench.tables.numbers import MISSING, fault_of, is_period, is_text, to_floats
from lrbench.tables.preprocessing.coding import Coding
from lrbench.tables.preprocessing.frames import EXACT_INTEGERS, check_exact
from lrbench.tables.preprocessing.levels import literal
from lrbench.tables.scope import Scope, Values
from lrbench.tables.table import CHUNK_CELLS, Chunk, Table
from lrbench.tables.totals import Totals

PROBED_ROWS = 1000
PROBED_DATES = 50
NEARLY_ALL = 0.8  # of the rows, from which distinct text is no category
FEW_LEVELS = 8  # unless it has no more than these
ROW_OPTIONS = "--drop-bad-rows and --columns"


@dataclass(frozen=True)
class Reading:
    """How features come out of a file. A model keeps it, so that `predict` needs none repeated.

    `categories` and `dates` name some of the `features`, and the others are numbers. `labels` has
    the value labels of the columns that are used.
    """

    features: Sequence[str] = ()
    definitions: Sequence[str] = ()
    cut: str | None = None
    categories: Sequence[str] = ()
    keep_missing: bool = False
    dates: Sequence[str] = ()
    labels: Books = field(default_factory=dict)


class Reader:
    """Reads one table. `features` are its spellings of the reading's features."""

    def __init__(
        self, scope: Scope, reading: Reading, features: Sequence[str], allow_bad: bool
    ) -> None:
        self.scope = scope
        self.table = scope.table
        self.reading = reading
        self.allow_bad = allow_bad
        self.features = dict(zip(reading.features, map(scope.bind, features), strict=True))
        self.cut = scope.bind(reading.cut) if reading.cut else None
        self.bad_rows = self.rows = 0

    def adapted(self, coding: Coding) -> Coding:
        """A coding whose levels may be codes, with the labels that this reader gives for them."""
        renamed = []
        for (name, node), levels in zip(self.features.items(), coding.levels, strict=True):
            labelling = self.scope.labelling(node)
            place = f"the fitted levels of {name!r}"
            labels = labels_for(levels, labelling.book, place) if labelling else {}
            renamed.append(tuple(labels.get(level, level) for level in levels))
        return replace(coding, levels=tuple(renamed))

    def blocks(
        self, others: Sequence[Node] = (), copied: Sequence[int] = (), most_rows: int = CHUNK_CELLS
    ) -> Iterator["Block"]:
        """`others` are expressions that will be asked for too, and `copied` further columns."""
        nodes = [*self.features.values(), *others, *filter(None, [self.cut])]
        table = self.table
        needed = set[int]().union(*map(self.scope.sources, nodes))
        # The word "Total" would stand in the index, which in text is the first column.
        labels = {0} if table.rows is None else set(map(table.index, table.index_names))
        totals = Totals(needed - table.partition, labels, table.decimal)
        chunks = table.chunks({*needed, *labels, *copied})
        pieces = (piece for chunk in chunks for piece in chunk.pieces(most_rows))
        for chunk, following in pairwise(chain(pieces, [None])):
            assert chunk is not None
            is_last = following is None and table.may_end_in_totals
            block = Block(self, chunk, totals.mark(chunk, is_last))
            yield block
            self.rows = self.rows + len(chunk)
            self.bad_rows = self.bad_rows + int(block.is_bad.sum())


class Block:
    """One chunk. `kept` marks the rows still in use, and shrinks as values are asked for."""

    def __init__(self, reader: Reader, chunk: Chunk, is_total: np.ndarray) -> None:
        self.reader = reader
        self.chunk = chunk
        self.values = Values(reader.scope, chunk)
        self.kept = ~is_total
        self.is_bad = np.zeros(len(chunk), bool)
        for row in np.flatnonzero(is_total).tolist():
            message = f"{self._place(row)} sums up the rows above it, and is left out"
            warnings.warn(message, FileWarning, stacklevel=1)
        if reader.cut:
            passes = truth(self.values.numbers(reader.cut))
            self._reject_stray(self.kept)
            self.kept &= passes

    def features(self) -> pd.DataFrame:
        reading = self.reader.reading
        columns = {}
        for name, node in self.reader.features.items():
            if name in reading.categories:
                columns[name] = values = self.values.levels(node, literal)
            else:
                if name in reading.dates and self.reader.table.is_untyped:
                    self._refuse_serial_dates(node)
                columns[name] = values = self.values.numbers(node)
                self._reject_stray(self.kept)
                self.reject(np.isinf(values), node, "is not a finite number")
                if (np.abs(values) >= EXACT_INTEGERS).any():
                    exact = self.values.integers(node)
                    check_exact(name, pd.Series(values if exact is None else exact), values)
            if not reading.keep_missing:
                problem = "is no level" if name in reading.categories else "is not a finite number"
                self.reject(pd.isna(values), node, problem, "fit's --keep-missing, ")
        return pd.DataFrame(columns, index=range(len(self.chunk)))

    def finite(self, node: Node, where: np.ndarray | bool = True) -> np.ndarray:
        values = self.values.numbers(node)
        self._reject_stray(self.kept & where)
        self.reject(~np.isfinite(values) & where, node, "is not a finite number")
        return values

    def number_or_gap(self, node: Node) -> np.ndarray:
        """It never drops a row: what would be dropped as bad is missing instead."""
        values = self.values.numbers(node)
        if not self.reader.allow_bad:
            self._reject_stray(self.kept)
            self.reject(np.isinf(values), node, "is not a finite number")
        self.values.stray.clear()
        return np.where(np.isinf(values), np.nan, values)

    def reject(self, rows: np.ndarray, node: Node, problem: str, remedy: str = "") -> None:
        """Refuse the first of these rows that is in use or, if that is allowed, drop them."""
        rows = rows & self.kept
        if rows.any() and not self.reader.allow_bad:
            row = int(rows.argmax())
            value = self.values.cells(node)[row].as_py()
            shown = "a missing value" if value in (None, "") else repr(value)[:40]
            is_missing = value is None or MISSING.fullmatch(str(value).strip())
            advice = f"; see {remedy}{ROW_OPTIONS}"
            if value is not None and (fault := fault_of(str(value).strip())):
                problem = fault
                advice = ""
            elif is_missing and value not in (None, "") and remedy:
                problem = f"marks a missing value, and so {problem}"
            raise InputError(f"{self._place(row)}, column {node.text!r}: {shown} {problem}{advice}")
        self.kept = self.kept & ~rows
        self.is_bad = self.is_bad | rows

    def _refuse_serial_dates(self, node: Node) -> None:
        """Each program counts its days from another start."""
        cells = self.values.cells(node)[:PROBED_DATES]
        numbers, is_stray = to_floats(cells, self.reader.table.decimal)
        if is_text(cells) and np.isfinite(numbers).any() and not is_stray.any():
            raise InputError(
                f"{self.reader.table.path}: column {node.text!r} has numbers, and elsewhere dates; "
                "write them as YYYY-MM-DD"
            )

    def _reject_stray(self, among: np.ndarray) -> None:
        """Text where a number should be is never taken for a missing value."""
        while self.values.stray:
            node, stray = self.values.stray.popitem()
            self.reject(stray & among, node, "is not a finite number")

    def _place(self, row: int) -> str:
        line = f" (line {self.chunk.lines[row]})" if self.chunk.lines else ""
        return f"{self.reader.table.path}, row {self.chunk.start + row + 1}{line}"


def kinds(scope: Scope, features: Sequence[str]) -> list[str]:
    """For each, "number", "date", "category" or "text", judged from its first filled cells.

    Text is what is nearly all distinct, as names and remarks are.
    """
    if not features:
        return []
    nodes = [scope.bind(text) for text in features]
    found = dict[Node, str]()
    for chunk in scope.table.chunks(set[int]().union(*map(scope.sources, nodes))):
        values = Values(scope, chunk)
        for node in nodes:
            if node not in found and (kind := _kind(values.cells(node), node, scope.table)):
                found[node] = kind
        if len(found) == len(nodes):
            break
    return [found.get(node, "number") for node in nodes]


def _kind(cells: pa.Array, node: Node, table: Table) -> str | None:
    if pa.types.is_dictionary(cells.type):
        return "category"
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type) or is_period(cells):
        return "date"
    if not is_text(cells):
        return "number"
    cells = cells.filter(pc.invert(pc.is_in(cells, pa.array(["", "NA", None], cells.type))))[
        :PROBED_ROWS
    ]
    numbers, stray = to_floats(cells, table.decimal)
    words = [cells[row].as_py().strip() for row in np.flatnonzero(stray)]
    count = np.sum(~np.isnan(numbers))
    if len(words) <= count:
        return "number" if count else None
    faults = [(word, fault) for word in words if (fault := fault_of(word))]
    if 2 * len(faults) > len(words):
        word, fault = faults[0]
        raise InputError(
            f"{table.path}, column {node.text!r}: {word!r} {fault}, or name the column in "
            "--categorical"
        )
    if 2 * sum(map(is_date, words)) > len(words):
        return "date"
    if 2 * sum(bool(CLOCK.fullmatch(word)) for word in words) > len(words):
        return "number"
    is_distinct = len(set(words)) > max(NEARLY_ALL * len(words), FEW_LEVELS)
    return "text" if is_distinct else "category"
