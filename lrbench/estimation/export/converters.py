"""Each kind of model as a graph. `log_ratio(model, X)` gives a column, for the expanded rows X."""

from dataclasses import dataclass
from functools import singledispatch

import numpy as np
import torch
from onnx import numpy_helper

from lrbench.errors import InputError
from lrbench.estimation.export.graph import Value
from lrbench.methods.crossfit import MAX_LOG_RATIO
from lrbench.methods.engines.base import layers
from lrbench.methods.learners.auto import Blend
from lrbench.methods.learners.auto.boosting import Boosted
from lrbench.methods.learners.auto.densities import Mixtures
from lrbench.methods.learners.auto.em import NORMAL
from lrbench.methods.learners.auto.features import FAR, Column, Encoder
from lrbench.methods.learners.auto.neural import Perceptron
from lrbench.methods.learners.auto.polynomials import Polynomial
from lrbench.methods.learners.auto.smooths import SQUASH, Smooths
from lrbench.methods.learners.network import Network
from lrbench.methods.learners.peers import Kernels, Tamed
from lrbench.methods.learners.ridge import Linear
from lrbench.methods.learners.trees import LEAF, Trees
from lrbench.methods.losses import Loss
from lrbench.methods.tabulated import FINEST, GRID, POINTS, REACH, WIDEST, TabulatedLink


@singledispatch
def log_ratio(model: object, X: Value) -> Value:
    raise InputError(
        f"this method's model, a {type(model).__name__}, cannot be exported as a graph"
    )


@log_ratio.register
def _linear(model: Linear, X: Value) -> Value:
    terms = ((X - model.centre) / model.spread).clip(-4, 4)
    return terms @ model.coefficients[1:, None] + model.coefficients[0]


@log_ratio.register
def _network(model: Network, X: Value) -> Value:
    x = (X - model.standardise.centre) / model.standardise.spread
    for depth, (weights, biases) in enumerate(
        layers(torch.tensor(model.parameters)[None], model.widths)
    ):
        if depth:
            x = _silu(x) if model.silu else x.apply("Max", 0)
        x = x @ weights[0].numpy() + biases[0].numpy()
    return _link(model.loss, x)


def _link(loss: Loss, z: Value) -> Value:
    """From a table, which serves every loss, a user's too."""
    table = TabulatedLink.of(loss).table
    inside = np.abs(table) < MAX_LOG_RATIO
    slope = table[inside][-1] / GRID[inside][-1]
    if np.allclose(table[inside], slope * GRID[inside], rtol=1e-9, atol=1e-9):
        return z * slope
    table = table.astype(np.float32)
    z = z.clip(-WIDEST, WIDEST)
    place = (((z / FINEST).asinh() / REACH + 1) * (POINTS // 2)).clip(0, POINTS - 1 - 1e-6)
    below = place.look_up(table[:-1])
    above = place.look_up(table[1:])
    return below + (above - below) * (place - place.apply("Floor"))


@log_ratio.register
def _tamed(model: Tamed, X: Value) -> Value:
    return log_ratio(model.network, ((X - model.centre) / (3 * model.spread)).asinh() * 3)


@log_ratio.register
def _kernels(model: Kernels, X: Value) -> Value:
    x = (X - model.standardise.centre) / model.standardise.spread
    squares = (x * x).total() - x @ (2 * model.centres.T) + np.square(model.centres).sum(axis=1)
    ratio = (squares / (-2 * model.width**2)).apply("Exp") @ model.heights[:, None]
    return ratio.apply("Max", 1e-7).apply("Log")


@log_ratio.register
def _trees(model: Trees, X: Value) -> Value:
    if not len(model.roots):
        return X[0] * 0 + model.offset
    nodes = np.arange(len(model.feature))
    is_leaf = model.feature == LEAF
    tree = np.searchsorted(model.roots, nodes, side="right") - 1
    start = model.roots[tree]
    left, right = np.where(is_leaf, 0, model.children.T - start)
    total = X.graph(
        "TreeEnsembleRegressor",
        X,
        domain="ai.onnx.ml",
        n_targets=1,
        nodes_treeids=tree.tolist(),
        nodes_nodeids=(nodes - start).tolist(),
        nodes_featureids=model.feature.clip(0).tolist(),
        nodes_modes=np.where(is_leaf, "LEAF", "BRANCH_LEQ").tolist(),
        nodes_values_as_tensor=numpy_helper.from_array(as_input(model.value)),
        nodes_truenodeids=left.tolist(),
        nodes_falsenodeids=right.tolist(),
        target_treeids=tree[is_leaf].tolist(),
        target_nodeids=(nodes - start)[is_leaf].tolist(),
        target_ids=[0] * int(is_leaf.sum()),
        target_weights_as_tensor=numpy_helper.from_array(model.value[is_leaf]),
    )
    return total.cast() + model.offset


def as_input(values: np.ndarray) -> np.ndarray:
    """As the float32 input would have them, so that a row that equals one still does."""
    return values.clip(-3e38, 3e38).astype(np.float32).astype(float)


@dataclass(frozen=True)
class Views:
    """`auto`'s features. There are `count` plain and normal views, and any number of flags."""

    raw: Value
    plain: Value
    normal: Value
    flags: list[Value]
    count: int


def blend_log_ratios(blends: list[Blend], X: Value) -> list[Value]:
    """One fit's blends share their encoder."""
    totals = [X[0] * 0 + blend.offset for blend in blends]
    if not blends[0].parts:
        return totals
    views = _views(blends[0].encoder, X)
    return [
        sum(
            (
                _part(part, views) * share
                for part, share in zip(blend.parts, blend.shares, strict=True)
            ),
            total,
        )
        for blend, total in zip(blends, totals, strict=True)
    ]


def _views(encoder: Encoder, X: Value) -> Views:
    plain, normal, flags = zip(
        *(_column(column, X[column.index]) for column in encoder.columns), strict=True
    )
    joined = X.graph.join(list(plain)), X.graph.join(list(normal))
    return Views(X, *joined, [flag for listed in flags for flag in listed], len(plain))


def _column(column: Column, x: Value) -> tuple[Value, Value, list[Value]]:
    flags = [
        x.flag("Equal", value) for value in as_input(np.r_[column.sentinels, column.categories])
    ]
    plain = ((x - column.centre) / column.spread).clip(*column.limits)
    for is_sentinel in flags[: len(column.sentinels)]:
        plain = plain - plain * is_sentinel
    curve = column.curve
    place = (plain / 3).asinh().clip(curve.x[0], curve.x[-1])
    piece = place.flag("GreaterOrEqual", curve.x[:-1]).total().apply("Max", 1) - 1
    offset = place - piece.look_up(curve.x)
    normal = piece.look_up(curve.c[0])
    for coefficients in curve.c[1:]:
        normal = normal * offset + piece.look_up(coefficients)
    outliers = [(plain * sign).flag("Greater", FAR) for sign in column.far_sides]
    for is_outlier in outliers:
        plain = plain - plain * is_outlier
    return plain, normal, flags + outliers


@singledispatch
def _part(part: object, views: Views) -> Value:
    raise InputError(f"auto's {type(part).__name__} cannot be exported")


@_part.register
def _boosted(part: Boosted, views: Views) -> Value:
    return log_ratio(part.trees, views.raw)


@_part.register
def _mixtures(part: Mixtures, views: Views) -> Value:
    graph = views.raw.graph
    (i, j) = np.triu_indices(views.count)
    terms = graph.join([views.plain, views.plain[i] * views.plain[j]])
    densities = []
    for peaks, forms in zip(part.peaks, part.forms, strict=True):
        squares = terms @ forms[:, 1:].T + forms[:, 0]
        if part.freedom != NORMAL:
            logs = (squares.apply("Max", 0) / part.freedom + 1).apply("Log")
            squares = logs * (part.freedom + views.count)
        logs = squares / -2 + peaks
        top = graph("ReduceMax", logs, axes=[1])
        densities.append(top + (logs - top).apply("Exp").total().apply("Log"))
    return densities[0] - densities[1]


@_part.register
def _perceptron(part: Perceptron, views: Views) -> Value:
    graph = views.raw.graph
    x = graph.join([(views.plain / 4).asinh() * 4, views.normal, *views.flags])
    for depth, layer in enumerate(part.layers):
        if depth == 1 and part.waves:
            smooth = x[range(part.waves, len(layer) - 1)]
            x = graph.join([x[range(part.waves)].apply("Sin"), _silu(smooth)])
        elif depth:
            x = _silu(x)
        x = x @ layer[:-1] + layer[-1]
    return x


def _silu(x: Value) -> Value:
    return x / ((x * -1).apply("Min", 700).apply("Exp") + 1)


@_part.register
def _polynomial(part: Polynomial, views: Views) -> Value:
    def products(view: Value, offset: int) -> list[Value]:
        i, j = np.triu_indices(views.count, offset)
        return [view[i] * view[j] - (i == j)] if len(i) else []

    if part.basis in ("linear", "quadratic"):
        terms = [views.plain, *(products(views.plain, 0) if part.basis == "quadratic" else [])]
    else:
        u = views.normal
        square = views.normal * views.normal
        terms = [u, (square - 1) / 1.4, u * (square - 3) / 2.4, (square * (square - 6) + 3) / 4.9]
        terms += products(u, 1) if part.basis == "pairwise" else []
    return (
        views.raw.graph.join([*terms, *views.flags]) @ part.coefficients[1:, None]
        + part.coefficients[0]
    )


@_part.register
def _smooths(part: Smooths, views: Views) -> Value:
    basis = part.basis
    ones = views.normal * 0 + 1
    squashed = (views.normal * SQUASH).apply("Tanh")
    waves = [ones, squashed]
    while len(waves) <= basis.degree:
        waves.append(squashed * 2 * waves[-1] - waves[-2])
    values = as_input(basis.levels)
    levels = [views.raw[basis.columns].flag("Equal", values)] if len(values) else []
    factors = views.raw.graph.join(
        [ones[0], views.plain.clip(-4, 4), views.normal, *waves[1:], *levels, *views.flags]
    )
    logit = factors @ part.linear[:, None]
    if not len(part.paired):
        return logit
    return logit + (factors[part.paired] @ part.form.T * factors[part.paired]).total()
