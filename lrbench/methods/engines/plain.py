"""The protocol as anyone would first write it in PyTorch: the reference for speed and accuracy."""

from itertools import pairwise

import torch
from torch import nn

from lrbench.core.protocol import Protocol
from lrbench.core.rows import Rows
from lrbench.methods.losses import Loss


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
