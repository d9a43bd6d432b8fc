"""Figures. Each function takes stored results and returns a matplotlib figure."""

from lrbench.benchmark.report.figures.corner import corner
from lrbench.benchmark.report.figures.fits import curves, landscapes, maps, thumbnail
from lrbench.benchmark.report.figures.scores import (
    against_scale,
    against_size,
    comparison,
    exponents,
)

__all__ = [
    "against_scale",
    "against_size",
    "comparison",
    "corner",
    "curves",
    "exponents",
    "landscapes",
    "maps",
    "thumbnail",
]
