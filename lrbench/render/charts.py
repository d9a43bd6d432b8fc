"""The figures of the commands' pages, as SVG.

Importing matplotlib and drawing with it takes longer than a small fit does. These figures need only
lines, points and bands in a grid of panels, and the browser sets their text in any script.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from html import escape

import numpy as np
from numpy.typing import ArrayLike

from lrbench.render.scales import Axis, Scale

RED = "#b2182b"
BLUE = "#2166ac"
BLACK = "#000"
GREY = "#666"
PALE = "#d4d4d4"
COLOURS = (BLUE, "#e08214", "#1b7837", "#762a83", "#01959e", "#8c510a", "#c51b7d", GREY)
FONT = 12  # a text's size, in pixels
LETTER = 7  # a letter's width
LINE = 16  # a line's height
TICK = 4
GAP = 14


@dataclass(frozen=True)
class Mark:
    """A "line" or an "area" through points, or the "dots" or "rings" at them. NaN makes a gap.

    One that `is_guide` does not widen an axis.
    """

    kind: str
    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""
    style: str = ""
    is_guide: bool = False


@dataclass
class Panel:
    x: Axis
    y: Axis
    height: int
    marks: list[Mark] = field(default_factory=list)

    def line(self, x: ArrayLike, y: ArrayLike, colour: str, label: str = "") -> None:
        self._add("line", x, y, colour, label)

    def steps(self, edges: ArrayLike, heights: ArrayLike, colour: str, label: str = "") -> None:
        self.line(np.repeat(edges, 2)[1:-1], np.repeat(heights, 2), colour, label)

    def band(
        self, edges: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str, label: str = ""
    ) -> None:
        """Between two histograms. Whatever lies under a coloured one shows through."""
        x = np.repeat(edges, 2)[1:-1]
        lower, upper = (np.repeat(own, 2) for own in np.broadcast_arrays(low, high))
        style = "" if colour == PALE else 'fill-opacity="0.35"'
        y = np.nan_to_num(np.r_[upper, lower[::-1]])
        self._add("area", np.r_[x, x[::-1]], y, colour, label, style)

    def points(
        self, x: ArrayLike, y: ArrayLike, colour: str, label: str = "", kind: str = "dots"
    ) -> None:
        self._add(kind, x, y, colour, label)

    def errors(self, x: ArrayLike, y: ArrayLike, colour: str, dx: ArrayLike, dy: ArrayLike) -> None:
        """Bars that reach so far to each side of some points."""
        sides = np.array([-1, 1, np.nan])
        across = np.c_[x] + np.c_[dx] * sides
        up = np.c_[y] + np.c_[dy] * sides
        self.line(across.ravel(), up.ravel(), colour)

    def guide(self, x: ArrayLike, y: ArrayLike) -> None:
        """A dashed line."""
        self._add("line", x, y, GREY, style='stroke-dasharray="4 3"', is_guide=True)

    def _add(
        self,
        kind: str,
        x: ArrayLike,
        y: ArrayLike,
        colour: str,
        label: str = "",
        style: str = "",
        is_guide: bool = False,
    ) -> None:
        across, up = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        self.marks.append(Mark(kind, across, up, colour, label, style, is_guide))


def chart(cells: Sequence[Sequence[Panel]], columns: int, width: int) -> str:
    """A grid of cells of some `width`, under a legend. A cell's panels are stacked, and share x."""
    columns = min(columns, len(cells))
    scales = [[_scales(panel, cell) for panel in cell] for cell in cells]
    labels = [text for cell in scales for _, y in cell for text in y.ticks.values()]
    left = LINE + 2 * TICK + LETTER * max([5, *map(len, labels)])
    whole_width = columns * (left + width + GAP) + GAP
    parts, top = _legend([panel for cell in cells for panel in cell], whole_width)
    for first in range(0, len(cells), columns):
        bottoms = []
        row = slice(first, first + columns)
        for column, (cell, own) in enumerate(zip(cells[row], scales[row], strict=True)):
            start = column * (left + width + GAP)
            bottoms.append(_draw_cell(parts, cell, own, _Box(start + left, top, width, 0), start))
        top = max(bottoms) + GAP
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{whole_width}" height="{top}" '
        f'viewBox="0 0 {whole_width} {top}" font-family="sans-serif" font-size="{FONT}">'
        f'<rect width="100%" height="100%" fill="#fff"/>{"".join(parts)}</svg>'
    )


@dataclass(frozen=True)
class _Box:
    left: int
    top: int
    width: int
    height: int

    @property
    def bottom(self) -> int:
        return self.top + self.height


def _scales(panel: Panel, cell: Sequence[Panel]) -> tuple[Scale, Scale]:
    across = [mark.x for own in cell for mark in own.marks if not mark.is_guide]
    up = [mark.y for mark in panel.marks if not mark.is_guide]
    return Scale.of(cell[-1].x, across), Scale.of(panel.y, up)


def _draw_cell(
    parts: list[str],
    cell: Sequence[Panel],
    scales: Sequence[tuple[Scale, Scale]],
    box: _Box,
    label_at: int,
) -> int:
    """Adds to `parts`, and returns where it ends below."""
    top = box.top
    for panel, (x, y) in zip(cell, scales, strict=True):
        box = _Box(box.left, top, box.width, panel.height)
        parts += _panel(panel, x, y, box)
        parts.append(_text(panel.y.label, label_at + FONT, top + box.height / 2, "middle", True))
        top = box.bottom + GAP
    longest = LETTER * max(map(len, x.ticks.values()), default=0)
    is_turned = longest * len(x.ticks) > box.width
    for place, text in zip(x.share(np.array(list(x.ticks))), x.ticks.values(), strict=True):
        across = box.left + box.width * place
        if is_turned:
            parts.append(_text(text, across + FONT / 3, box.bottom + 2 * TICK, "end", True))
        else:
            parts.append(_text(text, across, box.bottom + TICK + FONT + 1, "middle"))
    bottom = box.bottom + 2 * TICK + (longest if is_turned else FONT) + LINE
    label = _shortened(cell[-1].x.label, box.width // LETTER + 4)
    parts.append(_text(label, box.left + box.width / 2, bottom, "middle"))
    return bottom


def _panel(panel: Panel, x: Scale, y: Scale, box: _Box) -> Iterator[str]:
    """Its marks, which an inner picture clips, its axes, and the labels of y."""
    yield f'<svg x="{box.left}" y="{box.top}" width="{box.width}" height="{box.height}">'
    for mark in panel.marks:
        yield _path(mark, box.width * x.share(mark.x), box.height * (1 - y.share(mark.y)))
    yield "</svg>"
    axes = f"M{box.left} {box.top}V{box.bottom}h{box.width}"
    for place in x.share(np.array(list(x.ticks))):
        axes += f"M{box.left + box.width * place:.1f} {box.bottom}v{TICK}"
    for place, text in zip(y.share(np.array(list(y.ticks))), y.ticks.values(), strict=True):
        height = box.bottom - box.height * place
        axes += f"M{box.left} {height:.1f}h-{TICK}"
        yield _text(text, box.left - 1.5 * TICK, height + FONT / 3, "end")
    yield f'<path d="{axes}" fill="none" stroke="#222"/>'


def _path(mark: Mark, across: np.ndarray, down: np.ndarray) -> str:
    steps = []
    follows = False
    for x, y in zip(across.tolist(), down.tolist(), strict=True):
        is_known = not np.isnan(x + y)
        if is_known:
            if mark.kind in ("dots", "rings"):
                steps.append(f"M{x - 2.5:.1f} {y:.1f}a2.5 2.5 0 1 0 5 0a2.5 2.5 0 1 0-5 0")
            else:
                steps.append(f"{'L' if follows else 'M'}{x:.1f} {y:.1f}")
        follows = is_known
    is_filled = mark.kind in ("dots", "area")
    paint = f'fill="{mark.colour}"' if is_filled else f'fill="none" stroke="{mark.colour}"'
    return f'<path d="{"".join(steps)}" {paint} stroke-width="1.3" {mark.style}/>'


def _legend(panels: Sequence[Panel], width: int) -> tuple[list[str], int]:
    """Its parts, and where it ends below."""
    marks = {mark.label: mark for panel in panels for mark in panel.marks if mark.label}
    parts: list[str] = []
    left = 2 * LINE
    middle = GAP
    for label, mark in marks.items():
        room = 3 * LINE + LETTER * len(label)
        if left + room > width and parts:
            left = 2 * LINE
            middle += LINE
        x, y = {
            "area": ([0, LINE, LINE, 0], [-4, -4, 4, 4]),
            "line": ([0, LINE], [0, 0]),
        }.get(mark.kind, ([LINE // 2], [0]))
        parts.append(_path(mark, np.add(left, x), np.add(middle, y)))
        parts.append(_text(label, left + LINE + 1.5 * TICK, middle + FONT / 3, "start"))
        left += room
    return parts, middle + (LINE if marks else 0)


def _text(text: str, x: float, y: float, anchor: str, is_turned: bool = False) -> str:
    """XML has no way to hold most control characters."""
    shown = escape("".join(letter if letter.isprintable() else " " for letter in text))
    place = f"translate({x:.1f} {y:.1f})" + (" rotate(-90)" if is_turned else "")
    return f'<text transform="{place}" text-anchor="{anchor}">{shown}</text>'


def _shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"
