"""The unit of work that studies ask for."""

from dataclasses import dataclass

from lrbench.methods.learners.base import Learner
from lrbench.results import Settings
from lrbench.tasks import Task


@dataclass(frozen=True)
class Cell:
    """An ensemble that is wanted, and the study in whose folder a new file for it goes.

    If it `needs_answers`, one that was stored without those scores is trained again beside it.
    """

    task: Task
    learner: Learner
    samples: int
    seed: int
    models: int
    study: str = ""
    needs_answers: bool = False

    @property
    def settings(self) -> Settings:
        return Settings(
            task=self.task.name,
            method=self.learner.name,
            samples=self.samples,
            seed=self.seed,
            protocol=self.learner.protocol,
        )
