"""The type that a column gets in an output, and its cells in that type."""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lrbench.errors import InputError
from lrbench.tables.numbers import is_text, standard, to_floats
from lrbench.tables.preprocessing.frames import EXACT_INTEGERS
from lrbench.tables.table import Table

MAX_REMEMBERED = 2000  # spellings of a column; one with more holds measurements and not codes
CODE = r"^\s*[+-]?0\d"


class TextType:
    """Is shown all of a column of text, and finds the narrowest type that loses nothing.

    Codes stay text: those such as 007, and 1.1 beside 1.10.
    """

    def __init__(self, decimal: str) -> None:
        self.decimal = decimal
        self.spellings = set[str]()
        self.is_text = self.has_gaps = self.has_long_integers = self.is_filled = False
        self.is_whole = self.is_boolean = True

    def see(self, cells: pa.Array) -> None:
        if self.is_text:
            return
        numbers, stray = to_floats(cells, self.decimal)
        filled = pc.utf8_trim_whitespace(cells.filter(~np.isnan(numbers)))
        self.is_text = bool(stray.any() or _match(filled, CODE).any())
        self.has_gaps |= len(filled) < len(cells)
        self.is_filled |= len(filled) > 0
        self.is_boolean = self.is_boolean and bool(_match(filled, "(?i)^(true|false)$").all())
        if self.is_whole or (np.abs(numbers) >= EXACT_INTEGERS).any():
            is_whole = _match(filled, r"^-?\d+$")
            size = np.abs(numbers[~np.isnan(numbers)])
            self.is_whole &= bool((is_whole & (size < 2.0**63)).all())
            self.has_long_integers |= bool((is_whole & (size >= EXACT_INTEGERS)).any())
        if len(self.spellings) < MAX_REMEMBERED:
            self.spellings.update(filled[: 10 * MAX_REMEMBERED].unique().to_pylist())

    def type(self, holds_nulls: bool) -> pa.DataType:
        fractions = {
            text for text in self.spellings if text[-1] == "0" and "." in text.rstrip("0")[:-1]
        }
        if self.is_text or any(text.rstrip("0") in self.spellings for text in fractions):
            return pa.string()
        if (
            self.is_filled
            and (holds_nulls or not self.has_gaps)
            and (self.is_whole or self.is_boolean)
        ):
            return pa.int64() if self.is_whole else pa.bool_()
        return pa.string() if self.has_long_integers else pa.float64()


def _match(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def column_types(table: Table, columns: Sequence[int], holds_nulls: bool) -> list[pa.DataType]:
    """Text is searched for numbers if its file has no types, or the output no missing values."""
    first = next(table.chunks(columns)).columns
    kinds = {index: _stored_type(first[index], holds_nulls) for index in columns}
    is_searched = table.is_untyped or not holds_nulls
    texts = {i: TextType(table.decimal) for i in columns if is_searched and is_text(first[i])}
    for chunk in table.chunks(texts) if texts else ():
        for index, found in texts.items():
            found.see(chunk.columns[index])
    return [texts[i].type(holds_nulls) if i in texts else kinds[i] for i in columns]


def _stored_type(cells: pa.Array, holds_nulls: bool) -> pa.DataType:
    if pa.types.is_dictionary(cells.type):
        return pa.dictionary(pa.int32(), cells.type.value_type, cells.type.ordered)
    return cells.type if holds_nulls or not _has_gaps_among_integers(cells) else pa.float64()


def _has_gaps_among_integers(cells: pa.Array) -> bool:
    return bool(cells.null_count) and (pa.types.is_integer(cells.type) or cells.type == pa.bool_())


def common_type(kinds: Iterable[pa.DataType]) -> pa.DataType:
    """One that loses nothing of any file's column: at worst, text."""
    try:
        schemas = [pa.schema({"column": kind}) for kind in kinds]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.string()


def with_decimal_points(cells: pa.Array, decimal: str) -> pa.Array:
    """The added columns have points, and a file cannot mix decimal marks."""
    if not is_text(cells) or decimal == "." or to_floats(cells, decimal)[1].any():
        return cells
    spelt = [(set(c) & set(".,") and standard(c, decimal)) or c for c in cells.to_pylist()]
    return pa.array(spelt, pa.string())


def cast(cells: pa.Array, field: pa.Field, table: Table, holds_nulls: bool) -> pa.Array:
    """Later rows and files must fit the type that the column was given."""
    try:
        if is_text(cells) and pa.types.is_primitive(field.type):
            numbers = to_floats(cells, table.decimal)[0]
            if field.type == pa.int64():
                cells = pc.if_else(np.isnan(numbers), None, pc.utf8_trim_whitespace(cells))
            else:
                cells = pa.array(numbers, from_pandas=True)
        typed = cells.cast(field.type)
        if not holds_nulls and _has_gaps_among_integers(typed):
            raise pa.ArrowInvalid("some are missing")
        return typed
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(
            f"{table.path}: column {field.name!r} began as {field.type}, which later rows are not "
            f"({error}); write a .csv file, or use --only-new"
        ) from error
