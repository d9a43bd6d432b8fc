"""Boosted trees, on their own or on what the other candidates have missed."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lrbench.methods.learners.auto.features import Features
from lrbench.methods.learners.auto.problem import Candidate, Part, Problem
from lrbench.methods.learners.boosters import booster_nodes
from lrbench.methods.learners.trees import LEAF, Trees

BINS = 254
MIN_CURVATURE = 0.02
FEW_NEGATIVE = 0.03
LARGE = 200_000  # rows, from which larger steps save time and lose little


@dataclass(frozen=True)
class Boosted(Part):
    """`telling` marks the columns with a split that chance would hardly give. It is not saved."""

    trees: Trees
    telling: np.ndarray | None = field(default=None, repr=False)

    def logit(self, features: Features) -> np.ndarray:
        return self.trees.log_ratio(features.raw)


def fit_trees(problem: Problem, leaves: int, rng: np.random.Generator) -> list[Candidate]:
    from sklearn.ensemble import HistGradientBoostingClassifier

    weight = problem.weight.clip(0)  # a few negative weights are left to the stack's corrections
    if weight.sum() > (1 + FEW_NEGATIVE) * problem.weight.sum():
        return fit_corrections(problem, np.zeros(len(problem.y)), leaves, rng)
    parts = _boost(HistGradientBoostingClassifier, problem, problem.y, weight, leaves, rng)
    return [problem.candidate(f"trees of {leaves} leaves", parts)]


def fit_corrections(
    problem: Problem, logit: np.ndarray, leaves: int, rng: np.random.Generator
) -> list[Candidate]:
    """Trees fitted to the Newton step from `logit`, since scikit-learn cannot start from one."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    slope, curvature = problem.loss.derivatives(logit, problem.y)
    curvature = curvature.clip(MIN_CURVATURE)
    target = -np.sign(problem.weight) * slope / curvature
    weight = np.abs(problem.weight) * curvature
    parts = _boost(HistGradientBoostingRegressor, problem, target, weight, leaves, rng)
    return [problem.candidate(f"corrections of {leaves} leaves", parts)]


def telling_columns(candidates: list[Candidate]) -> np.ndarray:
    """(folds, columns): those that a fold's own trees found telling, or all if they found none."""
    marks = [
        [part.telling for part in candidate.parts if isinstance(part, Boosted)]
        for candidate in candidates
    ]
    found = np.logical_or.reduce(np.array(marks))
    return found | ~found.any(axis=1, keepdims=True)


def _boost(
    kind: Any,
    problem: Problem,
    target: np.ndarray,
    weight: np.ndarray,
    leaves: int,
    rng: np.random.Generator,
) -> list[Part]:
    X, parts = problem.features.raw, list[Part]()
    rate = (0.15 if leaves < 16 else 0.07) * (2 if len(X) > LARGE else 1)
    for training, held_out in problem.splits():
        booster = kind(
            learning_rate=rate,
            max_iter=400 if len(X) > LARGE else 800,
            max_leaf_nodes=leaves,
            l2_regularization=5.0,
            min_samples_leaf=int(np.clip(len(training) / 20, 2, 20)),
            max_features=0.6 if X.shape[1] > 4 else 1.0,
            early_stopping=True,
            n_iter_no_change=8 if len(X) > LARGE else 15,
            random_state=int(rng.integers(2**31)),
        )
        # Binned here because scikit-learn's weighted binning is slow, and so that the folds'
        # edges differ: their average then places a sharp step more finely than any one can.
        sample = X[rng.permutation(training)[:100_000]]
        edges = [_edges(column, rng) for column in sample.T]
        bins = np.stack([np.searchsorted(*pair) for pair in zip(edges, X.T, strict=True)], 1)
        booster.fit(
            bins[training],
            target[training],
            weight[training],
            X_val=bins[held_out],
            y_val=target[held_out],
            sample_weight_val=weight[held_out],
        )
        parts.append(_unbinned(booster, edges))
    return parts


def _edges(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each bin's largest value."""
    distinct = np.unique(values)
    if len(distinct) <= BINS:
        return distinct
    # Denser in the tails than even quantiles, since the largest ratios lie there.
    ranks = np.sin((np.arange(BINS) + rng.random()) / BINS * (math.pi / 2)) ** 2
    return np.unique(np.quantile(values, ranks, method="lower"))


def _unbinned(booster: Any, edges: list[np.ndarray]) -> Boosted:
    trees = Trees.from_booster(booster, int(np.argmax(booster.validation_score_)))
    value = trees.value.copy()
    for column, limits in enumerate(edges):
        splits = trees.feature == column
        value[splits] = limits[value[splits].astype(int).clip(max=len(limits) - 1)]
    # A split's gain is a chi-squared; the threshold allows for the number of splits on offer.
    gains = np.concatenate([nodes["gain"] for nodes in booster_nodes(booster)[1]])[: len(value)]
    strong = (trees.feature != LEAF) & (gains > 8 + 2 * math.log(BINS * len(edges)))
    return Boosted(replace(trees, value=value), np.isin(range(len(edges)), trees.feature[strong]))
