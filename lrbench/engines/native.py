"""The engine that calls the C kernel."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lrbench.engines.base import Engine

try:
    from lrbench.engines import _kernel

    BUILT = True
except ImportError:
    BUILT = False

# As in kernel.h.
TILE = 64
MAX_LAYERS = 16
RANDOM_WORDS = 32


def obstacle(device: str, hidden: tuple[int, ...]) -> str | None:
    """Why the kernel cannot train this network here, if it cannot."""
    if not BUILT:
        return "it was not built at installation (it needs a C compiler and an x86-64 CPU)"
    if not _kernel.supported():
        return "this CPU lacks AVX2"
    if device != "cpu":
        return f"it runs on the CPU, not on {device!r}"
    if len(hidden) > MAX_LAYERS or any(width % TILE for width in hidden):
        return f"it takes at most {MAX_LAYERS} hidden layers, with widths divisible by {TILE}"
    return None


class NativeEngine(Engine):
    """Trains one network at a time: its calls are too cheap for stacking to pay."""

    block_rows = 4096

    def __init__(self, widths: tuple[int, ...], dropout: float, device: str = "cpu") -> None:
        super().__init__(widths, dropout, device)
        self._memory = torch.empty(self.block_rows * sum(widths[1:])).numpy()  # 64-byte aligned

    def activations(self, rows: int) -> np.ndarray:
        return self._memory[: -(-rows // TILE) * TILE * sum(self.widths[1:])]

    def forward(self, parameters: Tensor, x: Tensor, rngs: Sequence[np.random.Generator]) -> Tensor:
        (rng,) = rngs
        state = rng.bit_generator.random_raw(RANDOM_WORDS // 2).view(np.uint32)
        own, rows = parameters.numpy()[0], x.numpy()[0]
        z = np.empty((1, len(rows)), np.float32)
        kept = self.activations(len(rows))
        _kernel.forward(self.widths, own, rows, z[0], kept, self.dropout, state)
        return torch.from_numpy(z)

    def backward(self, parameters: Tensor, x: Tensor, slope: Tensor, gradient: Tensor) -> None:
        own, rows, slopes, total = (array.numpy()[0] for array in (parameters, x, slope, gradient))
        kept = self.activations(len(rows))
        _kernel.backward(self.widths, own, rows, slopes, kept, self.dropout, total)

    def predict(self, parameters: Tensor, x: Tensor) -> Tensor:
        z = torch.empty(len(parameters), len(x))
        for own, outputs in zip(parameters.numpy(), z.numpy(), strict=True):
            _kernel.forward(self.widths, own, x.numpy(), outputs)
        return z
