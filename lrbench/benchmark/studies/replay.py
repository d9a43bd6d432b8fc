"""Trains one recorded member again, from its result file alone."""

from typing import Any

from lrbench._utils.plugins import is_reference
from lrbench.benchmark.learners import learner_for
from lrbench.benchmark.results.result import Result
from lrbench.benchmark.studies.identity import Identity
from lrbench.benchmark.studies.members import train_members
from lrbench.benchmark.tasks import get_task
from lrbench.benchmark.tasks.datasets import draw_dataset
from lrbench.errors import InputError
from lrbench.methods.engines import ENGINES


def replay_member(result: Result, index: int) -> list[dict[str, Any]]:
    """The recorded and the fresh member, each with what made it."""
    if index >= len(result.members):
        raise InputError(f"the ensemble has members 0 to {len(result.members) - 1}, not {index}")
    settings = result.settings
    recorded = result.members[index]
    for name in filter(is_reference, (settings.task, settings.method)):
        raise InputError(f"replaying would run {name}, which a result may not ask for; use `run`")
    if recorded.engine == "native-amx":
        raise InputError(
            "this member was trained by native-amx, which rounds to bfloat16; it stays valid, and "
            "replays with lrbench at commit 0770228"
        )
    task = get_task(settings.task)
    engine = recorded.engine if recorded.engine in ENGINES else "auto"
    learner = learner_for(settings.method, task, settings.protocol, engine, recorded.device)
    dataset = draw_dataset(task, settings.samples, settings.seed)
    identity = Identity(learner, task)
    (outcome,) = train_members(dataset, learner, settings.seed, [index])
    code = identity.code if identity.made(result) else result.provenance.code
    runs = {
        "recorded": (recorded, code, result.provenance.data),
        "now": (outcome.member, identity.code, dataset.digest),
    }
    return [
        {
            "run": name,
            "mae": member.status if member.mae is None else f"{member.mae:.9g}",
            **member.model_dump(include={"epochs", "version", "engine"}),
            **{"code": code, "data": data, "environment": member.environment},
        }
        for name, (member, code, data) in runs.items()
    ]
