"""The torch engine: cache-sized blocks, cheap dropout masks and a written-out backward pass."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lrbench.methods.engines.base import Engine, generator_on, layers

MAX_STACK = 16


class TorchEngine(Engine):
    """Runs on any torch device, and stacks networks whose batches are too small to fill a block."""

    block_rows = 4096

    def __init__(
        self, widths: tuple[int, ...], dropout: float, device: str = "cpu", silu: bool = False
    ) -> None:
        super().__init__(widths, dropout, device, silu)
        if device != "cpu":
            self.block_rows *= 32  # an accelerator wants few, large calls
        self.activations: list[Tensor] = []
        self.inputs: list[Tensor] = []  # of the units

    @staticmethod
    def stack_size(batch_rows: int) -> int:
        return max(1, min(MAX_STACK, TorchEngine.block_rows // batch_rows))

    def forward(self, parameters: Tensor, x: Tensor, rngs: Sequence[np.random.Generator]) -> Tensor:
        # Activations are kept unscaled; the far smaller weights carry dropout's 1 / (1 - rate).
        *hidden, head = layers(parameters, self.widths)
        self.activations = []
        self.inputs = []
        scale = 1.0
        for weights, biases in hidden:
            self.inputs.append(_product(x, scale * weights).add_(biases))
            x = self._activate(self.inputs[-1])
            if self.dropout:
                x.mul_(self._keep(x.shape[1:], rngs))
            self.activations.append(x)
            scale = 1 / (1 - self.dropout)
        return (_product(x, scale * head[0]) + head[1])[..., 0]

    def _activate(self, inputs: Tensor) -> Tensor:
        return torch.nn.functional.silu(inputs) if self.silu else inputs.relu_()

    def _through_units(self, delta: Tensor, layer: int) -> Tensor:
        """From the slope by a hidden layer's activations to that by its inputs."""
        activations = self.activations[layer]
        if not self.silu:  # a positive activation is one that passed both ReLU and dropout
            return torch.ops.aten.threshold_backward(delta, activations, 0, grad_input=delta)
        if self.dropout:
            delta.mul_(activations != 0)
        return torch.ops.aten.silu_backward(delta, self.inputs[layer])

    def _keep(self, shape: torch.Size, rngs: Sequence[np.random.Generator]) -> Tensor:
        """On the CPU from 16 raw bits a unit, which cost a tenth of torch's Bernoulli numbers."""
        if self.device != "cpu":
            masks = torch.empty((len(rngs), *shape), dtype=torch.bool, device=self.device)
            for own, rng in zip(masks, rngs, strict=True):
                own.bernoulli_(1 - self.dropout, generator=generator_on(self.device, rng))
            return masks
        size = shape.numel()
        dropped = min(round(self.dropout * 2**16), 2**16 - 1)
        keep = np.empty((len(rngs), size), bool)
        for mask, rng in zip(keep, rngs, strict=True):
            bits = rng.bit_generator.random_raw(-(-size // 4)).view(np.uint16)
            np.greater_equal(bits[:size], dropped, out=mask)
        return torch.from_numpy(keep.view(np.uint8)).unflatten(1, shape)

    def backward(self, parameters: Tensor, x: Tensor, slope: Tensor, gradient: Tensor) -> None:
        inputs = [x, *self.activations]
        delta = slope.unsqueeze(2)
        current = layers(parameters, self.widths)
        sums = layers(gradient, self.widths)
        for index in reversed(range(len(inputs))):
            scale = 1 / (1 - self.dropout) if index else 1.0
            weight_sum, bias_sum = sums[index]
            weight_sum.add_(_product(inputs[index].mT, delta).mul_(scale))
            bias_sum.add_(delta.sum(1, keepdim=True))
            if index:
                delta = _product(delta, (scale * current[index][0]).mT)
                delta = self._through_units(delta, index - 1)

    def predict(self, parameters: Tensor, x: Tensor) -> Tensor:
        z = x.new_empty(len(parameters), len(x))
        for network, outputs in zip(parameters.split(1), z.split(1), strict=True):
            *hidden, head = layers(network, self.widths)
            for start in range(0, len(x), self.block_rows):
                block = x[None, start : start + self.block_rows]
                for weights, biases in hidden:
                    block = self._activate(_product(block, weights).add_(biases))
                block = _product(block, head[0]) + head[1]
                outputs[:, start : start + self.block_rows] = block[..., 0]
        return z


def _product(a: Tensor, b: Tensor) -> Tensor:
    if b.shape[2] == 1:  # BLAS rounds a stack of single columns differently from one
        return (a * b.mT).sum(2, keepdim=True)
    if a.shape[1] == 1 and len(a) > 1:  # and on some CPUs a stack of single rows too
        return torch.cat([_product(*pair) for pair in zip(a.split(1), b.split(1), strict=True)])
    return a * b if a.shape[2] == 1 else torch.bmm(a, b)
