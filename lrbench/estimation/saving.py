"""Models as JSON and arrays. Only the classes listed here can come out of a file."""

from dataclasses import fields
from typing import Any

import numpy as np

from lrbench.errors import InputError
from lrbench.methods.learners.auto import Blend
from lrbench.methods.learners.auto.boosting import Boosted
from lrbench.methods.learners.auto.features import Column, Encoder
from lrbench.methods.learners.auto.networks import Perceptron
from lrbench.methods.learners.auto.polynomials import Polynomial
from lrbench.methods.learners.network import Network, Standardiser
from lrbench.methods.learners.tiny import Linear
from lrbench.methods.learners.trees import Trees
from lrbench.methods.losses import Loss

# These names, and the classes' fields that their repr shows, are the stored format.
CLASSES: dict[str, Any] = {
    "blend": Blend,
    "boosted": Boosted,
    "column": Column,
    "encoder": Encoder,
    "linear": Linear,
    "network": Network,
    "perceptron": Perceptron,
    "polynomial": Polynomial,
    "standardiser": Standardiser,
    "trees": Trees,
}
NAMES = {kind: name for name, kind in CLASSES.items()}


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for a model or a piece of one. Its arrays are put into `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[str(len(arrays))] = value
        return {"array": str(len(arrays) - 1)}
    if isinstance(value, list | tuple):
        return [encode(item, arrays) for item in value]
    if isinstance(value, Loss):
        return {"loss": None}  # the estimator's method says which
    if type(value) in NAMES:
        stored = {
            own.name: encode(getattr(value, own.name), arrays) for own in fields(value) if own.repr
        }
        return {"class": NAMES[type(value)], "fields": stored}
    if isinstance(value, str | int | float):
        return value
    raise InputError(
        f"a {type(value).__name__} is code of your own, which a model file cannot hold"
    )


def decode(value: Any, arrays: dict[str, np.ndarray], loss: Loss | None) -> Any:
    if isinstance(value, list):
        return tuple(decode(item, arrays, loss) for item in value)
    if not isinstance(value, dict):
        return value
    if "class" in value:
        return CLASSES[value["class"]](
            **{k: decode(v, arrays, loss) for k, v in value["fields"].items()}
        )
    return arrays[value["array"]] if "array" in value else loss
