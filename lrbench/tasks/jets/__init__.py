"""Z+jet samples, and the flows fitted to them that ship with the package."""

from pathlib import Path

from lrbench.core.names import slug

TASK_COLUMNS = {
    "jets": ("m", "M", "w", "ln_rho", "tau21", "pT"),
    "jets:d=1": ("pT",),
    "jets:d=2": ("pT", "y"),
    "jets:d=4": ("pT", "y", "phi", "m"),
}


def shipped_folder(task: str) -> Path:
    return Path(__file__).parent / "flows" / slug(task)
