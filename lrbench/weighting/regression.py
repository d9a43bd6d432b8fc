"""A cross-fitted model of an outcome, which takes up what the balanced means leave of it."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import optimize

from lrbench._utils.threads import one_thread
from lrbench.methods.learners.auto.features import Encoder
from lrbench.methods.learners.auto.polynomials import MAX_TERMS, terms

FOLDS, MIN_UNITS, MAX_ROWS = 5, 30, 50_000
FEW_ROWS = 1000
PENALTIES = np.geomspace(1e-3, 1e4, 15)
TREES = {"objective": "l2", "learning_rate": 0.1, "num_leaves": 12, "min_data_in_leaf": 10}
TREES |= {"num_threads": 1, "deterministic": True, "force_col_wise": True, "verbose": -1}
BLOCK = 50_000


class OutcomeModel:
    """Ridge regressions on low-order terms, and boosted trees, stacked by their held-out error.

    Every row, of either side, is predicted by a model that saw no row of its `unit`.
    """

    def __init__(self, X: np.ndarray, unit: np.ndarray, seed: int) -> None:
        self.X, self.unit, self.rng = X, unit, np.random.default_rng(seed)
        self.encoder = Encoder.fit(X, self.rng)
        first = self.encoder(X[:1])
        bases = ("linear", "quadratic", "additive", "pairwise") if self.encoder.columns else ()
        self.bases = [name for name in bases if terms(name, first).shape[1] <= MAX_TERMS]

    def predict(self, y: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At every row (n,), from the outcomes `y` of the rows that are marked as `known`.

        From few rows the model is noisy, so each fold's own predictions (FOLDS, n) follow.
        Otherwise those are 0.
        """
        by_fold = np.broadcast_to(0.0, (FOLDS, len(y)))
        rng, units = np.random.default_rng(0), np.unique(self.unit[known])
        if len(units) < MIN_UNITS or not self.bases or not np.ptp(y[known]):
            return np.zeros(len(y)), by_fold
        fold = rng.integers(FOLDS, size=self.unit.max() + 1)
        fold[rng.permutation(units)] = np.arange(len(units)) % FOLDS
        fold, rows = fold[self.unit], rng.permutation(np.flatnonzero(known))[:MAX_ROWS]
        centre, spread = y[rows].mean(), y[rows].std() or 1.0
        target = (y[rows] - centre) / spread
        with one_thread():
            formulas = [self._ridge(basis, rows, target, fold[rows]) for basis in self.bases]
            held_out = np.array([formula(rows, fold[rows]) for formula in formulas]).T
            shares = optimize.nnls(held_out, target)[0]
            trees = self._trees(rows, target - held_out @ shares, fold[rows])
            last = float(np.clip(_slope(trees(rows, fold[rows]), target - held_out @ shares), 0, 1))
            used = [(s, f) for s, f in zip([*shares, last], [*formulas, trees], strict=True) if s]
            predicted = np.zeros(len(y))
            for block in np.array_split(np.arange(len(y)), len(y) // BLOCK + 1):
                predicted[block] = sum(share * part(block, fold[block]) for share, part in used)
            # Few rows, such as a target's cells, would not average the folds' differences away.
            if 0 < len(unseen := np.flatnonzero(~np.isin(self.unit, units))) <= MAX_ROWS:
                each = (np.full(len(unseen), k) for k in range(FOLDS))
                parts = (share * part(unseen, k) for k in each for share, part in used)
                predicted[unseen] = sum(parts) / FOLDS
            if len(rows) < FEW_ROWS and len(y) <= MAX_ROWS:
                every, by_fold = np.arange(len(y)), np.zeros(by_fold.shape)
                for k, (share, part) in product(range(FOLDS), used):
                    by_fold[k] += spread * share * part(every, np.full(len(y), k))
        return centre + spread * predicted, by_fold

    def _ridge(self, basis: str, rows: np.ndarray, y: np.ndarray, fold: np.ndarray) -> Callable:
        design = terms(basis, self.encoder(self.X[rows]))
        grams = np.array([design[fold == k].T @ design[fold == k] for k in range(FOLDS)])
        pulls = np.array([y[fold == k] @ design[fold == k] for k in range(FOLDS)])
        sizes, axes = np.linalg.eigh(grams.sum(axis=0) - grams)
        along = np.einsum("kij,ki->kj", axes, pulls.sum(axis=0) - pulls)
        fits = np.einsum("kij,pkj->pki", axes, along / (sizes.clip(0) + PENALTIES[:, None, None]))
        losses = np.einsum("pki,kij,pkj->p", fits, grams, fits, optimize=True)
        best = fits[np.argmin(losses - 2 * np.einsum("pki,ki->p", fits, pulls))]
        return lambda some, folds: np.einsum(
            "ni,ni->n", terms(basis, self.encoder(self.X[some])), best[folds]
        )

    def _trees(self, rows: np.ndarray, y: np.ndarray, fold: np.ndarray) -> Callable:
        import lightgbm

        splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(FOLDS)]
        boosters = lightgbm.cv(
            TREES,
            lightgbm.Dataset(self.X[rows], y, params=TREES),
            num_boost_round=200,
            folds=splits,
            callbacks=[lightgbm.early_stopping(10, verbose=False)],
            return_cvbooster=True,
        )["cvbooster"]

        def predict(some: np.ndarray, folds: np.ndarray) -> np.ndarray:
            found = np.zeros(len(some))
            for k in np.unique(folds):
                booster = boosters.boosters[k]  # type: ignore[union-attr]
                found[folds == k] = booster.predict(self.X[some[folds == k]], num_threads=1)
            return found

        return predict


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    return float(x @ y / (x @ x + 1e-300))
