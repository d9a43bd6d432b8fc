"""Builds an ONNX graph with Python's arithmetic. Values are float64 matrices (rows, columns)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper


class Graph:
    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> "Value":
        """An operator's output. An input that is no `Value` becomes a constant."""
        names = [
            (item if isinstance(item, Value) else self._constant(item)).name for item in inputs
        ]
        output = f"value{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [output], **attributes))
        return Value(self, output)

    def join(self, parts: list["Value"]) -> "Value":
        return self("Concat", *parts, axis=1)

    def _constant(self, item: Any) -> "Value":
        array = item if isinstance(item, np.ndarray) else np.float64(item)
        name = f"constant{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(np.asarray(array), name))
        return Value(self, name)


@dataclass(frozen=True)
class Value:
    graph: Graph
    name: str

    def __add__(self, other: Any) -> "Value":
        return self.graph("Add", self, _double(other))

    def __sub__(self, other: Any) -> "Value":
        return self.graph("Sub", self, _double(other))

    def __mul__(self, other: Any) -> "Value":
        return self.graph("Mul", self, _double(other))

    def __truediv__(self, other: Any) -> "Value":
        return self.graph("Div", self, _double(other))

    def __matmul__(self, other: Any) -> "Value":
        return self.graph("MatMul", self, _double(other))

    def __getitem__(self, columns: Any) -> "Value":
        return self.graph("Gather", self, np.array(columns, np.int64, ndmin=1), axis=1)

    def apply(self, operator: str, *others: Any) -> "Value":
        return self.graph(operator, self, *map(_double, others))

    def cast(self, kind: int = TensorProto.DOUBLE) -> "Value":
        return self.graph("Cast", self, to=kind)

    def clip(self, low: Any, high: Any) -> "Value":
        return self.apply("Max", low).apply("Min", high)

    def flag(self, comparison: str, other: Any) -> "Value":
        """1 where the comparison holds, and otherwise 0."""
        return self.apply(comparison, other).cast()

    def total(self) -> "Value":
        """Each row's sum, as a column."""
        return self.graph("ReduceSum", self, np.array([1]))

    def look_up(self, table: np.ndarray) -> "Value":
        """The table's entries at these places, rounded down. A NaN must not fail the batch."""
        place = self.cast(TensorProto.INT64)
        limits = np.array(0, np.int64), np.array(len(table) - 1, np.int64)
        return self.graph("Gather", table, self.graph("Clip", place, *limits)).cast()

    def asinh(self) -> "Value":
        """Spelt out, as onnxruntime has it in float32 only."""
        size = self.apply("Abs")
        return (size + (size * size + 1).apply("Sqrt")).apply("Log") * self.apply("Sign")


def _double(item: Any) -> Any:
    return item if isinstance(item, Value) else np.asarray(item, np.float64)
