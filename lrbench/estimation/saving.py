"""A model's file: JSON and arrays. Only the package's own classes can come out of one."""

import importlib
import json
import tempfile
from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lrbench._utils import names, plugins, storage
from lrbench._utils.digests import digest
from lrbench._utils.writing import write_bytes
from lrbench._version import VERSION
from lrbench.errors import DamagedFileError, InputError
from lrbench.estimation.model import FORMER_LIMIT, Description, RatioModel
from lrbench.methods import losses
from lrbench.methods.learners.base import Learner, Model
from lrbench.methods.losses import Loss
from lrbench.methods.recipe import is_smooth, parse_smooth
from lrbench.tables.preprocessing.coding import Coding

# These names, and the classes' fields that their repr shows, are the stored format. A module is
# imported only if a file needs it.
CLASSES = {
    "blend": "methods.learners.auto.Blend",
    "boosted": "methods.learners.auto.boosting.Boosted",
    "coding": "tables.preprocessing.coding.Coding",
    "column": "methods.learners.auto.features.Column",
    "cycle": "tables.preprocessing.coding.Cycle",
    "encoder": "methods.learners.auto.features.Encoder",
    "kernels": "methods.learners.peers.Kernels",
    "linear": "methods.learners.ridge.Linear",
    "mixtures": "methods.learners.auto.densities.Mixtures",
    "network": "methods.learners.network.Network",
    "perceptron": "methods.learners.auto.neural.Perceptron",
    "polynomial": "methods.learners.auto.polynomials.Polynomial",
    "relation": "tables.preprocessing.relations.Relation",
    "silu network": "methods.learners.network.SiluNetwork",
    "smooths": "methods.learners.auto.smooths.Smooths",
    "smooths' basis": "methods.learners.auto.smooths.Basis",
    "standardiser": "methods.learners.standardiser.Standardiser",
    "support": "estimation.support.Support",
    "tabulated link": "methods.tabulated.TabulatedLink",
    "tamed": "methods.learners.peers.Tamed",
    "trees": "methods.learners.trees.Trees",
    "uncertainty": "methods.uncertainty.Uncertainty",
    "waves": "methods.posterior.FourierFeatures",
}
LEARNERS = "methods.learners."  # any other `Model` from here is stored under its path
PARTS = ("coding", "members", "support", "uncertainty", "limit")


def write_model(path: Path, model: RatioModel) -> None:
    write_bytes(path, model_bytes(model))


def model_bytes(model: RatioModel) -> bytes:
    arrays: dict[str, np.ndarray] = {}
    if plugins.is_reference(model.description.method):
        model = replace(model, members=_without_code(model.members))
    parts = {name: encode(getattr(model, name), arrays) for name in PARTS}
    header = {"version": VERSION, **vars(model.description), **parts}
    return storage.array_bytes("model", header, arrays)


def check_saveable(method: str) -> None:
    """Refuse before any training a method from a user's file whose model would be code."""
    if plugins.is_reference(method):
        found = plugins.made(*plugins.load(method)[:2])
        is_ours = isinstance(found, Learner) and found.fit.__module__.startswith("lrbench.")
        if not (is_ours or isinstance(found, Loss | str)):
            raise InputError(
                f"a model of {method} cannot be saved, as a model file holds no code; use it in "
                "`compare`, or as RatioEstimator(method=...) in Python"
            )


def _without_code(members: Sequence[Any]) -> list[Any]:
    """The command line could not be given a user's loss again, so its link is kept as a table."""
    if not isinstance(getattr(members[0], "loss", None), Loss):
        return list(members)
    from lrbench.methods.tabulated import TabulatedLink

    link = TabulatedLink.of(members[0].loss)
    return [replace(member, loss=link) for member in members]


def read_model(path: Path, loss: Loss | None = None) -> RatioModel:
    header, arrays = storage.read_arrays(path, "model", [_from_format_1, _from_format_2])
    try:
        stored = Description(**{field.name: header[field.name] for field in fields(Description)})
        if stored.users_loss and (not loss or digest(loss.behaviour()) != stored.users_loss):
            raise InputError(f"{path} needs the loss {stored.method!r}: pass it to load as loss=")
        is_given = stored.users_loss or (loss and plugins.is_reference(stored.method))
        if not is_given and needs_loss(header["members"][0]):
            loss = loss_named(stored.method, stored.first_square)
        parts = {name: decode(header[name], arrays, loss) for name in PARTS}
        parts["coding"] = parts["coding"] or Coding.plain(stored.features)
        return RatioModel(**parts, description=stored)
    except (AttributeError, ImportError, IndexError, KeyError, TypeError) as error:
        raise DamagedFileError(f"{path} is damaged ({error!r})") from error


def model_from_bytes(saved: bytes, loss: Loss | None) -> RatioModel:
    with tempfile.TemporaryDirectory() as folder:  # safetensors gives a header only of a file
        path = Path(folder, "model")
        path.write_bytes(saved)
        return read_model(path, loss)


def _from_format_2(header: storage.Header) -> storage.Header:
    return {**header, "limit": FORMER_LIMIT}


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


def needs_loss(encoded: Any) -> bool:
    return '{"loss": null}' in json.dumps(encoded)


def loss_named(method: str, first_square: bool = False) -> Loss:
    if is_smooth(method):
        return losses.get_loss(parse_smooth(method)[1])
    name, options = names.parse(method.replace("mlp", "bce-sigmoid"))
    if first_square:
        return losses.first_mlc_square(options.get("scale", 1))
    options.pop("dropout", None)
    return losses.get_loss(names.spell(name, options))


def encode(value: Any, arrays: dict[str, np.ndarray], classes: dict[str, str] = CLASSES) -> Any:
    """JSON for a model or a piece of one. Its arrays are put into `arrays`."""
    if isinstance(value, np.ndarray):
        key = next((key for key, array in arrays.items() if array is value), str(len(arrays)))
        arrays[key] = value
        return {"array": key}
    if isinstance(value, list | tuple):
        return [encode(item, arrays, classes) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Loss):
        return {"loss": None}  # the description says which
    path = f"{type(value).__module__}.{type(value).__name__}"
    is_learners = isinstance(value, Model) and path.startswith(f"lrbench.{LEARNERS}")
    known = (name for name, own in classes.items() if path == f"lrbench.{own}")
    name = next(known, path.removeprefix("lrbench.") if is_learners else None)
    if name is None or not is_dataclass(value):
        raise InputError(f"a model file cannot hold a {type(value).__name__}, as it holds no code")
    shown = [field.name for field in fields(value) if field.repr]
    return {"class": name, "fields": {k: encode(getattr(value, k), arrays, classes) for k in shown}}


def decode(
    value: Any, arrays: dict[str, np.ndarray], loss: Loss | None, classes: dict[str, str] = CLASSES
) -> Any:
    if isinstance(value, list):
        return tuple(decode(item, arrays, loss, classes) for item in value)
    if not isinstance(value, dict):
        return value
    if "class" in value:
        stored = {key: decode(item, arrays, loss, classes) for key, item in value["fields"].items()}
        return _class(value["class"], classes)(**stored)
    return arrays[value["array"]] if "array" in value else loss


def _class(name: str, classes: dict[str, str]) -> type:
    if name not in classes and not name.startswith(LEARNERS):
        raise KeyError(name)
    module, _, attribute = f"lrbench.{classes.get(name, name)}".rpartition(".")
    kind = getattr(importlib.import_module(module), attribute)
    if name not in classes and not issubclass(kind, Model):
        raise KeyError(name)
    return kind
