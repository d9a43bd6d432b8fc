"""Engines run the network's passes; `training.train` builds the protocol on any of them."""

import torch

from lrbench._utils import names
from lrbench.errors import InputError
from lrbench.methods.engines.base import Engine
from lrbench.methods.engines.native import NativeEngine
from lrbench.methods.engines.tiled import TorchEngine

ENGINES: dict[str, type[Engine]] = {"native": NativeEngine, "torch": TorchEngine}
# Stored members may name an earlier engine. This one gives the same bits as it did.
SUCCESSORS = {"native-avx2": "native"}


def choose_engine(name: str, device: str) -> str:
    """Resolve `auto`, and refuse an engine or a device that cannot run."""
    if name not in ("auto", *ENGINES):
        raise names.unknown("engine", name, ["auto", *ENGINES])
    try:
        torch.ones(1, device=device).cpu()
    except Exception as error:  # each backend raises a type of its own
        raise InputError(
            f"device {device!r} cannot be used: {str(error).splitlines()[0]}"
        ) from error
    if name == "native" and device != "cpu":
        raise InputError(f"the native engine runs on the CPU, not on {device!r}")
    if name == "auto":
        return "native" if device == "cpu" else "torch"
    return name
