"""Z+jet samples, and the flows fitted to them that ship with the package."""

from pathlib import Path

from lrbench._utils.names import slug

TASK_COLUMNS = {
    "jets": ("m", "M", "w", "ln_rho", "tau21", "pT"),
    "jets:d=1": ("pT",),
    "jets:d=2": ("pT", "y"),
    "jets:d=4": ("pT", "y", "phi", "m"),
}


def shipped_sample() -> Path:
    """The denominator's jets. In a clone they are a DVC output, which setup.py copies here."""
    packaged = Path(__file__).with_name("denominator.npz")
    return (
        packaged if packaged.exists() else Path(__file__).parents[4] / "data/jets" / packaged.name
    )


def shipped_folder(task: str) -> Path:
    return Path(__file__).parent / "flows" / slug(task)
