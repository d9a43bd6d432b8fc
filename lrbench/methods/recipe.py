"""The settings of `smooth`, the recommended way to train a network, and their spelling."""

import math
import re
from dataclasses import dataclass, fields, replace

from lrbench._utils import names
from lrbench.errors import InputError

SMOOTH = "smooth"
USUAL_LOSS = "bce-sigmoid"


@dataclass(frozen=True)
class Round:
    """One training from fresh weights.

    Attributes:
        epochs: The passes over the training rows.
        rate: AdamW's highest learning rate.
        sharpness: The size of the first layer's initial weights, beside PyTorch's default.
        decay: AdamW's weight decay.
    """

    epochs: int
    rate: float
    sharpness: float
    decay: float


# From a gentle fit to a sharp one. `python -m bench.smooth tune` searches them.
ROUNDS = (
    Round(epochs=2, rate=0.0004, sharpness=0.12, decay=0.024),
    Round(epochs=5, rate=0.0013, sharpness=0.44, decay=0.07),
    Round(epochs=10, rate=0.01, sharpness=3, decay=0.03),
)
# With so few training rows the first round hardly moves, and few validation rows would not show it.
FEW_ROWS = 5000
ROUNDS_FOR_FEW = (replace(ROUNDS[1], rate=0.004), ROUNDS[2])
MARGIN = 1.0  # the standard errors by which a later round must lower the validation loss


@dataclass(frozen=True)
class Recipe:
    """The ingredients. Each can be changed in the name, as in `smooth:silu=0`, to see its worth.

    Attributes:
        silu: Whether the units are SiLU, and not ReLU.
        dropout: Its rate.
        batch: A batch's rows, over the square root of the number of training rows.
        falling: Whether the learning rate falls to zero.
        averaging: Whether the weights are averaged over the last epoch.
        balance: Whether the two samples are given equal weight.
        round: The number of the only round to train, or 0 for all.
    """

    silu: float = 1
    dropout: float = 0
    batch: float = 2
    falling: float = 1
    averaging: float = 1
    balance: float = 1
    round: float = 0

    def rounds(self, rows: float = math.inf) -> tuple[Round, ...]:
        if self.round:
            return (ROUNDS[int(self.round) - 1],)
        return ROUNDS_FOR_FEW if rows < FEW_ROWS else ROUNDS

    def batches(self, rows: int) -> int:
        """How many there are in an epoch."""
        return math.ceil(rows / math.ceil(self.batch * math.sqrt(rows)))

    def name(self, loss: str) -> str:
        """The method's one spelling.

        >>> Recipe().name("bce-sigmoid"), Recipe(silu=0).name("rsqr:r=0.1")
        ('smooth', 'smooth:silu=0,loss=rsqr:r=0.1')
        """
        usual = vars(Recipe())
        changed = {key: value for key, value in vars(self).items() if value != usual[key]}
        spelt = names.spell(SMOOTH, changed)
        if loss == USUAL_LOSS:
            return spelt
        return f"{spelt}{',' if changed else ':'}loss={loss}"


def is_smooth(method: str) -> bool:
    return method.strip().partition(":")[0] == SMOOTH


def parse_smooth(method: str) -> tuple[Recipe, str]:
    """The recipe, and the name of the loss. That comes last, with its own options.

    >>> recipe, loss = parse_smooth("smooth:batch=4,loss=rsqr:r=0.1")
    >>> recipe.batch, loss
    (4.0, 'rsqr:r=0.1')
    """
    own, *loss = re.split(r"[:,]\s*loss\s*=\s*", method, maxsplit=1)
    options = names.parse(own)[1]
    names.check_options(SMOOTH, options, [*(field.name for field in fields(Recipe)), "loss"])
    if loss and loss[0].endswith("=auto"):
        raise InputError(f"{SMOOTH} sets the scale of its output itself, so it takes no {loss[0]}")
    recipe = Recipe(**options)
    _check(recipe)
    return recipe, loss[0] if loss else USUAL_LOSS


def _check(recipe: Recipe) -> None:
    for switch in ("silu", "falling", "averaging", "balance"):
        if getattr(recipe, switch) not in (0, 1):
            raise InputError(f"{switch} must be 0 or 1; got {getattr(recipe, switch):g}")
    if not 0 <= recipe.dropout < 1:
        raise InputError(f"dropout must be in [0, 1); got dropout={recipe.dropout:g}")
    if recipe.batch <= 0:
        raise InputError(f"batch must be positive; got batch={recipe.batch:g}")
    if recipe.round not in range(len(ROUNDS) + 1):
        raise InputError(f"round must be a whole number from 0 to {len(ROUNDS)}")
