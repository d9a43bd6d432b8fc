"""Methods by name. A learner's module is imported when it is asked for, as torch takes seconds."""

import pkgutil
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from lrbench._utils import names, plugins
from lrbench.errors import InputError
from lrbench.methods import losses
from lrbench.methods.learners import adapters
from lrbench.methods.learners.base import Learner
from lrbench.methods.losses import Loss
from lrbench.methods.recipe import SMOOTH, is_smooth, parse_smooth

if TYPE_CHECKING:
    from lrbench.methods.protocol import Protocol

Method = str | Loss | Learner


def _load(path: str) -> Callable[..., Learner]:
    return pkgutil.resolve_name(f"{__name__}.{path}")


LEARNERS: dict[str, Callable[[], Learner]] = {
    "bdt": lambda: _load("trees:TreeLearner")(),
    "auto": lambda: _load("auto:AutoLearner")(),
    "lightgbm": lambda: _load("peers:LightGBM")(),
    "hep-ml": lambda: _load("peers:HepMl")(),
    "ulsif": lambda: _load("peers:Ulsif")(),
    "mlp": lambda: _load("peers:Mlp")(),
    "catboost": lambda: _load("peers:CatBoost")(),
    "tabm": lambda: _load("tabm_network:TabM")(),
    "spline-logistic": lambda: _load("spline_logistic:SplineLogistic")(),
}
METHOD_NAMES = (*losses.PAIRS, *losses.FAMILIES, SMOOTH, *LEARNERS)


def check_method(text: str) -> None:
    """Refuse a mistyped method at once, before any data is read."""
    if plugins.is_reference(text):
        return
    if is_smooth(text):
        losses.get_loss(parse_smooth(text)[1])
        return
    name, options = names.parse(text)
    if name == "oracle":
        raise InputError("oracle needs a task's true family, so it cannot fit your own data")
    if name not in METHOD_NAMES:
        raise names.unknown("method", name, METHOD_NAMES)
    if name in LEARNERS:
        names.check_options(name, options, [])
    else:
        _named_loss(text)


def get_learner(
    method: Method,
    protocol: "Protocol | None" = None,
    engine: str = "auto",
    device: str = "cpu",
) -> Learner:
    """The learner for a method."""
    if isinstance(method, Learner):
        return method
    if adapters.is_classifier(method):
        return adapters.ClassifierLearner(method)
    if isinstance(method, Loss):
        return _network(method, protocol, engine, device)
    if not isinstance(method, str):
        raise InputError(f"a method is a name, a Loss, a Learner or a classifier, not {method!r}")
    if is_smooth(method):
        return _smooth(method, engine, device)
    if plugins.is_reference(method):
        found, reference, file_digest = plugins.load(method)
        learner = get_learner(plugins.made(found, reference), protocol, engine, device)
        return adapters.FromFile(learner, reference, file_digest)
    check_method(method)
    name = names.parse(method)[0]
    if name not in LEARNERS:
        return _network(method, protocol, engine, device)
    if (engine, device) != ("auto", "cpu"):  # unused here, but a slip is still a slip
        _network("bce-sigmoid", protocol, engine, device)
    return LEARNERS[name]()


def _network(method: str | Loss, protocol: "Protocol | None", engine: str, device: str) -> Learner:
    from lrbench.methods.learners.network import AdaptiveLearner, NetworkLearner
    from lrbench.methods.protocol import Protocol

    loss, changes = (method, {}) if isinstance(method, Loss) else _named_loss(method)
    adapts = isinstance(method, str) and "=auto" in loss.name
    if adapts and "scale=" in loss.name:
        raise InputError(f"{method} finds its own scale, so it takes none")
    kind = AdaptiveLearner if adapts else NetworkLearner
    return kind(loss, (protocol or Protocol()).model_copy(update=changes), engine, device)


def _smooth(method: str, engine: str, device: str) -> Learner:
    from lrbench.methods.learners.smooth import SmoothLearner

    recipe, named = parse_smooth(method)
    if not plugins.is_reference(named):
        return SmoothLearner(losses.get_loss(named), recipe, engine, device)
    found, reference, file_digest = plugins.load(named)
    loss = plugins.made(found, reference)
    if not isinstance(loss, Loss):
        raise InputError(f"{SMOOTH} takes a Loss, and {reference} is a {type(loss).__name__}")
    learner = SmoothLearner(loss, recipe, engine, device)
    return adapters.FromFile(learner, recipe.name(reference), file_digest)


def _named_loss(text: str) -> tuple[Loss, dict[str, float]]:
    """The loss, and what its options change in the protocol."""
    name, options = names.parse(text)
    dropout = options.pop("dropout", None)
    loss = losses.get_loss(names.spell(name, options))
    if dropout is None:
        return loss, {}
    if not 0 <= dropout < 1:
        raise InputError(f"dropout must be in [0, 1); got dropout={dropout:g}")
    changes = {"dropout": dropout}
    return replace(loss, name=names.spell(name, names.parse(loss.name)[1] | changes)), changes
