"""What an engine must do, and the flat parameter vector that all engines share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor


class Engine(ABC):
    """The passes of K networks of one shape, over a block of rows that fits the cache.

    `widths` lists the input and the hidden layers; a single output follows them. `parameters` is
    always (K, P), laid out as `layers` reads it. Engines know nothing of losses: `forward` gives
    z and `backward` takes dL/dz. The units are ReLU, unless `silu` is set.
    """

    block_rows: int

    def __init__(
        self, widths: tuple[int, ...], dropout: float, device: str = "cpu", silu: bool = False
    ) -> None:
        self.silu = silu
        self.widths = widths
        self.dropout = dropout
        self.device = device

    @staticmethod
    def stack_size(batch_rows: int) -> int:
        """How many networks are best trained together."""
        return 1

    @abstractmethod
    def forward(self, parameters: Tensor, x: Tensor, rngs: Sequence[np.random.Generator]) -> Tensor:
        """z (K, n) for x (K, n, D), with each network's dropout drawn from its own generator."""

    @abstractmethod
    def backward(self, parameters: Tensor, x: Tensor, slope: Tensor, gradient: Tensor) -> None:
        """Add the last forward pass's gradient, given slope = dL/dz (K, n), to `gradient`."""

    @abstractmethod
    def predict(self, parameters: Tensor, x: Tensor) -> Tensor:
        """z (K, n) for any number of rows x (n, D), without dropout."""


def layers(parameters: Tensor, widths: tuple[int, ...]) -> list[tuple[Tensor, Tensor]]:
    """Views of each layer's weights (K, inputs, outputs) and biases (K, 1, outputs)."""
    shapes = [shape for n, m in pairwise((*widths, 1)) for shape in ((n, m), (1, m))]
    parts = parameters.split([n * m for n, m in shapes], dim=1)
    views = [part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)]
    return list(zip(views[::2], views[1::2], strict=True))


def generator_on(device: str, rng: np.random.Generator) -> torch.Generator:
    return torch.Generator(device).manual_seed(int(rng.integers(2**63)))


def initial_parameters(widths: tuple[int, ...], rng: np.random.Generator) -> Tensor:
    """Glorot-uniform weights and zero biases."""
    parts = []
    for inputs, outputs in pairwise((*widths, 1)):
        limit = math.sqrt(6 / (inputs + outputs))
        parts += [rng.uniform(-limit, limit, inputs * outputs), np.zeros(outputs)]
    return torch.from_numpy(np.concatenate(parts)).float()
