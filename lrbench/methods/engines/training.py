"""The paper's training protocol: Adam on reshuffled batches, with early stopping."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrbench._utils import progress
from lrbench.core.protocol import Protocol
from lrbench.core.rows import Rows
from lrbench.methods.engines.base import Engine, initial_parameters
from lrbench.methods.engines.feeds import Feed, Places, feed_of
from lrbench.methods.losses import Loss

BETAS = (0.9, 0.999)
VALIDATION_BLOCK = 32_768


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
            self.best, self.best_loss, self.best_epoch = parameters.clone(), loss, self.epochs
        self.diverged = not (finite and math.isfinite(self.best_loss))
        patient = self.epochs - self.best_epoch < protocol.patience
        return finite and patient and self.epochs < protocol.max_epochs


class Adam:
    """Adam on a (K, P) stack of parameters, from which finished networks can leave."""

    def __init__(self, parameters: Tensor, protocol: Protocol) -> None:
        self.parameters, self.protocol, self.steps = parameters, protocol, 0
        self.mean, self.square = torch.zeros_like(parameters), torch.zeros_like(parameters)

    def step(self, gradient: Tensor) -> None:
        self.steps += 1
        self.mean.mul_(BETAS[0]).add_((1 - BETAS[0]) * gradient)
        self.square.mul_(BETAS[1]).add_((1 - BETAS[1]) * gradient * gradient)
        square = _precise(self.square / (1 - BETAS[1] ** self.steps))
        spread = square.sqrt_().float().add_(self.protocol.adam_eps)
        rate = self.protocol.learning_rate / (1 - BETAS[0] ** self.steps)
        self.parameters.sub_(rate * self.mean / spread)

    def keep(self, staying: list[bool]) -> None:
        self.parameters = self.parameters[staying]
        self.mean, self.square = self.mean[staying], self.square[staying]


def batch_rows(rows: int, protocol: Protocol) -> int:
    return max(1, round(rows * protocol.batch_fraction))


def train(
    engine: Engine,
    loss: Loss,
    protocol: Protocol,
    training: Rows,
    validation: Rows,
    seeds: Sequence[int],
) -> list[Progress]:
    """Train one network for each seed, on standardised float32 rows."""
    # Most blocks then hold one class, and need only one of the loss's two terms.
    training, validation = (
        rows[np.argsort(rows.y, kind="stable")] for rows in (training, validation)
    )
    rngs = [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]
    networks = [Progress(rng, initial_parameters(engine.widths, rng)) for rng in rngs]
    adam = Adam(torch.stack([network.best for network in networks]).to(engine.device), protocol)
    batch_size = batch_rows(len(training) + len(validation), protocol)
    feed = feed_of(training, engine.device)
    held_out = feed_of(validation, engine.device)
    running = networks
    while running:
        rngs = [network.rng for network in running]
        for batch in feed.batches(batch_size, rngs):
            progress.reached(running[0].epochs / protocol.max_epochs)
            adam.step(batch_gradient(engine, loss, adam.parameters, feed, batch, rngs))
        staying = [
            network.goes_on(parameters, mean_loss(engine, loss, parameters, held_out), protocol)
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


def _precise(values: Tensor) -> Tensor:
    """Torch's float32 exp, log and sqrt differ between CPUs. Rounded from float64, they agree."""
    return values.double() if values.is_cpu else values
