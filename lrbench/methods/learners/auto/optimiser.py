"""AdamW, with Muon's orthogonalised steps for the hidden layers (Jordan et al., 2024)."""

import math

import numpy as np

from lrbench.methods.kernels.perceptron import Shape

MOMENTUM, SMOOTHING, DECAY = 0.9, 0.99, 0.05
ADAM_SIZE = 0.2  # the usual RMS of Adam's step, which an orthogonalised step is scaled to
QUINTIC, ROUNDS = (3.4445, -4.775, 2.0315), 4


class Optimiser:
    """Changes `parameters` (networks, size) in place."""

    def __init__(self, shape: Shape, parameters: np.ndarray, orthogonal: bool) -> None:
        self.parameters, self.steps = parameters, 0
        self.mean, self.square, self.move = (np.zeros_like(parameters) for _ in range(3))
        layers = [*zip(shape.layers(self.mean), shape.layers(self.move), strict=True)]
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
