"""The passes of the paper's network: ReLU layers with dropout, and one output.

After ReLU and dropout more than half of a layer's units are zero, so a product visits only those
that a bit mask marks as live. All matrices are cut into tiles of 64 x 64, which fit the first-level
cache, and `add_live` does the forward pass, the backward pass and the weights' gradient.

`layout` holds the numbers of hidden layers and of inputs, then each layer's first tile of units,
then each layer's first tile of weights. Both lists end with the number of tiles. `packed` holds
the tiles of weights, a row of biases for each tile of units, and the output's weights and bias.

The order of every sum is fixed, so all CPUs with a fused multiply-add give the same bits.
"""

from typing import Any

import numpy as np

from lrbench.methods.kernels.compiling import cpu_has, is_x86
from lrbench.methods.kernels.loops.vectors import (
    Pointer,
    as_bits,
    compiled,
    filled,
    inlined,
    lane,
    load,
    lowest_bit,
    multiply_add,
    picked,
    places,
    store,
    view,
    where,
)
from lrbench.methods.kernels.network import SIDE

TILE = SIDE * SIDE
GENERATORS = 8  # of random numbers, side by side
ZERO = np.float32(0)
ONE_BIT = np.uint64(1)
ALL_BITS = np.uint64(2**64 - 1)
# The sums that are kept in registers. An x86 without AVX2 has room for half a row only.
LANES = SIDE // 2 if is_x86() and not cpu_has("avx2") else SIDE
FIRST_LANES = places(range(LANES))
LAST_LANES = places(range(SIDE - LANES, SIDE))
SIXTEEN = places(range(16))
WHOLE_ROW = places(range(SIDE))
# A row's 64 draws, among the halves of its random words: of each eight, the low ones come first.
HALVES = places(np.arange(SIDE).reshape(4, GENERATORS, 2).mT.ravel())


@inlined
def add_lanes(total: Any, live: Any, left: Pointer, across: int, right: Pointer) -> Any:
    while live:
        k = lowest_bit(live)
        total = multiply_add(left[k * across], load(right + k * SIDE, LANES), total)
        live &= live - ONE_BIT
    return total


@inlined
def add_live(total: Any, live: Any, left: Pointer, across: int, right: Pointer) -> Any:
    """Adds left[k] times row k of `right` to a row, for each k whose bit is set."""
    first = add_lanes(picked(total, total, FIRST_LANES), live, left, across, right)
    if LANES == SIDE:
        return picked(first, first, WHOLE_ROW)
    last = add_lanes(picked(total, total, LAST_LANES), live, left, across, right + LANES)
    return picked(first, last, WHOLE_ROW)


@inlined
def multiply(
    out: Pointer,
    start: Pointer,
    step: int,
    left: Pointer,
    down: int,
    across: int,
    live: Pointer,
    rows: int,
    right: Pointer,
) -> None:
    """out = start + left @ right. `start` has its rows a `step` apart, which may be 0.

    Entry (i, k) of `left` lies at i * down + k * across, and counts if bit k of live[i] is set.
    """
    for i in range(rows):
        total = load(start + i * step, SIDE)
        store(out + i * SIDE, add_live(total, live[i], left + i * down, across, right))


@compiled
def mark_first(live: Pointer, count: int) -> None:
    """The mask of a tile whose first `count` columns are live."""
    for i in range(SIDE):
        live[i] = ALL_BITS >> np.uint64(SIDE - count)


@compiled
def transpose_bits(out: Pointer, live: Pointer) -> None:
    """By swapping ever smaller blocks across the diagonal."""
    for i in range(SIDE):
        out[i] = live[i]
    low = np.uint64(2**32 - 1)
    for half in (32, 16, 8, 4, 2, 1):
        for block in range(0, SIDE, 2 * half):
            for i in range(block, block + half):
                swapped = ((out[i] >> np.uint64(half)) ^ out[i + half]) & low
                out[i] ^= swapped << np.uint64(half)
                out[i + half] ^= swapped
        low ^= low << np.uint64(half // 2)


@inlined
def random_words(state: Any) -> Any:
    """One step of xoshiro128++ (Blackman and Vigna) in each lane: the words, and the next state."""
    a, b, c, d = state
    mixed = a + d
    words = ((mixed << 7) | (mixed >> 25)) + a
    c = c ^ a
    d = d ^ b
    return words, (a ^ d, b ^ c, c ^ (b << 9), (d << 11) | (d >> 21))


@inlined
def random_draws(state: Any) -> Any:
    """16 bits for each unit of a row, and the next state."""
    first, state = random_words(state)
    second, state = random_words(state)
    third, state = random_words(state)
    fourth, state = random_words(state)
    early = view(picked(first, second, SIXTEEN), np.uint16)
    late = view(picked(third, fourth, SIXTEEN), np.uint16)
    return picked(early, late, HALVES), state


@compiled
def activate(
    out: Pointer,
    out_live: Pointer,
    start: Pointer,
    step: int,
    left: Pointer,
    down: int,
    live: Pointer,
    rows: int,
    right: Pointer,
    random: Pointer,
    dropped: int,
    scale: float,
) -> None:
    """A tile's last product, as in `multiply`, with its dropout and its mask.

    A product waits for its loads, so the random numbers come for free beside it.
    """
    state = (
        load(random, GENERATORS),
        load(random + GENERATORS, GENERATORS),
        load(random + 2 * GENERATORS, GENERATORS),
        load(random + 3 * GENERATORS, GENERATORS),
    )
    for i in range(rows):
        total = add_live(load(start + i * step, SIDE), live[i], left + i * down, 1, right)
        if dropped:
            draws, state = random_draws(state)
            total = where(draws < dropped, ZERO, total * scale)
        store(out + i * SIDE, total)
        out_live[i] = as_bits(total > ZERO)
    for i in range(rows, SIDE):
        out_live[i] = 0
    for part in range(4):
        store(random + part * GENERATORS, state[part])


@inlined
def relu(units: Any) -> Any:
    return where(units > ZERO, units, ZERO)


@inlined
def relu_dot(units: Pointer, weights: Pointer) -> float:
    sums = filled(ZERO, 8)
    for place in range(0, SIDE, 8):
        sums = multiply_add(relu(load(units + place, 8)), load(weights + place, 8), sums)
    fours = picked(sums, sums, "0 1 2 3") + picked(sums, sums, "4 5 6 7")
    return (lane(fours, 0) + lane(fours, 1)) + (lane(fours, 2) + lane(fours, 3))


@compiled
def forward_tile(
    layout: Pointer,
    packed: Pointer,
    x: Pointer,
    rows: int,
    z: Pointer,
    units: Pointer,
    live: Pointer,
    spare: Pointer,
    state: Pointer,
    dropped: int,
    scale: float,
) -> None:
    """Up to 64 rows. ReLU is only in the masks: no product reads a unit whose bit is clear."""
    layers = layout[0]
    inputs = layout[1]
    first_unit = layout + 2
    first_weight = first_unit + (layers + 1)
    biases = packed + first_weight[layers] * TILE
    weights = packed
    for layer in range(layers):
        sources = first_unit[layer] - first_unit[layer - 1] if layer else -(-inputs // SIDE)
        for tile in range(first_unit[layer], first_unit[layer + 1]):
            out = units + tile * TILE
            for source in range(sources):
                start = out if source else biases + tile * SIDE
                step = SIDE if source else 0
                if layer:
                    given = first_unit[layer - 1] + source
                    left = units + given * TILE
                    down = SIDE
                    mask = live + given * SIDE
                else:
                    mark_first(spare, min(SIDE, inputs - source * SIDE))
                    left = x + source * SIDE
                    down = inputs
                    mask = spare
                if source + 1 < sources:
                    multiply(out, start, step, left, down, 1, mask, rows, weights)
                else:
                    out_live = live + tile * SIDE
                    activate(
                        out,
                        out_live,
                        start,
                        step,
                        left,
                        down,
                        mask,
                        rows,
                        weights,
                        state,
                        dropped,
                        scale,
                    )
                weights = weights + TILE

    head = biases + first_unit[layers] * SIDE
    last = first_unit[layers] - first_unit[layers - 1]
    for row in range(rows):
        total = head[last * SIDE]
        for tile in range(last):
            outputs = units + (first_unit[layers - 1] + tile) * TILE + row * SIDE
            total += relu_dot(outputs, head + tile * SIDE)
        z[row] = total


@inlined
def gated(delta: Any, units: Pointer, scale: float) -> Any:
    """The slope of ReLU and dropout: a unit passes a gradient only if its value is positive."""
    return where(load(units, SIDE) > ZERO, delta * scale, ZERO)


@compiled
def backward_head(
    head: Pointer,
    head_sums: Pointer,
    bias_sums: Pointer,
    units: Pointer,
    deltas: Pointer,
    slope: Pointer,
    rows: int,
    scale: float,
) -> None:
    """For one tile of the last hidden layer: its deltas, and what they add to the gradient."""
    of_head = filled(ZERO, SIDE)
    of_biases = filled(ZERO, SIDE)
    for i in range(rows):
        of_head = multiply_add(slope[i], relu(load(units + i * SIDE, SIDE)), of_head)
        delta = gated(slope[i] * load(head, SIDE), units + i * SIDE, scale)
        store(deltas + i * SIDE, delta)
        of_biases = of_biases + delta
    store(head_sums, load(head_sums, SIDE) + of_head)
    store(bias_sums, load(bias_sums, SIDE) + of_biases)


@compiled
def backward_hidden(
    out: Pointer,
    bias_sums: Pointer,
    units: Pointer,
    deltas: Pointer,
    live: Pointer,
    tiles: int,
    weights: Pointer,
    stride: int,
    rows: int,
    scale: float,
) -> None:
    """A tile's deltas from those of the next layer's `tiles`, with weights a `stride` apart."""
    of_biases = filled(ZERO, SIDE)
    for i in range(rows):
        delta = filled(ZERO, SIDE)
        for tile in range(tiles):
            row = tile * SIDE + i
            delta = add_live(delta, live[row], deltas + row * SIDE, 1, weights + tile * stride)
        delta = gated(delta, units + i * SIDE, scale)
        of_biases = of_biases + delta
        store(out + i * SIDE, delta)
    store(bias_sums, load(bias_sums, SIDE) + of_biases)


@compiled
def backward_tile(
    layout: Pointer,
    packed: Pointer,
    x: Pointer,
    rows: int,
    slope: Pointer,
    units: Pointer,
    live: Pointer,
    spare: Pointer,
    deltas: Pointer,
    sums: Pointer,
    scale: float,
) -> None:
    """Up to 64 rows. Each tile of weights is transposed, and `sums` is laid out as `packed` is."""
    layers = layout[0]
    inputs = layout[1]
    first_unit = layout + 2
    first_weight = first_unit + (layers + 1)
    biases = first_weight[layers] * TILE
    head = biases + first_unit[layers] * SIDE
    for tile in range(first_unit[layers - 1], first_unit[layers]):
        own = tile * TILE
        bias_sums = sums + (biases + tile * SIDE)
        backward_head(
            packed + head, sums + head, bias_sums, units + own, deltas + own, slope, rows, scale
        )
        head += SIDE
    total = ZERO
    for row in range(rows):
        total += slope[row]
    sums[head] += total

    for layer in range(layers - 1, -1, -1):
        first = first_unit[layer]
        tiles = first_unit[layer + 1] - first
        sources = first - first_unit[layer - 1] if layer else -(-inputs // SIDE)
        for source in range(sources):
            weights = (first_weight[layer] + source) * TILE
            if layer:
                given = first - sources + source
                backward_hidden(
                    deltas + given * TILE,
                    sums + (biases + given * SIDE),
                    units + given * TILE,
                    deltas + first * TILE,
                    live + first * SIDE,
                    tiles,
                    packed + weights,
                    sources * TILE,
                    rows,
                    scale,
                )
                transpose_bits(spare, live + given * SIDE)
                left = units + given * TILE
                across = SIDE
                count = SIDE
            else:
                mark_first(spare, rows)
                left = x + source * SIDE
                across = inputs
                count = min(SIDE, inputs - source * SIDE)
            for tile in range(tiles):
                out = sums + (weights + tile * sources * TILE)
                delta = deltas + (first + tile) * TILE
                multiply(out, out, SIDE, left, 1, across, spare, count, delta)


@inlined
def is_run(origins: Pointer) -> bool:
    """Whether the next 64 numbers lie side by side among the parameters too."""
    return origins[0] >= 0 and origins[SIDE - 1] == origins[0] + SIDE - 1


@compiled
def pack(out: Pointer, values: Pointer, origins: Pointer, start: int, stop: int) -> None:
    """An origin of -1 is padding."""
    for row in range(start, stop, SIDE):
        if is_run(origins + row):
            store(out + row, load(values + origins[row], SIDE))
            continue
        for place in range(row, row + SIDE):
            out[place] = values[origins[place]] if origins[place] >= 0 else ZERO


@compiled
def unpack(out: Pointer, packed: Pointer, origins: Pointer, added: int, size: int) -> None:
    """The first numbers are `added` to those in `out`, and the others replace them."""
    for row in range(0, size, SIDE):
        if row < added and is_run(origins + row):
            own = out + origins[row]
            store(own, load(own, SIDE) + load(packed + row, SIDE))
            continue
        for place in range(row, row + SIDE):
            if origins[place] >= 0:
                earlier = out[origins[place]] if row < added else ZERO
                out[origins[place]] = earlier + packed[place]


def forward(
    layout: Pointer,
    parameters: Pointer,
    origins: Pointer,
    size: int,
    x: Pointer,
    rows: int,
    packed: Pointer,
    units: Pointer,
    live: Pointer,
    spare: Pointer,
    z: Pointer,
    is_kept: int,
    state: Pointer,
    dropped: int,
    scale: float,
) -> None:
    """If the pass `is_kept` for `backward`, each 64 rows have `units` and masks of their own."""
    pack(packed, parameters, origins, 0, size)
    tiles = layout[2 + layout[0]]
    for first in range(0, rows, SIDE):
        own = is_kept * first * tiles
        forward_tile(
            layout,
            packed,
            x + first * layout[1],
            min(SIDE, rows - first),
            z + first,
            units + own * SIDE,
            live + own,
            spare,
            state,
            dropped,
            scale,
        )


def backward(
    layout: Pointer,
    parameters: Pointer,
    origins: Pointer,
    size: int,
    x: Pointer,
    rows: int,
    packed: Pointer,
    units: Pointer,
    live: Pointer,
    spare: Pointer,
    slope: Pointer,
    transposed: Pointer,
    deltas: Pointer,
    sums: Pointer,
    scale: float,
    gradient: Pointer,
) -> None:
    """Adds that of the sum of slope x z to `gradient`."""
    tiles = layout[2 + layout[0]]
    weights = layout[3 + 2 * layout[0]] * TILE
    pack(packed, parameters, transposed, 0, size)
    for place in range(weights):
        sums[place] = 0
    pack(sums, gradient, origins, weights, size)
    for first in range(0, rows, SIDE):
        own = first * tiles
        backward_tile(
            layout,
            packed,
            x + first * layout[1],
            min(SIDE, rows - first),
            slope + first,
            units + own * SIDE,
            live + own,
            spare,
            deltas,
            sums,
            scale,
        )
    unpack(gradient, sums, origins, weights, size)


COMMON = "int64* float32* int32* int64 float32* int64 float32* float32* uint64* uint64*"
EXPORTED = {
    "forward": (forward, f"{COMMON} float32* int64 uint32* int64 float32"),
    "backward": (backward, f"{COMMON} float32* int32* float32* float32* float32 float32*"),
}
