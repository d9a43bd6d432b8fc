"""Finds a row of totals or means under a table."""

import re

import numpy as np
import pyarrow as pa

from lrbench.tables.numbers import decoded, is_text, to_floats
from lrbench.tables.table import Chunk

LABEL = re.compile(
    r"\W*(grand |sub)?(totals?|totale|totaal|sums?|summe|somme|suma|gesamt(summe|ergebnis)?|mean"
    r"|average|avg|mittelwert|median)\W*(\(.*\))?|Σ|合计|合計",
    re.IGNORECASE,
)
LAST_ROWS = 4
MIN_ROWS = 5


class Totals:
    """Is shown each chunk of a file in turn, and keeps the sums of some columns."""

    def __init__(self, columns: set[int], labels: set[int], decimal: str) -> None:
        """A word such as Total is looked for in the `columns`, and in those of `labels` too."""
        self.summed = sorted(columns)
        self.worded = columns | labels
        self.decimal = decimal
        self.rows = 0
        self.sums = self.largest = self.nonzero = np.zeros(0)

    @np.errstate(over="ignore", invalid="ignore")
    def mark(self, chunk: Chunk, is_last: bool) -> np.ndarray:
        """Which of the chunk's rows sum up those above them."""
        if not chunk.start:
            self.summed = [i for i in self.summed if self._holds_numbers(chunk.columns[i])]
            self.sums, self.largest, self.nonzero = np.zeros((3, len(self.summed)))
        columns = [to_floats(chunk.columns[index], self.decimal)[0] for index in self.summed]
        values = np.reshape(columns, (len(columns), len(chunk))).T
        marked = np.zeros(len(chunk), bool)
        body = max(0, len(chunk) - LAST_ROWS * is_last)
        self._add(values[:body])
        for row in range(body, len(chunk)):
            marked[row] = self._is_labelled(chunk, row, body) or self._is_sum(values[row])
            if not marked[row]:
                self._add(values[row : row + 1])
        return marked

    def _holds_numbers(self, cells: pa.Array) -> bool:
        if pa.types.is_nested(cells.type):
            return False
        is_stray = to_floats(cells[:20], self.decimal)[1]
        return 2 * is_stray.sum() < len(is_stray)

    def _is_labelled(self, chunk: Chunk, row: int, body: int) -> bool:
        """By a word such as Total, unless the rows above use it as a category."""
        for cells in filter(is_text, (decoded(chunk.columns[index]) for index in self.worded)):
            if self.rows >= MIN_ROWS and LABEL.fullmatch(cells[row].as_py() or ""):
                above = cells[:body].unique().to_pylist()
                if not any(LABEL.fullmatch(text or "") for text in above):
                    return True
        return False

    def _add(self, values: np.ndarray) -> None:
        finite = np.where(np.isfinite(values), values, 0)
        self.rows += len(values)
        self.sums += finite.sum(axis=0)
        self.nonzero += np.count_nonzero(finite, axis=0)
        self.largest = np.maximum(self.largest, np.abs(finite).max(axis=0, initial=0))

    def _is_sum(self, row: np.ndarray) -> bool:
        """It must be beyond chance: larger than any row above, or equal to many digits."""
        given = np.isfinite(row) & (self.sums != 0)
        if self.rows < MIN_ROWS or not given.any():
            return False
        row = row[given]
        sums = self.sums[given]
        close = np.isclose(row, sums, rtol=2e-3, atol=2e-3 * self.largest[given])
        exact = np.isclose(row, sums, rtol=1e-6, atol=0) & (row != row.round(3))
        stands_out = close & (np.abs(row) > 1.5 * self.largest[given])
        stands_out &= self.nonzero[given] >= MIN_ROWS  # a 2 after two 1s is no sum
        return 2 * close.sum() >= len(row) and bool(
            (exact | stands_out).any() or close.sum() > 2 < np.sum(row != row.round())
        )
