"""Whether rows that share a column's value are all misfitted alike, as odd channels may be.

A smooth fit cannot follow that, and a closure in bins or ranks does not show it.
"""

import math

import numpy as np
from scipy import special

from lrbench.core.rows import Rows

CHANCE = 6  # standard errors


def misfit_by_value(rows: Rows, log_ratio: np.ndarray, values: np.ndarray) -> float:
    """The RMS error of the log ratio that goes with the value, or 0 if it could be chance.

    It multiplies the residuals of different groups at one value, which noise alone leaves at 0.
    Only values of both samples count, since one sample may merely have been rounded.
    """
    value = np.unique(values, return_inverse=True)[1]
    in_both = (np.bincount(value, rows.y) > 0) & (np.bincount(value, ~rows.y) > 0)
    if in_both.sum() < 2:
        return 0.0
    p, weight = special.expit(log_ratio), rows.shares()
    group = np.arange(len(rows)) if rows.group is None else rows.group
    cells, cell = np.unique(group * len(in_both) + value, return_inverse=True)
    value = cells % len(in_both)
    residual, mass = (np.bincount(cell, weight * term) for term in (rows.y - p, p * (1 - p)))

    def products(terms: np.ndarray) -> np.ndarray:
        return (np.bincount(value, terms) ** 2 - np.bincount(value, terms**2))[in_both]

    agreement, noise = products(residual).sum(), 2 * products(residual**2).sum()
    if agreement <= CHANCE * math.sqrt(max(noise, 0)) or products(mass).sum() <= 0:
        return 0.0
    share = np.abs(mass)[in_both[value]].sum() / np.abs(mass).sum()
    return math.sqrt(share * agreement / products(mass).sum())
