"""Ways to build a distribution from scipy's. Each has `rvs` and `logpdf`, as a `Task` needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Independent:
    """One univariate distribution for each column.

    >>> from scipy import stats
    >>> Independent([stats.uniform(0, 2), stats.bernoulli(0.5)]).logpdf(np.array([[1.0, 1.0]]))
    array([-1.38629436])
    """

    columns: Sequence[Any]

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        drawn = [column.rvs(size=size, random_state=random_state) for column in self.columns]
        return np.stack(drawn, axis=1).astype(float)

    def logpdf(self, X: np.ndarray) -> np.ndarray:
        functions = [
            column.logpmf if _is_discrete(column) else column.logpdf for column in self.columns
        ]
        return np.sum(
            [function(values) for function, values in zip(functions, X.T, strict=True)], axis=0
        )


def _is_discrete(distribution: Any) -> bool:
    return hasattr(getattr(distribution, "dist", None), "logpmf")


@dataclass(frozen=True)
class LinearImage:
    """x = z A for rows z (n, D) of `latent` and a `matrix` A (D, D): p(x) = p(x A^-1) / |det A|."""

    latent: Any
    matrix: np.ndarray

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        return self.latent.rvs(size=size, random_state=random_state) @ self.matrix

    def logpdf(self, X: np.ndarray) -> np.ndarray:
        z = np.linalg.solve(self.matrix.T, X.T).T
        return self.latent.logpdf(z) - np.linalg.slogdet(self.matrix)[1]


@dataclass(frozen=True)
class Mixture:
    """p(x) = the sum over components of share x density. The shares are normalised here."""

    components: Sequence[Any]
    shares: Sequence[float]

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        counts = random_state.multinomial(size, np.divide(self.shares, sum(self.shares)))
        parts = [
            np.reshape(component.rvs(size=count, random_state=random_state), (count, -1))
            for component, count in zip(self.components, counts, strict=True)
            if count
        ]
        X = random_state.permutation(np.concatenate(parts))
        return X[:, 0] if X.shape[1] == 1 else X

    def logpdf(self, X: np.ndarray) -> np.ndarray:
        logs = np.reshape([component.logpdf(X) for component in self.components], (-1, len(X)))
        return special.logsumexp(logs.T, b=np.divide(self.shares, sum(self.shares)), axis=1)
