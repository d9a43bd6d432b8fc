"""The passes of the paper's network on arrays, in float32."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lrbench.methods.kernels.compiling import library, scratch

SIDE = 64  # a tile's rows and columns, each of which has a bit in a mask
RANDOM_WORDS = 32
PADDING = -1


class _Room(NamedTuple):
    """The memory of a pass."""

    packed: np.ndarray
    units: np.ndarray
    live: np.ndarray
    spare: np.ndarray


class Passes:
    """Of one shape of network, on up to `most_rows` at a time. It keeps the last forward pass.

    The parameters are flat: each layer's weights (inputs, outputs), and then its biases.
    """

    def __init__(self, widths: tuple[int, ...], dropout: float, most_rows: int) -> None:
        self.widths = widths
        self.most_rows = most_rows
        self._dropped = min(int(dropout * 2**16 + 0.5), 2**16 - 1)
        self._scale = 1 / (1 - dropout)
        tiles = [-(-width // SIDE) for width in widths]
        first_units = np.cumsum([0, *tiles[1:]])
        first_weights = np.cumsum([0, *(n * m for n, m in pairwise(tiles))])
        self._layout = np.array(
            [len(widths) - 1, widths[0], *first_units, *first_weights], np.int64
        )
        self._origins = _origins(widths, is_transposed=False)
        self._transposed = _origins(widths, is_transposed=True)
        self._size = int(self._origins.max()) + 1

        self._tiles = int(first_units[-1])
        self._kept = self._room(most_rows)
        self._deltas = scratch(self._tiles * SIDE * SIDE)
        self._sums = scratch(len(self._origins))

    def forward(
        self, parameters: np.ndarray, x: np.ndarray, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        """z (n,). With a generator it is a training pass, and else one of any number of rows."""
        self._check(parameters, x, len(x) if rng is None else self.most_rows)
        room = self._room(SIDE) if rng is None else self._kept
        state = np.zeros(RANDOM_WORDS, np.uint32)
        if rng is not None:
            state = rng.bit_generator.random_raw(RANDOM_WORDS // 2).view(np.uint32)
        dropped = 0 if rng is None else self._dropped
        z = np.empty(len(x), np.float32)
        network = (self._layout, parameters, self._origins, len(self._origins))
        library("network").forward(
            *network, x, len(x), *room, z, rng is not None, state, dropped, self._scale
        )
        return z

    def backward(
        self, parameters: np.ndarray, x: np.ndarray, slope: np.ndarray, gradient: np.ndarray
    ) -> None:
        """Add the last training pass's gradient, given dL/dz (n,), to `gradient`."""
        self._check(parameters, x, self.most_rows)
        if slope.shape != (len(x),) or gradient.shape != parameters.shape:
            raise ValueError("the slopes or the gradient do not fit the pass")
        network = (self._layout, parameters, self._origins, len(self._origins))
        own = (self._transposed, self._deltas, self._sums, self._scale)
        library("network").backward(*network, x, len(x), *self._kept, slope, *own, gradient)

    def units(self, rows: int) -> list[np.ndarray]:
        """Each hidden layer's values (rows, width) in the last training pass, before ReLU."""
        tiled = self._kept.units.reshape(-1, self._tiles, SIDE, SIDE)
        flat = tiled.transpose(0, 2, 1, 3).reshape(-1, self._tiles * SIDE)[:rows]
        layers = zip(SIDE * self._layout[2:], self.widths[1:], strict=False)
        return [flat[:, start : start + width] for start, width in layers]

    def _room(self, rows: int) -> _Room:
        masks = -(-rows // SIDE) * SIDE * self._tiles
        return _Room(
            packed=scratch(len(self._origins)),
            units=scratch(masks * SIDE),
            live=scratch(masks, np.uint64),
            spare=scratch(SIDE, np.uint64),
        )

    def _check(self, parameters: np.ndarray, x: np.ndarray, most_rows: int) -> None:
        is_fitting = x.shape[1:] == self.widths[:1] and len(x) <= most_rows
        if parameters.shape != (self._size,) or not is_fitting:
            raise ValueError("the parameters or the rows do not fit the network")


def _origins(widths: tuple[int, ...], is_transposed: bool) -> np.ndarray:
    """For each packed number, its place among the flat parameters."""
    tiles = []
    biases = []
    start = 0
    for inputs, outputs in pairwise(widths):
        places = start + np.arange((inputs + 1) * outputs).reshape(inputs + 1, outputs)
        start += places.size
        weights = _padded(places[:-1])
        by_tile = weights.reshape(-1, SIDE, weights.shape[1] // SIDE, SIDE).transpose(2, 0, 1, 3)
        tiles.append(by_tile.mT if is_transposed else by_tile)
        biases.append(_padded(places[-1]))
    head = start + np.arange(widths[-1] + 1)
    parts = [*tiles, *biases, _padded(head[:-1]), _padded(head[-1:])]
    return np.concatenate([part.ravel() for part in parts], dtype=np.int32)


def _padded(places: np.ndarray) -> np.ndarray:
    return np.pad(places, [(0, -size % SIDE) for size in places.shape], constant_values=PADDING)
