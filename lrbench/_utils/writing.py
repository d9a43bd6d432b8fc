"""Writes a file whole or not at all, and several files together or not at all."""

import os
import platform
import re
import secrets
import stat
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil

from lrbench._utils.digests import digest
from lrbench.errors import InputError

PARTIAL = re.compile(r"\.(?:(\w{16})-(\d+)-\w{8}|[0-9a-f]{12})\.partial")
PRIVATE = 0o600
ANY_WRITER = 0o222

Pending = dict[Path, Path | None]  # for each path, the file that takes its place, if any
_pending: ContextVar[Pending | None] = ContextVar("pending", default=None)

OURS = re.compile(rb'(?s)(?:.{8}\{"__metadata__":\{"lrbench":"\{|\{\s*)\\?"kind\\?": \\?"(\w+)')
SIGNATURES = {
    "Parquet": rb"PAR1",
    "ROOT": rb"root\x00",
    "HDF5": rb"\x89HDF",
    "gzip": rb"\x1f\x8b",
    "PNG": rb"\x89PNG",
    "HTML": rb"(?i)\s*<(!doctype )?html",
    "workspace": rb'\{\s*"channels"',
    "ONNX": rb"\x08[\x01-\x1f][\x12\x3a]",
    "text": rb"\xff\xfe|\xfe\xff|[^\x00-\x08]*\Z",
}


def check_writable(path: Path) -> None:
    """Renaming would replace a read-only file too, so its mode is looked at here."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if path.exists() and not (path.stat().st_mode & ANY_WRITER and os.access(path, os.W_OK)):
        raise InputError(f"{path} is read-only, and is not replaced; choose another name")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path that replaces `path` if this block and any `together` around it end well."""
    check_writable(path)
    temporary = _beside(path)
    with together() as pending, _named(temporary, path):
        path.parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(path.parent)
        pending[path] = temporary
        if path.exists():  # it may be private, and so must this be while it is written
            temporary.touch(PRIVATE)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            _pass_on_access(path, temporary)


@contextmanager
def together() -> Iterator[Pending]:
    """The files that are written in this block take their places at its end, in order."""
    pending = _pending.get()
    if pending is not None:
        yield pending
        return
    pending = {}
    token = _pending.set(pending)
    try:
        yield pending
        _replace_all(pending)
    finally:
        _pending.reset(token)
        for temporary in filter(None, pending.values()):
            temporary.unlink(missing_ok=True)


def remove(path: Path) -> None:
    """At the end of any `together` block around this."""
    with together() as pending:
        pending[path] = None


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as temporary:
        temporary.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def _replace_all(pending: Pending) -> None:
    """All old files go before a new one comes, so even a crash cannot mix two runs' files."""
    new = {path: temporary for path, temporary in pending.items() if temporary}
    is_one_step = len(pending) == len(new) == 1
    old = [] if is_one_step else list(filter(os.path.lexists, reversed(pending)))
    aside = {path: _beside(path) for path in old}
    with ExitStack() as undoing:
        for path, hidden in aside.items():
            path.replace(hidden)
            undoing.callback(hidden.replace, path)
        for path, temporary in new.items():
            with _named(temporary, path):
                temporary.replace(path)
            undoing.callback(path.unlink)
        undoing.pop_all()
    for hidden in aside.values():
        hidden.unlink()


@contextmanager
def _named(temporary: Path, path: Path) -> Iterator[None]:
    """A failed write names no file, or else the temporary one."""
    try:
        yield
    except OSError as error:
        if error.filename and str(error.filename) != str(temporary):
            raise
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, cause, str(path)) from error


def _pass_on_access(path: Path, temporary: Path) -> None:
    before = path.stat()
    if hasattr(os, "chown"):
        for owner in (-1, before.st_uid):  # only root may give a file away
            with suppress(OSError):
                os.chown(temporary, owner, before.st_gid)
    with suppress(PermissionError):  # not every file system has modes
        temporary.chmod(stat.S_IMODE(before.st_mode))


def _beside(path: Path) -> Path:
    return path.with_name(f".{_machine()}-{os.getpid()}-{secrets.token_hex(4)}.partial")


def _machine() -> str:
    """Process ids are comparable only on one machine, and in one container of it."""
    namespace = Path("/proc/self/ns/pid")
    return digest(platform.node(), str(namespace.exists() and namespace.readlink()))


def _remove_abandoned(folder: Path) -> None:
    """A killed command leaves its temporary file. Another machine's is given a day."""
    for path in folder.glob(".*.partial"):
        found = PARTIAL.fullmatch(path.name)
        if found:
            with suppress(OSError):
                is_dead = found[1] == _machine() and not psutil.pid_exists(int(found[2]))
                if is_dead or time.time() - path.stat().st_mtime > 86_400:
                    path.unlink()


def check_replaceable(path: Path, kind: str) -> None:
    """`kind` is a key of `SIGNATURES`, or one of lrbench's stored formats."""
    check_writable(path)
    if not path.is_file() or not path.stat().st_size:
        return
    with path.open("rb") as file:
        start = file.read(512)
    ours = OURS.match(start)
    matches = (name for name, signature in SIGNATURES.items() if re.match(signature, start))
    found = ours[1].decode() if ours else next(matches, "binary")
    if found != kind:
        raise InputError(
            f"{path} is an existing {found} file, and is not replaced by the {kind} file that "
            "this command writes; choose another name, or delete it first"
        )
