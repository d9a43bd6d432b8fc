"""Numbers as people write them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lrbench.preprocessing.coding import days

MISSING = re.compile(
    r"|-|\?|na|n/a|null|none|[+-]?(nan|inf|infinity)|nat|#[a-z/0]+[!?]?", re.IGNORECASE
)
ISO_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d(?:[T ]|$)")
# Text that stands for a date or a number, and so is not meant as a category.
MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
OTHER_DATE = re.compile(
    rf"(\d{{1,4}}([./-])\d\d?\2|\d\d?[ -]{MONTH}[ -]|{MONTH} \d\d?, )\d{{2,4}}( |$)", re.IGNORECASE
)
DRESSED_NUMBER = re.compile(
    r"([-(]?[$€£¥] ?[\d.,]+\)?|-?[\d.,]+ ?[$€£¥%]|-?\d+[.,]\d+ ?[^\W\d]{1,4})$"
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


def is_text(values: pa.Array) -> bool:
    return pa.types.is_string(values.type) or pa.types.is_large_string(values.type)


def decoded(values: pa.Array) -> pa.Array:
    return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values


def to_floats(values: pa.Array, decimal: str = ".") -> tuple[np.ndarray, np.ndarray]:
    """The numbers, with NaN wherever there is none, and which cells hold something else instead.

    >>> to_floats(pa.array(["1,5", "", "NA", "oops"]), ",")
    (array([1.5, nan, nan, nan]), array([False, False, False,  True]))
    """
    plain = values = decoded(values)
    if pa.types.is_temporal(values.type):
        return to_days(values)
    try:
        if is_text(values):
            plain = pc.if_else(pc.equal(values, ""), None, values)
            if decimal != ".":  # a point becomes something that fails to parse
                plain = pc.replace_substring(pc.replace_substring(plain, ".", "_"), ",", ".")
        numbers = pc.cast(plain, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return numbers, np.zeros(len(values), bool)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        cells = [str(cell).strip() for cell in values.to_pylist()]
        spelt = [standard(c, decimal) or BOOLEANS.get(c.lower()) or _infinity(c) for c in cells]
        numbers = np.array([float(text or "nan") for text in spelt])
        return numbers, _is_stray(numbers, cells)


def to_days(values: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """As `to_floats`, for dates, times and ISO 8601 text: days, counted from 1970."""
    if pa.types.is_time(values.type):
        values = values.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
    cells = decoded(values).to_pandas(date_as_object=False)
    if cells.dtype.kind in "mM":
        return days(cells), np.zeros(len(values), bool)
    text = cells.astype(object).fillna("").astype(str).str.strip()
    dated = text.where(text.str.match(ISO_DATE)).str.replace("/", "-")
    numbers = days(pd.to_datetime(dated, format="ISO8601", errors="coerce", utc=True))
    return numbers, _is_stray(numbers, text.tolist())


def _infinity(cell: str) -> str | None:
    return cell if re.fullmatch(r"[+-]?inf(inity)?", cell, re.IGNORECASE) else None


def _is_stray(numbers: np.ndarray, cells: list[str]) -> np.ndarray:
    stray = np.isnan(numbers)
    stray[stray] = [not MISSING.fullmatch(cells[row]) for row in np.flatnonzero(stray)]
    return stray
