"""The passes of a small SiLU network with one output, whose parameters are one flat array."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from lrbench.core.logloss import LogLoss
from lrbench.methods.kernels.compiling import library, scratch

BLOCK = 48  # rows
STEP = 16  # units


@dataclass(frozen=True)
class PerceptronShape:
    """`widths` are the inputs and then the hidden layers, which are multiples of 16.

    The first `waves` units of the first hidden layer are sines.
    """

    widths: tuple[int, ...]
    waves: int = 0

    @cached_property
    def size(self) -> int:
        return sum((n + 1) * m for n, m in pairwise((*self.widths, 1)))

    def layers(self, parameters: np.ndarray) -> list[np.ndarray]:
        """Views (..., inputs + 1, outputs) of `parameters` (..., size). Biases come last."""
        views = []
        start = 0
        for n, m in pairwise((*self.widths, 1)):
            first = start
            start += (n + 1) * m
            flat = parameters[..., first:start]
            views.append(flat.reshape(*flat.shape[:-1], n + 1, m))
        return views

    def forward(self, parameters: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The logits (n,) of float32 rows x."""
        z = np.empty(len(x), np.float32)
        given = self.arguments(parameters, np.ascontiguousarray(x))
        library("perceptron").forward(*given, z, *self.work(), 0)
        return z

    def gradient(
        self,
        parameters: np.ndarray,
        batch: tuple[np.ndarray, np.ndarray, np.ndarray],
        loss: LogLoss,
        out: np.ndarray,
    ) -> None:
        """That of the summed loss of a batch: float32 rows, boolean labels and float32 weights."""
        x, y, weight = batch
        if not (y.shape == weight.shape == (len(x),) and out.shape == parameters.shape):
            raise ValueError("the labels, the weights or the gradient do not fit the rows")
        out[:] = 0
        given = self.arguments(parameters, x)
        labels = y.view(np.uint8)
        library("perceptron").gradient(*given, labels, weight, loss.softness, out, *self.work())

    def arguments(self, parameters: np.ndarray, x: np.ndarray) -> tuple[Any, ...]:
        if parameters.shape != (self.size,) or x.shape[1:] != self.widths[:1]:
            raise ValueError("the parameters or the rows do not fit the network")
        return self._widths, len(self.widths) - 1, self.waves, parameters, x, len(x)

    def work(self) -> tuple[np.ndarray, int]:
        """Memory for one call, and the size of a block of all units."""
        units = sum(self.widths[1:])
        return scratch((3 * BLOCK + 1) * units + BLOCK + self.size), BLOCK * units

    @cached_property
    def _widths(self) -> np.ndarray:
        hidden = self.widths[1:]
        if min(hidden, default=0) < 1 or any(count % STEP for count in (*hidden, self.waves)):
            raise ValueError(f"hidden layers and their waves must be multiples of {STEP}")
        return np.array(self.widths, np.int64)


class SiluPasses:
    """The two passes apart, so that any loss can stand between them. It keeps the last one."""

    def __init__(self, widths: tuple[int, ...], most_rows: int) -> None:
        self.shape = PerceptronShape(widths)
        self.most_rows = most_rows
        self._work, self._block_size = self.shape.work()
        self._kept = scratch(-(-most_rows // BLOCK) * 2 * self._block_size)

    def forward(
        self, parameters: np.ndarray, x: np.ndarray, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        """z (n,). With a generator it is a training pass, though one without dropout."""
        if rng is None:
            return self.shape.forward(parameters, x)
        z = np.empty(len(x), np.float32)
        room = (self._kept, self._block_size, 2 * self._block_size)
        library("perceptron").forward(*self._arguments(parameters, x), z, *room)
        return z

    def backward(
        self, parameters: np.ndarray, x: np.ndarray, slope: np.ndarray, gradient: np.ndarray
    ) -> None:
        """Add the last training pass's gradient, given dL/dz (n,), to `gradient`."""
        if slope.shape != (len(x),) or gradient.shape != parameters.shape:
            raise ValueError("the slopes or the gradient do not fit the pass")
        own = (slope, self._kept, gradient, self._work, self._block_size)
        library("perceptron").backward(*self._arguments(parameters, x), *own)

    def _arguments(self, parameters: np.ndarray, x: np.ndarray) -> tuple[Any, ...]:
        if len(x) > self.most_rows:
            raise ValueError("the rows do not fit the pass")
        return self.shape.arguments(parameters, x)


def logits(x: np.ndarray, layers: Sequence[np.ndarray], waves: int) -> np.ndarray:
    """In float64, in which the first release's models were stored to predict."""
    first, *others = layers
    x = x @ first[:-1] + first[-1]
    for depth, layer in enumerate(others):
        sines = 0 if depth else waves
        x = np.hstack([np.sin(x[:, :sines]), x[:, sines:] * special.expit(x[:, sines:])])
        x = x @ layer[:-1] + layer[-1]
    return x[:, 0]
