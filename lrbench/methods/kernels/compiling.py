"""Compiles a module of `loops` once for a machine, and calls its functions.

Numba takes most of a second to load, and its own cache needs it. So the machine code is kept here
instead, and later processes link it with llvmlite alone.
"""

import ctypes
import importlib
import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np
import platformdirs

from lrbench._utils import storage
from lrbench._utils.digests import digest
from lrbench.errors import InputError

LOOPS = Path(__file__).with_name("loops")
CACHE_LINE = 64
NUMBERS: dict[str, Any] = {"int64": ctypes.c_int64, "float32": ctypes.c_float}
POINTER = "*"

Signatures = dict[str, list[str]]  # by function, each parameter's type, such as float32*
_linking = threading.Lock()


class Library:
    """A module's exported functions. They take arrays for pointers, and release the GIL."""

    def __init__(self, code: bytes, signatures: Signatures) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._functions = {name: self._bound(name, kinds) for name, kinds in signatures.items()}

    def __getattr__(self, name: str) -> Callable[..., None]:
        return self._functions[name]

    def _bound(self, name: str, kinds: Sequence[str]) -> Callable[..., None]:
        shape = ctypes.CFUNCTYPE(None, *(NUMBERS.get(kind, ctypes.c_void_p) for kind in kinds))
        function = shape(self._engine.get_function_address(_symbol(name)))
        arrays = {
            place: np.dtype(kind.removesuffix(POINTER))
            for place, kind in enumerate(kinds)
            if kind.endswith(POINTER)
        }
        return partial(_call, function, arrays)


def library(name: str) -> Library:
    with _linking:
        return _library(name)


def scratch(count: int, dtype: Any = np.float32) -> np.ndarray:
    """Uninitialised, and aligned so that no vector straddles two cache lines."""
    size = np.dtype(dtype).itemsize
    room = np.empty(count + CACHE_LINE // size, dtype)
    return room[-_address(room) % CACHE_LINE // size :][:count]


def is_x86() -> bool:
    return _target()[2].startswith("x86")


def cpu_has(feature: str) -> bool:
    """By LLVM's name for it, such as avx2."""
    return f"+{feature}" in _target()[1].split(",")


def _call(function: Callable[..., None], arrays: dict[int, np.dtype], *arguments: Any) -> None:
    given = list(arguments)
    for place, dtype in arrays.items():
        array = arguments[place]
        if array.dtype != dtype or not array.flags.c_contiguous:
            raise TypeError(f"argument {place} must be a contiguous array of {dtype}")
        given[place] = _address(array)
    function(*given)


def _address(array: np.ndarray) -> int:
    """NumPy's own way takes four times as long, which a small network's steps would notice."""
    if array.flags.writeable and array.size:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    return array.ctypes.data


@cache
def _library(name: str) -> Library:
    """Without a folder that can be written to, each process compiles for itself."""
    files = [
        Path(__file__),
        LOOPS / "vectors.py",
        LOOPS / f"{name}.py",
        LOOPS.parent / f"{name}.py",
    ]
    key = digest(*(file.read_text("utf-8") for file in files), llvmlite.__version__, *_target())
    path = _folder() / f"{name}-{key}.safetensors"
    found = _stored(path)
    if found:
        return found
    with ExitStack() as stack:
        with suppress(OSError):
            stack.enter_context(storage.locked(path.with_suffix(".lock")))
        found = _stored(path)
        if found:  # another process was quicker
            return found
        print(f"compiling the {name} kernel for this machine, which is done once", file=sys.stderr)
        code, signatures = _compile(name)
        with suppress(OSError, InputError):
            arrays = {"code": np.frombuffer(code, np.uint8)}
            storage.write_arrays(path, "kernel", {"signatures": signatures}, arrays)
    return Library(code, signatures)


def _folder() -> Path:
    return Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir(), "lrbench")


def _stored(path: Path) -> Library | None:
    try:
        header, arrays = storage.read_arrays(path, "kernel")
    except (InputError, OSError):  # it is missing or damaged
        return None
    return Library(arrays["code"].tobytes(), header["signatures"])


def _compile(name: str) -> tuple[bytes, Signatures]:
    import numba

    exported = importlib.import_module(f"{__package__}.loops.{name}").EXPORTED
    options = importlib.import_module(f"{__package__}.loops.vectors").OPTIONS
    whole = llvm.parse_assembly("")
    signatures = {}
    for own_name, (function, kinds) in exported.items():
        parameters = ", ".join(
            f"CPointer({kind[:-1]})" if kind.endswith(POINTER) else kind for kind in kinds.split()
        )
        entry = numba.cfunc(f"void({parameters})", **options)(function)
        module = llvm.parse_assembly(entry.inspect_llvm())
        for other in (own for own in module.functions if not own.is_declaration):
            other.linkage = "external" if other.name == entry.native_name else "internal"
        module.get_function(entry.native_name).name = _symbol(own_name)
        whole.link_in(module)
        signatures[own_name] = kinds.split()
    machine = _machine()
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2))
    builder.getModulePassManager().run(whole, builder)
    return machine.emit_object(whole), signatures


def _symbol(function: str) -> str:
    return f"lrbench_{function}"


@cache
def _target() -> tuple[str, str, str]:
    """The CPU, its features and the system. Numba's variables can name another CPU."""
    cpu = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if cpu else None)
    return (
        cpu or llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten() if features is None else features,
        llvm.get_process_triple(),
    )


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features, triple = _target()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if is_x86() else "default"  # as Numba has it
    return target.create_target_machine(cpu, features, 3, relocation, "jitdefault", jit=True)
