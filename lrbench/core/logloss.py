"""The log loss, and the bounded form of it that negative weights need."""

from dataclasses import dataclass

import numpy as np
from scipy import special

MAX_SOFTNESS = 0.3
HALF_SOFT_SHARE = 0.03


@dataclass(frozen=True)
class LogLoss:
    """The cross-entropy after label and probability are both moved towards 1/2 by `softness` e.

    With y' = e + (1 - 2e) y and p' = e + (1 - 2e) sigmoid(logit), a row costs

        ln 2 - (y' ln 2p' + (1 - y') ln 2(1 - p')) / (1 - 2e)^2.

    That is least at the true ratio for every e. At e = 0 it is the log loss, from which a row of
    negative weight can gain without limit. Above 0 it is bounded, and it nears the squared loss.

    >>> logit, y = np.array([0.0, -50.0]), np.array([True, True])
    >>> LogLoss()(logit, y).round(2), LogLoss(0.25)(logit, y).round(2)
    (array([ 0.69, 50.  ]), array([0.69, 2.37]))
    """

    softness: float = 0.0

    @classmethod
    def for_weights(cls, weight: np.ndarray) -> "LogLoss":
        """Softer as more weight is negative, so that a single such row changes next to nothing."""
        share = -weight[weight < 0].sum() / np.abs(weight).sum()
        return cls(float(MAX_SOFTNESS * share / (share + HALF_SOFT_SHARE)))

    def __call__(self, logit: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each row's loss."""
        margin = np.where(y, -logit, logit)
        if not self.softness:
            return np.maximum(margin, 0) + np.log1p(np.exp(-np.abs(margin)))
        wrong = self._soften(special.expit(margin))
        e = self.softness
        return (
            np.log(2) - (e * np.log(2 * wrong) + (1 - e) * np.log(2 - 2 * wrong)) / (1 - 2 * e) ** 2
        )

    def total(self, logit: np.ndarray, y: np.ndarray, weight: np.ndarray) -> float:
        return float(np.sum(weight * self(logit, y), dtype=float))

    def derivatives(self, logit: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's slope by the logit, and its expected curvature, which is never negative."""
        p = special.expit(logit)
        variance = p * (1 - p)
        soft = self._soften(p)
        damping = variance / (soft * (1 - soft)) if self.softness else 1
        return (p - y) * damping, variance * damping

    def _soften(self, p: np.ndarray) -> np.ndarray:
        return self.softness + (1 - 2 * self.softness) * p
