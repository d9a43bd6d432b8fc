"""Engines run the network's passes; `training.train` builds the protocol on any of them."""

import torch

from lrbench import names
from lrbench.engines import native
from lrbench.engines.base import Engine
from lrbench.engines.tiled import TorchEngine
from lrbench.errors import InputError

ENGINES: dict[str, type[Engine]] = {"native": native.NativeEngine, "torch": TorchEngine}


def choose_engine(name: str, device: str, hidden: tuple[int, ...]) -> str:
    """Resolve `auto` to the fastest engine that can run, and refuse one that cannot."""
    if name not in ("auto", *ENGINES):
        raise names.unknown("engine", name, ["auto", *ENGINES])
    try:
        torch.ones(1, device=device).cpu()
    except Exception as error:  # each backend raises a type of its own
        raise InputError(
            f"device {device!r} cannot be used: {str(error).splitlines()[0]}"
        ) from error
    obstacle = native.obstacle(device, hidden)
    if name == "native" and obstacle:
        raise InputError(f"the native engine cannot run: {obstacle}")
    if name == "auto":
        return "torch" if obstacle else "native"
    return name
