"""Training that adapts the loss's exponent after each epoch, by the validation rows' log loss.

A loss cannot choose its exponent by its own value, which is on another scale for each one. The
log loss of the log ratio is a proper score that stays the same.
"""

from collections.abc import Callable

import numpy as np
import torch

from lrbench._utils import progress
from lrbench.core.protocol import Protocol
from lrbench.core.rows import Rows
from lrbench.methods.engines.base import Engine, initial_parameters
from lrbench.methods.engines.feeds import feed_of
from lrbench.methods.engines.training import (
    Adam,
    Progress,
    batch_gradient,
    batch_rows,
)
from lrbench.methods.losses import Loss
from lrbench.stats.logloss import LogLoss

SLOPES = 0.002, 2.0  # the range that a search covers
STEPS = 2.0 ** np.linspace(-1, 1, 17)  # the factors by which one epoch can change the slope


def train_adaptive(
    engine: Engine,
    loss_at: Callable[[float], Loss],
    protocol: Protocol,
    training: Rows,
    validation: Rows,
    seed: int,
) -> tuple[Progress, float]:
    """Train one network, whose best parameters give the log ratio itself, and return its slope.

    `loss_at(slope)` is the family's loss whose log ratio is slope x z: the slope is r, or p - 1.
    """
    training = training[np.argsort(training.y, kind="stable")]
    rng = np.random.Generator(np.random.SFC64(seed))
    network = Progress(rng, initial_parameters(engine.widths, rng))
    adam = Adam(network.best[None].clone().to(engine.device), protocol)
    batch_size = batch_rows(len(training) + len(validation), protocol)
    held_out, slopes = torch.from_numpy(validation.X).to(engine.device), [1.0]
    score = LogLoss.for_weights(validation.weights())
    feed = feed_of(training, engine.device)
    while True:
        loss = loss_at(slopes[-1])
        # Adam remembers the size of earlier gradients, so that must not change with the slope.
        size = loss.slope(torch.zeros(1), False).abs().item()
        for batch in feed.batches(batch_size, [rng]):
            progress.reached(network.epochs / protocol.max_epochs)
            adam.step(batch_gradient(engine, loss, adam.parameters, feed, batch, [rng]) / size)
        z = engine.predict(adam.parameters, held_out)[0].cpu().double().numpy()
        tried = (slopes[-1] * STEPS).clip(*SLOPES)
        scores = [score.total(slope * z, validation.y, validation.weights()) for slope in tried]
        slopes.append(float(tried[np.argmin(scores)]))
        parameters = adam.parameters[0].clone()
        parameters[-engine.widths[-1] - 1 :] *= slopes[-1]  # the last layer
        if not network.goes_on(parameters, np.min(scores), protocol):
            return network, slopes[network.best_epoch]
