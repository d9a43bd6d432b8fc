"""Smooth networks, with all folds trained as one stack."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, silu

from lrbench.methods.learners.auto.features import Features
from lrbench.methods.learners.auto.problem import Candidate, Part, Problem
from lrbench.methods.losses import get_loss, softened

BCE = get_loss("bce-sigmoid")
CHECKS = 20  # of the held-out loss, in one training
CHECKED_ROWS = 40_000
PATIENCE = 5


@dataclass(frozen=True)
class Recipe:
    """`waves` of the first layer's units are sines, which find sharp and periodic structure.

    `sparsity` weighs a group lasso that switches useless columns off.
    """

    name: str
    hidden: tuple[int, ...]
    rate: float
    decay: float
    sparsity: float = 0.0
    waves: int = 0
    effort: float = 1.0


def forward(x: Tensor, layers: Sequence[Tensor], waves: int) -> Tensor:
    """Each layer is (..., inputs + 1, outputs), with its biases in the last row."""
    for depth, layer in enumerate(layers):
        if depth == 1 and waves:
            x = torch.cat([x[..., :waves].sin(), silu(x[..., waves:])], dim=-1)
        elif depth:
            x = silu(x)
        x = (x @ layer[..., :-1, :]).add_(layer[..., -1:, :])
    return x[..., 0]


@dataclass(frozen=True)
class Perceptron(Part):
    """logit = `forward` of all the views (n, F) through `layers`."""

    layers: tuple[np.ndarray, ...]
    waves: int

    def logit(self, features: Features) -> np.ndarray:
        x = torch.from_numpy(features.all())
        return forward(
            x, [torch.tensor(layer, dtype=x.dtype) for layer in self.layers], self.waves
        ).numpy()


def fit_networks(
    problem: Problem, recipe: Recipe, columns: np.ndarray | None, rng: np.random.Generator
) -> list[Candidate]:
    """AdamW with cosine decay. Each fold keeps the running mean of weights that held out best.

    `columns` (folds, columns) says which of them each fold's network may use; None is all.
    """
    splits, rows = list(problem.splits()), len(problem.y)
    x, y = torch.from_numpy(problem.features.all()), torch.from_numpy(problem.y).float()
    sign = torch.from_numpy(np.sign(problem.weight)).float()
    batch = int(np.clip(rows / 40, 128, 1024))
    steps = int(recipe.effort * np.clip(6 * math.sqrt(rows), 200, 2500))
    streams = [_batches(training, problem.weight, batch, rng) for training, _ in splits]
    checked = [rng.permutation(held_out)[:CHECKED_ROWS] for _, held_out in splits]

    source = problem.features.source
    allowed = np.ones((len(splits), len(source)), bool) if columns is None else columns[:, source]
    layers = _initial_layers(allowed, recipe, rng)
    allowed_rows = torch.from_numpy(np.c_[allowed, np.ones(len(splits))]).float()[..., None]
    layers[0].register_hook(lambda gradient: gradient * allowed_rows)
    average = [layer.detach().clone() for layer in layers]
    best, best_loss, best_step = [layer.clone() for layer in average], [math.inf] * len(splits), 0
    optimiser = torch.optim.AdamW(layers, betas=(0.9, 0.99), weight_decay=recipe.decay, fused=True)
    groups = torch.nn.functional.one_hot(torch.from_numpy(source)).T.float()
    lasso = recipe.sparsity / math.sqrt(problem.weight.sum())
    for step in range(1, steps + 1):
        warmth, decay = min(1, 20 * step / steps), (1 + math.cos(math.pi * step / steps)) / 2
        optimiser.param_groups[0]["lr"] = recipe.rate * warmth * decay
        index = torch.from_numpy(np.stack([next(stream) for stream in streams]))
        inputs, labels, signs = (
            values.index_select(0, index.ravel()).unflatten(0, index.shape)
            for values in (x, y, sign)
        )
        z = forward(inputs, layers, recipe.waves)
        if softness := problem.loss.softness:
            loss = (signs * softened(BCE, softness)(z, labels > 0)).sum() / batch
        else:
            loss = binary_cross_entropy_with_logits(z, labels, signs, reduction="sum") / batch
        if lasso:
            sizes = groups @ layers[0][:, :-1].square().sum(2, keepdim=True)
            loss = loss + lasso * (sizes + 1e-8).sqrt().sum()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        for mean, layer in zip(average, layers, strict=True):
            mean.lerp_(layer.detach(), max(1 / step, min(1, 30 / steps)))
        if step % (steps // CHECKS) and step < steps:
            continue
        for k, some in enumerate(checked):
            blocks = x.index_select(0, torch.from_numpy(some)).split(4096)
            z = torch.cat(
                [forward(block, [mean[k] for mean in average], recipe.waves) for block in blocks]
            )
            held_out = problem.loss.total(z.numpy(), problem.y[some], problem.weight[some])
            if held_out < best_loss[k]:
                best_loss[k], best_step = held_out, step
                for kept, mean in zip(best, average, strict=True):
                    kept[k] = mean[k]
        if step - best_step > PATIENCE * steps / CHECKS and step > steps / 2:
            break
    parts: list[Part] = [
        Perceptron(tuple(layer[k].numpy() for layer in best), recipe.waves)
        for k in range(len(splits))
    ]
    return [problem.candidate(recipe.name, parts)]


def _initial_layers(allowed: np.ndarray, recipe: Recipe, rng: np.random.Generator) -> list[Tensor]:
    """The last layer is zero, so that training starts from a ratio of 1."""
    folds, inputs = allowed.shape
    shapes = list(pairwise((inputs, *recipe.hidden, 1)))
    layers = [rng.uniform(-1, 1, (folds, n + 1, m)) / math.sqrt(n) for n, m in shapes]
    layers[0][:, :-1] *= allowed[..., None]
    layers[0] /= np.sqrt(allowed.mean(axis=1).clip(1 / inputs))[:, None, None]
    layers[0][..., : recipe.waves] *= np.geomspace(1, 12, recipe.waves)
    layers[-1][:] = 0
    return [torch.tensor(layer, dtype=torch.float32, requires_grad=True) for layer in layers]


def _batches(
    rows: np.ndarray, weight: np.ndarray, size: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Rows in proportion to |weight|, by systematic resampling, which adds the least noise."""
    edges, count = np.cumsum(np.abs(weight[rows])), max(len(rows), 16 * size)
    while True:
        places = (np.arange(count) + rng.random()) * (edges[-1] / count)
        epoch = rng.permutation(rows[np.searchsorted(edges, places).clip(max=len(rows) - 1)])
        yield from epoch[: count - count % size].reshape(-1, size)
