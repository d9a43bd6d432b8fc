"""`smooth`: the paper's widths, trained so that the network adds little error to the data's own.

It trains in rounds, from a gentle fit to a sharp one, and keeps a later round only if the
validation loss clearly gains by it. `recipe.py` has the settings, and docs/training.md the reasons.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from lrbench._utils import progress
from lrbench.core.rows import Rows
from lrbench.errors import InputError
from lrbench.methods.engines import ENGINES, choose_engine
from lrbench.methods.engines.base import layers
from lrbench.methods.engines.feeds import feed_of
from lrbench.methods.engines.training import Adam, batch_gradient
from lrbench.methods.learners.base import Learner, Model
from lrbench.methods.learners.network import Network, SiluNetwork, ready
from lrbench.methods.losses import Loss
from lrbench.methods.protocol import Protocol
from lrbench.methods.recipe import MARGIN, Recipe, Round

WARM_UP = 0.05  # the share of a round in which the rate rises
ADAM_EPS = 1e-5
LONGEST_GRADIENT = 10.0  # it tames a row near the pole of a loss; less would bias a skewed loss


@dataclass(frozen=True)
class Neutral:
    """The `output` at which a loss's ratio is 1. It lets one recipe serve every loss and link.

    There the log ratio has the slope 1 / `stride`, and the two samples' losses differ in their
    slopes by `pull` / `stride`. Cross-entropy on a logit has the output 0, and 1 for the others.
    """

    output: float
    stride: float
    pull: float

    @classmethod
    def of(cls, loss: Loss) -> "Neutral":
        def log_ratio(z: float) -> float:
            return float(loss.log_ratio(torch.tensor([z], dtype=torch.float64)))

        output = 0.0
        if not abs(log_ratio(0)) < 1e-9:
            reach = 2.0 ** np.arange(-20, 21)
            grid = np.r_[-reach[::-1], reach]
            signs = np.sign([log_ratio(z) for z in grid])
            crossings = np.flatnonzero(signs[:-1] * signs[1:] <= 0)
            if not len(crossings):
                raise InputError(
                    f"the loss {loss.name!r} has no output that stands for a ratio of 1"
                )
            output = optimize.brentq(log_ratio, *grid[crossings[-1] :][:2])
        step = 1e-4 * (abs(output) or 1)
        rise = log_ratio(output + step) - log_ratio(output - step)
        if not 0 < abs(rise) < math.inf:
            raise InputError(f"the ratio of the loss {loss.name!r} has no slope where it is 1")
        stride = 2 * step / rise
        z = torch.tensor([output], dtype=torch.float64)
        return cls(output, stride, stride * float(loss.slope(z, False) - loss.slope(z, True)))

    def centred(self, loss: Loss) -> Loss:
        """The loss of an output that is counted in strides from this one."""
        if self.output == 0 and round(self.stride, 6) == 1:
            return loss
        return replace(loss, link=lambda z: loss.link(self.output + self.stride * z))


@dataclass(frozen=True)
class Attempt:
    """A round's network, and the weighted loss of each independent unit of validation rows."""

    network: Network
    losses: np.ndarray


def choose(attempts: Iterable[Attempt], margin: float = MARGIN) -> Network:
    """The first that no later one clearly beats. None is asked for after one that clearly loses."""
    later = iter(attempts)
    best = next(later)
    epochs = best.network.epochs
    for attempt in later:
        epochs += attempt.network.epochs
        if attempt.network.diverged:
            break
        gains = best.losses - attempt.losses
        bar = margin * gains.std() * math.sqrt(len(gains))
        if best.network.diverged or gains.sum() > bar:
            best = attempt
        elif gains.sum() < -bar:
            break
    return replace(best.network, epochs=epochs)


class Trainer:
    """Trains rounds of one learner on one split of the rows."""

    def __init__(self, learner: "SmoothLearner", training: Rows, validation: Rows) -> None:
        self.recipe = learner.recipe
        self.loss = learner.loss
        self.neutral = learner.neutral
        if self.recipe.balance:
            training = _balanced(training)
            validation = _balanced(validation)
        self.ready = ready(learner.loss, training, validation)
        self.widths = (training.X.shape[1], *Protocol().hidden)
        self.engine = ENGINES[learner.engine](
            self.widths, self.recipe.dropout, learner.device, silu=bool(self.recipe.silu)
        )
        self.feed = feed_of(self.ready.training, learner.device)

    def attempts(self, seed: int) -> Iterator[Attempt]:
        rounds = self.recipe.rounds(len(self.feed.rows))
        epochs = sum(own.epochs for own in rounds)
        for number, own in enumerate(rounds):
            with progress.stage(f"round {number + 1}", own.epochs / epochs):
                attempt = self.attempt(own, np.random.default_rng([seed, number]))
            yield attempt

    def attempt(self, settings: Round, rng: np.random.Generator) -> Attempt:
        parameters = self._train(settings, rng)
        weights, bias = layers(parameters, self.widths)[-1]
        weights *= self.neutral.stride
        bias.mul_(self.neutral.stride).add_(self.neutral.output)

        rows = self.ready.validation
        z = self.engine.predict(parameters, torch.from_numpy(rows.X).to(self.engine.device))[0]
        losses = self.ready.loss(z.cpu().double(), torch.from_numpy(rows.y)).numpy()
        network = (SiluNetwork if self.recipe.silu else Network)(
            self.ready.standardise,
            self.widths,
            parameters[0].cpu().numpy(),
            self.loss,
            settings.epochs,
            diverged=not (parameters.isfinite().all() and np.isfinite(losses).all()),
            engine=self.engine,
        )
        return Attempt(network, rows.by_group(rows.weights() * losses))

    def _train(self, settings: Round, rng: np.random.Generator) -> Tensor:
        """Parameters (1, P), whose output is in strides from the neutral one."""
        loss = self.neutral.centred(self.ready.loss)
        parameters, decays = self._start(settings, rng)
        adam = Adam(parameters, ADAM_EPS)
        batches = self.recipe.batches(len(self.feed.rows))
        total = torch.zeros_like(parameters, dtype=torch.float32)
        for epoch in range(settings.epochs):
            total.zero_()
            start = parameters.clone()  # the sum is of differences from it, which round less
            order = rng.permutation(len(self.feed.rows))
            for number, batch in enumerate(np.array_split(order, batches)):
                done = (epoch + (number + 0.5) / batches) / settings.epochs
                progress.reached(done)
                rate = settings.rate * min(1, done / WARM_UP) * (1 - self.recipe.falling * done)
                gradient = batch_gradient(
                    self.engine, loss, parameters, self.feed, batch[None], [rng]
                )
                parameters.sub_(rate * decays * parameters)
                adam.step(_clipped(gradient / self.neutral.pull), rate)
                if epoch == settings.epochs - 1:
                    total += parameters - start
        return start + total / batches if self.recipe.averaging else parameters

    def _start(self, settings: Round, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """PyTorch's default weights, but a last layer of zeros; and each parameter's decay."""
        sizes = [settings.sharpness, *[1] * (len(self.widths) - 2), 0]
        values = []
        decays = []
        for depth, (inputs, outputs) in enumerate(pairwise((*self.widths, 1))):
            limit = sizes[depth] / math.sqrt(inputs)
            values.append(rng.uniform(-limit, limit, (inputs + 1) * outputs))
            decays += [np.full(inputs * outputs, settings.decay), np.zeros(outputs)]
        stacked = torch.tensor(np.array([np.concatenate(values), np.concatenate(decays)]))
        parameters, decay = stacked.float().to(self.engine.device).split(1)
        return parameters, decay


class SmoothLearner(Learner):
    """`asked_engine` is the engine as named."""

    thread_safe = takes_derived_columns = True
    revision = 1

    def __init__(self, loss: Loss, recipe: Recipe, engine: str, device: str) -> None:
        self.loss = loss
        self.recipe = recipe
        self.neutral = Neutral.of(loss)
        self.name = recipe.name(loss.name)
        self.signed_weights = loss.signed_weights
        self.device = device
        needs_torch = engine == "auto" and recipe.silu and recipe.dropout
        self.engine = choose_engine("torch" if needs_torch else engine, device)
        self.asked_engine = engine

    def identity(self) -> str:
        return f"{self.recipe.rounds()} {MARGIN} {self.loss.behaviour()}"

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        return replace(choose(Trainer(self, training, validation).attempts(seed)), engine=None)

    def fit_members(self, training: Rows, validation: Rows, seeds: Sequence[int]) -> list[Model]:
        trainer = Trainer(self, training, validation)
        return [choose(trainer.attempts(seed)) for seed in seeds]


def _clipped(gradient: Tensor) -> Tensor:
    return gradient * (LONGEST_GRADIENT / gradient.norm()).clamp(max=1)


def _balanced(rows: Rows) -> Rows:
    """Chance makes one sample heavier, and the log ratio would be off by as much."""
    weights = rows.weights()
    has_both = all(weights[own].sum() > 0 for _, own in rows.sides())
    return rows.balanced() if has_both else rows
