"""All that predicting needs. It loads quickly, since it does without scikit-learn."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from lrbench.core.coding import Coding
from lrbench.errors import InputError
from lrbench.estimation.support import Support, Tally
from lrbench.methods.learners.base import Model
from lrbench.methods.learners.folded import by_member
from lrbench.methods.uncertainty import Uncertainty

MAX_LOG_RATIO = 30.0


@dataclass(frozen=True)
class Fitted:
    """Its methods take `codes` (n, D), as `Coding.codes` gives them.

    A model of format 1 recorded neither its `support` nor its `uncertainty`.
    """

    coding: Coding
    members: Sequence[Model]
    support: Support | None
    uncertainty: Uncertainty | None

    def log_ratio(self, codes: np.ndarray) -> np.ndarray:
        return clipped(self.members, self.coding.expand(codes)).mean(axis=0)

    def with_errors(
        self, X: np.ndarray, replicas: int = 0, with_std: bool = True
    ) -> tuple[np.ndarray, ...]:
        """For expanded rows: the log ratio (n,), its standard error, and replicas (replicas, n)."""
        self.check_replicas(replicas)
        values = clipped(self.members, X)
        if self.uncertainty is None:
            std, drawn = values.std(axis=0, ddof=min(1, len(values) - 1)), values[:0]
        else:
            std = self.uncertainty.std(X, values) if with_std else np.full(len(X), np.nan)
            drawn = self.uncertainty.replicas(X, values, replicas)
        return values.mean(axis=0), std, drawn.clip(-MAX_LOG_RATIO, MAX_LOG_RATIO)

    def check_replicas(self, count: int) -> None:
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 0:
            raise InputError(f"the number of replicas must be a whole number, not {count!r}")
        if count and self.uncertainty is None:
            raise InputError(
                "this model did not record its errors, and must be refitted for replicas"
            )

    def outside(self, codes: np.ndarray, tally: Tally) -> np.ndarray:
        """Whether each row lies outside the fitted ones. `tally` learns the column to blame."""
        if self.support is None:
            return np.zeros(len(codes), bool)
        X = self.coding.expand(codes)
        sources = self.coding.sources
        unseen = self.coding.unseen(codes)
        blamed = np.r_[sources, -1][self.support.blame(X)]
        blamed = np.where(unseen.any(axis=1), unseen.argmax(axis=1), blamed)
        tally.add(blamed, sources[self.support.shrunk(X)])
        return blamed >= 0


def clipped(members: Sequence[Model], X: np.ndarray) -> np.ndarray:
    """Log ratios (members, n)."""
    return by_member(members, X).clip(-MAX_LOG_RATIO, MAX_LOG_RATIO)
