"""Tells what kind of file a path holds, so that no command replaces one of another kind."""

import re
from pathlib import Path

from lrbench._utils.writing import check_writable
from lrbench.errors import InputError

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
