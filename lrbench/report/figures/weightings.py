"""Each loss's weighting of the log ratio; `methods.spline` defines it."""

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from lrbench._utils import names
from lrbench.methods.losses import get_loss
from lrbench.render.style import literal, log_axis, panels
from lrbench.report.palette import colour, family

USUAL = ("bce-sigmoid", "pmse:p=1.25", "rsqr:r=0.1")
LOG_RATIOS = np.linspace(-4, 4, 161)


def weighting(method: str, log_ratios: np.ndarray) -> np.ndarray:
    """Relative to that at 0, for a loss whose log ratio is proportional to the output.

    >>> weighting("rsqr:r=0.1", np.array([0, 2 * np.arccosh(3)])).round(6)
    array([1., 3.])
    """
    import torch

    loss, s = get_loss(method), np.r_[0, log_ratios]
    z = torch.from_numpy(s) / loss.log_ratio(torch.ones(1, dtype=torch.float64))
    weights = loss.slope(z, False).numpy() / special.expit(s)
    return weights[1:] / weights[0]


def weightings(groups: dict[str, list[str]]) -> Figure:
    """A panel for each group of methods, with the usual loss of each family that it lacks."""
    figure, axes = panels(len(groups), 2, (4.4, 3.3))
    for panel, (title, methods) in zip(axes, groups.items(), strict=True):
        for name, method in {family(method): method for method in (*USUAL, *methods)}.items():
            scale = names.parse(method)[1].get("scale", 1)
            label = f"spline, scale {scale:g}" if name == "spline" else method
            values = weighting(method, LOG_RATIOS)
            panel.plot(LOG_RATIOS, values, color=colour(method), label=literal(label))
        panel.set(title=literal(title), xlabel="log ratio", ylabel="weight", ylim=(0.01, 300))
        log_axis(panel, "y")
        panel.legend(fontsize="x-small", ncols=2, loc="upper center")
    return figure
