"""The engines that call a C kernel."""

import importlib
from collections.abc import Sequence
from functools import cache
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from lrbench.methods.engines.base import Engine

# As in kernel.h.
TILE = 64
MAX_LAYERS = 16
RANDOM_WORDS = 32


@cache
def load_kernel(name: str) -> ModuleType | None:
    """The compiled module, if it was built and this CPU can run it."""
    try:
        kernel = importlib.import_module(f"lrbench.methods.engines._{name}")
    except ImportError:
        return None
    return kernel if kernel.supported() else None


class NativeEngine(Engine):
    """Trains one network at a time: its calls are too cheap for stacking to pay."""

    kernels: tuple[str, ...]  # they compute the same; the first that can run is used
    unit_bytes: int

    def __init__(self, widths: tuple[int, ...], dropout: float, device: str = "cpu") -> None:
        super().__init__(widths, dropout, device)
        self.kernel = next(filter(None, map(load_kernel, self.kernels)))
        self._row_floats = sum(widths[1:]) * self.unit_bytes // 4
        self._memory = torch.empty(self.block_rows * self._row_floats).numpy()  # 64-byte aligned

    @classmethod
    def obstacle(cls, device: str, hidden: tuple[int, ...]) -> str | None:
        if not any(map(load_kernel, cls.kernels)):
            return "it needs an x86-64 CPU with AVX2, and a C compiler at installation"
        if device != "cpu":
            return f"it runs on the CPU, not on {device!r}"
        if len(hidden) > MAX_LAYERS or any(width % TILE for width in hidden):
            return f"it takes at most {MAX_LAYERS} hidden layers, with widths divisible by {TILE}"
        return None

    def activations(self, rows: int) -> np.ndarray:
        return self._memory[: -(-rows // TILE) * TILE * self._row_floats]

    def forward(self, parameters: Tensor, x: Tensor, rngs: Sequence[np.random.Generator]) -> Tensor:
        (rng,) = rngs
        state = rng.bit_generator.random_raw(RANDOM_WORDS // 2).view(np.uint32)
        network, rows = parameters.numpy()[0], x.numpy()[0]
        z = np.empty((1, len(rows)), np.float32)
        kept = self.activations(len(rows))
        self.kernel.forward(self.widths, network, rows, z[0], kept, self.dropout, state)
        return torch.from_numpy(z)

    def backward(self, parameters: Tensor, x: Tensor, slope: Tensor, gradient: Tensor) -> None:
        network, rows, slopes, total = (
            array.numpy()[0] for array in (parameters, x, slope, gradient)
        )
        kept = self.activations(len(rows))
        self.kernel.backward(self.widths, network, rows, slopes, kept, self.dropout, total)

    def predict(self, parameters: Tensor, x: Tensor) -> Tensor:
        z = torch.empty(len(parameters), len(x))
        for network, outputs in zip(parameters.numpy(), z.numpy(), strict=True):
            self.kernel.forward(self.widths, network, x.numpy(), outputs)
        return z


class Avx2Engine(NativeEngine):
    """Float32 products that skip the units which ReLU or dropout zeroed."""

    kernels, unit_bytes, block_rows = ("avx2",), 4, 4096


class AmxEngine(NativeEngine):
    """Products in bfloat16. All three kernels give the same bits."""

    kernels, unit_bytes, block_rows = ("amx", "avx512", "amx_emulated"), 2, 16384
