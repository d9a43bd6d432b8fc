"""Binds expressions to one file's columns, and evaluates them on a chunk."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from lrbench.errors import InputError
from lrbench.tables import dates
from lrbench.tables.expressions import Node, parse
from lrbench.tables.numbers import (
    decoded,
    is_missing_level,
    is_text,
    standard,
    to_days,
    to_floats,
    to_integers,
)
from lrbench.tables.preprocessing.levels import literal, spelling
from lrbench.tables.table import Chunk, Labelling, Table

MAX_DEFINITIONS = 100
OPERATOR = re.compile(r"[][()*/+%<>=`&|!~-]|\b(and|or|not)\b")


class Scope:
    """The names that mean something in one table: its columns, and the definitions in order.

    A name in `stand_ins` means that expression of the table's columns, however it is defined.
    """

    def __init__(
        self, table: Table, definitions: Sequence[str] = (), stand_ins: Mapping[str, str] = {}
    ) -> None:
        self.table = table
        self.defined = dict[str, Node]()
        self.meanings: dict[Node, Node | tuple[int, list[str]]] = {}
        self.unbound: dict[str, InputError] = {}
        self._sources: dict[Node, set[int]] = {}
        self._day_first: dict[frozenset[int], bool | None] = {}
        if len(definitions) > MAX_DEFINITIONS:
            raise InputError(f"there may be {MAX_DEFINITIONS} definitions, not {len(definitions)}")
        self.defined = {name: self.bind(text) for name, text in stand_ins.items()}
        for name, text in map(split_definition, definitions):
            if name in stand_ins:
                continue
            parse(text, self.knows)
            try:
                self.defined[name] = self.bind(text)
                self.unbound.pop(name, None)
            except InputError as error:  # it may be meant for the other sample alone
                self.unbound[name] = error

    def knows(self, name: str) -> bool:
        return name in self.defined or self._column(name) is not None

    def bind(self, text: str) -> Node:
        """The expression, with each of its names looked up as things stand now."""
        if not OPERATOR.search(text) and not self.knows(text) and text not in self.unbound:
            self.table.index(text)  # raises, with a suggestion
        node = parse(text, self.knows)
        if not self._resolve(node):
            raise InputError(f"{self.table.path} has no column in {text!r}")
        return node

    def sources(self, node: Node) -> set[int]:
        """The table's columns that a bound expression reads."""
        return self._sources[node]

    def labelling(self, node: Node) -> Labelling | None:
        """If the expression is a column with value labels, in this file or in another."""
        meaning = self.meanings.get(node)
        if isinstance(meaning, Node):
            return self.labelling(meaning)
        return self.table.labelling(meaning[0]) if meaning else None

    def level(self, node: Node, text: str) -> str:
        """The level that a user means by `text`, which is a value label before it is a code."""
        labelling = self.labelling(node)
        if labelling and text not in labelling.book:
            text = labelling.label_of(text) or text
        return spelling(text)

    def is_day_first(self, node: Node, cell: str) -> bool:
        """For a date such as 01/02/2024, as the other dates in its column prove."""
        columns = frozenset(self.sources(node))
        if columns not in self._day_first:
            chunks = (Values(self, chunk).cells(node) for chunk in self.table.chunks(columns))
            cells = (str(text).strip() for part in chunks for text in part.unique().to_pylist())
            self._day_first[columns] = dates.is_day_first(cells)
        found = self._day_first[columns]
        if found is None:
            raise InputError(
                f"{self.table.path}: the dates in column {node.text!r} are ambiguous, as in "
                f"{cell!r} the day or the month may come first; write them as YYYY-MM-DD"
            )
        return found

    def _resolve(self, node: Node) -> set[int]:
        if node.name is None:
            found = set[int]().union(*map(self._resolve, node.operands))
        elif node.name in self.unbound:
            raise self.unbound[node.name]
        elif node.name in self.defined:
            self.meanings[node] = self.defined[node.name]
            found = self._sources[self.defined[node.name]]
        else:
            column = self._column(node.name) or (self.table.index(node.name), [])
            self.meanings[node] = column
            found = {column[0]}
        self._sources[node] = found
        return found

    def _column(self, name: str) -> tuple[int, list[str]] | None:
        """A column, and the fields to take from it if it holds records."""
        parts = name.split(".")
        for cut in range(len(parts), 0, -1):
            index = self.table.find(".".join(parts[:cut]))
            may_be_fields = index in self.table.ignored and all(map(str.isidentifier, parts[cut:]))
            if index is not None and (cut == len(parts) or may_be_fields):
                return index, parts[cut:]
        return None


@dataclass
class Values:
    """One chunk's values. `stray` marks the cells that should have been numbers, and are not."""

    scope: Scope
    chunk: Chunk
    stray: dict[Node, np.ndarray] = field(default_factory=dict)
    _raw: dict[Node, np.ndarray | pa.Array] = field(default_factory=dict)
    _integers: dict[Node, np.ndarray | None] = field(default_factory=dict)

    def cells(self, node: Node) -> pa.Array:
        raw = self._evaluate(node)
        return raw if isinstance(raw, pa.Array) else pa.array(raw, from_pandas=True)

    def numbers(self, node: Node) -> np.ndarray:
        raw = self._evaluate(node)
        if not isinstance(raw, pa.Array):
            return raw
        self._check_single(node, raw)
        labelling = self.scope.labelling(node)
        if labelling and is_text(raw := decoded(raw)):
            texts = raw.dictionary_encode()
            codes = [labelling.codes.get(literal(t), t) for t in texts.dictionary.to_pylist()]
            raw = pa.array(codes, pa.string()).take(texts.indices)
        numbers, stray = to_floats(raw, self.scope.table.decimal)
        if stray.any() and np.isnan(numbers).all():  # a lone date among numbers is no date
            numbers, stray = to_days(raw, partial(self.scope.is_day_first, node))
        if stray.any():
            self.stray[node] = stray
        return numbers

    def integers(self, node: Node) -> np.ndarray | None:
        """Exact whole numbers, or None if the values are of another kind."""
        if node not in self._integers:
            self._integers[node] = self._find_integers(node)
        return self._integers[node]

    def _find_integers(self, node: Node) -> np.ndarray | None:
        meaning = self.scope.meanings.get(node)
        if isinstance(meaning, Node):
            return self.integers(meaning)
        raw = self._evaluate(node)
        if isinstance(raw, pa.Array):
            return to_integers(raw, self.scope.table.decimal)
        if node.whole is None or np.isinf(raw).any():
            return None
        operands = [self.integers(operand) for operand in node.operands]
        if any(part is None for part in operands):
            return None
        return np.broadcast_to(np.array(node.whole(*operands), object), len(self.chunk))

    def levels(self, node: Node, spell: Callable[[object], str] = spelling) -> pd.Categorical:
        """The cells as categories, each spelt in one way."""
        are_labels = pa.types.is_dictionary(self.cells(node).type)
        labelling = self.scope.labelling(node)
        cells = decoded(self.cells(node))
        self._check_single(node, cells)
        if cells.type == pa.float32():  # so that its 0.1 is that of other files
            cells = cells.cast(pa.string()).cast(pa.float64())
        encoded = cells.dictionary_encode()

        def level(cell: object) -> str | None:
            label = labelling and labelling.label_of(cell)
            if label:
                return spell(label)
            return spell(cell) if are_labels and cell != "" else self._level(cell, spell)

        spelt = pd.Categorical([*map(level, encoded.dictionary.to_pylist()), None])
        spelt = spelt.set_categories(spelt.categories.astype(object))
        return spelt.take(encoded.indices.fill_null(len(spelt) - 1).to_numpy())

    def equals(self, node: Node, text: str) -> np.ndarray:
        levels = self.levels(node)
        if dates.CLOCK.fullmatch(text):  # 8:30 is 08:30:00
            same = [own for own in levels.categories if _is_same_time(own, text)]
            return np.asarray(levels.isin(same))
        return np.asarray(levels == self.scope.level(node, text))

    def _level(self, cell: object, spell: Callable[[object], str]) -> str | None:
        is_marked = isinstance(cell, str) and "," in cell
        text = spell((is_marked and standard(str(cell), self.scope.table.decimal)) or cell)
        return None if is_missing_level(text) else text

    def _evaluate(self, node: Node) -> np.ndarray | pa.Array:
        if node not in self._raw:
            meaning = self.scope.meanings.get(node)
            if isinstance(meaning, Node):
                value = self._evaluate(meaning)
            elif meaning:
                value = self._fields(self.chunk.columns[meaning[0]], meaning[1], node)
            elif not isinstance(value := node.compute(self, *node.operands), pa.Array):
                value = np.broadcast_to(np.asarray(value, float), len(self.chunk))
            self._raw[node] = value
        return self._raw[node]

    def _fields(self, cells: pa.Array, fields: list[str], node: Node) -> pa.Array:
        if not fields:
            return cells
        if hasattr(cells, "value_lengths"):
            offsets = np.cumsum([0, *cells.value_lengths().fill_null(0).to_numpy()])
            return pa.LargeListArray.from_arrays(
                offsets, self._fields(cells.flatten(), fields, node)
            )
        if (
            not pa.types.is_struct(cells.type)
            or (place := cells.type.get_field_index(fields[0])) < 0
        ):
            raise InputError(f"{self.scope.table.path} has no column {node.text!r}")
        return self._fields(cells.flatten()[place], fields[1:], node)

    def _check_single(self, node: Node, cells: pa.Array) -> None:
        if pa.types.is_nested(cells.type):
            raise InputError(
                f"{self.scope.table.path}: {node.text!r} has several values a row; take one, as in "
                f"{node.text}[0] or {node.text}.FIELD, or use count({node.text})"
            )


def _is_same_time(one: str, other: str) -> bool:
    return dates.clock_days(one) == dates.clock_days(other)


def split_definition(definition: str) -> tuple[str, str]:
    name, equals, text = (part.strip() for part in definition.partition("="))
    if not (name.isidentifier() and equals and text):
        raise InputError(f"a definition is NAME=EXPRESSION, such as x=log(pt); got {definition!r}")
    return name, text


def number_or_expression(text: str, table: Table) -> float | str:
    """A table without a header has numbers for its columns' names."""
    with suppress(ValueError):
        if table.find(text) is None and math.isfinite(float(text)):
            return float(text)
    return text
