"""The task made of two fitted flows."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lrbench.benchmark.tasks.base import Task
from lrbench.benchmark.tasks.flows.flow import Flow, load_flows

# Far from the data, two flows' tails differ at random, by factors up to millions, and one such test
# row would outweigh all others. Mixing a little of each flow into the other keeps the ratio
# between 1/499 and 499, and changes neither distribution visibly.
SHARED = 0.002


@dataclass(frozen=True)
class FlowMixture:
    """The `main` flow, with a share `SHARED` of its rows drawn from the other."""

    main: Flow
    other: Flow

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        borrowed = random_state.random(size) < SHARED
        X = self.main.rvs(size, random_state)
        if borrowed.any():
            X[borrowed] = self.other.rvs(int(borrowed.sum()), random_state)
        return X


class SurrogateTask(Task):
    """ln r = ln((1 - e) p + e q) - ln((1 - e) q + e p) for two flows p and q, and e = `SHARED`."""

    def log_ratio(self, X: ArrayLike) -> np.ndarray:
        """Rounded, since a flow's last digits differ between CPUs and would rename the dataset."""
        return super().log_ratio(X).round(6)

    def log_densities(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        above = self.numerator.main.logpdf(X)
        below = self.denominator.main.logpdf(X)
        most = np.log1p(-SHARED)
        little = np.log(SHARED)
        return np.logaddexp(most + above, little + below), np.logaddexp(
            most + below, little + above
        )


def surrogate_task(name: str, folder: Path) -> Task:
    numerator, denominator = load_flows(folder)
    return SurrogateTask(
        name, FlowMixture(numerator, denominator), FlowMixture(denominator, numerator)
    )
