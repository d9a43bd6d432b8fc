"""A small smooth network's passes, a block of rows at a time so that all stays in the cache.

`widths` are those of the inputs and then of the hidden `layers`. Each layer's parameters are a
matrix (inputs + 1, outputs) whose last row is the biases. The first `waves` hidden units are sines.
The buffers `units` and `slopes` hold a block of each hidden layer in turn.
"""

from typing import Any

import numpy as np

from lrbench.methods.kernels.loops.vectors import (
    Pointer,
    compiled,
    filled,
    inlined,
    lane,
    load,
    multiply_add,
    picked,
    store,
    view,
    where,
)
from lrbench.methods.kernels.perceptron import BLOCK, STEP

ZERO = np.float32(0)
ONE = np.float32(1)
ROUNDER = 1.5 * 2**23  # adding it leaves the nearest integer in the lowest bits
LOG2_E = 1.44269504
ONE_OVER_PI = 0.318309886
PI_HIGH = 3.140625
PI_LOW = 9.67653590e-4
MAX_POWER = 80
# Polynomials, from the highest power down: 2^f, and sin(r) / r and cos(r) in powers of r^2.
POWER_OF_TWO = (0.00132764720, 0.00967554133, 0.0555071327, 0.240221197, 0.693146967, 1.0)
SINE = (2.60190307e-6, -1.98074187e-4, 8.33302514e-3, -0.166666567, 1.0)
COSINE = (2.31539317e-5, -1.38537043e-3, 0.0416635847, -0.499999054, 1.0)


@inlined
def polynomial(coefficients: Any, x: Any) -> Any:
    total = filled(np.float32(coefficients[0]), STEP)
    for coefficient in coefficients[1:]:
        total = multiply_add(total, x, coefficient)
    return total


@inlined
def sigmoid(x: Any) -> Any:
    power = x * -LOG2_E
    power = where(power > MAX_POWER, MAX_POWER, where(power < -MAX_POWER, -MAX_POWER, power))
    whole = power + ROUNDER
    of_fraction = polynomial(POWER_OF_TWO, power - (whole - ROUNDER))
    exponential = view(of_fraction, np.int32) + (view(whole, np.int32) << 23)
    return 1 / (1 + view(exponential, np.float32))


@inlined
def silu(x: Any) -> Any:
    """Its value and its slope."""
    gate = sigmoid(x)
    value = x * gate
    return value, multiply_add(value, 1 - gate, gate)


@inlined
def sine(x: Any) -> Any:
    """Its value and its slope."""
    whole = multiply_add(x, ONE_OVER_PI, ROUNDER)
    half_turns = whole - ROUNDER
    rest = multiply_add(half_turns, -PI_LOW, multiply_add(half_turns, -PI_HIGH, x))
    sign = view(whole, np.int32) << 31
    value = view(rest * polynomial(SINE, rest * rest), np.int32) ^ sign
    slope = view(polynomial(COSINE, rest * rest), np.int32) ^ sign
    return view(value, np.float32), view(slope, np.float32)


@compiled
def multiply(
    out: Pointer,
    start: Pointer,
    step: int,
    left: Pointer,
    down: int,
    across: int,
    right: Pointer,
    shape: Any,
) -> None:
    """out = start + left @ right, for a `shape` of rows, depth and columns.

    `start` has its rows a `step` apart, and `left` has the strides `down` and `across`.
    """
    rows, depth, columns = shape
    in_sixes = rows - rows % 6  # whose sums fill the registers
    for j in range(0, columns, STEP):
        for i in range(0, in_sixes, 6):
            first = start + (i * step + j)
            a = load(first, STEP)
            b = load(first + step, STEP)
            c = load(first + 2 * step, STEP)
            first = first + 3 * step
            d = load(first, STEP)
            e = load(first + step, STEP)
            f = load(first + 2 * step, STEP)
            for k in range(depth):
                row = load(right + (k * columns + j), STEP)
                factors = left + (i * down + k * across)
                a = multiply_add(factors[0], row, a)
                b = multiply_add(factors[down], row, b)
                c = multiply_add(factors[2 * down], row, c)
                d = multiply_add(factors[3 * down], row, d)
                e = multiply_add(factors[4 * down], row, e)
                f = multiply_add(factors[5 * down], row, f)
            for place, total in enumerate((a, b, c, d, e, f)):
                store(out + ((i + place) * columns + j), total)
        for i in range(in_sixes, rows):
            total = load(start + (i * step + j), STEP)
            for k in range(depth):
                row = load(right + (k * columns + j), STEP)
                total = multiply_add(left[i * down + k * across], row, total)
            store(out + (i * columns + j), total)


@compiled
def activate(units: Pointer, slopes: Pointer, rows: int, width: int, waves: int) -> None:
    for j in range(0, width, STEP):
        for place in range(j, rows * width, width):
            x = load(units + place, STEP)
            value, slope = sine(x) if j < waves else silu(x)
            store(units + place, value)
            store(slopes + place, slope)


@inlined
def dot(a: Pointer, b: Pointer, count: int) -> float:
    sums = filled(ZERO, 8)
    for place in range(0, count, 8):
        sums = multiply_add(load(a + place, 8), load(b + place, 8), sums)
    fours = picked(sums, sums, "0 1 2 3") + picked(sums, sums, "4 5 6 7")
    return (lane(fours, 0) + lane(fours, 1)) + (lane(fours, 2) + lane(fours, 3))


@compiled
def forward_block(
    network: Any, x: Pointer, rows: int, z: Pointer, units: Pointer, slopes: Pointer
) -> None:
    widths, layers, waves, parameters = network
    inputs = x
    start = 0
    block = 0
    for layer in range(layers):
        n = widths[layer]
        m = widths[layer + 1]
        weights = parameters + start
        multiply(units + block, weights + n * m, 0, inputs, n, 1, weights, (rows, n, m))
        activate(units + block, slopes + block, rows, m, 0 if layer else waves)
        inputs = units + block
        start += (n + 1) * m
        block += BLOCK * m
    width = widths[layers]
    for row in range(rows):
        z[row] = dot(inputs + row * width, parameters + start, width) + parameters[start + width]


def forward(
    widths: Pointer,
    layers: int,
    waves: int,
    parameters: Pointer,
    x: Pointer,
    rows: int,
    z: Pointer,
    work: Pointer,
    block_size: int,
    stride: int,
) -> None:
    """Each block's units and slopes lie a `stride` after the last one's, in `work`."""
    network = (widths, layers, waves, parameters)
    for first in range(0, rows, BLOCK):
        count = min(BLOCK, rows - first)
        units = work + first // BLOCK * stride
        forward_block(network, x + first * widths[0], count, z + first, units, units + block_size)


@compiled
def loss_slopes(z: Pointer, y: Pointer, weight: Pointer, rows: int, softness: float) -> None:
    """In place of the logits `z`, as in `LogLoss.derivatives`."""
    for row in range(0, rows, STEP):
        store(z + row, sigmoid(load(z + row, STEP)))
    for row in range(rows):
        p = z[row]
        soft = lane(multiply_add(ONE - softness - softness, filled(p, 1), softness), 0)
        damping = p * (ONE - p) / (soft * (ONE - soft)) if softness else ONE
        z[row] = weight[row] * (p - np.float32(y[row])) * damping


@compiled
def backward_head(
    sums: Pointer, head: Pointer, units: Pointer, slopes: Pointer, pull: Pointer, shape: Any
) -> None:
    rows, width = shape
    for row in range(rows):
        sums[width] += pull[row]
        for j in range(0, width, STEP):
            own = row * width + j
            store(sums + j, multiply_add(pull[row], load(units + own, STEP), load(sums + j, STEP)))
            store(slopes + own, load(slopes + own, STEP) * (pull[row] * load(head + j, STEP)))


@compiled
def transpose_weights(out: Pointer, network: Any) -> None:
    widths, layers, _, parameters = network
    start = (widths[0] + 1) * widths[1]
    for layer in range(1, layers):
        n = widths[layer]
        m = widths[layer + 1]
        for i in range(n):
            for j in range(m):
                out[start + j * n + i] = parameters[start + i * m + j]
        start += (n + 1) * m


@compiled
def prepare_backward(network: Any, spare: Pointer, block_size: int) -> Any:
    """Lays out the memory after `spare`: a row of zeros, a block's logits, and the transposes."""
    zeros = spare + block_size
    pull = zeros + block_size // BLOCK
    transposed = pull + BLOCK
    for place in range(block_size // BLOCK + BLOCK):
        zeros[place] = 0
    transpose_weights(transposed, network)
    return (spare, zeros, transposed), pull


@compiled
def backward_block(
    network: Any, x: Pointer, rows: int, pull: Pointer, passed: Any, room: Any, sums: Pointer
) -> None:
    """Adds a block's gradient to `sums`, given `pull` = dL/dz. Its `slopes` turn into deltas."""
    widths, layers, _, parameters = network
    units, slopes = passed
    spare, zeros, transposed = room
    start = 0
    block = 0
    for layer in range(layers):
        start += (widths[layer] + 1) * widths[layer + 1]
        block += BLOCK * widths[layer + 1]
    block -= BLOCK * widths[layers]
    shape = (rows, widths[layers])
    backward_head(sums + start, parameters + start, units + block, slopes + block, pull, shape)
    for layer in range(layers - 1, -1, -1):
        n = widths[layer]
        m = widths[layer + 1]
        deltas = slopes + block
        start -= (n + 1) * m
        block -= BLOCK * n
        inputs = units + block if layer else x
        multiply(sums + start, sums + start, m, inputs, 1, n, deltas, (n, rows, m))
        for j in range(0, m, STEP):
            total = load(sums + (start + n * m + j), STEP)
            for row in range(rows):
                total = total + load(deltas + (row * m + j), STEP)
            store(sums + (start + n * m + j), total)
        if layer:
            multiply(spare, zeros, 0, deltas, m, 1, transposed + start, (rows, m, n))
            for place in range(0, rows * n, STEP):
                own = slopes + (block + place)
                store(own, load(own, STEP) * load(spare + place, STEP))


def gradient(
    widths: Pointer,
    layers: int,
    waves: int,
    parameters: Pointer,
    x: Pointer,
    rows: int,
    y: Pointer,
    weight: Pointer,
    softness: float,
    sums: Pointer,
    work: Pointer,
    block_size: int,
) -> None:
    """Adds that of the summed log loss to `sums`, with both passes while a block is cached."""
    network = (widths, layers, waves, parameters)
    units = work
    slopes = units + block_size
    room, pull = prepare_backward(network, slopes + block_size, block_size)
    for first in range(0, rows, BLOCK):
        count = min(BLOCK, rows - first)
        own_x = x + first * widths[0]
        forward_block(network, own_x, count, pull, units, slopes)
        loss_slopes(pull, y + first, weight + first, count, softness)
        backward_block(network, own_x, count, pull, (units, slopes), room, sums)


def backward(
    widths: Pointer,
    layers: int,
    waves: int,
    parameters: Pointer,
    x: Pointer,
    rows: int,
    pull: Pointer,
    kept: Pointer,
    sums: Pointer,
    work: Pointer,
    block_size: int,
) -> None:
    """For any loss: adds the gradient of a `forward` pass that `kept` each block."""
    network = (widths, layers, waves, parameters)
    room, _ = prepare_backward(network, work, block_size)
    for first in range(0, rows, BLOCK):
        count = min(BLOCK, rows - first)
        units = kept + first // BLOCK * 2 * block_size
        passed = (units, units + block_size)
        backward_block(network, x + first * widths[0], count, pull + first, passed, room, sums)


NETWORK_AND_ROWS = "int64* int64 int64 float32* float32* int64"
EXPORTED = {
    "forward": (forward, f"{NETWORK_AND_ROWS} float32* float32* int64 int64"),
    "backward": (backward, f"{NETWORK_AND_ROWS} float32* float32* float32* float32* int64"),
    "gradient": (gradient, f"{NETWORK_AND_ROWS} uint8* float32* float32 float32* float32* int64"),
}
