"""Digests, so that a result is only reused for what made it."""

import hashlib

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
