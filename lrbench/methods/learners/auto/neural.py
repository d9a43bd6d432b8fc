"""Small smooth networks, one for each fold, trained in step.

The optimiser is AdamW, with Muon's orthogonalised steps for hidden layers (Jordan et al., 2024).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrbench._utils import progress
from lrbench.core.arrays import systematic
from lrbench.methods.budget import TimeBudget
from lrbench.methods.kernels.perceptron import PerceptronShape, logits
from lrbench.methods.learners.auto.features import Features
from lrbench.methods.learners.auto.problem import Candidate, Part, Problem

MOMENTUM = 0.9
SMOOTHING = 0.99
DECAY = 0.05
ADAM_SIZE = 0.2  # the usual RMS of Adam's step, which an orthogonalised step is scaled to
QUINTIC = (3.4445, -4.775, 2.0315)
ROUNDS = 4

CHECKS = 20  # of the held-out loss, in one training
PATIENCE = 5
CHECKED_ROWS = 25_000
MAX_FREQUENCY = 3.0


class Optimiser:
    """Changes `parameters` (networks, size) in place."""

    def __init__(self, shape: PerceptronShape, parameters: np.ndarray, orthogonal: bool) -> None:
        self.parameters = parameters
        self.steps = 0
        self.mean, self.square, self.move = (np.zeros_like(parameters) for _ in range(3))
        layers = list(zip(shape.layers(self.mean), shape.layers(self.move), strict=True))
        self.matrices = layers[:-1] if orthogonal else []

    def step(self, gradient: np.ndarray, rate: float) -> None:
        self.steps += 1
        self.mean += (1 - MOMENTUM) * (gradient - self.mean)
        self.square += (1 - SMOOTHING) * (gradient * gradient - self.square)
        unbiased = math.sqrt(1 - SMOOTHING**self.steps) / (1 - MOMENTUM**self.steps)
        np.divide(self.mean * unbiased, np.sqrt(self.square) + 1e-8, out=self.move)
        for mean, move in self.matrices:
            move[:] = orthogonalised(mean) * (ADAM_SIZE * math.sqrt(max(mean.shape[1:])))
        self.parameters -= rate * (self.move + DECAY * self.parameters)


def orthogonalised(matrices: np.ndarray) -> np.ndarray:
    """Each matrix with its singular values pushed towards 1, by Newton-Schulz rounds.

    >>> orthogonalised(np.diag([3.0, 0.1])[None])[0].diagonal().round()
    array([1., 1.])
    """
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    x = matrices / (np.linalg.norm(matrices, axis=(1, 2), keepdims=True) + 1e-12)
    for _ in range(ROUNDS):
        gram = x @ x.mT
        x = QUINTIC[0] * x + (QUINTIC[1] * gram + QUINTIC[2] * gram @ gram) @ x
    return x


@dataclass(frozen=True)
class NetworkRecipe:
    """`waves` of the first layer's units are sines, each of which starts on one column.

    The penalties fade as the rows grow in number: `column_lasso` switches useless columns off,
    `concave` does so while sparing the strongest, `unit_lasso` switches units of the first layer
    off, and `ridge` is a normal prior's precision.
    """

    name: str
    hidden: tuple[int, ...]
    waves: int = 0
    rate: float = 0.02
    length: float = 1.0  # of the training, relative to the usual
    column_lasso: float = 0.0
    concave: float = 0.0
    unit_lasso: float = 0.0
    ridge: float = 0.0
    orthogonal: bool = False  # whether the hidden layers take orthogonalised steps


@dataclass(frozen=True)
class Perceptron(Part):
    """logit = all the views (n, F) through `layers`, each (inputs + 1, outputs) with biases last.

    One that is not `fast` is from the first release, and goes on computing in float64.
    """

    layers: tuple[np.ndarray, ...]
    waves: int
    fast: bool = False

    def logit(self, features: Features) -> np.ndarray:
        if not self.fast:
            return logits(features.all, self.layers, self.waves)
        shape, parameters = self._flat
        return shape.forward(parameters, features.single).astype(float)

    @cached_property
    def _flat(self) -> tuple[PerceptronShape, np.ndarray]:
        shape = PerceptronShape(tuple(len(layer) - 1 for layer in self.layers), self.waves)
        return shape, np.concatenate([layer.ravel() for layer in self.layers], dtype=np.float32)


def fit_networks(
    problem: Problem, recipe: NetworkRecipe, rng: np.random.Generator, time: TimeBudget
) -> list[Candidate]:
    """The rate falls as a cosine, sooner if time is short. The running mean of the weights is kept
    from where the folds' summed held-out loss was least.
    """
    x = problem.features.single
    splits = list(problem.splits())
    rows = len(problem.y)
    batch = int(np.clip(rows / 40, 128, 1024))
    steps = int(recipe.length * np.clip(6 * math.sqrt(rows), 200, 4000))
    streams = [_batches(training, problem.weight, batch, rng) for training, _ in splits]
    sign = (np.sign(problem.weight) / batch).astype(np.float32)
    checked = [rng.permutation(held_out)[:CHECKED_ROWS] for _, held_out in splits]
    held_out = [(x[some], problem.y[some], problem.weight[some]) for some in checked]

    shape = PerceptronShape((x.shape[1], *recipe.hidden), recipe.waves)
    parameters = _initial_parameters(problem, shape, recipe, rng)
    gradient = np.empty_like(parameters)
    average = parameters.copy()
    best = parameters.copy()
    optimiser = Optimiser(shape, parameters, recipe.orthogonal)
    penalty = Penalty(problem, recipe, shape, parameters, gradient)
    best_loss = math.inf
    best_check = 0
    check = 0
    for step in range(1, steps + 1):
        done = min(1, max(step / steps, time.spent))
        progress.reached(done)
        for own, stream, out in zip(parameters, streams, gradient, strict=True):
            some = next(stream)
            shape.gradient(own, (x.take(some, 0), problem.y[some], sign[some]), problem.loss, out)
        penalty.add()
        schedule = min(1, 20 * done) * (1 + math.cos(math.pi * done)) / 2
        optimiser.step(gradient, recipe.rate * schedule)
        average += (parameters - average) * min(1, max(1, 30 * done) / step)
        # Checks cost time too, so a hurried training makes fewer.
        if done < 1 and (step < (check + 1) * steps / CHECKS):
            continue
        check += 1
        loss = sum(
            problem.loss.total(shape.forward(mean, inputs), y, weight)
            for mean, (inputs, y, weight) in zip(average, held_out, strict=True)
        )
        if loss < best_loss:
            best = average.copy()
            best_loss = loss
            best_check = check
        if (
            step == steps
            or (done == 1 and time.is_past())
            or (check - best_check > PATIENCE and done > 0.5)
        ):
            break
    parts: list[Part] = [Perceptron(tuple(shape.layers(own)), recipe.waves, True) for own in best]
    return [problem.candidate(recipe.name, parts)]


class Penalty:
    """Adds the penalties' gradient at `parameters` (folds, size) to `gradient`."""

    def __init__(
        self,
        problem: Problem,
        recipe: NetworkRecipe,
        shape: PerceptronShape,
        parameters: np.ndarray,
        gradient: np.ndarray,
    ) -> None:
        self.recipe = recipe
        self.parameters = parameters
        self.gradient = gradient
        self.first, self.pull = (shape.layers(flat)[0][:, :-1] for flat in (parameters, gradient))
        source = problem.features.source
        self.same_column = (source[:, None] == source).astype(np.float32)
        self.noise = 1 / math.sqrt(problem.weight.sum())

    def add(self) -> None:
        recipe = self.recipe
        squares = self.first * self.first
        columns = np.sqrt(squares.sum(axis=2) @ self.same_column + 1e-8)[..., None]
        units = np.sqrt(squares.sum(axis=1, keepdims=True) + 1e-8)
        strength = columns / columns.max(axis=1, keepdims=True)
        lasso = (recipe.column_lasso + recipe.concave / (0.1 + strength)) / columns
        self.pull += self.first * (self.noise * lasso + self.noise * recipe.unit_lasso / units)
        if recipe.ridge:
            self.gradient += self.parameters * (recipe.ridge * self.noise**2)


def _initial_parameters(
    problem: Problem, shape: PerceptronShape, recipe: NetworkRecipe, rng: np.random.Generator
) -> np.ndarray:
    """The last layer is zero, so that training starts from a ratio of 1."""
    parameters = np.zeros((problem.folds, shape.size), np.float32)
    layers = shape.layers(parameters)
    columns = problem.features.plain.shape[1]
    for layer in layers[:-1]:
        limit = 1 / math.sqrt(layer.shape[1] - 1)
        layer[:] = rng.uniform(-limit, limit, layer.shape)
    for waves in layers[0][..., : recipe.waves]:
        waves[:] = 0
        ranked = columns + np.resize(rng.permutation(columns), recipe.waves)
        waves[ranked, np.arange(recipe.waves)] = rng.uniform(0, MAX_FREQUENCY, recipe.waves)
        waves[-1] = rng.uniform(-math.pi, math.pi, recipe.waves)
    return parameters


def _batches(
    rows: np.ndarray, weight: np.ndarray, size: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Rows in proportion to |weight|."""
    count = max(len(rows), 16 * size)
    while True:
        epoch = rng.permutation(rows[systematic(np.abs(weight[rows]), count, rng.random())])
        yield from epoch[: count - count % size].reshape(-1, size)
