"""All that predicting needs. It loads quickly, since it does without scikit-learn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lrbench.core.coding import Coding
from lrbench.estimation.support import Support, Tally
from lrbench.methods.learners.base import Model

MAX_LOG_RATIO = 30.0
CHUNK = 2**16


@dataclass(frozen=True)
class Fitted:
    """Its methods take `codes` (n, D), as `Coding.codes` gives them.

    `support` is None in a model of format 1, which did not record where its rows lay.
    """

    coding: Coding
    members: Sequence[Model]
    support: Support | None

    def by_member(self, codes: np.ndarray) -> np.ndarray:
        """Log ratios (members, n)."""
        X = self.coding.expand(codes)
        if side_by_side := getattr(self.members[0], "side_by_side", None):
            return side_by_side(self.members, X).clip(-MAX_LOG_RATIO, MAX_LOG_RATIO)
        return np.array([member_log_ratio(member, X) for member in self.members])

    def log_ratio_and_std(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self.by_member(codes)
        return values.mean(axis=0), values.std(axis=0, ddof=min(1, len(values) - 1))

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


def member_log_ratio(member: Model, X: np.ndarray) -> np.ndarray:
    blocks = [member.log_ratio(X[start : start + CHUNK]) for start in range(0, len(X), CHUNK)]
    return np.concatenate([[], *blocks]).clip(-MAX_LOG_RATIO, MAX_LOG_RATIO)
