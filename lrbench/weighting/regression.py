"""A cross-fitted model of an outcome, which takes up what the balanced means leave of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
import scipy  # which loads its optimiser on first use

from lrbench._utils.threads import one_thread
from lrbench.methods.learners.auto.features import Encoder
from lrbench.methods.learners.auto.polynomials import MAX_TERMS, terms

FOLDS = 5
MIN_UNITS = 30
MIN_ROWS = 30
MAX_ROWS = 50_000
FEW_ROWS = 1000
PENALTIES = np.geomspace(1e-3, 1e4, 15)
TREES = {"objective": "l2", "learning_rate": 0.1, "num_leaves": 12, "min_data_in_leaf": 10}
TREES |= {"num_threads": 1, "deterministic": True, "force_col_wise": True, "verbose": -1}
BLOCK = 50_000
LEVELS = range(5, 101)  # of a column that may hold codes, each with an effect of its own
MAX_FLAGS = 300
SPARSE = ("quadratic",)  # bases of which, as a rule, few terms matter
SHARPENINGS = 2
BULK = 2.0  # robust standard deviations, beyond which a long tail has a slope of its own
SEEN = 2.0  # standard errors, by which effects must predict the held-out rows
SEEN_AMONG_MANY = 3.5  # the same for the cells of two categories, of which there are many pairs
MAX_CROSSED = 6  # categories, those with the most levels first
WARY = 10  # rows of 0 in each cell, while it is asked whether the cells differ

Formula = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of some rows, and the fold for each


@dataclass(frozen=True)
class Prediction:
    """At every row (n,). If it is from few rows, each fold's own (FOLDS, n) is kept too."""

    values: np.ndarray
    by_fold: np.ndarray | None = None

    def in_group(self, group: np.ndarray, centre: float) -> "Prediction":
        """Of the outcome less `centre` in the marked rows, and 0 in the others."""
        by_fold = None if self.by_fold is None else group * (self.by_fold - centre)
        return Prediction(group * (self.values - centre), by_fold)


class OutcomeModel:
    """Ridge regressions on low-order terms, and boosted trees, stacked by their held-out error.

    Every row, of either side, is predicted by a model that saw no row of its `unit`.
    `categories` (n, C) has the codes of the columns that X holds as flags.
    """

    def __init__(
        self, X: np.ndarray, unit: np.ndarray, seed: int, categories: np.ndarray | None = None
    ) -> None:
        self.X = X
        self.unit = unit
        self.seed = seed
        self.encoder = Encoder.fit(X, np.random.default_rng(seed))
        first = self.encoder(X[:1])
        bases = ("linear", "quadratic", "additive", "pairwise") if self.encoder.columns else ()
        self.bases = [name for name in bases if terms(name, first).shape[1] <= MAX_TERMS]
        self.long_tailed = [column for column in self.encoder.columns if column.far_sides]
        self.coarse = _coarse_columns(X)
        columns = [*([] if categories is None else categories.T), *X[:, list(self.coarse)].T]
        codes = [np.unique(column, return_inverse=True)[1] for column in columns]
        self.codes = sorted(codes, key=np.max, reverse=True)[:MAX_CROSSED]

    def predict(self, y: np.ndarray, known: np.ndarray) -> Prediction:
        """From the outcomes `y` (n,) of the rows that are marked as `known`."""
        units = np.unique(self.unit[known])
        centre = y[known].mean()
        spread = y[known].std()
        if len(units) < MIN_UNITS or known.sum() < MIN_ROWS or not np.ptp(y[known]):
            return Prediction(np.full(len(y), centre))
        rng = np.random.default_rng(self.seed)
        fold = rng.integers(FOLDS, size=self.unit.max() + 1)
        fold[rng.permutation(units)] = np.arange(len(units)) % FOLDS
        fold = fold[self.unit]
        rows = rng.permutation(np.flatnonzero(known))[:MAX_ROWS]
        with one_thread():
            stack = self._stack(rows, (y[rows] - centre) / spread, fold[rows])
            blocks = np.array_split(np.arange(len(y)), len(y) // BLOCK + 1)
            predicted = np.concatenate([stack(block, fold[block]) for block in blocks])

            def by_fold(some: np.ndarray) -> np.ndarray:
                return np.array([stack(some, np.full(len(some), k)) for k in range(FOLDS)])

            # Few rows, such as a target's cells, would not average the folds' differences away.
            unseen = np.flatnonzero(~np.isin(self.unit, units))
            if len(rows) < FEW_ROWS and len(y) <= MAX_ROWS:
                each = by_fold(np.arange(len(y)))
                predicted[unseen] = each[:, unseen].mean(axis=0)
                return Prediction(centre + spread * predicted, centre + spread * each)
            if 0 < len(unseen) <= MAX_ROWS:
                predicted[unseen] = by_fold(unseen).mean(axis=0)
        return Prediction(centre + spread * predicted)

    def _stack(self, rows: np.ndarray, y: np.ndarray, fold: np.ndarray) -> Formula:
        """Any long tails, the best mix of the ridges, effects by level and by cell, and trees."""
        parts: list[tuple[float, Formula]] = []
        if self.long_tailed:
            tails = _ridge(self._tails, rows, y, fold)
            parts.append((1.0, tails))
            y = y - tails(rows, fold)
        designs = [partial(self._terms, basis) for basis in self.bases]
        formulas = [_ridge(design, rows, y, fold) for design in designs]
        curved = [partial(self._terms, basis) for basis in self.bases if basis in SPARSE]
        formulas += [_ridge(design, rows, y, fold, rounds=SHARPENINGS) for design in curved]
        shares = np.zeros(0)
        if formulas:
            held_out = np.column_stack([formula(rows, fold) for formula in formulas])
            shares = scipy.optimize.nnls(held_out, y)[0]
            y = y - held_out @ shares
        parts += list(zip(shares.tolist(), formulas, strict=True))
        if self.coarse and _is_seen(_ridge(self._flags, rows, y, fold)(rows, fold), y):
            # Weights may miss such effects too, and then what a penalty leaves of them is bias.
            by_level = _ridge(self._flags, rows, y, fold, penalties=np.ones(1))
            parts.append((1.0, by_level))
            y = y - by_level(rows, fold)
        for first, second in combinations(self.codes, 2):
            cell = first * (second.max() + 1) + second
            if cell.max() < len(rows) and _is_seen(
                _cell_means(cell, rows, y, fold, WARY)(rows, fold), y, SEEN_AMONG_MANY
            ):
                by_cell = _cell_means(cell, rows, y, fold, prior_rows=1)
                parts.append((1.0, by_cell))
                y = y - by_cell(rows, fold)
        trees = self._trees(rows, y, fold)
        parts.append((np.clip(_slope(trees(rows, fold), y), 0, 1), trees))
        used = [(share, formula) for share, formula in parts if share]
        return lambda some, folds: sum(
            (share * part(some, folds) for share, part in used), np.zeros(len(some))
        )

    def _terms(self, basis: str, rows: np.ndarray) -> np.ndarray:
        return terms(basis, self.encoder(self.X[rows]))

    def _tails(self, rows: np.ndarray) -> np.ndarray:
        """The other terms set far values aside, but an outcome often grows on with a firm's size.

        The tail's slope may depend on the other columns.
        """
        X = self.X[rows]
        far = [column.index for column in self.long_tailed]
        sizes = np.column_stack([own.standardise(X[:, own.index]) for own in self.long_tailed])
        is_other = [column.index not in far for column in self.encoder.columns]
        others = self.encoder(X).plain[:, is_other]
        bulk = sizes.clip(-BULK, BULK)
        parts = [np.ones((len(rows), 1)), others, bulk, sizes - bulk]
        if len(far) * others.shape[1] <= MAX_FLAGS:
            parts.append((sizes[:, :, None] * others[:, None]).reshape(len(rows), -1))
        return np.hstack(parts)

    def _flags(self, rows: np.ndarray) -> np.ndarray:
        flags = [self.X[rows, column, None] == levels for column, levels in self.coarse.items()]
        return np.hstack(flags, dtype=float)

    def _trees(self, rows: np.ndarray, y: np.ndarray, fold: np.ndarray) -> Formula:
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


def _coarse_columns(X: np.ndarray) -> dict[int, np.ndarray]:
    """Their values by their places, those with the fewest first."""
    values = {place: np.unique(column) for place, column in enumerate(X[:: len(X) // BLOCK + 1].T)}
    chosen: dict[int, np.ndarray] = {}
    for place, own in sorted(values.items(), key=lambda item: len(item[1])):
        if len(own) in LEVELS and len(own) + sum(map(len, chosen.values())) <= MAX_FLAGS:
            chosen[place] = own
    return chosen


def _ridge(
    design_of: Callable[[np.ndarray], np.ndarray],
    rows: np.ndarray,
    y: np.ndarray,
    fold: np.ndarray,
    penalties: np.ndarray = PENALTIES,
    rounds: int = 0,
) -> Formula:
    """Each further round penalises a term by how small it was, which nears the lasso."""
    design = design_of(rows)
    grams = np.array([design[fold == k].T @ design[fold == k] for k in range(FOLDS)])
    pulls = np.array([y[fold == k] @ design[fold == k] for k in range(FOLDS)])
    best = _best_fits(grams, pulls, np.ones(pulls.shape), penalties)
    for _ in range(rounds):
        scales = np.abs(best) / (np.abs(best).max(axis=1, keepdims=True) + 1e-300)
        best = _best_fits(grams, pulls, scales, penalties)
    return lambda some, folds: np.einsum("ni,ni->n", design_of(some), best[folds])


def _best_fits(
    grams: np.ndarray, pulls: np.ndarray, scales: np.ndarray, penalties: np.ndarray
) -> np.ndarray:
    """(FOLDS, T), each from the other folds' sums, under a prior of these `scales` (FOLDS, T)."""
    others = (grams.sum(axis=0) - grams) * scales[:, :, None] * scales[:, None]
    sizes, axes = np.linalg.eigh(others)
    axes = axes * scales[:, :, None]
    along = np.einsum("kij,ki->kj", axes, pulls.sum(axis=0) - pulls)
    fits = np.einsum("kij,pkj->pki", axes, along / (sizes.clip(0) + penalties[:, None, None]))
    losses = np.einsum("pki,kij,pkj->p", fits, grams, fits, optimize=True)
    return fits[np.argmin(losses - 2 * np.einsum("pki,ki->p", fits, pulls))]


def _cell_means(
    cell: np.ndarray, rows: np.ndarray, y: np.ndarray, fold: np.ndarray, prior_rows: float
) -> Formula:
    """From the other folds, and shrunk as if each cell had so many more rows of 0."""
    shape = (FOLDS, cell.max() + 1)
    place = np.ravel_multi_index((fold, cell[rows]), shape)
    sums, counts = (np.bincount(place, own, np.prod(shape)).reshape(shape) for own in (y, None))
    means = (sums.sum(axis=0) - sums) / (counts.sum(axis=0) - counts + prior_rows)
    return lambda some, folds: means[folds, cell[some]]


def _is_seen(held_out: np.ndarray, y: np.ndarray, errors: float = SEEN) -> bool:
    products = held_out * y
    return bool(products.sum() > errors * np.linalg.norm(products))


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    return float(x @ y / (x @ x + 1e-300))
