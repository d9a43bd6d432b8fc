"""The settings of the network and its training."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt


class Protocol(BaseModel):
    """How a network is built and trained. The defaults are the paper's.

    Attributes:
        hidden: the widths of the ReLU layers.
        dropout: the rate after each of them.
        learning_rate: Adam's.
        adam_eps: added to the root of Adam's second moment.
        batch_fraction: a batch's share of the training and validation rows together.
        max_epochs: the most passes over the training rows.
        patience: the epochs without a lower validation loss, after which the best weights return.

    Raises:
        ValueError: If a setting is unknown or out of range.

    Examples:
        >>> Protocol(hidden=(128, 128)).dropout
        0.1
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    hidden: Annotated[tuple[PositiveInt, ...], Field(min_length=1)] = (64, 128, 64)
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.1
    learning_rate: PositiveFloat = 1e-3
    adam_eps: PositiveFloat = 1e-7
    batch_fraction: Annotated[float, Field(gt=0, le=1)] = 0.1
    max_epochs: PositiveInt = 100
    patience: PositiveInt = 10
