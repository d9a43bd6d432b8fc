"""Writes a table's numbers with the same number of decimals down each column."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from lrbench.benchmark.report.statistics import Ratio
from lrbench.render.document import Bold

LARGEST = 1000
MOST_DECIMALS = 6


@dataclass(frozen=True)
class ScoreCell:
    """A number with its standard error, if it has one, and a `note` to follow it."""

    value: float | None
    error: float | None = None
    note: str = ""
    is_best: bool = False

    def decimals(self) -> int:
        """Enough for three digits of the number, and one of its error."""
        wanted = [
            digits - 1 - math.floor(math.log10(abs(size)))
            for size, digits in ((self.value, 3), (self.error, 1))
            if size and math.isfinite(size)
        ]
        return min(max([0, *wanted]), MOST_DECIMALS)

    def written(self, decimals: int) -> str:
        if self.value is None or math.isnan(self.value):
            text = "n/a"
        elif self.value > LARGEST:
            text = f"over {LARGEST}"
        else:
            shown = (self.value,) if self.error is None else (self.value, self.error)
            text = " ± ".join(f"{part:.{decimals}f}" for part in shown)
        return Bold(text + self.note) if self.is_best else text + self.note


Cell = str | ScoreCell | Ratio


def aligned(rows: Iterable[Sequence[Cell]]) -> list[list[str]]:
    """
    >>> cells = [ScoreCell(0.008123, 0.0003), ScoreCell(0.67), ScoreCell(6e19)]
    >>> aligned(zip("abc", cells))
    [['a', '0.00812 ± 0.00030'], ['b', '0.67000'], ['c', 'over 1000']]
    """
    columns = []
    for column in zip(*rows, strict=True):
        numbers = (cell for cell in column if not isinstance(cell, str))
        decimals = max((cell.decimals() for cell in numbers), default=0)
        columns.append(
            [cell if isinstance(cell, str) else cell.written(decimals) for cell in column]
        )
    return [list(row) for row in zip(*columns, strict=True)]
