"""Arithmetic on columns. Text is parsed with Python's grammar, but never run as Python."""

import ast
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lrbench._utils import names
from lrbench.errors import InputError
from lrbench.tables.dates import CLOCK, ISO_DATE
from lrbench.tables.numbers import to_days
from lrbench.tables.preprocessing.frames import EXACT_INTEGERS

MAX_LENGTH = 4000
MAX_DEPTH = 200
UNARY = "abs sqrt exp expm1 log log1p log2 log10 sin cos tan arcsin arccos arctan sinh cosh tanh"
UNARY += " arcsinh arctanh floor ceil sign isnan isfinite"
# Each function, and the number of its arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in UNARY.split()},
    **{name: (getattr(np, name), 2) for name in ("arctan2", "hypot", "minimum", "maximum")},
    **{"atan2": (np.arctan2, 2), "min": (np.minimum, 2), "max": (np.maximum, 2)},
    "where": (lambda condition, yes, no: np.where(truth(condition), yes, no), 3),
}
CONSTANTS = {"pi": np.pi, "nan": np.nan}
LIST_FUNCTIONS = ("count", "sum")
OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide},
    **{ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.Pow: np.power},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.USub: np.negative, ast.UAdd: np.positive},
    **dict.fromkeys([ast.And, ast.BitAnd], lambda a, b: truth(a) & truth(b)),
    **dict.fromkeys([ast.Or, ast.BitOr], lambda a, b: truth(a) | truth(b)),
    **dict.fromkeys([ast.Not, ast.Invert], lambda a: ~truth(a)),
}
WHOLE_OPERATORS = (np.add, np.subtract, np.multiply, np.floor_divide, np.mod, np.negative)
# Quoted text, a name in backticks, or one of ROOT's logical operators.
TOKEN = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`|&&|\|\||!(?!=)""")
ROOT_WORDS = {"&&": " and ", "||": " or ", "!": "~"}


class Columns(Protocol):
    """Where an expression gets its values."""

    def cells(self, node: "Node") -> pa.Array: ...

    def numbers(self, node: "Node") -> np.ndarray: ...

    def integers(self, node: "Node") -> np.ndarray | None: ...

    def equals(self, node: "Node", text: str) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Node:
    """A column called `name`, or else `compute` applied to the columns and the `operands`.

    `whole` is the same for exact integers, if the node can keep whole numbers whole.
    """

    text: str
    name: str | None = None
    compute: Callable[..., np.ndarray | pa.Array] = lambda columns: np.zeros(0)
    operands: tuple["Node", ...] = ()
    whole: Callable[..., Any] | None = None

    def names(self) -> Iterator[str]:
        if self.name is not None:
            yield self.name
        for operand in self.operands:
            yield from operand.names()


def truth(values: np.ndarray) -> np.ndarray:
    """A missing value is not true."""
    return (values != 0) & ~np.isnan(values)


def parse(text: str, is_column: Callable[[str], bool]) -> Node:
    """Text that is a column's name is that column, whatever characters it has.

    >>> list(parse("abs(eta) < 2.5 && Jet.pt[0] > `min pt`", lambda name: False).names())
    ['eta', 'Jet.pt', 'min pt']
    """
    if is_column(text):
        return Node(text, text)
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression may have {MAX_LENGTH:,} characters, not {len(text):,}")
    return Parser(text, is_column).parse()


class Parser:
    """Turns the syntax that is allowed into nodes, and refuses all else."""

    def __init__(self, text: str, is_column: Callable[[str], bool]) -> None:
        self.text = text
        self.is_column = is_column
        self.quoted = dict[str, str]()

    def parse(self) -> Node:
        if re.search(r"\b\d{4}-\d\d-\d\d\b", TOKEN.sub(" ", self.text)):
            raise self._refusal("put a date in quotes, or it would be a subtraction")
        try:
            tree = ast.parse(TOKEN.sub(self._respelt, self.text).strip(), mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise self._refusal(
                "it is neither a column nor an expression; put odd names in `backticks`"
            ) from error
        return self._node(tree.body, 0)

    def _respelt(self, token: re.Match[str]) -> str:
        if not token[0].startswith("`"):
            return ROOT_WORDS.get(token[0], token[0])
        stand_in = f"__quoted_{len(self.quoted)}"
        self.quoted[stand_in] = token[0][1:-1]
        return stand_in

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"cannot use {self.text[:200]!r}: {cause}")

    def _name(self, tree: ast.expr) -> str | None:
        """A dot is part of a name, as in Jet.PT. It never reaches into an object."""
        if isinstance(tree, ast.Attribute) and (start := self._name(tree.value)):
            return f"{start}.{tree.attr}"
        return self.quoted.get(tree.id, tree.id) if isinstance(tree, ast.Name) else None

    def _node(self, tree: ast.expr, depth: int) -> Node:
        if (
            depth > MAX_DEPTH
            or sum(isinstance(part, ast.Attribute) for part in ast.walk(tree)) > MAX_DEPTH
        ):
            raise self._refusal("it is nested too deeply")

        def applied(function: Callable[..., Any], *parts: ast.expr) -> Node:
            operands = [self._node(part, depth + 1) for part in parts]
            return _arithmetic(self.text, function, operands, isinstance(tree, ast.Compare))

        name = self._name(tree)
        if name is not None:
            if name in CONSTANTS and not self.is_column(name):
                return applied(lambda: CONSTANTS[name])
            return Node(name, name)
        match tree:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                node = applied(lambda: float(value))
                return replace(node, whole=lambda: value) if isinstance(value, int) else node
            case ast.Constant(value=str() as text) if ISO_DATE.match(text) or CLOCK.fullmatch(text):
                day = to_days(pa.array([text]))[0][0]
                if np.isnan(day):
                    raise self._refusal(f"{text!r} is no date")
                return applied(lambda: day)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) if not _is_logical(tree):
                raise self._refusal("write and, or and not, or put each comparison in brackets")
            case ast.BinOp(op=ast.BitXor()):
                raise self._refusal("write a power as x**2")
            case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
                return applied(OPERATORS[type(operator)], left, right)
            case ast.UnaryOp(operator, operand):
                return applied(OPERATORS[type(operator)], operand)
            case ast.BoolOp(operator, parts):
                return applied(lambda *values: reduce(OPERATORS[type(operator)], values), *parts)
            case ast.Compare(
                left, [ast.Eq() | ast.NotEq() as operator], [ast.Constant(value=str() as text)]
            ) if not ISO_DATE.match(text):
                operands = (self._node(left, depth + 1),)
                wanted = isinstance(operator, ast.Eq)
                return Node(
                    self.text,
                    None,
                    lambda columns, node: columns.equals(node, text) == wanted,
                    operands,
                )
            case ast.Compare(left, operators, others) if all(
                type(o) in OPERATORS for o in operators
            ):
                tests = [OPERATORS[type(operator)] for operator in operators]
                return applied(lambda *values: _chained(tests, values), left, *others)
            case ast.Call(ast.Name(id=function), arguments, []):
                return self._call(function, [self._node(part, depth + 1) for part in arguments])
            case ast.Subscript(whole, place) if re.fullmatch(r"-?\d{1,9}", ast.unparse(place)):
                return self._element(self._node(whole, depth + 1), int(ast.unparse(place)))
        raise self._refusal(
            "only arithmetic, comparisons and named functions of columns are allowed"
        )

    def _call(self, name: str, arguments: list[Node]) -> Node:
        if name not in (*FUNCTIONS, *LIST_FUNCTIONS):
            raise self._refusal(str(names.unknown("function", name, [*FUNCTIONS, *LIST_FUNCTIONS])))
        function, count = FUNCTIONS.get(name, (None, 1))
        if len(arguments) != count:
            raise self._refusal(f"{name} takes {names.counted(count, 'argument')}")
        if function:
            return _arithmetic(self.text, function, arguments)

        def reduced(columns: Columns, node: Node) -> np.ndarray:
            lengths, values = self._lists(columns.cells(node), node)
            if name == "count":
                return lengths
            numbers = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            return np.bincount(np.repeat(np.arange(len(lengths)), lengths), numbers, len(lengths))

        return Node(self.text, None, reduced, tuple(arguments))

    def _element(self, whole: Node, place: int) -> Node:
        name = f"{whole.name}[{place}]"
        if self.is_column(name):
            return Node(name, name)

        def pick(columns: Columns, node: Node) -> pa.Array:
            lengths, values = self._lists(columns.cells(node), node)
            within = place + lengths * (place < 0)
            is_absent = (within < 0) | (within >= lengths)
            return values.take(pa.array(np.cumsum(lengths) - lengths + within, mask=is_absent))

        return Node(f"{whole.text}[{place}]", None, pick, (whole,))

    def _lists(self, cells: pa.Array, node: Node) -> tuple[np.ndarray, pa.Array]:
        """Each row's number of elements, and all elements in a row."""
        if not hasattr(cells, "value_lengths"):
            raise self._refusal(f"{node.text!r} has one value a row, and no list")
        return pc.list_value_length(cells).fill_null(0).to_numpy().astype(int), cells.flatten()


def _arithmetic(
    text: str, function: Callable[..., Any], operands: list[Node], compares: bool = False
) -> Node:
    """In floats, unless whole numbers take part that are too long for them."""
    whole = function if function in WHOLE_OPERATORS else None

    @np.errstate(all="ignore")  # what is not finite is reported with its row
    def compute(columns: Columns, *nodes: Node) -> np.ndarray | pa.Array:
        values = [columns.numbers(node) for node in nodes]
        result = function(*values)
        if not (whole or compares) or not any(map(_has_long_numbers, [*values, result])):
            return result
        integers = [columns.integers(node) for node in nodes]
        if any(part is None for part in integers) or np.isinf(result).any():
            return result
        with suppress(ZeroDivisionError):
            exact = function(*integers)
            return exact if compares else pa.array(exact.astype(str))
        return result

    return Node(text, None, compute, tuple(operands), whole)


def _has_long_numbers(values: np.ndarray) -> bool:
    return bool((np.abs(values) >= EXACT_INTEGERS).any())


def _chained(tests: list[Callable[..., Any]], values: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.all([test(*pair) for test, *pair in zip(tests, values, values[1:], strict=False)], 0)


def _is_logical(tree: ast.expr) -> bool:
    """In `a > 1 & b < 2` Python would join 1 and b, and `flags & 4` asks for bits."""
    match tree:
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right):
            return _is_logical(left) and _is_logical(right)
        case ast.UnaryOp(ast.Invert()):
            return True
    return isinstance(tree, ast.Compare | ast.BoolOp | ast.Call)


def split_list(text: str) -> list[str]:
    """At the commas outside brackets.

    >>> split_list("a, hypot(x,y),Jet_Px[1]")
    ['a', 'hypot(x,y)', 'Jet_Px[1]']
    """
    items = [""]
    for piece in text.split(","):
        last = items[-1]
        is_open = last.count("(") > last.count(")") or last.count("`") % 2
        items[-1:] = (
            [f"{last},{piece}"] if is_open and text.count("(") == text.count(")") else [last, piece]
        )
    return [item.strip() for item in items if item.strip()]
