"""The `rsqr` loss and the MAE of the two-parameter classifier f = exp(ax + b) on `gauss`."""

from typing import Any

import numpy as np
import torch
from scipy import stats

from lrbench.methods.losses import rsqr

DRAWN_STEP = 0.025  # surfaces are stored on a grid no finer than this
NEAR_OPTIMAL = 0.02  # the spacing of the paper's contours


def loss_surface(r: float, axis: np.ndarray) -> np.ndarray:
    """E0[-A] + E1[-B] by Gauss-Hermite quadrature, indexed [b, a]."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    x = torch.tensor(np.concatenate([nodes + 0.1, nodes - 0.1]))
    is_numerator = torch.arange(len(x)) < len(nodes)
    weight = np.tile(weights / weights.sum(), 2)
    slopes = torch.tensor(axis)[:, None] * x
    loss = rsqr(r)
    return np.array([loss(slopes + b, is_numerator).numpy() @ weight for b in axis])


def closed_form(r: float, axis: np.ndarray) -> np.ndarray:
    a, b = np.meshgrid(axis, axis)
    return 2 * np.cosh(r * b / 2) * np.exp(r**2 * a**2 / 8 - 0.05 * r * a)


def mae_surface(r: float, axis: np.ndarray) -> np.ndarray:
    """The MAE over the 50/50 mixture, on an even grid because the integrand has a kink."""
    x = np.linspace(-8, 8, 801)
    weight = stats.norm(0.1).pdf(x) + stats.norm(-0.1).pdf(x)
    shapes = np.exp(r * axis[:, None] * x)
    truth = np.exp(0.2 * x)
    return np.array([np.abs(shapes * np.exp(r * b) - truth) @ weight for b in axis]) / weight.sum()


def landscapes(exponents: list[float], step: float) -> dict[str, Any]:
    axis = np.linspace(-1, 1, round(2 / step) + 1)
    drawn = slice(None, None, max(1, round(DRAWN_STEP / step)))
    surfaces = []
    for r in exponents:
        loss = loss_surface(r, axis)
        b, a = np.unravel_index(loss.argmin(), loss.shape)
        surfaces.append(
            {
                "r": r,
                "least_at": [round(axis[a], 9), round(axis[b], 9)],
                "closed_form_error": float(np.abs(loss - closed_form(r, axis)).max()),
                "near_optimal_share": float(np.mean(loss < loss.min() + NEAR_OPTIMAL)),
                "loss": loss[drawn, drawn].round(8).tolist(),
                "mae": mae_surface(r, axis[drawn]).round(4).tolist(),
            }
        )
    return {"step": step, "axis": axis[drawn].round(9).tolist(), "surfaces": surfaces}
