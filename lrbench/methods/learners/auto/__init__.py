"""`auto`: ever more flexible models, tried only as far as the held-out loss rewards them."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from lrbench.core.folds import subsample
from lrbench.core.rows import Rows
from lrbench.core.signed_weights import net_weight_share
from lrbench.core.two_sample import design_effect
from lrbench.methods.budget import TimeBudget, training_seconds
from lrbench.methods.crossfit import FoldAveraging
from lrbench.methods.learners.auto.features import BLOCK, Encoder, Features
from lrbench.methods.learners.auto.problem import Candidate, Part, Problem
from lrbench.methods.learners.base import Model
from lrbench.methods.learners.ridge import MIN_ROWS, fit_ridge

CELLS_A_SECOND = 400_000  # more could not be used in the time, and would only take some of it


@dataclass(frozen=True)
class Blend(Model):
    """One fold's parts of the chosen candidates."""

    encoder: Encoder
    names: tuple[str, ...]
    parts: tuple[Part, ...]
    shares: np.ndarray
    offset: float
    cut_short: bool = False

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        return self.side_by_side([self], X)[0]

    @staticmethod
    def side_by_side(blends: Sequence["Blend"], X: np.ndarray) -> np.ndarray:
        """The log ratios (blends, n) of one fit's blends, for which the rows are encoded once."""
        result = np.empty((len(blends), len(X)))
        for start in range(0, len(X), BLOCK):
            features = blends[0].encoder(X[start : start + BLOCK])
            result[:, start : start + BLOCK] = [blend.logit(features) for blend in blends]
        return result

    def logit(self, features: Features) -> np.ndarray:
        total = np.full(len(features.raw), self.offset)
        for part, share in zip(self.parts, self.shares, strict=True):
            total += share * part.logit(features)
        return total


class AutoLearner(FoldAveraging):
    """It chooses among its candidates on all folds at once, so it fits them together.

    It tries to end within `seconds`. `left_out` names candidates to do without, for an ablation.
    """

    name = "auto"
    engine = "lrbench"
    signed_weights = True
    takes_single_rows = True
    revision = 4

    def __init__(self, seconds: float = math.inf, left_out: Collection[str] = ()) -> None:
        self.seconds = seconds
        self.left_out = left_out

    def ending_by(self, deadline: float, rows: int, columns: int) -> "AutoLearner":
        import lightgbm  # noqa: F401 (now, so that it does not use up the trees' time)

        seconds = training_seconds(deadline - perf_counter(), rows, columns)
        return AutoLearner(seconds, self.left_out)

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        return self.fit_members(training, validation, [seed])[0]

    def fit_folds(self, rows: Rows, fold: np.ndarray, seed: int) -> list[Model]:
        from lrbench.methods.learners.auto.model_selection import ModelSelection
        from lrbench.methods.learners.auto.stacking import Stack

        if len(rows) < MIN_ROWS:
            return [fit_ridge(rows)]
        time = TimeBudget(self.seconds)
        rng = np.random.default_rng(seed)
        most = max(5000, CELLS_A_SECOND * self.seconds / (rows.X.shape[1] + 4))
        if len(rows) > most:
            some = subsample(rows, int(most), seed)
            if len(np.unique(fold[some])) == fold.max() + 1:
                rows = rows[some].balanced()
                fold = fold[some]
                time.cut_short = True
        encoder, problem = _encoded(rows, fold, rng)
        selection = ModelSelection(problem, rng, time, self.left_out)
        stack = selection.select() if encoder.columns else Stack.constant(problem)
        names = tuple(candidate.name for candidate in stack.candidates)
        return [
            Blend(
                encoder,
                names,
                tuple(candidate.parts[k] for candidate in stack.candidates),
                stack.shares,
                stack.offset,
                time.cut_short,
            )
            for k in range(problem.folds)
        ]


def _encoded(rows: Rows, fold: np.ndarray, rng: np.random.Generator) -> tuple[Encoder, Problem]:
    encoder = Encoder.fit(rows.X, rng)
    weight = rows.weights() * net_weight_share(rows)
    return encoder, Problem(encoder(rows.X, np.float32), rows.y, weight, fold, design_effect(rows))


def second_opinion(rows: Rows, fold: np.ndarray, log_ratio: np.ndarray) -> np.ndarray:
    """Held-out log ratios, as far as auto's first candidates and a recalibration improve them."""
    from lrbench.methods.learners.auto.model_selection import FORMULAS, SMALL, ModelSelection
    from lrbench.methods.learners.auto.stacking import Stack

    rng = np.random.default_rng(0)
    encoder, problem = _encoded(rows.balanced(), fold, rng)
    if not encoder.columns:
        return log_ratio
    found = ModelSelection(problem, rng, TimeBudget()).run([SMALL.name, *FORMULAS], 0.5)
    return Stack.constant(problem).offer(problem, [Candidate("given", [], log_ratio), *found]).logit
