"""A model's file: JSON and arrays. Only the package's own classes can come out of one."""

import importlib
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lrbench._version import VERSION
from lrbench.core import names, storage
from lrbench.core.coding import Coding
from lrbench.core.digests import digest
from lrbench.errors import DamagedFileError, InputError
from lrbench.estimation.fitted import Fitted
from lrbench.methods import losses
from lrbench.methods.learners.base import Model
from lrbench.methods.losses import Loss

# These names, and the classes' fields that their repr shows, are the stored format. A module is
# imported only if a file needs it.
CLASSES = {
    "blend": "methods.learners.auto.Blend",
    "boosted": "methods.learners.auto.boosting.Boosted",
    "coding": "core.coding.Coding",
    "column": "methods.learners.auto.features.Column",
    "encoder": "methods.learners.auto.features.Encoder",
    "kernels": "methods.learners.peers.Kernels",
    "linear": "methods.learners.tiny.Linear",
    "mixtures": "methods.learners.auto.densities.Mixtures",
    "network": "methods.learners.network.Network",
    "perceptron": "methods.learners.auto.networks.Perceptron",
    "polynomial": "methods.learners.auto.polynomials.Polynomial",
    "relation": "core.relations.Relation",
    "standardiser": "methods.learners.standardiser.Standardiser",
    "support": "estimation.support.Support",
    "tamed": "methods.learners.peers.Tamed",
    "trees": "methods.learners.trees.Trees",
    "uncertainty": "methods.uncertainty.Uncertainty",
    "waves": "methods.uncertainty.Waves",
}
LEARNERS = "methods.learners."  # any other `Model` from here is stored under its path
NAMES = {f"lrbench.{path}": name for name, path in CLASSES.items()}


@dataclass(frozen=True)
class Description:
    """What a model's file says besides the fit itself.

    `users_loss` is the digest of a user's loss. `first_square` marks the first formula of
    `mlc-square`. `reading` says how the command line gets the columns out of a file. `labels` are
    those of a DataFrame's columns, where they are not text and so give no `columns`.
    """

    method: str
    users_loss: str | None
    first_square: bool
    protocol: dict[str, Any] | None
    random_state: int | None
    keep_missing: bool
    weighted: bool
    classes: list[Any]
    log_odds: float
    features: int
    columns: list[str] | None
    labels: list[str]
    reading: dict[str, Any]

    @property
    def names(self) -> list[str]:
        """The columns', which without names are called by their position."""
        return self.columns or [str(place + 1) for place in range(self.features)]


def write_model(path: Path, description: Description, fitted: Fitted) -> None:
    arrays: dict[str, np.ndarray] = {}
    parts = {name: encode(part, arrays) for name, part in vars(fitted).items()}
    storage.write_arrays(path, "model", {"version": VERSION, **vars(description), **parts}, arrays)


def read_model(path: Path, loss: Loss | None = None) -> tuple[Description, Fitted]:
    header, arrays = storage.read_arrays(path, "model", [_from_format_1])
    try:
        description = Description(
            **{field.name: header[field.name] for field in fields(Description)}
        )
        if description.users_loss and (
            not loss or digest(loss.behaviour()) != description.users_loss
        ):
            raise InputError(
                f"{path} needs the loss {description.method!r}: pass it to load as loss="
            )
        if not description.users_loss and header["members"][0]["class"] in ("network", "tamed"):
            loss = _built_in_loss(description)
        parts = {field.name: decode(header[field.name], arrays, loss) for field in fields(Fitted)}
        parts["coding"] = parts["coding"] or Coding.plain(description.features)
        return description, Fitted(**parts)
    except (AttributeError, ImportError, IndexError, KeyError, TypeError) as error:
        raise DamagedFileError(f"{path} is damaged ({error!r})") from error


def _from_format_1(header: storage.Header) -> storage.Header:
    is_square = not header["own_loss"] and names.parse(header["method"])[0] == "mlc-square"
    added = {
        "keep_missing": False,
        "weighted": False,
        "labels": [],
        "reading": {},
        "coding": None,
        "support": None,
        "uncertainty": None,
    }
    return {**header, **added, "users_loss": header["own_loss"], "first_square": is_square}


def _built_in_loss(description: Description) -> Loss:
    name, options = names.parse(description.method.replace("mlp", "bce-sigmoid"))
    if description.first_square:
        return losses.first_mlc_square(options.get("scale", 1))
    options.pop("dropout", None)
    return losses.get_loss(names.spell(name, options))


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for a model or a piece of one. Its arrays are put into `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[str(len(arrays))] = value
        return {"array": str(len(arrays) - 1)}
    if isinstance(value, list | tuple):
        return [encode(item, arrays) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Loss):
        return {"loss": None}  # the description says which
    path = f"{type(value).__module__}.{type(value).__name__}"
    is_learners = isinstance(value, Model) and path.startswith(f"lrbench.{LEARNERS}")
    name = NAMES.get(path, path.removeprefix("lrbench.") if is_learners else None)
    if name is None or not is_dataclass(value):
        raise InputError(f"a model file cannot hold a {type(value).__name__}, as it holds no code")
    shown = [field.name for field in fields(value) if field.repr]
    return {"class": name, "fields": {k: encode(getattr(value, k), arrays) for k in shown}}


def decode(value: Any, arrays: dict[str, np.ndarray], loss: Loss | None) -> Any:
    if isinstance(value, list):
        return tuple(decode(item, arrays, loss) for item in value)
    if not isinstance(value, dict):
        return value
    if "class" in value:
        stored = {key: decode(item, arrays, loss) for key, item in value["fields"].items()}
        return _class(value["class"])(**stored)
    return arrays[value["array"]] if "array" in value else loss


def _class(name: str) -> type:
    if name not in CLASSES and not name.startswith(LEARNERS):
        raise KeyError(name)
    module, _, attribute = f"lrbench.{CLASSES.get(name, name)}".rpartition(".")
    kind = getattr(importlib.import_module(module), attribute)
    if name not in CLASSES and not issubclass(kind, Model):
        raise KeyError(name)
    return kind
