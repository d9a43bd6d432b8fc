"""One look for every figure that matplotlib draws."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import matplotlib
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from PIL import Image

DPI = 130


def literal(text: str) -> str:
    """Keeps matplotlib from reading a user's name as mathematics, or hiding it from a legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def panels(
    count: int, columns: int, size: tuple[float, float], **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A grid of `count` panels, each of about `size` inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns + 0.6, size[1] * rows + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for unused in axes[count:]:
        unused.remove()
    for lowest in axes[count - columns : count]:
        lowest.tick_params(labelbottom=True)
    return figure, axes[:count]


def log_axis(axes: Axes, which: str) -> None:
    """A log scale with plain numbers, dense enough to read over less than a decade."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    span = high / low
    subs = (
        (1,)
        if span > 150
        else (1, 3)
        if span > 15
        else (1, 2, 5)
        if span > 5
        else (1, 1.5, 2, 3, 5, 7)
    )
    axis.set_major_locator(LogLocator(subs=subs))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    axis.set_minor_formatter(NullFormatter())


def shared_legend(figure: Figure, columns: int = 6) -> None:
    found: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        found |= dict(zip(labels, handles, strict=True))
    figure.legend(
        list(found.values()), list(found), loc="outside upper center", ncols=columns, frameon=False
    )


@cache
def _settings() -> Any:
    plain = {"axes.spines.top": False, "axes.spines.right": False, "pdf.fonttype": 42}
    fonts = {"font.sans-serif": ["DejaVu Sans"]}  # ships with matplotlib, so pages look alike
    return {**sns.axes_style("ticks"), **sns.plotting_context("paper"), **plain, **fonts}


@contextmanager
def theme() -> Iterator[None]:
    with matplotlib.rc_context(_settings()):
        yield


def encode(figure: Figure, dpi: int = DPI) -> bytes:
    """A PNG with a palette, which is a third the size and looks the same."""
    raw = io.BytesIO()
    small = io.BytesIO()
    figure.savefig(raw, format="tiff", dpi=dpi)
    Image.open(raw).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(small, "png")
    return small.getvalue()


def png(draw: Callable[..., Figure], *arguments: Any) -> bytes:
    with theme():
        return encode(draw(*arguments))
