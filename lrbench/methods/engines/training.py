"""The paper's training protocol: Adam on reshuffled batches, with early stopping."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrbench._utils import progress
from lrbench.core.logloss import LogLoss
from lrbench.core.rows import Rows
from lrbench.methods.engines.base import Engine, initial_parameters
from lrbench.methods.engines.feeds import Feed, Places, feed_of
from lrbench.methods.losses import Loss
from lrbench.methods.protocol import Protocol

BETAS = (0.9, 0.999)
VALIDATION_BLOCK = 32_768

SLOPES = 0.002, 2.0  # the range that a search covers
STEPS = 2.0 ** np.linspace(-1, 1, 17)  # the factors by which one epoch can change the slope


@dataclass
class Progress:
    """One network's course. `best` holds the parameters with the lowest validation loss."""

    rng: np.random.Generator
    best: Tensor
    best_loss: float = math.inf
    best_epoch: int = 0
    epochs: int = 0
    diverged: bool = False

    def goes_on(self, parameters: Tensor, loss: float, protocol: Protocol) -> bool:
        """Record an epoch, and say whether another should follow."""
        self.epochs += 1
        finite = bool(parameters.isfinite().all())
        if finite and loss < self.best_loss:
            self.best = parameters.clone()
            self.best_loss = loss
            self.best_epoch = self.epochs
        self.diverged = not (finite and math.isfinite(self.best_loss))
        patient = self.epochs - self.best_epoch < protocol.patience
        return finite and patient and self.epochs < protocol.max_epochs


class Adam:
    """Adam on a (K, P) stack of parameters, from which finished networks can leave."""

    def __init__(self, parameters: Tensor, eps: float) -> None:
        self.parameters = parameters
        self.eps = eps
        self.steps = 0
        self.mean = torch.zeros_like(parameters)
        self.square = torch.zeros_like(parameters)

    def step(self, gradient: Tensor, rate: float) -> None:
        self.steps += 1
        self.mean.mul_(BETAS[0]).add_((1 - BETAS[0]) * gradient)
        self.square.mul_(BETAS[1]).add_((1 - BETAS[1]) * gradient * gradient)
        square = _precise(self.square / (1 - BETAS[1] ** self.steps))
        spread = square.sqrt_().float().add_(self.eps)
        unbiased = rate / (1 - BETAS[0] ** self.steps)
        self.parameters.sub_(unbiased * self.mean / spread)

    def keep(self, staying: list[bool]) -> None:
        self.parameters = self.parameters[staying]
        self.mean = self.mean[staying]
        self.square = self.square[staying]


def batch_rows(rows: int, protocol: Protocol) -> int:
    return max(1, round(rows * protocol.batch_fraction))


class Objective:
    """What a training minimises, and how it judges an epoch: here one `loss` throughout."""

    def __init__(self, engine: Engine, loss: Loss, validation: Rows) -> None:
        self.engine = engine
        self.loss = loss
        self.held_out = feed_of(_by_class(validation), engine.device)

    def gradient_unit(self) -> float:
        return 1.0

    def judge(self, parameters: Tensor) -> tuple[Tensor, float]:
        """The parameters to keep if this epoch is the best, and their validation loss."""
        return parameters, mean_loss(self.engine, self.loss, parameters, self.held_out)


class AdaptiveObjective(Objective):
    """It adapts one network's exponent after each epoch, and keeps parameters that give ln r.

    `loss_at(slope)` is the family's loss whose log ratio is slope x z: the slope is r, or p - 1. A
    loss cannot choose its exponent by its own value, which is on another scale for each one. The
    log loss of the log ratio is a proper score that stays the same.
    """

    def __init__(self, engine: Engine, loss_at: Callable[[float], Loss], validation: Rows) -> None:
        super().__init__(engine, loss_at(1.0), validation)
        self.loss_at = loss_at
        self.slopes = [1.0]

    def gradient_unit(self) -> float:
        """Adam remembers the size of earlier gradients, so that must not change with the slope."""
        return self.loss.slope(torch.zeros(1), False).abs().item()

    def judge(self, parameters: Tensor) -> tuple[Tensor, float]:
        rows = self.held_out.rows
        x, _ = self.held_out.part(slice(None))
        z = self.engine.predict(parameters[None], x)[0].cpu().double().numpy()
        score = LogLoss.for_weights(rows.weights())
        tried = (self.slopes[-1] * STEPS).clip(*SLOPES)
        scores = [score.total(slope * z, rows.y, rows.weights()) for slope in tried]
        self.slopes.append(float(tried[np.argmin(scores)]))
        self.loss = self.loss_at(self.slopes[-1])
        scaled = parameters.clone()
        scaled[-self.engine.widths[-1] - 1 :] *= self.slopes[-1]  # the last layer
        return scaled, np.min(scores)


def train(
    objective: Objective, protocol: Protocol, training: Rows, seeds: Sequence[int]
) -> list[Progress]:
    """Train one network for each seed, on standardised float32 rows."""
    engine = objective.engine
    rngs = [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]
    networks = [Progress(rng, initial_parameters(engine.widths, rng)) for rng in rngs]
    stack = torch.stack([network.best for network in networks])
    adam = Adam(stack.to(engine.device), protocol.adam_eps)
    batch_size = batch_rows(len(training) + len(objective.held_out.rows), protocol)
    feed = feed_of(_by_class(training), engine.device)
    running = networks
    while running:
        rngs = [network.rng for network in running]
        unit = objective.gradient_unit()
        for batch in feed.batches(batch_size, rngs):
            progress.reached(running[0].epochs / protocol.max_epochs)
            gradient = batch_gradient(engine, objective.loss, adam.parameters, feed, batch, rngs)
            adam.step(gradient / unit, protocol.learning_rate)
        staying = [
            network.goes_on(*objective.judge(parameters), protocol)
            for network, parameters in zip(running, adam.parameters, strict=True)
        ]
        adam.keep(staying)
        running = [network for network, stays in zip(running, staying, strict=True) if stays]
    return networks


def batch_gradient(
    engine: Engine,
    loss: Loss,
    parameters: Tensor,
    feed: Feed,
    batch: Places,
    rngs: Sequence[np.random.Generator],
) -> Tensor:
    """The gradient (K, P) of each network's mean loss on its batch, summed block by block."""
    gradient = torch.zeros_like(parameters)
    for start in range(0, batch.shape[1], engine.block_rows):
        x, y, weight = feed.take(batch[:, start : start + engine.block_rows])
        slope = loss.slope(_precise(engine.forward(parameters, x, rngs)), y).float()
        if weight is not None:
            slope *= weight
        engine.backward(parameters, x, slope, gradient)
    return gradient / batch.shape[1]


def mean_loss(engine: Engine, loss: Loss, parameters: Tensor, feed: Feed) -> float:
    """One network's loss, summed in float64: with a small exponent it moves in the 7th digit."""
    rows = feed.rows
    total = 0.0
    size = max(VALIDATION_BLOCK, engine.block_rows)
    for start in range(0, len(rows), size):
        part = slice(start, start + size)
        x, y = feed.part(part)
        losses = loss(engine.predict(parameters[None], x)[0], y).cpu().double()
        if rows.weight is None:
            total += float(losses.sum())
        else:
            total += float(losses @ torch.tensor(rows.weight[part]))
    return total / len(rows)


def _by_class(rows: Rows) -> Rows:
    """Most blocks then hold one class, and need only one of the loss's two terms."""
    return rows[np.argsort(rows.y, kind="stable")]


def _precise(values: Tensor) -> Tensor:
    """Torch's float32 exp, log and sqrt differ between CPUs. Rounded from float64, they agree."""
    return values.double() if values.is_cpu else values
