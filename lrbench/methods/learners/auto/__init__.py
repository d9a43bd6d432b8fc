"""`auto`: a ladder of ever more flexible models, climbed only as far as held-out loss rewards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lrbench.core.folds import assign_folds
from lrbench.core.rows import Rows
from lrbench.core.separation import design_effect
from lrbench.core.signs import steadying
from lrbench.core.threads import in_threads
from lrbench.methods.learners.auto.boosting import fit_corrections, fit_trees, telling_columns
from lrbench.methods.learners.auto.features import Encoder, Features
from lrbench.methods.learners.auto.networks import Recipe, fit_networks
from lrbench.methods.learners.auto.polynomials import BASES, fit_polynomials
from lrbench.methods.learners.auto.problem import Candidate, Part, Problem
from lrbench.methods.learners.auto.stacking import BLENDING_GAIN, STOPPED_GAIN, Stack
from lrbench.methods.learners.base import Learner, Model
from lrbench.methods.learners.tiny import MIN_ROWS, fit_tiny

NEGLIGIBLE_GAIN = 1e-5  # in log loss a row: what an error of 0.009 in the log ratio costs
CHUNK = 2**15

SMALL = Recipe("small network", (32, 32), rate=0.02, decay=0.05, sparsity=0.03)
DEEP = Recipe("deep network", (64, 64, 64), rate=0.02, decay=0.02, effort=1.3)
# These two see only the columns that the trees found telling.
FOCUSED = Recipe("focused network", (32, 32, 32), rate=0.02, decay=0.05, sparsity=0.03)
WAVES = Recipe("wave network", (96, 48, 48), 0.02, 0.02, sparsity=0.02, waves=64, effort=1.3)
TREE_LEAVES = (6, 31)


@dataclass(frozen=True)
class Blend(Model):
    """One fold's parts of the chosen candidates."""

    encoder: Encoder
    names: tuple[str, ...]
    parts: tuple[Part, ...]
    shares: np.ndarray
    offset: float

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        return self.side_by_side([self], X)[0]

    @staticmethod
    def side_by_side(blends: Sequence["Blend"], X: np.ndarray) -> np.ndarray:
        """The log ratios (blends, n) of one fit's blends, for which the rows are encoded once."""
        result = np.empty((len(blends), len(X)))
        for start in range(0, len(X), CHUNK):
            features = blends[0].encoder(X[start : start + CHUNK])
            result[:, start : start + CHUNK] = [blend.logit(features) for blend in blends]
        return result

    def logit(self, features: Features) -> np.ndarray:
        total = np.full(len(features.raw), self.offset)
        for part, share in zip(self.parts, self.shares, strict=True):
            total += share * part.logit(features)
        return total


@dataclass(frozen=True)
class Average(Model):
    """The mean logit of the folds' blends."""

    blends: Sequence[Blend]

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        return Blend.side_by_side(self.blends, X).mean(axis=0)


class AutoLearner(Learner):
    """It chooses among its candidates on all folds at once, so it fits them together."""

    name = "auto"
    signed_weights = True
    engine = "torch"
    revision = 1

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        rows = (training + validation).balanced()
        return Average(self._blends(rows, assign_folds(rows, seed), seed))

    def fit_folds(self, rows: Rows, fold: np.ndarray, seed: int) -> list[Model]:
        if len(rows) < MIN_ROWS:
            return [fit_tiny(rows)]
        return [*self._blends(rows, fold, seed)]

    def _blends(self, rows: Rows, fold: np.ndarray, seed: int) -> list[Blend]:
        rng = np.random.default_rng(seed)
        encoder, problem = _encoded(rows, fold, rng)
        stack = climb(problem, rng) if encoder.columns else Stack.constant(problem)
        names = tuple(candidate.name for candidate in stack.candidates)
        return [
            Blend(
                encoder,
                names,
                tuple(candidate.parts[k] for candidate in stack.candidates),
                stack.shares,
                stack.offset,
            )
            for k in range(fold.max() + 1)
        ]


def _encoded(rows: Rows, fold: np.ndarray, rng: np.random.Generator) -> tuple[Encoder, Problem]:
    encoder, weight = Encoder.fit(rows.X, rng), rows.weights() * steadying(rows)
    return encoder, Problem(encoder(rows.X, np.float32), rows.y, weight, fold, design_effect(rows))


def second_opinion(rows: Rows, fold: np.ndarray, log_ratio: np.ndarray) -> np.ndarray:
    """Held-out log ratios, as far as the ladder's first rungs and a recalibration improve them."""
    rng = np.random.default_rng(0)
    encoder, problem = _encoded(rows.balanced(), fold, rng)
    if not encoder.columns:
        return log_ratio
    jobs = [partial(fit_networks, problem, SMALL, None, rng)]
    jobs += [partial(fit_polynomials, problem, basis) for basis in BASES]
    candidates = [Candidate("given", [], log_ratio), *_joined(in_threads(jobs))]
    return Stack.constant(problem).offer(problem, candidates).logit


def climb(problem: Problem, rng: np.random.Generator) -> Stack:
    """Simpler candidates are offered first, so a richer one must show that it adds something."""

    def job(
        fit: Callable[..., list[Candidate]], *settings: object
    ) -> Callable[[], list[Candidate]]:
        return partial(fit, problem, *settings, *rng.spawn(1))

    jobs = [job(fit_networks, SMALL, None)]
    jobs += [partial(fit_polynomials, problem, basis) for basis in BASES]
    network, *polynomials = in_threads(jobs)
    simple = Stack.constant(problem)
    for candidates in polynomials:
        simple = simple.offer(problem, candidates)
    stack = simple.offer(problem, network, STOPPED_GAIN)
    (corrections,) = in_threads([job(fit_corrections, stack.logit, 31)])
    corrected = stack.offer(problem, corrections, STOPPED_GAIN)
    if simple.loss - corrected.loss <= NEGLIGIBLE_GAIN * problem.weight.sum():
        return corrected  # a network and trees find next to nothing more, so larger ones won't

    deep, *forests = in_threads(
        [job(fit_networks, DEEP, None), *(job(fit_trees, leaves) for leaves in TREE_LEAVES)]
    )
    trees = _joined(forests)
    telling = telling_columns(trees)
    focused = _joined(
        in_threads([job(fit_networks, recipe, telling) for recipe in (WAVES, FOCUSED)])
    )
    everything = [*simple.candidates, *network, *deep, *trees, *focused]
    stack = Stack.constant(problem).offer(problem, everything, BLENDING_GAIN)
    jobs = [job(fit_corrections, stack.logit, leaves) for leaves in TREE_LEAVES]
    return stack.offer(problem, _joined(in_threads(jobs)), STOPPED_GAIN)


def _joined(lists: list[list[Candidate]]) -> list[Candidate]:
    return [candidate for listed in lists for candidate in listed]
