"""Trains one recorded member again, from its result file alone."""

from pathlib import Path
from typing import Any

from lrbench.datasets import draw_dataset
from lrbench.engines import ENGINES
from lrbench.errors import InputError
from lrbench.learners import get_learner
from lrbench.results import read_result
from lrbench.studies.members import train_members
from lrbench.studies.store import provenance_of
from lrbench.tasks import get_task

FORMER_NAMES = {"native": "native-avx2"}


def replay_member(path: Path, index: int) -> list[dict[str, Any]]:
    """The recorded and the fresh member, each with what made it."""
    result = read_result(path)
    settings, recorded = result.settings, result.provenance
    if index >= len(result.members):
        raise InputError(f"{path} has members 0 to {len(result.members) - 1}, not {index}")
    task = get_task(settings.task)
    engine = FORMER_NAMES.get(recorded.engine, recorded.engine)
    engine = engine if engine in ENGINES else "auto"
    learner = get_learner(settings.method, task, settings.protocol, engine, recorded.device)
    dataset = draw_dataset(task, settings.samples, settings.seed)
    (outcome,) = train_members(dataset, learner, settings.seed, [index])
    runs = {
        "recorded": (result.members[index], recorded),
        "now": (outcome.member, provenance_of(learner, dataset)),
    }
    return [
        {
            "run": name,
            "mae": "diverged" if member.mae is None else f"{member.mae:.9g}",
            **member.model_dump(include={"epochs", "version"}),
            **provenance.model_dump(include={"engine", "code", "data"}),
        }
        for name, (member, provenance) in runs.items()
    ]
