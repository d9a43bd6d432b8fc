"""The terms' values at all rows, which for thousands of levels are too many to write out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

BLOCK = 50_000  # rows
DENSE_CELLS = 20_000_000  # at a time

Entries: TypeAlias = np.ndarray | sparse.csr_array


@dataclass(frozen=True)
class Matrix:
    """`entries` (n, k) less a `shift` (k,) in every row, so that a level's flags stay sparse."""

    entries: Entries
    shift: np.ndarray

    __array_ufunc__ = None  # so that NumPy leaves `weights @ matrix` to this class

    @classmethod
    def of(cls, entries: Entries) -> "Matrix":
        return cls(entries, np.zeros(entries.shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: np.ndarray) -> "Matrix":
        is_all = rows.dtype == bool and rows.all()
        return self if is_all else Matrix(self.entries[rows], self.shift)

    def __matmul__(self, factors: np.ndarray) -> np.ndarray:
        return self.entries @ factors - self.shift @ factors

    def __rmatmul__(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self.entries - weights.sum() * self.shift

    def __sub__(self, offset: np.ndarray) -> "Matrix":
        """Dense entries take it at once, which loses no digits to a large one."""
        if isinstance(self.entries, np.ndarray):
            return Matrix(self.entries - offset, self.shift)
        return Matrix(self.entries, self.shift + offset)

    def __truediv__(self, units: np.ndarray) -> "Matrix":
        if isinstance(self.entries, np.ndarray):
            return Matrix(self.entries / units, self.shift / units)
        return Matrix(
            self.entries @ sparse.diags_array(1 / units, format="csr"), self.shift / units
        )

    def columns(self, chosen: np.ndarray) -> "Matrix":
        return Matrix(self.entries[:, chosen], self.shift[chosen])

    def dense(self) -> np.ndarray:
        return _dense(self.entries) - self.shift if self.shift.any() else _dense(self.entries)

    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's least value and its greatest."""
        low, high = (_dense(end(axis=0)).ravel() for end in (self.entries.min, self.entries.max))
        return low - self.shift, high - self.shift

    def sum_of(
        self, function: Callable[[np.ndarray], np.ndarray], weights: np.ndarray
    ) -> np.ndarray:
        """Each column's weighted sum (k,) of an elementwise function."""
        if isinstance(self.entries, np.ndarray):
            parts = [slice(start, start + BLOCK) for start in range(0, len(self), BLOCK)]
            sums = (weights[own] @ function(self.entries[own] - self.shift) for own in parts)
            return sum(sums, np.zeros(self.shape[1]))
        of_zeros = 1.0 * function(-self.shift)
        changes = self.entries.copy()
        changes.data = function(changes.data - self.shift[changes.indices])
        changes.data = changes.data - of_zeros[changes.indices]
        return weights @ changes + weights.sum() * of_zeros

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sums of products (k + 1, k + 1) of a constant and the columns."""
        products = np.zeros((self.shape[1],) * 2)
        if isinstance(self.entries, np.ndarray):
            for start in range(0, len(self), BLOCK):
                own = weights[start : start + BLOCK]
                scaled = self.entries[start : start + BLOCK] * np.sqrt(np.abs(own))[:, None]
                products += scaled.T @ scaled - 2 * scaled[own < 0].T @ scaled[own < 0]
        else:
            products += (self.entries.T @ (sparse.diags_array(weights) @ self.entries)).toarray()
        sums = weights @ self
        total = weights.sum()
        products -= np.outer(sums, self.shift) + np.outer(self.shift, sums + total * self.shift)
        return np.block([[total, sums], [sums[:, None], products]])


def squared_lengths(rows: Entries, metric: np.ndarray) -> np.ndarray:
    """r' metric r for each row r. Of sparse ones, only the pairs of entries are visited."""
    if isinstance(rows, np.ndarray):
        return np.einsum("nk,nk->n", rows @ metric, rows)
    owner = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    sums = rows.data * metric.diagonal()[rows.indices]
    first = np.arange(rows.nnz)
    apart = 1
    while len(first := first[first + apart < rows.indptr[owner[first] + 1]]):
        second = first + apart
        sums[first] += 2 * rows.data[second] * metric[rows.indices[first], rows.indices[second]]
        apart += 1
    return np.bincount(owner, rows.data * sums, rows.shape[0])


def inner_products(
    rows: Entries, metric: np.ndarray, others: Entries, pick: np.ndarray
) -> np.ndarray:
    """r' metric o for each row r, where o is the one of the `others` that is its `pick`."""
    if isinstance(rows, np.ndarray):
        return np.einsum("nk,nk->n", rows, (others @ metric)[pick])
    entries = rows.tocoo()
    picked = pick[entries.row]
    terms = np.zeros(rows.nnz)
    step = DENSE_CELLS // (len(metric) + 1)
    for start in range(0, others.shape[0], step):
        block = others[start : start + step] @ metric
        own = (picked >= start) & (picked < start + step)
        terms[own] = entries.data[own] * block[picked[own] - start, entries.col[own]]
    return np.bincount(entries.row, terms, rows.shape[0])


def _dense(entries: Entries) -> np.ndarray:
    return entries if isinstance(entries, np.ndarray) else entries.toarray()
