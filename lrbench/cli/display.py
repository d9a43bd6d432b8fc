"""Printing."""

import json
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lrbench.render.document import TableBlock


def note(text: str) -> None:
    print(text, file=sys.stderr)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def print_table(rows: Sequence[dict[str, Any]], columns: Sequence[str] = ()) -> None:
    """Plain aligned text that is never cut short. Users' text cannot drive the terminal."""
    columns = columns or list(rows[0])
    lines = [list(columns), *([_cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    for line in lines:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
        )


def print_block(table: "TableBlock") -> None:
    """One of a page's tables."""
    print_table([dict(zip(table.columns, row, strict=True)) for row in table.rows])


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return "-" if value is None else "".join(c if c.isprintable() else "?" for c in str(value))


def print_surrogate(record: dict[str, Any]) -> None:
    tests = {
        "numerator against its flow": "numerator",
        "denominator against its flow": "denominator",
        "sample against sample": "between_samples",
        "flow against flow": "between_flows",
    }
    rows = [{"classifier": name, **record[key]} for name, key in tests.items()]
    print_table(rows, ["classifier", "auc", "auc_error", "acceptance"])
