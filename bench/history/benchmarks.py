"""The asv suite. docs/regressions.md says how to run it.

asv runs this file against earlier commits too, whose benchmark had no package of its own.
"""

import importlib
from types import ModuleType

import numpy as np

import lrbench
from lrbench.methods.learners import get_learner


def part_of_benchmark(name: str) -> ModuleType:
    try:
        return importlib.import_module(f"lrbench.benchmark.{name}")
    except ModuleNotFoundError:
        return importlib.import_module(f"lrbench.{name}")


draw_dataset = part_of_benchmark("tasks.datasets").draw_dataset
train_members = part_of_benchmark("studies.members").train_members
speed = part_of_benchmark("studies.speed")


class Epochs:
    params = (["native", "torch"], [100_000, 1_000_000])
    param_names = ("engine", "samples")
    timeout = 300

    def setup(self, engine: str, samples: int) -> None:
        self.dataset = draw_dataset(lrbench.get_task("circle"), samples, seed=0)

    def time_epoch(self, engine: str, samples: int) -> None:
        speed.epoch_seconds(engine, self.dataset)

    def peakmem_epoch(self, engine: str, samples: int) -> None:
        speed.epoch_seconds(engine, self.dataset)

    def track_share_of_plain_time(self, engine: str, samples: int) -> float:
        seconds = speed.timings([speed.PLAIN, engine], self.dataset, repeats=1 + 400_000 // samples)
        return float(np.median(np.divide(seconds[engine], seconds[speed.PLAIN])))


class Accuracy:
    params = (["gauss", "circle"], ["bce-sigmoid", "rsqr:r=0.1", "bdt", "auto"])
    param_names = ("task", "method")
    unit = "MAE"
    timeout = 300

    def track_mae(self, task: str, method: str) -> float:
        dataset = draw_dataset(lrbench.get_task(task), 30_000, seed=0)
        learner = get_learner(method)
        outcomes = [train_members(dataset, learner, 0, [index])[0] for index in range(3)]
        return float(np.array([outcome.member.mae for outcome in outcomes], float).mean())


class Estimator:
    timeout = 300

    def setup(self) -> None:
        self.X, self.y = lrbench.get_task("circle").sample(50_000)
        self.model = lrbench.RatioEstimator(random_state=0).fit(self.X[:5000], self.y[:5000])

    def time_fit(self) -> None:
        lrbench.RatioEstimator(random_state=0).fit(self.X, self.y)

    def time_predict(self) -> None:
        self.model.log_ratio(self.X)
