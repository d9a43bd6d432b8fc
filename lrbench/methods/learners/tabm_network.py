"""TabM (Gorishniy, Kotelnikov and Babenko, arXiv:2410.24210) from its authors' package, as a peer.

It is 32 perceptrons that share most of their weights, on piecewise-linear embeddings.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np
import torch
from torch import Tensor, nn

from lrbench._utils import progress
from lrbench.core.logloss import LogLoss
from lrbench.core.rows import Rows
from lrbench.errors import require
from lrbench.methods.kernels.compiling import cpu_has
from lrbench.methods.learners.base import Learner, Model

# The authors' settings, but for the width: their 512 takes ten times as long on a CPU.
WIDTH = 128
BINS = 48
EMBEDDING = 16
RATE = 2e-3
DECAY = 3e-4
BATCH = 256
PATIENCE = 16


@dataclass(frozen=True)
class TabMModel(Model):
    """The `columns` that vary, the `edges` of their bins, and the network's flat `parameters`."""

    columns: np.ndarray
    edges: Sequence[np.ndarray]
    parameters: np.ndarray
    epochs: int = 0

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        if not len(self.columns):
            return np.zeros(len(X))
        return _predict(self._network, _ranks(X, self.columns, self.edges))

    @cached_property
    def _network(self) -> nn.Module:
        with torch.random.fork_rng([]):
            network = _build(self.edges)
        nn.utils.vector_to_parameters(torch.tensor(self.parameters), network.parameters())
        return network


def _ranks(X: np.ndarray, columns: np.ndarray, edges: Sequence[np.ndarray]) -> Tensor:
    """Each value's place among its column's quantiles, with a standard deviation near 1."""
    places = [
        np.interp(X[:, column], own, _even(own)) for column, own in zip(columns, edges, strict=True)
    ]
    return torch.tensor(np.stack(places, axis=1), dtype=torch.float32)


def _even(edges: np.ndarray) -> np.ndarray:
    return np.linspace(-(3**0.5), 3**0.5, len(edges))


def _build(edges: Sequence[np.ndarray]) -> nn.Module:
    tabm, embeddings = (require(name, extra="tabm") for name in ("tabm", "rtdl_num_embeddings"))
    bins = [torch.tensor(_even(own), dtype=torch.float32) for own in edges]
    with warnings.catch_warnings(action="ignore"):  # of a flag, which has one bin
        embedded = embeddings.PiecewiseLinearEmbeddings(
            bins, EMBEDDING, activation=False, version="B"
        )
    made = tabm.TabM.make(n_num_features=len(bins), d_out=1, num_embeddings=embedded, d_block=WIDTH)
    for name, module in list(made.named_modules()):
        if isinstance(module, nn.Dropout):
            made.set_submodule(name, _QuickDropout(module.p))
    return made


class _QuickDropout(nn.Dropout):
    """Draws 16 random bits for each unit. Torch's own draws take a quarter of the training time."""

    def forward(self, input: Tensor) -> Tensor:
        if not self.training:
            return input
        bits = np.random.PCG64(int(torch.randint(2**62, ()))).random_raw(input.numel() // 4)
        kept = torch.from_numpy((bits.view(np.uint16) >= self.p * 2**16).view(np.uint8))
        return input * kept.view_as(input).to(input.dtype).div_(1 - self.p)


def _predict(network: nn.Module, x: Tensor) -> np.ndarray:
    """The log odds of the perceptrons' mean probability."""
    with torch.no_grad():
        z = torch.cat([network.eval()(block)[..., 0] for block in x.split(BATCH)]).double()
    above, below = (nn.functional.logsigmoid(side).logsumexp(dim=1) for side in (z, -z))
    return (above - below).numpy()


class TabM(Learner):
    """AdamW on each perceptron's own cross-entropy, until the held-out loss stops falling."""

    name = "tabm"
    engine = "tabm"
    takes_derived_columns = True
    revision = 2

    def __init__(self) -> None:
        require("tabm", extra="tabm")

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        columns = np.flatnonzero(np.ptp(training.X, axis=0))
        quantiles = np.quantile(training.X.astype(float), np.linspace(0, 1, BINS + 1), axis=0)
        edges = [np.unique(quantiles[:, column]) for column in columns]
        if not edges:
            return TabMModel(columns, edges, np.zeros(0))
        x, held_out = (_ranks(rows.X, columns, edges) for rows in (training, validation))
        score = LogLoss.for_weights(validation.weights())
        least = np.inf
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            network = _build(edges)
            optimiser = torch.optim.AdamW(network.parameters(), RATE, weight_decay=DECAY)
            best = nn.utils.parameters_to_vector(network.parameters())
            best_epoch = 0
            for epoch in count(1):
                _train_epoch(network, optimiser, x, training)
                loss = score.total(_predict(network, held_out), validation.y, validation.weights())
                if loss < least:
                    best = nn.utils.parameters_to_vector(network.parameters())
                    least = loss
                    best_epoch = epoch
                if epoch - best_epoch >= PATIENCE:
                    break
        return TabMModel(columns, edges, best.detach().numpy(), epoch)


def _train_epoch(
    network: nn.Module, optimiser: torch.optim.Optimizer, x: Tensor, rows: Rows
) -> None:
    y, weight = (torch.tensor(part, dtype=torch.float32) for part in (rows.y, rows.weights()))
    for batch in torch.randperm(len(x)).split(BATCH):
        progress.reached(0)
        optimiser.zero_grad()
        with torch.autocast("cpu", torch.bfloat16, enabled=cpu_has("avx512bf16")):
            z = network.train()(x[batch])[..., 0].float()
        labels = y[batch, None].expand_as(z)
        nn.functional.binary_cross_entropy_with_logits(z, labels, weight[batch, None]).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
