"""Numbers as people write them."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lrbench.tables import dates
from lrbench.tables.preprocessing.frames import days, to_pandas
from lrbench.tables.preprocessing.levels import WHOLE

MISSING = re.compile(
    r"|-|\?|\.[a-z]?|na|n/a|null|none|[+-]?(nan|inf|infinity)|nat|#[a-z/0]+[!?]?", re.IGNORECASE
)
# Text that stands for a number, and so is not meant as a category, with what is wrong with it.
DRESSED_NUMBERS = {
    r"\([$€£¥]? ?[\d.,]+\)": "is in brackets, as accounts write a loss; use a minus sign",
    r"-?[$€£¥] ?-?[\d.,]+|-?[\d.,]+ ?[$€£¥]": "has a currency sign as its unit; remove it",
    r"-?[\d.,]+ ?%": "has a per cent sign as its unit; remove it",
    r"-?\d+[.,]\d+ ?[^\W\d]{1,4}": "has a unit; remove it",
    r"[\d.,]+-": "has its minus sign at the end; put it first",
}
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


@lru_cache(maxsize=2**14)  # finding a layout asks about the same cells many times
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


def is_missing_level(text: str) -> bool:
    """Some marks of a missing number are ordinary levels."""
    return bool(MISSING.fullmatch(text)) and text.lower() not in ("-", "none", "null")


def is_number(cell: str) -> bool:
    return any(standard(cell, decimal) for decimal in ".,")


def fault_of(cell: str) -> str | None:
    """Why text that is meant as a number or a date cannot be read as one.

    >>> fault_of("$3.50")
    'has a currency sign as its unit; remove it'
    """
    found = dates.parts(cell)
    if found:
        is_short = len(found["year"]) < 4
        return "is ambiguous, as its year has two digits; write YYYY-MM-DD" if is_short else None
    return next((why for form, why in DRESSED_NUMBERS.items() if re.fullmatch(form, cell)), None)


def decimal_marks(cells: Iterable[str]) -> tuple[set[str], str | None]:
    """The marks that some cell must be using, and a cell whose value hangs on the choice."""
    proven = set()
    undecided = None
    for cell in cells:
        point = standard(cell, ".")
        comma = standard(cell, ",")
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
    if pa.types.is_temporal(values.type) or is_period(values):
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


def is_period(values: pa.Array) -> bool:
    return getattr(values.type, "extension_name", "") == "pandas.period"


def to_days(
    values: pa.Array, day_first: Callable[[str], bool] = lambda cell: True
) -> tuple[np.ndarray, np.ndarray]:
    """As `to_floats`, for dates, times and their text: days, counted from 1970."""
    if pa.types.is_time(values.type):
        values = values.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
    cells = to_pandas(decoded(values).to_pandas(date_as_object=False))
    if cells.dtype.kind in "mM":
        return days(cells), np.zeros(len(values), bool)
    text = cells.astype(object).fillna("").astype(str).str.strip()
    numbers = dates.text_days(text, day_first)
    return numbers, _is_stray(numbers, text.tolist())


def to_integers(values: pa.Array, decimal: str) -> np.ndarray | None:
    """Python's exact integers, with NaN for a missing one. None if the cells are not all whole."""
    values = decoded(values)
    if not (
        pa.types.is_integer(values.type) or pa.types.is_decimal(values.type) or is_text(values)
    ):
        return None
    cells = ["" if cell is None else str(cell).strip() for cell in values.to_pylist()]
    wholes = [WHOLE.fullmatch(standard(cell, decimal) or "") for cell in cells]
    if not all(whole or MISSING.fullmatch(cell) for whole, cell in zip(wholes, cells, strict=True)):
        return None
    return np.array([int(whole[1] + whole[2]) if whole else np.nan for whole in wholes], object)


def _infinity(cell: str) -> str | None:
    return cell if re.fullmatch(r"[+-]?inf(inity)?", cell, re.IGNORECASE) else None


def _is_stray(numbers: np.ndarray, cells: list[str]) -> np.ndarray:
    stray = np.isnan(numbers)
    stray[stray] = [not MISSING.fullmatch(cells[row]) for row in np.flatnonzero(stray)]
    return stray
