"""Engines run the network's passes; `training.train` builds the protocol on any of them."""

import warnings

import torch

from lrbench._utils import names
from lrbench.errors import InputError
from lrbench.methods.engines import native
from lrbench.methods.engines.base import Engine
from lrbench.methods.engines.tiled import TorchEngine

ENGINES: dict[str, type[Engine]] = {
    "native-amx": native.AmxEngine,
    "native-avx2": native.Avx2Engine,
    "torch": TorchEngine,
}


def has_bfloat16() -> bool:
    return bool(native.load_kernel("amx") or native.load_kernel("avx512"))


def fastest_native() -> str:
    return "native-amx" if has_bfloat16() else "native-avx2"


def usable_engines() -> list[str]:
    """Those that run here without emulation."""
    if not native.load_kernel("avx2"):
        return ["torch"]
    return list(dict.fromkeys(["native", fastest_native(), "native-avx2", "torch"]))


def choose_engine(name: str, device: str, hidden: tuple[int, ...]) -> str:
    """Resolve `auto` and `native` to the fastest that can run, and refuse one that cannot."""
    if name not in ("auto", "native", *ENGINES):
        raise names.unknown("engine", name, ["auto", "native", *ENGINES])
    try:
        torch.ones(1, device=device).cpu()
    except Exception as error:  # each backend raises a type of its own
        raise InputError(
            f"device {device!r} cannot be used: {str(error).splitlines()[0]}"
        ) from error
    chosen = name if name in ENGINES else fastest_native()
    obstacle = ENGINES[chosen].obstacle(device, hidden)
    if obstacle and name != "auto":
        raise InputError(f"the {name} engine cannot run: {obstacle}")
    if name == "native-amx" != fastest_native():
        message = "this CPU has no bfloat16, so it is emulated: the same results, far more slowly"
        warnings.warn(message, stacklevel=1)  # once, whoever asks
    return "torch" if obstacle else chosen
