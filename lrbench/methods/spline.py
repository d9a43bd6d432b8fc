"""Proper losses whose weighting of the log ratio is a spline.

Every proper loss of a log ratio s has the slopes -w(s) (1 - u) in the numerator and w(s) u in the
denominator, where u = sigmoid(s) and w is a positive weighting (Buja, Stuetzle and Shen, 2005).
Cross-entropy has w = 1, the squared error u (1 - u), and the square-root loss cosh(s / 2).
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy import special
from torch import Tensor

KNOTS = np.array([-3.0, -1, 0, 1, 3])  # log ratios


def reward(weights: Sequence[float]) -> Callable[[Tensor], Tensor]:
    """A numerator row's reward, the integral of w / u over u, for these `weights` at the `KNOTS`.

    Between the knots w = a + b u, and beyond them it is constant. So the integral is
    a ln u + b u + c on each piece.

    >>> reward([1, 1, 1, 1, 1])(torch.zeros(1))
    tensor([-0.6931])
    """
    u = special.expit(KNOTS)
    w = np.asarray(weights, float)
    b = np.r_[0, np.diff(w) / np.diff(u), 0]
    a = np.r_[w[0], w - b[1:] * u]
    c = np.r_[0, -np.cumsum(np.diff(a) * np.log(u) + np.diff(b) * u)]
    pieces = np.stack([a, b, c - c[-1]])

    def integral(s: Tensor) -> Tensor:
        piece = torch.bucketize(s.detach().contiguous(), s.new_tensor(KNOTS))
        own_a, own_b, own_c = s.new_tensor(pieces)[:, piece]
        return own_a * torch.nn.functional.logsigmoid(s) + own_b * torch.sigmoid(s) + own_c

    return integral
