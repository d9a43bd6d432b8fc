"""Numbers as people write them."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING = re.compile(
    r"|-|\?|na|n/a|null|none|[+-]?(nan|inf|infinity)|#[a-z/0]+[!?]?", re.IGNORECASE
)
EXPONENT = r"([eEdD][+-]?\d+)?"
SPACES = " '\u00a0\u202f\u2019"  # as thousands separators
PATTERNS = {
    ".": re.compile(rf"[+-]?(\d+\.?\d*|\.\d+|[1-9]\d?\d?([,{SPACES}]\d{{3}})+(\.\d*)?){EXPONENT}"),
    # Points count as thousands separators only where they cannot be decimal points.
    ",": re.compile(
        rf"[+-]?(\d+,?\d*|,\d+|[1-9]\d?\d?(([{SPACES}]\d{{3}})+|(\.\d{{3}}){{2,}})(,\d*)?"
        rf"|[1-9]\d?\d?\.\d{{3}},\d*){EXPONENT}"
    ),
}
# If the user has said that the comma is the decimal mark, points are always separators.
DECLARED_COMMA = ",."
PATTERNS[DECLARED_COMMA] = re.compile(rf"{PATTERNS[','].pattern}|[+-]?[1-9]\d?\d?\.\d{{3}}")
BOOLEANS = {"true": "1", "false": "0"}


def standard(cell: str, decimal: str) -> str | None:
    """A number in the spelling that `float` reads, or None if the cell is no number.

    >>> standard("1.234,5", ","), standard("1,234.5", "."), standard("1.234", ",")
    ('1234.5', '1234.5', None)
    """
    cell = cell.strip().replace("\u2212", "-")
    if not PATTERNS[decimal].fullmatch(cell):
        return None
    grouping = SPACES + ("," if decimal == "." else ".")
    return cell.translate(str.maketrans(f"{decimal[0]}dD", ".ee", grouping))


def is_number(cell: str) -> bool:
    return any(standard(cell, decimal) for decimal in ".,")


def decimal_marks(cells: Iterable[str]) -> tuple[set[str], str | None]:
    """The marks that some cell must be using, and a cell whose value hangs on the choice."""
    proven, undecided = set(), None
    for cell in cells:
        point, comma = standard(cell, "."), standard(cell, ",")
        if point and comma:
            undecided = undecided or (cell if point != comma else None)
        elif point or comma:
            proven.add("." if point else ",")
    return proven, undecided


def to_floats(values: pa.Array, decimal: str = ".") -> np.ndarray:
    """NaN wherever a value is missing or is no number."""
    is_text = pa.types.is_string(values.type) or pa.types.is_large_string(values.type)
    try:
        plain = values
        if is_text and decimal != ".":  # a point becomes something that fails to parse
            plain = pc.replace_substring(pc.replace_substring(values, ".", "_"), ",", ".")
        return pc.cast(plain, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        cells = (str(cell).strip() for cell in values.to_pylist())
        return np.array(
            [float(standard(c, decimal) or BOOLEANS.get(c.lower(), "nan")) for c in cells]
        )
