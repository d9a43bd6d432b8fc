"""The logistic regression in `auto`'s formulas, smooths, boxes and stack, and its solver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lrbench.core.logloss import LogLoss

# From the coefficients (T,), the gradient (T,) and the rows' curvatures (n,) to a step (T,).
Stepper = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Prior:
    """It adds c . (`precision` c / 2 - `pull`) to the loss. A diagonal precision is a vector."""

    precision: np.ndarray
    pull: np.ndarray | float = 0.0

    def value(self, coefficients: np.ndarray) -> float:
        return float(coefficients @ (self._times(coefficients) / 2 - self.pull))

    def gradient(self, coefficients: np.ndarray) -> np.ndarray:
        return self._times(coefficients) - self.pull

    def _times(self, coefficients: np.ndarray) -> np.ndarray:
        is_diagonal = self.precision.ndim == 1
        return self.precision * coefficients if is_diagonal else self.precision @ coefficients


@dataclass(frozen=True)
class Limits:
    """At most so many `steps`, each shrunk by the first of the `shrinks` that lowers the loss.

    Without any, steps are taken whole. One whose promise, step . gradient, is under `near` lands on
    the minimum, and one that gains no more than `least_gain` is the last.
    """

    steps: int
    shrinks: Sequence[float] = ()
    near: float = -np.inf
    least_gain: float = 0.0


@dataclass(frozen=True)
class Regression:
    """logit (n,) = coefficients (T,) @ `design` (T, n), for labels `y` with a `weight` each."""

    design: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    loss: LogLoss

    def logit(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients.astype(self.design.dtype) @ self.design

    def derivatives(self, logit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second (n,) of each row's weighted loss by its logit."""
        slope, bend = self.loss.derivatives(logit, self.y)
        return self.weight * slope, self.weight * bend

    def solve(
        self, start: np.ndarray, prior: Prior, stepper: Stepper, limits: Limits
    ) -> np.ndarray:
        """Newton's method: c <- c - H^-1 g, where the `stepper` applies the inverse curvature."""
        coefficients = start
        logit = self.logit(coefficients)
        value = self._value(coefficients, logit, prior) if limits.shrinks else np.nan
        for _ in range(limits.steps):
            slope, bend = self.derivatives(logit)
            gradient = self.design @ slope + prior.gradient(coefficients)
            step = stepper(coefficients, gradient, bend)
            if step @ gradient < limits.near:
                return coefficients - step
            if not limits.shrinks:
                coefficients = coefficients - step
                logit = self.logit(coefficients)
                continue
            for shrink in limits.shrinks:
                trial = coefficients - shrink * step
                logit = self.logit(trial)
                gain = value - self._value(trial, logit, prior)
                if gain > 0:
                    coefficients = trial
                    value -= gain
                    break
            if not gain > limits.least_gain:
                break
        return coefficients

    def _value(self, coefficients: np.ndarray, logit: np.ndarray, prior: Prior) -> float:
        return self.loss.total(logit, self.y, self.weight) + prior.value(coefficients)
