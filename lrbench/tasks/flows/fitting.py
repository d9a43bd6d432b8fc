"""Maximum-likelihood training of a flow, keeping the checkpoints of lowest held-out loss."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from nflows.transforms import Transform

from lrbench.core.rows import Rows
from lrbench.errors import InputError
from lrbench.tasks.flows.flow import log_density

BATCH = 1024
CHECKPOINTS = 40  # in one training


@dataclass(frozen=True)
class Checkpoint:
    step: int
    loss: float
    transform: Transform


def train_flow(
    start: Transform,
    training: Rows,
    validation: Rows,
    steps: int,
    rate: float,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> list[Checkpoint]:
    """Checkpoints in the order they were taken, beginning with the starting point.

    It never stops early: the loss often rises while the rate is high, and falls as it decays.
    """
    transform = copy.deepcopy(start)
    validation = validation[:20_000]
    rows, held_out = (torch.tensor(part.X, dtype=torch.float32) for part in (training, validation))
    size = min(BATCH, len(rows))
    shares = np.cumsum(training.weights()) / training.weights().sum()

    def pick() -> np.ndarray:
        if training.weight is None:
            return rng.integers(len(rows), size=size)
        return np.searchsorted(shares[:-1], rng.random(size))

    optimiser = torch.optim.AdamW(transform.parameters(), rate, weight_decay=0.01, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)

    @torch.no_grad()
    def checkpoint(step: int) -> Checkpoint:
        loss = -float(np.average(log_density(transform, held_out), weights=validation.weight))
        return Checkpoint(step, loss, copy.deepcopy(transform))

    checkpoints, interval = [checkpoint(0)], max(1, steps // CHECKPOINTS)
    for step in range(1, steps + 1):
        optimiser.zero_grad()
        (-log_density(transform, rows[pick()]).mean()).backward()
        if not torch.nn.utils.clip_grad_norm_(transform.parameters(), 2.0).isfinite():
            raise InputError(f"the flow diverged at step {step}; try the other architecture")
        optimiser.step()
        schedule.step()
        advance(1)
        if step % interval == 0:
            checkpoints.append(checkpoint(step))
    return checkpoints
