"""Events that come in a few kinds. Their counts say all, so no statistic is learned."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import distance

from lrbench.inference.simulation import Simulation

MAX_KINDS = 32


@dataclass(frozen=True)
class Kinds:
    """1, and a flag for each of the distinct expanded `rows`. Any other counts as the nearest."""

    rows: np.ndarray

    def __call__(self, X: np.ndarray, fold: np.ndarray) -> np.ndarray:
        nearest = distance.cdist(X, self.rows).argmin(axis=1)
        return np.c_[np.ones(len(X)), nearest[:, None] == np.arange(len(self.rows))]


def find_kinds(simulation: Simulation) -> Kinds | None:
    """None unless the columns are categories or whole numbers, with few combinations."""
    found = []
    for source in simulation.sources:
        codes = source.codes[~np.isnan(source.codes)]
        if (codes != codes.round()).any():
            return None
        found.append(np.unique(simulation.coding.expand(source.codes), axis=0))
    rows = np.unique(np.vstack(found), axis=0)
    return Kinds(rows) if len(rows) <= MAX_KINDS else None
