"""Combines candidates by their held-out loss: by selection, or by an average with a prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy import optimize, special

from lrbench._utils import progress
from lrbench.methods.learners.auto.newton import Limits, Prior, Regression
from lrbench.methods.learners.auto.problem import Candidate, Problem

# Gains in held-out log likelihood. The first step, away from a ratio of 1, must be the surest.
FIRST_GAIN = 3.5
FURTHER_GAIN = 1.5
# Networks and trees chose their stopping point on the held-out rows, which flatters them.
STOPPED_GAIN = FURTHER_GAIN + 4
MAX_SHARE = 1.5
MIN_SHARE = 0.06
# An average's prior: its precision for each share and for their sum, and the difference in held-out
# loss that makes one candidate's expected share e times another's.
EACH = 30.0
SUM = 20.0
TEMPERATURE = 5.0
LIMITS = Limits(steps=10, shrinks=(1, 0.3, 0.1), least_gain=0.5)


@dataclass(frozen=True)
class Stack:
    """logit = offset + the sum of share x candidate."""

    candidates: tuple[Candidate, ...]
    shares: np.ndarray
    offset: float
    logit: np.ndarray
    loss: float

    @classmethod
    def of(
        cls, problem: Problem, candidates: Sequence[Candidate], shares: np.ndarray, offset: float
    ) -> "Stack":
        logit = np.full(len(problem.y), offset)
        for candidate, share in zip(candidates, shares, strict=True):
            logit += share * candidate.held_out_logit
        loss = problem.loss.total(logit, problem.y, problem.weight)
        return cls(tuple(candidates), shares, offset, logit, loss)

    @classmethod
    def constant(cls, problem: Problem) -> "Stack":
        return cls.of(problem, (), np.zeros(0), 0.0)

    @classmethod
    def average(cls, problem: Problem, candidates: Sequence[Candidate]) -> "Stack":
        """Where the rows cannot tell candidates apart, they share alike and their errors cancel."""
        usable = [one for one in candidates if np.isfinite(one.held_out_logit).all()]
        losses = np.array(
            [problem.loss.total(one.held_out_logit, problem.y, problem.weight) for one in usable]
        )
        expected = special.softmax(-losses / TEMPERATURE)

        def fitted(kept: np.ndarray, shares: np.ndarray) -> Stack:
            start = cls.of(problem, list(compress(usable, kept)), shares[kept], 0.0)
            precision = EACH * np.eye(kept.sum()) + SUM
            return start._improved(problem, precision, EACH * expected[kept] + SUM)

        shares = fitted(np.ones(len(usable), bool), expected).shares
        # A tiny share is not worth its time to predict.
        return fitted(shares >= min(MIN_SHARE, shares.max()), shares)._trimmed()

    def share_of(self, *names: str) -> float:
        return float(self.shares @ [one.name in names for one in self.candidates])

    def offer(
        self, problem: Problem, candidates: Sequence[Candidate], gain: float = FURTHER_GAIN
    ) -> "Stack":
        """The stack after the candidates that surely help have joined, the most helpful first."""
        stack = self
        waiting = [one for one in candidates if np.isfinite(one.held_out_logit).all()]
        while waiting:
            trials = [stack._joined(problem, candidate) for candidate in waiting]
            needed = gain if stack.candidates else max(gain, FIRST_GAIN)
            helpful = [k for k, trial in enumerate(trials) if trial.loss < stack.loss - needed]
            if not helpful:
                break
            chosen = min(helpful, key=lambda k: trials[k].loss)
            stack = trials[chosen]
            waiting = [waiting[k] for k in helpful if k != chosen]
        return stack

    def _joined(self, problem: Problem, candidate: Candidate) -> "Stack":
        count = len(self.shares) + 1
        grown = replace(
            self, candidates=(*self.candidates, candidate), shares=np.r_[self.shares, 0]
        )
        return grown._improved(problem, np.zeros((count, count)), np.zeros(count))._trimmed()

    def _improved(self, problem: Problem, precision: np.ndarray, pull: np.ndarray) -> "Stack":
        """With the shares a that minimise the loss + a . (`precision` a / 2 - `pull`)."""
        design = np.stack([np.ones(len(problem.y)), *(c.held_out_logit for c in self.candidates)])
        prior = Prior(np.pad(precision, (1, 0)), np.r_[0, pull])
        count = len(self.shares)
        bounds = np.r_[-np.inf, [0] * count], np.r_[np.inf, [MAX_SHARE] * count]

        def bounded_step(values: np.ndarray, gradient: np.ndarray, bend: np.ndarray) -> np.ndarray:
            progress.reached(0)
            curvature = (design * np.abs(bend)) @ design.T + prior.precision
            root = np.linalg.cholesky(curvature + np.diag(1e-9 * curvature.diagonal() + 1e-6))
            target = root.T @ values - np.linalg.solve(root, gradient)
            return values - optimize.lsq_linear(root.T, target, bounds, "bvls").x

        regression = Regression(design, problem.y, problem.weight, problem.loss)
        values = regression.solve(np.r_[self.offset, self.shares], prior, bounded_step, LIMITS)
        return Stack.of(problem, self.candidates, values[1:], float(values[0]))

    def _trimmed(self) -> "Stack":
        used = self.shares > 0
        kept = tuple(compress(self.candidates, used))
        return replace(self, candidates=kept, shares=self.shares[used])
