"""Labelled rows: what every learner is given."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Rows:
    """Features X (n, D), a boolean y (n,) that is true in the numerator, and optional weights."""

    X: np.ndarray
    y: np.ndarray
    weight: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, index: slice | np.ndarray) -> "Rows":
        return Rows(
            self.X[index], self.y[index], None if self.weight is None else self.weight[index]
        )

    def __add__(self, other: "Rows") -> "Rows":
        unweighted = self.weight is None and other.weight is None
        return Rows(
            np.concatenate([self.X, other.X]),
            np.concatenate([self.y, other.y]),
            None if unweighted else np.concatenate([self.weights(), other.weights()]),
        )

    def weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weight is None else self.weight

    def balanced(self) -> "Rows":
        """Reweighted so that each sample weighs n/2: odds are then the normalised ratio."""
        weight = self.weights()
        total = np.where(self.y, weight[self.y].sum(), weight[~self.y].sum())
        return Rows(self.X, self.y, weight / total * (len(self) / 2))
