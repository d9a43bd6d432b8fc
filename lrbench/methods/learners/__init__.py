"""Methods by name."""

from collections.abc import Callable
from dataclasses import replace

from lrbench.core import names, plugins
from lrbench.core.protocol import Protocol
from lrbench.errors import InputError
from lrbench.methods import losses
from lrbench.methods.engines import choose_engine
from lrbench.methods.learners import adapters, peers
from lrbench.methods.learners.base import Learner
from lrbench.methods.learners.network import NetworkLearner
from lrbench.methods.learners.oracle import Oracle
from lrbench.methods.learners.trees import TreeLearner
from lrbench.methods.losses import Loss
from lrbench.tasks import Task

Method = str | Loss | Learner


def _auto(task: Task | None) -> Learner:
    from lrbench.methods.learners.auto import AutoLearner

    return AutoLearner()


LEARNERS: dict[str, Callable[[Task | None], Learner]] = {
    "bdt": lambda task: TreeLearner(),
    "oracle": Oracle,
    "auto": _auto,
    "lightgbm": lambda task: peers.LightGBM(),
    "hep-ml": lambda task: peers.HepMl(),
    "ulsif": lambda task: peers.Ulsif(),
    "mlp": lambda task: peers.Mlp(),
}
METHOD_NAMES = (*losses.PAIRS, *losses.FAMILIES, *LEARNERS)


def get_learner(
    method: Method,
    task: Task | None = None,
    protocol: Protocol | None = None,
    engine: str = "auto",
    device: str = "cpu",
) -> Learner:
    """The learner for a method. Only `oracle` is shown the task."""
    protocol = protocol or Protocol()
    if isinstance(method, Learner):
        return method
    if isinstance(method, Loss):
        return NetworkLearner(method, protocol, engine, device)
    if adapters.is_classifier(method):
        return adapters.Classifier(method)
    if not isinstance(method, str):
        raise InputError(f"a method is a name, a Loss, a Learner or a classifier, not {method!r}")
    if plugins.is_reference(method):
        found, reference, file_digest = plugins.load(method)
        learner = get_learner(plugins.made(found, reference), task, protocol, engine, device)
        return adapters.FromFile(learner, reference, file_digest)
    name, options = names.parse(method)
    if name not in METHOD_NAMES:
        raise names.unknown("method", name, METHOD_NAMES)
    if name in LEARNERS:
        names.check_options(name, options, [])
        choose_engine(engine, device, protocol.hidden)  # unused here, but a slip is still a slip
        return LEARNERS[name](task)

    dropout = options.pop("dropout", None)
    loss = losses.get_loss(names.spell(name, options))
    if dropout is not None:
        if not 0 <= dropout < 1:
            raise InputError(f"dropout must be in [0, 1); got dropout={dropout:g}")
        protocol = protocol.model_copy(update={"dropout": dropout})
        loss = replace(
            loss, name=names.spell(name, {**names.parse(loss.name)[1], "dropout": dropout})
        )
    return NetworkLearner(loss, protocol, engine, device)
