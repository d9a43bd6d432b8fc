"""LightGBM's boosted trees, on their own or on what the other candidates have missed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrbench._utils import progress
from lrbench.methods.budget import TimeBudget
from lrbench.methods.learners.auto.features import Features
from lrbench.methods.learners.auto.problem import Part, Problem
from lrbench.methods.learners.trees import Trees, lightgbm_nodes

BINS = 254
# at 10^4 rows; they rise slowly with more
LEAVES = 14
RATE = 0.12
MIN_CURVATURE = 0.02
MAX_TREES = 300
CHECK_EVERY = 3
PATIENCE = 15
ENOUGH_TREES = 100
MAX_RATE = 0.6
SETTINGS = {
    "lambda_l2": 5,
    "path_smooth": 30,  # a leaf of fewer rows than this leans on its parent
    "boost_from_average": False,
    "min_data_in_bin": 1,
    "bin_construct_sample_cnt": 20_000,
    "feature_pre_filter": False,
    "enable_bundle": False,
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbose": -1,
}


@dataclass(frozen=True)
class Boosted(Part):
    trees: Trees

    def logit(self, features: Features) -> np.ndarray:
        return self.trees.log_ratio(features.raw)


@dataclass(frozen=True)
class Binned:
    """Each column's `edges`, which are its bins' largest values, and the rows' `bins` (n, D)."""

    edges: list[np.ndarray]
    bins: np.ndarray

    @classmethod
    def by_fold(cls, problem: Problem, rng: np.random.Generator) -> list["Binned"]:
        """The folds' edges differ, so their average places a step more finely than any one can."""
        X = problem.features.raw
        found = []
        for training, _ in problem.splits():
            edges = [_edges(column, rng) for column in X[rng.permutation(training)[:50_000]].T]
            bins = np.empty(X.shape, np.uint8)
            for index, limits in enumerate(edges):
                bins[:, index] = np.searchsorted(limits, X[:, index])
            found.append(cls(edges, bins))
        return found

    def trees(self, booster: Any, count: int) -> Trees:
        """The booster's first trees, with their cuts as values in place of bins."""
        return Trees.join(0.0, lightgbm_nodes(booster, count), count).unbinned(self.edges)


def _edges(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    ordered = np.sort(values)
    distinct = np.unique(ordered)
    if len(distinct) <= BINS:
        return distinct
    # Denser in the tails than even quantiles, since the largest ratios lie there.
    ranks = np.sin((np.arange(BINS) + rng.random()) / BINS * (math.pi / 2)) ** 2
    return np.unique(ordered[(ranks * (len(ordered) - 1)).astype(int)])


def fit_trees(
    problem: Problem, binned: Sequence[Binned], start: np.ndarray, time: TimeBudget
) -> list[Part]:
    """Trees that add to the logits `start`. All folds stop where their summed loss is least."""
    boosters = _boosters(problem, binned, start)
    best_loss = math.inf
    best_count = 0
    begun = time.spent
    for count in range(1, MAX_TREES + 1):
        progress.reached(max(count / MAX_TREES, time.spent))
        for booster in boosters:
            booster.update()
        is_late = time.is_past()
        affordable = count * (1 - begun) / (time.spent - begun + 1e-9)
        if count == CHECK_EVERY and affordable < ENOUGH_TREES:
            _hurry(boosters, affordable)
            time.whole.cut_short = True
        if count % CHECK_EVERY and count > 2 and not is_late:
            continue
        loss = sum(booster.eval_valid()[0][2] for booster in boosters)
        if loss < best_loss:
            best_loss = loss
            best_count = count
        if count - best_count >= PATIENCE or is_late:
            break
    return [
        Boosted(fold.trees(booster, best_count))
        for fold, booster in zip(binned, boosters, strict=True)
    ]


def _hurry(boosters: list[Any], affordable: float) -> None:
    """If there is time for only a few trees, they take larger steps."""
    for booster in boosters:
        rate = booster.params["learning_rate"] * ENOUGH_TREES / max(affordable, 1)
        booster.reset_parameter({"learning_rate": min(rate, MAX_RATE)})


def _boosters(problem: Problem, binned: Sequence[Binned], start: np.ndarray) -> list[Any]:
    import lightgbm

    objective = "binary"
    target = problem.y
    weight = problem.positive_weight
    if weight is None:  # LightGBM takes no negative weights, but it can fit a Newton step
        slope, curvature = problem.loss.derivatives(start, problem.y)
        curvature = curvature.clip(MIN_CURVATURE)
        objective = "l2"
        target = -np.sign(problem.weight) * slope / curvature
        weight = np.abs(problem.weight) * curvature
        start = np.zeros(len(start))
    growth = float(np.clip(problem.weight.sum() / 10_000, 1, 100))
    settings = SETTINGS | {
        "objective": objective,
        "num_leaves": round(LEAVES * growth**0.3),
        "learning_rate": RATE * growth**0.15,
        "min_data_in_leaf": int(np.clip(len(target) / 30, 2, 20)),
        # Few rows cannot place a cut, and random cuts average to a smoother function.
        "extra_trees": problem.is_small and not start.any(),
    }
    boosters = []
    for fold, split in zip(binned, problem.splits(), strict=True):
        progress.reached(0)
        training, held_out = (
            lightgbm.Dataset(
                fold.bins[rows].astype(np.float32),
                target[rows],
                weight=weight[rows],
                init_score=start[rows],
                params=settings,
            )
            for rows in split
        )
        booster = lightgbm.Booster(settings, training)
        boosters.append(booster.add_valid(held_out.set_reference(training), "held out"))
    return boosters
