"""Times whole epochs of each engine, and of the plain PyTorch loop that they are measured by."""

import time
from itertools import pairwise

import torch
from torch import nn

from lrbench._utils.threads import one_thread
from lrbench.benchmark.tasks.datasets import Dataset
from lrbench.core.rows import Rows
from lrbench.methods.learners import get_learner
from lrbench.methods.losses import Loss, get_loss
from lrbench.methods.protocol import Protocol

PLAIN = "plain"


def plain_network(inputs: int, protocol: Protocol) -> nn.Sequential:
    network = nn.Sequential()
    for n, m in pairwise((inputs, *protocol.hidden)):
        network.extend([nn.Linear(n, m), nn.ReLU(), nn.Dropout(protocol.dropout)])
    network.append(nn.Linear(protocol.hidden[-1], 1))
    for layer in network:
        if isinstance(layer, nn.Linear):
            nn.init.xavier_uniform_(layer.weight)
            nn.init.zeros_(layer.bias)
    return network


def plain_epochs(
    network: nn.Sequential, loss: Loss, protocol: Protocol, training: Rows, validation: Rows
) -> list[float]:
    """Train for `max_epochs`, and return the validation loss after each."""
    adam = torch.optim.Adam(network.parameters(), protocol.learning_rate, eps=protocol.adam_eps)
    X, y, X_held, y_held = map(
        torch.from_numpy, (training.X, training.y, validation.X, validation.y)
    )
    size = round((len(X) + len(X_held)) * protocol.batch_fraction)
    history = []
    for _ in range(protocol.max_epochs):
        network.train()
        for batch in torch.randperm(len(X)).split(size):
            adam.zero_grad()
            loss(network(X[batch])[:, 0], y[batch]).mean().backward()
            adam.step()
        network.eval()
        with torch.no_grad():
            z = torch.cat([network(block)[:, 0] for block in X_held.split(size)])
            history.append(float(loss(z, y_held).double().mean()))
    return history


def epoch_seconds(engine: str, dataset: Dataset, epochs: int = 1) -> float:
    """One core's time for an epoch of `bce-sigmoid`, with shuffling, loss and validation."""
    protocol = Protocol(max_epochs=epochs, patience=epochs)
    loss = get_loss("bce-sigmoid")
    training, validation = dataset.split()
    with one_thread():
        if engine == PLAIN:
            network = plain_network(dataset.X.shape[1], protocol)
            start = time.perf_counter()
            plain_epochs(network, loss, protocol, training, validation)
        else:
            learner = get_learner(loss, protocol, engine)
            start = time.perf_counter()
            learner.fit(training, validation, seed=0)
        return (time.perf_counter() - start) / epochs


def timings(engines: list[str], dataset: Dataset, repeats: int) -> dict[str, list[float]]:
    """Taken in turns, so that a change in the machine's load reaches all alike."""
    rounds = [[epoch_seconds(engine, dataset) for engine in engines] for _ in range(repeats + 1)]
    return dict(zip(engines, map(list, zip(*rounds[1:], strict=True)), strict=True))  # one warms up
