"""The methods that people use today, through their own packages and set up with care."""

import json
import tempfile
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import spatial, special

from lrbench._utils import progress
from lrbench.core.arrays import robust_spread, systematic
from lrbench.core.logloss import LogLoss
from lrbench.core.rows import Rows
from lrbench.errors import require
from lrbench.methods.crossfit import FoldAveraging
from lrbench.methods.learners.base import Learner, Model
from lrbench.methods.learners.standardiser import Standardiser
from lrbench.methods.learners.trees import LEAF, Nodes, Trees, lightgbm_nodes

GLOBAL_RANDOM = threading.Lock()  # densratio draws from NumPy's global generator

PATIENCE = 50


class LightGBM(FoldAveraging):
    """Rate 0.05 and early stopping, with the held-out loss choosing between 6 and 31 leaves."""

    name = "lightgbm"
    engine = "lightgbm"
    revision = 2

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        import lightgbm

        settings = {"objective": "binary", "learning_rate": 0.05, "seed": seed % 2**31}
        settings |= {"num_threads": 1, "deterministic": True, "force_col_wise": True, "verbose": -1}
        data = lightgbm.Dataset(training.X, training.y, weight=training.weight, params=settings)
        held_out = data.create_valid(validation.X, validation.y, weight=validation.weight)
        boosters = [
            lightgbm.train(
                settings | {"num_leaves": leaves},
                data,
                num_boost_round=1000,
                valid_sets=[held_out],
                callbacks=[
                    lightgbm.early_stopping(30, verbose=False),
                    lambda _: progress.reached(0),
                ],
            )
            for leaves in (6, 31)
        ]
        best = min(boosters, key=lambda booster: booster.best_score["valid_0"]["binary_logloss"])
        trees = lightgbm_nodes(best)
        return Trees.join(0.0, trees, len(trees))


class HepMl(Learner):
    """hep_ml's gradient-boosted reweighter, with the subsampling that its docs advise.

    It has no early stop, so the held-out loss picks the number of trees afterwards.
    """

    name = "hep-ml"
    engine = "hep_ml"
    signed_weights = True
    thread_safe = True
    takes_derived_columns = True
    revision = 1

    def __init__(self) -> None:
        require("hep_ml", extra="peers")

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        from hep_ml.reweight import GBReweighter

        above = training[training.y]
        below = training[~training.y]
        reweighter = GBReweighter(
            n_estimators=100,
            learning_rate=0.15,
            max_depth=4,
            min_samples_leaf=int(np.clip(len(training) / 50, 10, 200)),
            gb_args={"subsample": 0.4, "random_state": seed},
        )
        booster = reweighter.fit(below.X, above.X, below.weights(), above.weights()).gb
        # Its weights are right up to a factor, which their mean over the denominator fixes.
        shares = training.shares()[~training.y]
        loss = LogLoss.for_weights(validation.weights())
        stages = booster.staged_decision_function(below.X)
        offsets = [-special.logsumexp(stage, b=shares) for stage in stages]
        stages = booster.staged_decision_function(validation.X)
        losses = [
            loss.total(stage + offset, validation.y, validation.shares())
            for stage, offset in zip(stages, offsets, strict=True)
        ]
        best = int(np.argmin(np.nan_to_num(losses, nan=np.inf)))
        trees = [
            _hep_ml_nodes(tree.tree_, booster.learning_rate * values)
            for tree, values in booster.estimators[: best + 1]
        ]
        return Trees.join(float(booster.initial_step + offsets[best]), trees, len(trees))


def _hep_ml_nodes(tree: Any, outputs: np.ndarray) -> Nodes:
    is_leaf = tree.children_left < 0
    value = np.where(is_leaf, np.resize(outputs, len(is_leaf)), tree.threshold)
    return np.where(is_leaf, LEAF, tree.feature), value, tree.children_left, tree.children_right


@dataclass(frozen=True)
class Kernels(Model):
    """The ratio is the sum of heights x exp(-|x - centre|^2 / 2 width^2), and at least 1e-7."""

    standardise: Standardiser
    centres: np.ndarray
    heights: np.ndarray
    width: float

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        squares = spatial.distance.cdist(
            self.standardise(X, np.float64), self.centres, "sqeuclidean"
        )
        return np.log((np.exp(-squares / (2 * self.width**2)) @ self.heights).clip(1e-7))


class Ulsif(Learner):
    """densratio's uLSIF on standardised columns, with 100 kernels.

    Its own cross-validation picks their width and the penalty, on up to 2,000 rows a sample. It
    takes no weights, so weighted rows are resampled.
    """

    name = "ulsif"
    engine = "densratio"
    takes_derived_columns = True
    revision = 1

    def __init__(self) -> None:
        require("densratio", extra="peers")

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        from densratio import densratio

        standardise = Standardiser.fit(training.X)
        rng = np.random.default_rng(seed)
        above, below = (
            standardise(_resampled(training[side], rng), np.float64)
            for side in (training.y, ~training.y)
        )
        widths = np.sqrt(above.shape[1]) * np.geomspace(0.1, 3, 8)
        with GLOBAL_RANDOM:
            state = np.random.get_state()
            np.random.seed(seed)
            try:
                tuned = densratio(
                    above[:2000],
                    below[:2000],
                    sigma=widths,
                    lambda_=np.logspace(-4, 1, 6),
                    verbose=False,
                )
                width = tuned.kernel_info.sigma
                fit = densratio(above, below, sigma=[width], lambda_=[tuned.lambda_], verbose=False)
            finally:
                np.random.set_state(state)
        return Kernels(
            standardise, np.asarray(fit.kernel_info.centers), np.asarray(fit.theta), float(width)
        )

    def fit_members(self, training: Rows, validation: Rows, seeds: Sequence[int]) -> list[Model]:
        return super().fit_members(training + validation, validation, seeds)


def _resampled(rows: Rows, rng: np.random.Generator) -> np.ndarray:
    """Equal weights give each row once."""
    return rng.permutation(rows.X[systematic(rows.weights(), len(rows), 0.5)])


@dataclass(frozen=True)
class Tamed(Model):
    """A network of u = 3 asinh((x - centre) / 3 spread), which is linear but for far tails."""

    centre: np.ndarray
    spread: np.ndarray
    network: Model

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        return self.network.log_ratio(_tamed(X, self.centre, self.spread))


def _tamed(X: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return 3 * np.arcsinh((X - centre) / (3 * spread))


class Mlp(FoldAveraging):
    """Four plain ReLU networks of 64 x 64 x 64, with Adam, small batches and early stopping."""

    name = "mlp"
    signed_weights = True
    revision = 2

    def __init__(self) -> None:
        self.engine = self._network(1).engine

    def _network(self, rows: int) -> Learner:
        from lrbench.methods.learners import get_learner
        from lrbench.methods.protocol import Protocol

        batch = np.clip(rows / 100, 64, 512)
        protocol = Protocol(
            hidden=(64, 64, 64),
            dropout=0,
            batch_fraction=min(1, batch / rows),
            max_epochs=200,
            patience=8,
        )
        return get_learner("bce-sigmoid", protocol=protocol)

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        centre = np.median(training.X, axis=0)
        spread = robust_spread(training.X, tail=0.16)
        spread[spread == 0] = 1
        parts = [replace(rows, X=_tamed(rows.X, centre, spread)) for rows in (training, validation)]
        return Tamed(
            centre,
            spread,
            self._network(len(training) + len(validation)).fit(parts[0], parts[1], seed),
        )


class CatBoost(FoldAveraging):
    """Its own defaults, which choose the rate by the number of rows, with early stopping."""

    name = "catboost"
    engine = "catboost"
    revision = 1

    def __init__(self) -> None:
        require("catboost", extra="catboost")

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        from catboost import CatBoostClassifier, Pool

        if not np.ptp(training.X.astype(np.float32), axis=0).any():  # which it would refuse
            return Trees.join(0.0, [], 0)
        booster = CatBoostClassifier(
            random_seed=seed, thread_count=1, verbose=False, allow_writing_files=False
        )
        seen, held_out = (
            Pool(rows.X, rows.y.astype(int), weight=rows.weight, thread_count=1)
            for rows in (training, validation)
        )
        booster.fit(seen, eval_set=held_out, early_stopping_rounds=PATIENCE)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "trees.json")
            booster.save_model(str(path), format="json")
            trees = json.loads(path.read_text(encoding="utf-8"))["oblivious_trees"]
        offset = booster.get_scale_and_bias()[1]
        return Trees.join(float(offset), list(map(_nodes, trees)), len(trees))


def _nodes(tree: dict[str, Any]) -> Nodes:
    """Each level has one split for all its nodes, and the first split is a leaf's lowest bit."""
    splits = (tree["splits"] or [])[::-1]
    counts = 2 ** np.arange(len(splits))
    leaves = np.zeros(2 ** len(splits))
    feature, border = (
        np.repeat([split[key] for split in splits], counts)
        for key in ("float_feature_index", "border")
    )
    left = 2 * np.arange(counts.sum()) + 1
    parts = (
        (feature, leaves + LEAF),
        (border, tree["leaf_values"]),
        (left, leaves),
        (left + 1, leaves),
    )
    return tuple(map(np.concatenate, parts))
