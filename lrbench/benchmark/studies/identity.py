"""When a stored ensemble is current: while the code does the same, however it is spelt.

Data and losses are known by their values. Training and scoring cost too much for that, so they
declare a revision, and the tests' `test_probes.py` fails if they change without raising it.
"""

from lrbench._utils.digests import digest
from lrbench.benchmark.results.result import Provenance, Result
from lrbench.benchmark.tasks import Task, datasets
from lrbench.benchmark.tasks.datasets import Dataset
from lrbench.core import signed_weights
from lrbench.methods.learners.base import Learner

FIRST_REVISIONS = "1.1"
# Results of format 1 name a digest of the source text. These are the released code's, which are
# the same under Python 3.11 to 3.14, and stand for the first revisions.
FORMAT_1_SOURCES = {
    "native-amx": "66abad473a8de576",
    "native-avx2": "1e28bef2205e650f",
    "torch": "8180d01bb5bd6703",
    "bdt": "0387cf57b5c04b36",
    "oracle": "62eaa223b1010db0",
    "auto": "ea4b0a5777797198",
    "a user's learner": "fdf329aad12419ea",
}


def revisions(learner: Learner) -> str:
    return f"{datasets.REVISION}.{learner.revision}"


class Identity:
    """What a learner does today, and the other names under which results have recorded that."""

    def __init__(self, learner: Learner, task: Task) -> None:
        behaviour = learner.identity()
        if task.has_negative_weights:
            behaviour = digest(behaviour, str(signed_weights.REVISION))
        self.code = f"{revisions(learner)}-{digest(behaviour)}"
        self._codes = {self.code}
        if revisions(learner) == FIRST_REVISIONS:
            self._codes |= {digest(source, behaviour) for source in FORMAT_1_SOURCES.values()}

    def made(self, result: Result) -> bool:
        return result.provenance.code in self._codes

    def provenance(self, dataset: Dataset) -> Provenance:
        return Provenance(data=dataset.digest, sketch=dataset.sketch, code=self.code)
