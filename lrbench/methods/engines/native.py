"""The engine that calls the compiled kernel."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lrbench.errors import InputError
from lrbench.methods.engines.base import Engine
from lrbench.methods.kernels.network import Passes
from lrbench.methods.kernels.perceptron import SiluPasses


class NativeEngine(Engine):
    """Trains one network at a time: its calls are too cheap for stacking to pay."""

    block_rows = 4096  # each block draws its own dropout, so another size would change all results

    def __init__(
        self, widths: tuple[int, ...], dropout: float, device: str = "cpu", silu: bool = False
    ) -> None:
        super().__init__(widths, dropout, device, silu)
        if silu and dropout:
            raise InputError("the native engine has dropout for ReLU units alone; use torch")
        self.passes = (
            SiluPasses(widths, self.block_rows)
            if silu
            else Passes(widths, dropout, self.block_rows)
        )

    def forward(self, parameters: Tensor, x: Tensor, rngs: Sequence[np.random.Generator]) -> Tensor:
        (rng,) = rngs
        return torch.from_numpy(self.passes.forward(parameters.numpy()[0], x.numpy()[0], rng)[None])

    def backward(self, parameters: Tensor, x: Tensor, slope: Tensor, gradient: Tensor) -> None:
        self.passes.backward(*(own.numpy()[0] for own in (parameters, x, slope, gradient)))

    def predict(self, parameters: Tensor, x: Tensor) -> Tensor:
        z = [self.passes.forward(network, x.numpy()) for network in parameters.numpy()]
        return torch.from_numpy(np.stack(z))
