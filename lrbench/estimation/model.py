"""All that predicting needs. It loads quickly, since it does without scikit-learn."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from lrbench.errors import InputError
from lrbench.estimation.support import Support, Tally
from lrbench.methods.crossfit import by_member
from lrbench.methods.learners.base import Model
from lrbench.methods.uncertainty import Uncertainty
from lrbench.tables.preprocessing.coding import Coding

FORMER_LIMIT = 30.0  # of the log ratio, in models of formats 1 and 2


@dataclass(frozen=True)
class Description:
    """What a model says of itself, as it was at the time of the fit.

    `classes` are the denominator's label and the numerator's. `labels` are those of a DataFrame's
    columns, where they are not text and so give no `columns`. `reading` says how the command line
    gets the columns out of a file. `users_loss` is the digest of a user's loss, and `first_square`
    marks the first formula of `mlc-square`.
    """

    method: str = "auto"
    users_loss: str | None = None
    first_square: bool = False
    protocol: dict[str, Any] | None = None
    random_state: int | None = None
    keep_missing: bool = False
    weighted: bool = False
    classes: Sequence[Any] = (False, True)
    log_odds: float = 0.0
    features: int = 0
    columns: list[str] | None = None
    labels: list[str] = field(default_factory=list)
    reading: dict[str, Any] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """The columns', which without names are called by their position."""
        return self.columns or [str(place + 1) for place in range(self.features)]


@dataclass(frozen=True)
class RatioModel:
    """The mean of the members' log ratios, each within ±`limit`.

    A model of format 1 recorded neither its `support` nor its `uncertainty`.
    """

    coding: Coding
    members: Sequence[Model]
    support: Support | None
    uncertainty: Uncertainty | None
    limit: float = FORMER_LIMIT
    description: Description = field(default_factory=Description)

    def by_member(self, X: np.ndarray) -> np.ndarray:
        """Log ratios (members, n) of expanded rows."""
        return by_member(self.members, X, self.limit)

    def log_ratio(self, codes: np.ndarray) -> np.ndarray:
        """Of `codes` (n, D), as `Coding.codes` gives them."""
        return self.by_member(self.coding.expand(codes)).mean(axis=0)

    def std(self, X: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The standard error (n,) at expanded rows, where the members give `values`."""
        if self.uncertainty is None:
            return values.std(axis=0, ddof=min(1, len(values) - 1))
        return self.uncertainty.std(X, values)

    def replicas(self, X: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        """Replicas (count, n) of the log ratio, likewise."""
        self.check_replicas(count)
        if not (count and self.uncertainty):
            return values[:0]
        return self.uncertainty.replicas(X, values, count).clip(-self.limit, self.limit)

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
