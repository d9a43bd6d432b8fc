"""Digests of data and code, so that a result is only reused for what made it."""

import ast
import hashlib
import re
from functools import cache
from pathlib import Path

import numpy as np


def digest(*parts: str | np.ndarray) -> str:
    """Sixteen hex digits of the parts' SHA-256."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            total.update(f"{len(part)}:{part}".encode())
        else:
            total.update(f"{part.dtype}{part.shape}".encode())
            total.update(np.ascontiguousarray(part).data)
    return total.hexdigest()[:16]


@cache
def code_digest(*patterns: str) -> str:
    """A digest of the package's files that match, blind to comments, docstrings and layout."""
    package = Path(__file__).parent
    files = sorted(file for pattern in patterns for file in package.glob(pattern))
    return digest(*(bare_code(file.read_text(encoding="utf-8"), file.suffix) for file in files))


def bare_code(source: str, suffix: str) -> str:
    if suffix != ".py":
        return "".join(re.sub(r"/\*.*?\*/", "", source, flags=re.DOTALL).split())
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(
            node
        ):
            del node.body[0]
    return ast.unparse(tree)
