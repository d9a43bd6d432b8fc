"""Vectors of any length for compiled code, which LLVM fits to the CPU's registers.

They have Python's operators, also beside a number. A pointer plus a number is a pointer.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Pointer = Any

# Without Numba's runtime and its exceptions, the machine code needs nothing of Numba.
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True}
compiled = numba.njit(no_cfunc_wrapper=True, **OPTIONS)
inlined = numba.njit(no_cfunc_wrapper=True, forceinline=True, **OPTIONS)

# LLVM's instruction for floats, for signed integers and for unsigned ones.
ARITHMETIC = {
    operator.add: ("fadd", "add", "add"),
    operator.sub: ("fsub", "sub", "sub"),
    operator.mul: ("fmul", "mul", "mul"),
    operator.truediv: ("fdiv", None, None),
    operator.or_: (None, "or_", "or_"),
    operator.and_: (None, "and_", "and_"),
    operator.xor: (None, "xor", "xor"),
    operator.lshift: (None, "shl", "shl"),
    operator.rshift: (None, "ashr", "lshr"),
}
COMPARISONS = {operator.gt: ">", operator.lt: "<", operator.le: "<="}
INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, element: Any, lanes: int) -> None:
        self.element = element
        self.lanes = lanes
        super().__init__(f"{lanes}x{element}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


@intrinsic(prefer_literal=True)
def load(typing: Any, pointer: Any, lanes: Any) -> Any:
    kind = Vector(pointer.dtype, lanes.literal_value)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(values[0], context.get_value_type(kind).as_pointer())
        return builder.load(address, align=1)

    return kind(pointer, lanes), build


@intrinsic
def store(typing: Any, pointer: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[1], builder.bitcast(values[0], values[1].type.as_pointer()), align=1)

    return types.void(pointer, vector), build


@intrinsic(prefer_literal=True)
def filled(typing: Any, number: Any, lanes: Any) -> Any:
    kind = Vector(types.unliteral(number), lanes.literal_value)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(context, builder, number, values[0], kind)

    return kind(number, lanes), build


@intrinsic
def multiply_add(typing: Any, factor: Any, other: Any, addend: Any) -> Any:
    """factor * other + addend, rounded once on any CPU that can. Nothing else is ever fused."""
    kind = _vector_among(factor, other, addend)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = _all_spread(context, builder, signature.args, values, kind)
        shape = ir.FunctionType(vectors[0].type, [own.type for own in vectors])
        name = f"llvm.fmuladd.v{kind.lanes}f{kind.element.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), vectors)

    return kind(factor, other, addend), build


@intrinsic
def where(typing: Any, condition: Any, yes: Any, no: Any) -> Any:
    kind = _vector_among(yes, no)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        choices = _all_spread(context, builder, (yes, no), values[1:], kind)
        return builder.select(values[0], *choices)

    return kind(condition, yes, no), build


@intrinsic
def as_bits(typing: Any, condition: Any) -> Any:
    """Of 64 lanes, with the first as the lowest bit."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], ir.IntType(64))

    return types.uint64(condition), build


@intrinsic
def view(typing: Any, vector: Any, element: Any) -> Any:
    """The same bits, as numbers of another type."""
    lanes = vector.lanes * vector.element.bitwidth // element.instance_type.bitwidth
    kind = Vector(element.instance_type, lanes)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(kind))

    return kind(vector, element), build


def places(lanes: Iterable[int]) -> str:
    """For `picked`. Numba knows a text at compile time, but not a list."""
    return " ".join(map(str, lanes))


@intrinsic(prefer_literal=True)
def picked(typing: Any, first: Any, second: Any, chosen: Any) -> Any:
    """Some lanes of two vectors that are laid end to end, `chosen` by their `places`."""
    lanes = [int(place) for place in chosen.literal_value.split()]

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask = ir.Constant(ir.VectorType(INDEX, len(lanes)), lanes)
        return builder.shuffle_vector(values[0], values[1], mask)

    return Vector(first.element, len(lanes))(first, second, chosen), build


@intrinsic
def lane(typing: Any, vector: Any, place: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return vector.element(vector, place), build


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set. One must be."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return types.int64(types.uint64), build


def _vector_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def _spread(context: Any, builder: Any, given: Any, value: Any, kind: Vector) -> Any:
    """A number in every lane. A vector is left as it is."""
    if isinstance(given, Vector):
        return value
    blank = ir.Constant(context.get_value_type(kind), None)
    number = context.cast(builder, value, given, kind.element)
    first = builder.insert_element(blank, number, INDEX(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(INDEX, kind.lanes), None))


def _all_spread(context: Any, builder: Any, given: Any, values: Any, kind: Vector) -> list[Any]:
    return [_spread(context, builder, *pair, kind) for pair in zip(given, values, strict=True)]


def _define(function: Callable[[Any, Any], Any]) -> None:
    """One of Python's operators, for vectors."""

    def result(left: Any, right: Any) -> Any:
        kind = _vector_among(left, right)
        return Vector(types.boolean, kind.lanes) if kind and function in COMPARISONS else kind

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _vector_among(*signature.args)
        vectors = _all_spread(context, builder, signature.args, values, kind)
        sort = 0 if isinstance(kind.element, types.Float) else 1 if kind.element.signed else 2
        if function in COMPARISONS:
            compare = (builder.fcmp_ordered, builder.icmp_signed, builder.icmp_unsigned)[sort]
            return compare(COMPARISONS[function], *vectors)
        return getattr(builder, str(ARITHMETIC[function][sort]))(*vectors)

    type_callable(function)(lambda context: result)
    for operands in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *operands)(build)


for _function in (*ARITHMETIC, *COMPARISONS):
    _define(_function)


@type_callable(operator.add)
def _type_of_offset(context: Any) -> Any:
    return lambda pointer, offset: pointer if isinstance(pointer, types.CPointer) else None


@lower_builtin(operator.add, types.CPointer, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.intp)])
