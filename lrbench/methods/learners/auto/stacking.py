"""Combines candidates by their held-out loss, and takes one in only if it surely helps."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from lrbench.methods.learners.auto.problem import Candidate, Problem

# Gains in held-out log likelihood. The first step, away from a ratio of 1, must be the surest.
FIRST_GAIN, FURTHER_GAIN = 3.5, 1.5
# Networks and trees chose their stopping point on the held-out rows: about 1 for each fold is luck.
STOPPED_GAIN = FURTHER_GAIN + 4
BLENDING_GAIN = 0.3  # among flexible models, whose errors partly cancel in a blend
MAX_SHARE = 1.5


@dataclass(frozen=True)
class Stack:
    """logit = offset + the sum of share x candidate."""

    candidates: tuple[Candidate, ...]
    shares: np.ndarray
    offset: float
    logit: np.ndarray
    loss: float

    @classmethod
    def constant(cls, problem: Problem) -> "Stack":
        logit = np.zeros(len(problem.y))
        return cls(
            (), np.zeros(0), 0.0, logit, problem.loss.total(logit, problem.y, problem.weight)
        )

    def offer(
        self, problem: Problem, candidates: list[Candidate], gain: float = FURTHER_GAIN
    ) -> "Stack":
        """The stack after the candidates that help have joined, the most helpful first."""
        stack, waiting = self, list(candidates)
        while waiting:
            trials = [stack._joined(problem, candidate) for candidate in waiting]
            needed = gain if stack.candidates else max(gain, FIRST_GAIN)
            helpful = [k for k, trial in enumerate(trials) if trial.loss < stack.loss - needed]
            if not helpful:
                break
            chosen = min(helpful, key=lambda k: trials[k].loss)
            stack, waiting = trials[chosen], [waiting[k] for k in helpful if k != chosen]
        return stack

    def _joined(self, problem: Problem, candidate: Candidate) -> "Stack":
        members = (*self.candidates, candidate)
        design = np.stack([np.ones(len(problem.y)), *(member.held_out_logit for member in members)])
        if not np.isfinite(design).all():
            return self
        values, logit, loss = np.r_[self.offset, self.shares, 0], self.logit, self.loss
        lower, upper = np.r_[-np.inf, [0] * len(members)], np.r_[np.inf, [MAX_SHARE] * len(members)]
        for _ in range(10):  # Newton steps, each a bounded least-squares problem
            slope, bend = problem.loss.derivatives(logit, problem.y)
            curvature = (design * (np.abs(problem.weight) * bend)) @ design.T
            root = np.linalg.cholesky(curvature + np.diag(1e-9 * curvature.diagonal() + 1e-6))
            pull = np.linalg.solve(root, -design @ (problem.weight * slope))
            proposal = optimize.lsq_linear(root.T, root.T @ values + pull, (lower, upper), "bvls").x
            for step in (1, 0.3, 0.1):
                trial = values + step * (proposal - values)
                trial_logit = trial @ design
                gain = loss - problem.loss.total(trial_logit, problem.y, problem.weight)
                if gain > 0:
                    values, logit, loss = trial, trial_logit, loss - gain
                    break
            if gain < 0.5:
                break
        used = values[1:] > 0
        kept = tuple(member for member, keep in zip(members, used, strict=True) if keep)
        return Stack(kept, values[1:][used], float(values[0]), logit, loss)
