"""The versioned containers that all our formats use."""

import json
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from filelock import FileLock, Timeout

from lrbench._utils.digests import digest
from lrbench._utils.writing import write_bytes, write_text
from lrbench.errors import DamagedFileError, InputError, WaitingWarning

# The version of each stored format that this code writes. It reads that one and all before it.
FORMATS = {
    "analysis": 2,
    "baseline": 1,
    "dataset": 1,
    "flow": 1,
    "intervals": 1,
    "kernel": 1,
    "landscapes": 1,
    "member": 1,
    "model": 3,
    "outputs": 1,
    "plan": 1,
    "result": 3,
    "sampling": 1,
    "search": 2,
    "split": 1,
    "subsample": 1,
    "sums": 1,
    "surrogate": 1,
    "tilt": 1,
}

Header = dict[str, Any]
Upgrade = Callable[[Header], Header]  # a kind's k-th takes its format k to k + 1


def write_json(path: Path, kind: str, content: dict[str, Any]) -> None:
    write_text(path, _readable({"kind": kind, "format": FORMATS[kind], **content}) + "\n")


def read_json(path: Path, kind: str, upgrades: Sequence[Upgrade] = ()) -> Header:
    return _open_header(path, kind, path.read_bytes(), upgrades)


def write_arrays(
    path: Path, kind: str, header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> None:
    write_bytes(path, array_bytes(kind, header, arrays))


def array_bytes(kind: str, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> bytes:
    """A safetensors file, which unlike a pickle cannot run code when it is opened."""
    content = {"kind": kind, "format": FORMATS[kind], **header}
    contiguous = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    text = json.dumps({**content, "checksum": _checksum(content, contiguous)})
    return safetensors.numpy.save(contiguous, metadata={"lrbench": text})


def read_arrays(
    path: Path, kind: str, upgrades: Sequence[Upgrade] = ()
) -> tuple[Header, dict[str, np.ndarray]]:
    if not path.is_file():
        raise InputError(f"there is no {kind} file {path}")
    try:
        with safetensors.safe_open(path, "numpy") as file:
            text = (file.metadata() or {}).get("lrbench", "{}")
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError) as error:
        raise DamagedFileError(f"{path} is damaged or is no lrbench {kind} ({error})") from error
    header = _open_header(path, kind, text, upgrades)
    header.pop("checksum", None)
    content = json.loads(text)
    # Files of earlier releases have none.
    if "checksum" in content and content.pop("checksum") != _checksum(content, arrays):
        raise DamagedFileError(f"{path} is damaged: its content does not match its checksum")
    return header, arrays


def _checksum(header: Header, arrays: dict[str, np.ndarray]) -> str:
    return digest(json.dumps(header), *(part for pair in sorted(arrays.items()) for part in pair))


def _open_header(path: Path, kind: str, text: str | bytes, upgrades: Sequence[Upgrade]) -> Header:
    try:
        content = json.loads(text)
    except ValueError as error:
        raise DamagedFileError(f"{path} is damaged or cut short ({error})") from error
    if not isinstance(content, dict) or content.pop("kind", None) != kind:
        raise DamagedFileError(f"{path} is no lrbench {kind}")
    version = content.pop("format", None)
    if not isinstance(version, int):
        raise DamagedFileError(f"{path} has no format version")
    if version > FORMATS[kind]:
        raise InputError(f"{path} has {kind} format {version}, which needs a newer lrbench")
    try:
        for upgrade in upgrades[version - 1 :]:
            content = upgrade(content)
    except (AttributeError, KeyError, TypeError) as error:
        raise DamagedFileError(f"{path} is damaged ({error!r})") from error
    return content


@contextmanager
def locked(path: Path, waiting: str = "") -> Iterator[None]:
    """Hold a lock that other processes respect, and that ends with this process at the latest."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path, mode=0o666)  # whoever else may write to the folder needs it too
    try:
        lock.acquire(timeout=0)
    except Timeout:
        if waiting:
            warnings.warn(waiting, WaitingWarning, stacklevel=1)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def sqlite_url(path: Path) -> str:
    """SQLAlchemy spells it, since its versions differ on whether a path is percent-encoded."""
    from sqlalchemy import URL, make_url

    url = URL.create("sqlite", database=path.as_posix()).render_as_string()
    if make_url(url).database != path.as_posix():
        raise InputError(f"SQLAlchemy before 2.1 cannot open {path}; upgrade it or drop the '?'")
    return url


def _readable(value: Any, depth: int = 0) -> str:
    """JSON with the top two levels indented, so that each record or array takes one line."""
    if depth < 2 and isinstance(value, dict) and value:
        items = [f"{json.dumps(key)}: {_readable(item, depth + 1)}" for key, item in value.items()]
        opening, closing = "{}"
    elif depth < 2 and isinstance(value, list | tuple) and value and isinstance(value[0], dict):
        items = [_readable(item, depth + 1) for item in value]
        opening, closing = "[]"
    else:
        return json.dumps(value, allow_nan=False, separators=(",", ":"))
    indent = "\n" + "  " * depth
    return opening + ",".join(f"{indent}  {item}" for item in items) + indent + closing


def finite(value: Any) -> Any:
    """Nested dictionaries and lists with None for each number that JSON cannot hold."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
