"""The folder of `--out`. It holds the files of one run, and all else in it is left alone.

A hidden list has the digests of what lrbench wrote, so a page that was edited is the user's.
"""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

from lrbench._utils import storage, writing
from lrbench._utils.writing import check_replaceable
from lrbench.errors import InputError

TRAINING = "analysis.safetensors"
PAGE = "index.html"
WORKSPACE = "workspace.json"
LIST = ".outputs.json"
LOCK = ".outputs.lock"
# How the results of a training of format 1 begin, beside which there is no list.
UNLISTED = {
    PAGE: rb"(?s)<!doctype html>.{0,200}<title>lrbench measure: ",
    WORKSPACE: rb'\{"channels": \[\{"name": "scores", "samples": .*"staterror_scores"',
}


def check_folder(folder: Path, results: Iterable[str] = ()) -> None:
    """Refuse it if the training or any of these `results` would replace a file of the user's."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and the results need a folder")
    check_replaceable(folder / TRAINING, "analysis")
    check_replaceable(folder / LIST, "outputs")
    for path in (folder / name for name in results):
        if (path.is_symlink() or path.exists()) and not _is_ours(path):
            raise InputError(
                f"{path} is not as lrbench wrote it, and is not replaced; choose another folder, "
                "or move that file first"
            )


def publish(folder: Path, training: bytes, results: dict[str, bytes] | None = None) -> None:
    """Write a run's files. Earlier results go, unless this is their training and none are given."""
    files = {TRAINING: training, **(results or {})}
    stored = folder / TRAINING
    if results is None and _holds(stored, training):
        return
    with storage.locked(folder / LOCK):
        check_folder(folder, results or ())
        if _holds(stored, training):
            del files[TRAINING]
        stale = [path for path in (folder / PAGE, folder / WORKSPACE) if _is_ours(path)]
        digests = list(map(_digest, (results or {}).values()))
        with writing.together():
            storage.write_json(folder / LIST, "outputs", {"digests": digests})
            for name, content in files.items():
                writing.write_bytes(folder / name, content)
            for path in stale:
                if path.name not in files:
                    writing.remove(path)


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() == content


def _is_ours(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    listed = path.with_name(LIST)
    if listed.exists():
        return _digest(path.read_bytes()) in storage.read_json(listed, "outputs")["digests"]
    return bool(re.match(UNLISTED[path.name], path.read_bytes()))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
