"""Sums of rows by group."""

import numpy as np
from scipy import sparse


def summing(group: np.ndarray, groups: int) -> sparse.csr_array:
    """The matrix (groups, rows) that sums each group's rows."""
    entries = (np.ones(len(group)), (group, np.arange(len(group))))
    return sparse.csr_array(entries, (groups, len(group)))
