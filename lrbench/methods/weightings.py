"""A proper loss as a weighting of the rows by their log ratio."""

import numpy as np
import torch
from scipy import special

from lrbench.methods.losses import Loss


def weighting(loss: Loss, log_ratios: np.ndarray) -> np.ndarray:
    """Relative to that at 0, for a loss whose log ratio is proportional to the output.

    >>> from lrbench import get_loss
    >>> weighting(get_loss("rsqr:r=0.1"), np.array([0, 2 * np.arccosh(3)])).round(6)
    array([1., 3.])
    """
    s = np.r_[0, log_ratios]
    z = torch.from_numpy(s) / loss.log_ratio(torch.ones(1, dtype=torch.float64))
    weights = loss.slope(z, False).numpy() / special.expit(s)
    return weights[1:] / weights[0]
