"""ln Phi(z) for Apple's GPUs, which lack torch's own function for it."""

import math

import torch
from torch import Tensor

# ln erfc(x) = ln t - x^2 + this polynomial in t = 1 / (1 + x / 2), from the highest power down.
# It is within 1.2e-7 (Press et al., Numerical Recipes, 1992, section 6.2).
COEFFICIENTS = (
    *(0.17087277, -0.82215223, 1.48851587, -1.13520398, 0.27886807),
    *(-0.18628806, 0.09678418, 0.37409196, 1.00002368, -1.26551223),
)


def log_ndtr(z: Tensor) -> Tensor:
    x = torch.where(z > 0, z, -z) / math.sqrt(2)  # unlike abs, it has a slope at 0
    t = 1 / (1 + x / 2)
    polynomial = torch.zeros_like(t)
    for coefficient in COEFFICIENTS:
        polynomial = polynomial * t + coefficient
    tail = torch.log(t / 2) - x * x + polynomial
    return torch.where(z > 0, torch.log1p(-tail.exp()), tail)
