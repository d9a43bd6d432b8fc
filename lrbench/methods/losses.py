"""Losses whose minimiser gives the likelihood ratio (Rizvi, Pettee and Nachman, arXiv:2305.10500).

A network gives z, a link gives f, and a row costs -A(f) in the numerator and -B(f) in the
denominator. At the minimum the ratio is -B'(f) / A'(f). The built-in losses never form f: their
links return ln f, which neither overflows nor rounds to 0 or 1.
"""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from lrbench._utils import names
from lrbench.errors import InputError


class LazyTorch:
    """Torch takes seconds to import, and the losses' names are needed without it."""

    def __getattr__(self, name: str) -> Any:
        found = getattr(importlib.import_module("torch"), name)
        setattr(self, name, found)
        return found


if TYPE_CHECKING:
    import torch
    from torch import Tensor
else:
    torch = LazyTorch()

Function = Callable[["Tensor"], "Tensor"]

FLOOR = 1e-7  # the authors add this to f wherever they expect it to reach 0


def identity(z: Tensor) -> Tensor:
    return z


def logsigmoid(z: Tensor) -> Tensor:
    return torch.nn.functional.logsigmoid(z)


def log_ndtr(z: Tensor) -> Tensor:
    from lrbench.methods import probit

    return probit.log_ndtr(z) if z.is_mps else torch.special.log_ndtr(z)


@dataclass(frozen=True)
class Loss:
    """The loss -[y A(f) + (1 - y) B(f)] of a network's output z, where f = link(z).

    At its minimum the ratio is -B'(f) / A'(f) (Rizvi, Pettee and Nachman, arXiv:2305.10500). All
    functions are elementwise, and take and return torch tensors of one shape.

    Args:
        name: What tables and files call it.
        A: The reward of a numerator row.
        B: The reward of a denominator row.
        link: From z to f.
        log_ratio_of: From f to the log ratio. By default autograd finds it.
        signed_weights: Whether the loss stays bounded below when some weights are negative.

    Examples:
        >>> cubic = Loss("cubic", A=lambda f: f**2 / 2, B=lambda f: -f**3 / 3, link=torch.exp)
        >>> cubic.log_ratio(torch.tensor([0.0, 1.0]))
        tensor([0., 1.])
    """

    name: str
    A: Function
    B: Function
    link: Function = identity
    _: KW_ONLY
    log_ratio_of: Function | None = None
    signed_weights: bool = False

    def __call__(self, z: Tensor, is_numerator: Tensor | bool) -> Tensor:
        """Each row's loss.

        Args:
            z: The network's outputs.
            is_numerator: Their labels, as bools or as 0 and 1. One bool stands for all rows.

        Returns:
            A tensor of the shape of `z`.

        Raises:
            InputError: If the labels have other values, or a shape that does not fit.
        """
        if isinstance(is_numerator, bool):
            return -(self.A if is_numerator else self.B)(self.link(z))
        labels = _labels(is_numerator, z)
        # An overflow in the term that a row does not use must not reach its gradient.
        z_A = torch.where(labels, z, z.detach())
        z_B = torch.where(labels, z.detach(), z)
        return -torch.where(labels, self.A(self.link(z_A)), self.B(self.link(z_B)))

    def slope(self, z: Tensor, is_numerator: Tensor | bool) -> Tensor:
        """Each row's dL/dz."""
        if isinstance(is_numerator, bool):
            return _derivative(lambda output: self(output, is_numerator), z)
        # Selecting after differentiating keeps an overflow in the unused term out of the result.
        with torch.enable_grad():
            z_A = z.detach().requires_grad_()
            z_B = z.detach().requires_grad_()
            total = self.A(self.link(z_A)).sum() + self.B(self.link(z_B)).sum()
            slope_A, slope_B = torch.autograd.grad(total, (z_A, z_B))
        return -torch.where(is_numerator, slope_A, slope_B)

    def log_ratio(self, z: Tensor) -> Tensor:
        """The log ratio that the output z stands for."""
        f = self.link(z)
        if self.log_ratio_of is not None:
            return self.log_ratio_of(f)
        return torch.log(-_derivative(self.B, f) / _derivative(self.A, f))

    def scaled(self, scale: float) -> Loss:
        """The same loss of `scale * z`."""
        return replace(self, link=lambda z: self.link(scale * z))

    def behaviour(self) -> str:
        """The loss's values over a wide range of z, which identify it better than its name."""
        size = [2.0**power for power in range(-30, 17)] + [step / 8 for step in range(1, 81)]
        z = torch.tensor(2 * [*size, *(-value for value in size)], dtype=torch.float64)
        is_numerator = torch.arange(len(z)) < len(z) // 2
        try:
            values = torch.cat(
                [self(z, is_numerator), self.slope(z, is_numerator), self.log_ratio(z)]
            )
        except (TypeError, RuntimeError) as error:
            raise InputError(
                f"the loss {self.name!r} must be made of elementwise torch functions: {error}"
            ) from error
        return " ".join(f"{value:.5e}" for value in values.round(decimals=9).add(0.0).tolist())


def _labels(given: Tensor, z: Tensor) -> Tensor:
    labels = torch.as_tensor(given, device=z.device)
    if labels.shape != z.shape[max(z.ndim - labels.ndim, 0) :]:
        raise InputError(f"z has the shape {tuple(z.shape)}, and its labels {tuple(labels.shape)}")
    if labels.dtype != torch.bool and not ((labels == 0) | (labels == 1)).all():
        raise InputError("labels must be 1 for the numerator and 0 for the denominator")
    return labels.bool()


def _derivative(function: Function, at: Tensor) -> Tensor:
    with torch.enable_grad():
        at = at.detach().requires_grad_()
        return torch.autograd.grad(function(at).sum(), at)[0]


# Links onto (0, 1), as ln f. Each is symmetric, so ln(1 - f) is the same function of -z.
UNIT_LINKS: dict[str, Function] = {
    "sigmoid": logsigmoid,
    "probit": log_ndtr,
    "arctan": lambda z: torch.log(torch.atan2(torch.ones_like(z), -z) / math.pi),
}
# Links onto (0, infinity), as ln f.
POSITIVE_LINKS: dict[str, Function] = {
    "relu": lambda z: torch.log(torch.relu(z) + FLOOR),
    "square": lambda z: 2 * torch.log(z.abs()),
    "exp": identity,
}


def bce(ln_f: Function) -> Loss:
    """A = ln f, B = ln(1 - f); the ratio is f / (1 - f).

    >>> bce(logsigmoid)(torch.zeros(2), torch.tensor([True, False]))
    tensor([0.6931, 0.6931])
    """
    return Loss(
        "bce",
        A=ln_f,
        B=lambda z: ln_f(-z),
        log_ratio_of=lambda z: ln_f(z) - ln_f(-z),
        signed_weights=True,
    )


def pmse(p: float, ln_f: Function = logsigmoid) -> Loss:
    """A = -(1 - f)^p, B = -f^p; the ratio is (f / (1 - f))^(p - 1).

    >>> pmse(1.25).log_ratio(torch.tensor([4.0]))
    tensor([1.])
    """
    if 0 <= p <= 1:
        raise InputError(f"pmse has no minimum at the ratio for p in [0, 1]; got p={p:g}")
    return Loss(
        "pmse",
        A=lambda z: -torch.exp(p * ln_f(-z)),
        B=lambda z: -torch.exp(p * ln_f(z)),
        log_ratio_of=lambda z: (p - 1) * (ln_f(z) - ln_f(-z)),
        signed_weights=p > 1,
    )


def mlc(link: Function) -> Loss:
    """A = ln f, B = 1 - f; the ratio is f.

    >>> mlc(identity).slope(torch.zeros(2), torch.tensor([True, False]))
    tensor([-1.,  1.])
    """
    return Loss("mlc", A=identity, B=lambda ln_f: 1 - ln_f.exp(), link=link, log_ratio_of=identity)


def rsqr(r: float, link: Function = identity) -> Loss:
    """A = -f^(-r/2), B = -f^(r/2); the ratio is f^r.

    >>> rsqr(0.5).log_ratio(torch.tensor([2.0]))
    tensor([1.])
    """
    if r == 0:
        raise InputError("rsqr is constant at r=0; choose any other r, such as 0.1")
    return Loss(
        "rsqr",
        A=lambda ln_f: -torch.exp(-r / 2 * ln_f),
        B=lambda ln_f: -torch.exp(r / 2 * ln_f),
        link=link,
        log_ratio_of=lambda ln_f: r * ln_f,
    )


def lpop(alpha: float) -> Loss:
    """exp((1/2 - y) J) with log ratio J = z + z|z|^(alpha - 1) (arXiv:2305.11241)."""
    if alpha < 1:
        raise InputError(f"lpop needs alpha of at least 1; got alpha={alpha:g}")
    return rsqr(1, link=lambda z: z + z.sign() * z.abs() ** alpha)


def spline(w1: float, w2: float, w3: float, w4: float) -> Loss:
    """The proper loss that weights the log ratios -3, -1, 0, 1 and 3 by w1, w2, 1, w3 and w4.

    >>> spline(1, 1, 1, 1)(torch.zeros(2), torch.tensor([True, False]))
    tensor([0.6931, 0.6931])
    """
    from lrbench.methods.spline import reward

    weights = [w1, w2, 1, w3, w4]
    if min(weights) <= 0:
        raise InputError(f"the weights of spline must be positive; got {min(weights):g}")
    mirrored = reward(weights[::-1])
    return Loss("spline", A=reward(weights), B=lambda z: mirrored(-z), log_ratio_of=identity)


PAIRS: dict[str, Callable[[], Loss]] = {
    **{f"bce-{name}": partial(bce, link) for name, link in UNIT_LINKS.items()},
    **{f"mse-{name}": partial(pmse, 2, link) for name, link in UNIT_LINKS.items()},
    **{f"mlc-{name}": partial(mlc, link) for name, link in POSITIVE_LINKS.items()},
    **{f"sqr-{name}": partial(rsqr, 1, link) for name, link in POSITIVE_LINKS.items()},
    # The authors floor `square` under this loss alone, and do so before squaring.
    "mlc-square": partial(mlc, lambda z: POSITIVE_LINKS["square"](z + FLOOR)),
}
# Each family's constructor, and its options with the values advised when nothing is searched.
FAMILIES: dict[str, tuple[Callable[..., Loss], dict[str, float]]] = {
    "pmse": (pmse, {"p": 1.25}),
    "rsqr": (rsqr, {"r": 0.1}),
    "lpop": (lpop, {"alpha": 2}),
    "spline": (spline, {"w1": 1, "w2": 1, "w3": 1, "w4": 1}),
}
# For an exponent of `auto`: the family's loss whose log ratio is a given slope times z.
BY_SLOPE: dict[str, Callable[[float], Loss]] = {"pmse": lambda slope: pmse(1 + slope), "rsqr": rsqr}


def softened(loss: Loss, softness: float) -> Loss:
    """A cross-entropy in the bounded form that negative weights need; see `core.logloss`."""

    def gain(sign: int, f: Tensor) -> Tensor:
        right = softness + (1 - 2 * softness) * torch.sigmoid(sign * loss.log_ratio(f))
        return ((1 - softness) * right.log() + softness * (1 - right).log()) / (
            1 - 2 * softness
        ) ** 2

    return replace(
        loss, A=partial(gain, 1), B=partial(gain, -1), link=identity, log_ratio_of=loss.log_ratio
    )


def first_mlc_square(scale: float) -> Loss:
    """`mlc-square` with its floor added after squaring, as models of format 1 were trained."""
    return mlc(lambda z: torch.log(z * z + FLOOR)).scaled(scale)


def get_loss(text: str) -> Loss:
    """A built-in loss, for your own training loop.

    Args:
        text: Its name, with any options, as in "mlc-exp" or "rsqr:r=0.1".

    Returns:
        The loss. `loss(z, y)` gives each row's, and `loss.log_ratio(z)` the estimate.

    Raises:
        InputError: If the name or an option is unknown.

    Examples:
        >>> loss = get_loss("rsqr:scale=1,r=.50")
        >>> loss.name, loss(torch.zeros(2), torch.tensor([1, 0]))
        ('rsqr:r=0.5', tensor([1., 1.]))
    """
    name, options = names.parse(text)
    if name in FAMILIES:
        family, advised = FAMILIES[name]
        chosen = {key: options.get(key, value) for key, value in advised.items()}
        # An adapted network ends with its slope in its last layer.
        loss = BY_SLOPE[name](1) if names.AUTO in chosen.values() else family(**chosen)
    elif name in PAIRS:
        chosen = {}
        loss = PAIRS[name]()
    else:
        raise names.unknown("loss", name, [*PAIRS, *FAMILIES])
    names.check_options(name, options, [*chosen, "scale"])
    scale = options.get("scale", 1)
    if scale == 0:
        raise InputError("scale=0 would make the output constant")
    if scale != 1:
        chosen["scale"] = scale
        loss = loss.scaled(scale)
    return replace(loss, name=names.spell(name, chosen))
