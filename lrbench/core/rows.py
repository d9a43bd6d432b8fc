"""Labelled rows: what every learner is given."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Rows:
    """Labelled rows. They can be sliced, and joined with `+`.

    Attributes:
        X: The features (n, D).
        y: Booleans (n,), true in the numerator.
        weight: The rows' weights (n,), or None if each weighs 1.
        group: Whole numbers (n,), or None. Rows of one group are not independent.

    Examples:
        >>> rows = Rows(np.zeros((3, 1)), np.array([True, False, False]))
        >>> rows.weights(), rows.shares()
        (array([1., 1., 1.]), array([1. , 0.5, 0.5]))
        >>> rows.balanced().weight
        array([1.5 , 0.75, 0.75])
    """

    X: np.ndarray
    y: np.ndarray
    weight: np.ndarray | None = None
    group: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, index: slice | np.ndarray) -> "Rows":
        weight, group = (
            None if part is None else part[index] for part in (self.weight, self.group)
        )
        return Rows(self.X[index], self.y[index], weight, group)

    def __add__(self, other: "Rows") -> "Rows":
        """Both sets of rows. Groups are kept if both have them, as two parts of one whole do."""
        unweighted = self.weight is None and other.weight is None
        return Rows(
            np.concatenate([self.X, other.X]),
            np.concatenate([self.y, other.y]),
            None if unweighted else np.concatenate([self.weights(), other.weights()]),
            None if self.group is None or other.group is None else np.r_[self.group, other.group],
        )

    def sides(self) -> tuple[tuple[str, np.ndarray], ...]:
        """Each sample's name, and which rows are its own."""
        return ("numerator", self.y), ("denominator", ~self.y)

    def weights(self) -> np.ndarray:
        """Each row's weight (n,), which is 1 if none were given."""
        return np.ones(len(self)) if self.weight is None else self.weight

    def shares(self) -> np.ndarray:
        """Each row's share of its own sample's weight."""
        weight = self.weights()
        return weight / np.where(self.y, weight[self.y].sum(), weight[~self.y].sum())

    def balanced(self) -> "Rows":
        """Reweighted so that each sample weighs n/2: odds are then the normalised ratio."""
        return replace(self, weight=self.shares() * (len(self) / 2))

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """Each group's sum of `values` (n,). Unlike the rows' values, these are independent."""
        return values if self.group is None else np.bincount(self.group, values)
