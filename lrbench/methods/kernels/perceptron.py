"""The passes of a small SiLU network with one output, whose parameters are one flat array."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import special

from lrbench.methods import kernels
from lrbench.stats.logloss import LogLoss


@dataclass(frozen=True)
class Shape:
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
        views, start = [], 0
        for n, m in pairwise((*self.widths, 1)):
            flat = parameters[..., start : (start := start + (n + 1) * m)]
            views.append(flat.reshape(*flat.shape[:-1], n + 1, m))
        return views

    def forward(self, parameters: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The logits (n,) of float32 rows x."""
        if not (compiled := kernels.compiled()):
            return logits(x.astype(float), self.layers(parameters), self.waves)
        z = np.empty(len(x), np.float32)
        compiled.forward(self._widths, self.waves, parameters, np.ascontiguousarray(x), z)
        return z

    def gradient(
        self,
        parameters: np.ndarray,
        batch: tuple[np.ndarray, np.ndarray, np.ndarray],
        loss: LogLoss,
        out: np.ndarray,
    ) -> None:
        """That of the summed loss of a batch: float32 rows, boolean labels and float32 weights."""
        if compiled := kernels.compiled():
            compiled.gradient(self._widths, self.waves, parameters, *batch, loss.softness, out)
            return
        (x, y, weight), layers, inputs, slopes = batch, self.layers(parameters), [], []
        for depth, layer in enumerate(layers):
            x, slope = _activate(x, self.waves * (depth == 1)) if depth else (x, np.ones(1))
            inputs.append(x)
            slopes.append(slope)
            x = x @ layer[:-1] + layer[-1]
        pull = (weight * loss.derivatives(x[:, 0], y)[0])[:, None]
        for depth, total in reversed(list(enumerate(self.layers(out)))):
            total[:-1], total[-1] = inputs[depth].T @ pull, pull.sum(axis=0)
            pull = pull @ layers[depth][:-1].T * slopes[depth]

    @cached_property
    def _widths(self) -> np.ndarray:
        return np.array(self.widths, np.int32)


def logits(x: np.ndarray, layers: Sequence[np.ndarray], waves: int) -> np.ndarray:
    """In the precision of x."""
    for depth, layer in enumerate(layers):
        x = (_activate(x, waves * (depth == 1))[0] if depth else x) @ layer[:-1] + layer[-1]
    return x[:, 0]


def _activate(x: np.ndarray, waves: int) -> tuple[np.ndarray, np.ndarray]:
    """The units' values and slopes."""
    gate = special.expit(x)
    value = x * gate
    slope = gate + value * (1 - gate)
    value[:, :waves], slope[:, :waves] = np.sin(x[:, :waves]), np.cos(x[:, :waves])
    return value, slope
