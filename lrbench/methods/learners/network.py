"""The paper's network, under any loss."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import cloudpickle
import numpy as np
import torch

from lrbench.core.logloss import LogLoss
from lrbench.core.rows import Rows
from lrbench.core.signed_weights import net_weight_share
from lrbench.methods.engines import ENGINES, choose_engine
from lrbench.methods.engines.base import Engine
from lrbench.methods.engines.tiled import TorchEngine
from lrbench.methods.engines.training import (
    AdaptiveObjective,
    Objective,
    Progress,
    batch_rows,
    train,
)
from lrbench.methods.learners.base import Learner, Model
from lrbench.methods.learners.standardiser import Standardiser
from lrbench.methods.losses import BY_SLOPE, UNIT_LINKS, Loss, softened
from lrbench.methods.protocol import Protocol

CROSS_ENTROPIES = {f"bce-{link}" for link in UNIT_LINKS}


@dataclass(frozen=True)
class Network(Model):
    """With an engine it predicts fast; without, in float64 and alike on every machine."""

    standardise: Standardiser
    widths: tuple[int, ...]
    parameters: np.ndarray
    loss: Loss
    epochs: int = 0
    diverged: bool = False
    engine: Engine | None = field(default=None, repr=False)
    slope: float | None = field(default=None, repr=False)  # where an adapted exponent ended

    silu: ClassVar[bool] = False

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        engine = self.engine or TorchEngine(self.widths, 0, silu=self.silu)
        x = torch.from_numpy(self.standardise(X, np.float32 if self.engine else np.float64))
        parameters = torch.tensor(self.parameters, dtype=x.dtype, device=engine.device)
        z = engine.predict(parameters[None], x.to(engine.device))[0]
        return self.loss.log_ratio(z.cpu().double()).numpy()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "loss": _ByValue(self.loss)}


class SiluNetwork(Network):
    silu = True


@dataclass(frozen=True)
class _ByValue:
    """Comes out of a pickle as its loss, whose closures plain pickle would refuse."""

    loss: Loss

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(self.loss),)


class Ready(NamedTuple):
    """What a network trains on."""

    standardise: Standardiser
    loss: Loss
    training: Rows
    validation: Rows


def ready(loss: Loss, training: Rows, validation: Rows) -> Ready:
    """Standardised rows. Under negative weights they are tempered, and a cross-entropy bounded."""
    standardise = Standardiser.fit(training.X)
    softness = LogLoss.for_weights(training.weights()).softness
    if softness:
        factors = np.split(net_weight_share(training + validation), [len(training)])
        training, validation = (
            replace(rows, weight=rows.weights() * factor)
            for rows, factor in zip((training, validation), factors, strict=True)
        )
    if softness and loss.name.partition(":")[0] in CROSS_ENTROPIES:
        loss = softened(loss, softness)
    training, validation = (
        replace(rows, X=standardise(rows.X), y=rows.y.copy()) for rows in (training, validation)
    )
    return Ready(standardise, loss, training, validation)


class NetworkLearner(Learner):
    """Trains the protocol's network under one loss. `asked_engine` is the engine as named."""

    protocol: Protocol
    thread_safe = takes_derived_columns = True
    revision = 1  # of the engines and their training loop too

    def __init__(self, loss: Loss, protocol: Protocol, engine: str, device: str) -> None:
        self.loss = loss
        self.name = loss.name
        self.signed_weights = loss.signed_weights
        self.protocol = protocol
        self.device = device
        self.engine = choose_engine(engine, device)
        self.asked_engine = engine

    def identity(self) -> str:
        return self.loss.behaviour()

    def stack_size(self, rows: int) -> int:
        return ENGINES[self.engine].stack_size(batch_rows(rows, self.protocol))

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        (network,) = self._fit(training, validation, [seed])
        return replace(network, engine=None)

    def fit_members(self, training: Rows, validation: Rows, seeds: Sequence[int]) -> list[Model]:
        return list(self._fit(training, validation, seeds))

    def _fit(self, training: Rows, validation: Rows, seeds: Sequence[int]) -> list[Network]:
        # This may be another machine than the one that chose the engine.
        choose_engine(self.engine, self.device)
        widths = (training.X.shape[1], *self.protocol.hidden)
        engine = ENGINES[self.engine](widths, self.protocol.dropout, self.device)
        standardise, loss, training, validation = ready(self.loss, training, validation)
        return [
            Network(
                standardise,
                widths,
                run.best.cpu().numpy(),
                self.loss,
                run.epochs,
                run.diverged,
                engine,
                slope,
            )
            for run, slope in self._train(engine, loss, training, validation, seeds)
        ]

    def _train(
        self, engine: Engine, loss: Loss, training: Rows, validation: Rows, seeds: Sequence[int]
    ) -> Sequence[tuple[Progress, float | None]]:
        runs = train(Objective(engine, loss, validation), self.protocol, training, seeds)
        return [(run, None) for run in runs]


class AdaptiveLearner(NetworkLearner):
    """`pmse:p=auto` and `rsqr:r=auto`, which find their exponent while they train."""

    def stack_size(self, rows: int) -> int:
        return 1

    def _train(
        self, engine: Engine, loss: Loss, training: Rows, validation: Rows, seeds: Sequence[int]
    ) -> Sequence[tuple[Progress, float | None]]:
        loss_at = BY_SLOPE[self.name.partition(":")[0]]
        runs = []
        for seed in seeds:
            objective = AdaptiveObjective(engine, loss_at, validation)
            (run,) = train(objective, self.protocol, training, [seed])
            runs.append((run, objective.slopes[run.best_epoch]))
        return runs
