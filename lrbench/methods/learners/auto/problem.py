"""What every candidate of `auto` is given, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrbench.core.logloss import LogLoss
from lrbench.core.two_sample import effective_size
from lrbench.methods.learners.auto.features import BLOCK, Features

FEW_NEGATIVE = 0.03
FEW_ROWS = 4000


class Part(ABC):
    """One fold's fit of one candidate."""

    @abstractmethod
    def logit(self, features: Features) -> np.ndarray: ...


@dataclass(frozen=True)
class Problem:
    """Rows in folds. The weights balance the classes, so a classifier's logit is the log ratio."""

    features: Features
    y: np.ndarray
    given_weight: np.ndarray
    fold: np.ndarray
    design_effect: float = 1.0

    @cached_property
    def weight(self) -> np.ndarray:
        """Scaled to sum to the effective number of rows: a summed loss is then a log likelihood."""
        size = effective_size(self.given_weight) / self.design_effect
        return self.given_weight * (size / self.given_weight.sum())

    @property
    def is_small(self) -> bool:
        return bool(self.weight.sum() < FEW_ROWS)

    @cached_property
    def loss(self) -> LogLoss:
        return LogLoss.for_weights(self.weight)

    @cached_property
    def positive_weight(self) -> np.ndarray | None:
        """For fits that take no negative weights. A few are dropped; with more, it is None."""
        weight = self.weight.clip(0)
        return weight if weight.sum() <= (1 + FEW_NEGATIVE) * self.weight.sum() else None

    @cached_property
    def folds(self) -> int:
        return int(self.fold.max()) + 1

    def splits(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each fold's training rows and held-out rows."""
        for k in range(self.folds):
            yield np.flatnonzero(self.fold != k), np.flatnonzero(self.fold == k)

    def candidate(self, name: str, parts: list[Part]) -> "Candidate":
        logit = np.empty(len(self.y))
        for part, (_, held_out) in zip(parts, self.splits(), strict=True):
            for rows in np.array_split(held_out, len(held_out) // BLOCK + 1):
                logit[rows] = part.logit(self.features[rows])
        return Candidate(name, parts, logit)


@dataclass(frozen=True)
class Candidate:
    """A part for each fold, and each row's logit from the part that did not train on it."""

    name: str
    parts: list[Part]
    held_out_logit: np.ndarray
