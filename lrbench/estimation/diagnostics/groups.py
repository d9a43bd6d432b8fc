"""Notices rows that come in groups which nobody declared, such as the jets of one event."""

import numpy as np
import pandas as pd
from scipy import special

from lrbench.core.rows import Rows
from lrbench.errors import GroupedRowsWarning

MIN_ROWS = 100
MAX_ROWS = 30_000
QUERIES = 1500
MAX_COLUMNS = 64
SURE = 5.0  # standard errors
# Rows of one site or district are mildly alike and do no harm. Those of one event are far closer:
MIN_LIKENESS = 0.5  # their mean correlation
LAG = 40  # beyond that of rows so many further down
CLOSE = 0.2  # or in one column so near, in deviations
MIN_CLOSE = 0.2  # for that share of the rows
# The share of labels that a row's nearest neighbour must give away, beyond what its region does.
# A true ratio varies less within a small region, so a smaller excess is telling there.
MIN_EXCESS = 0.5
MIN_LOCAL_EXCESS = 0.25
LOCAL_ROWS = 10
MAX_GAP = 0.55  # the nearest neighbour's distance, in units of the region's
MIN_FAR_ROWS = 4  # the effective number of distinct far rows, since one may serve many
MIN_MIXING = 0.45  # of the samples in a region, beside that at random; with less they lie apart


def undeclared_groups(rows: Rows) -> list[GroupedRowsWarning]:
    """At most one warning. Rows of one declared group are expected to be alike, and are skipped."""
    varied = np.flatnonzero(np.ptp(rows.X, axis=0))[:MAX_COLUMNS]
    if len(rows) < MIN_ROWS or not len(varied):
        return []
    group = np.arange(len(rows)) if rows.group is None else rows.group
    is_fine = np.array([_is_fine(rows.X[:, column], rows.y, group) for column in varied])
    for name, side in rows.sides():
        first = np.flatnonzero(side)[:MAX_ROWS]
        first = first[np.sort(np.unique(group[first], return_index=True)[1])]  # one of each group
        if _follow_each_other(rows.X[np.ix_(first, varied)], is_fine):
            return [_warning(f"successive rows of the {name} resemble each other")]
    # A slice in one column keeps near neighbours together, where a random subsample would not.
    finest = max(varied, key=lambda column: len(np.unique(rows.X[:1000, column])))
    order = (
        np.argsort(rows.X[:, finest], kind="stable")
        if len(rows) > MAX_ROWS
        else np.arange(len(rows))
    )
    near = order[max(0, len(rows) - MAX_ROWS) // 2 :][:MAX_ROWS]
    rng = np.random.default_rng(0)
    near = rng.permutation(near)  # so that file order breaks no tie
    first = np.unique(group[near], return_index=True)[1]
    if len(first) < len(near):
        near = rng.permutation(near[first])  # since large groups have their first row early
    scores = _scores(rows.X[np.ix_(near, varied)])
    y = rows.y[near]
    if (
        len(y) >= MIN_ROWS
        and 0 < y.sum() < len(y)
        and _neighbours_share_samples(scores, y, is_fine)
    ):
        return [_warning("rows have nearly equal neighbours in their own sample only")]
    return []


def _warning(evidence: str) -> GroupedRowsWarning:
    return GroupedRowsWarning(
        f"{evidence}, as several rows of one event do. A method can learn such groups by heart, "
        "and held-out rows do not show it; name their column with --group COL (groups= in Python)"
    )


def _is_fine(values: np.ndarray, y: np.ndarray, group: np.ndarray) -> bool:
    """Whether equal values are no chance, as few of them occur in both samples."""
    some = np.unique(group, return_index=True)[1] if group.max() < len(group) - 1 else slice(None)
    step = len(values) // MAX_ROWS + 1
    values = values[some][::step]
    y = y[some][::step]
    smaller = y if y.sum() < len(y) / 2 else ~y
    return bool(smaller.any() and np.isin(values[smaller], values[~smaller]).mean() < 0.2)


def _scores(X: np.ndarray) -> np.ndarray:
    return special.ndtri(pd.DataFrame(X).rank().to_numpy() / (len(X) + 1))


def _follow_each_other(X: np.ndarray, is_fine: np.ndarray) -> bool:
    """Whether a row is much more like the next one than like one some way further down."""
    if len(X) < MIN_ROWS / 2:
        return False
    steps = np.sign(np.diff(X, axis=0))
    moves = np.abs(steps).sum(axis=0)
    if (
        (moves > len(X) / 20) & (np.abs(steps.sum(axis=0)) > 0.5 * moves + SURE * moves**0.5)
    ).any():
        return False  # sorted by a feature, which makes neighbours alike and does no harm
    scores = _scores(X[:, moves > MIN_ROWS / 5])
    lag = min(LAG, len(X) // 4)
    if not scores.size:
        return False
    near = np.abs(np.diff(scores, axis=0))
    far = np.abs(scores[lag:] - scores[:-lag])
    likeness = np.mean((np.mean(far**2, 0) - np.mean(near**2, 0)) / (2 * scores.var(axis=0)))
    close = np.mean(near < CLOSE, axis=0) - np.mean(far < CLOSE, axis=0)
    chance = SURE / np.sqrt(len(X))
    is_close = (close[is_fine[moves > MIN_ROWS / 5]] > max(MIN_CLOSE, chance / 2)).any()
    return bool(is_close or likeness > max(MIN_LIKENESS, chance))


def _neighbours_share_samples(scores: np.ndarray, y: np.ndarray, is_fine: np.ndarray) -> bool:
    """In all columns together, or in any one, since a group may share only its event's values."""
    thinning = int(np.clip(len(y) / 40, 8, 100))
    asked = np.concatenate([np.flatnonzero(side)[: QUERIES // 2] for side in (y, ~y)])
    squares = np.square(scores).sum(axis=1)
    found = []
    for block in np.array_split(asked, 8):
        distance = squares - 2 * scores[block] @ scores.T
        distance[np.arange(len(block)), block] = np.inf
        # The nearest of every k-th row is about the k-th nearest of all.
        found.append([distance[:, : len(y) // k].argmin(axis=1) for k in (1, LOCAL_ROWS, thinning)])
    near, local, regional = np.concatenate(found, axis=1)
    # Rows that are equal in every column were found to be so by chance.
    differs = (scores[asked] != scores[near]).any(axis=1)
    asked, near, local, regional = (part[differs] for part in (asked, near, local, regional))
    for far, needed in ((local, MIN_LOCAL_EXCESS), (regional, MIN_EXCESS)):
        gaps = [np.linalg.norm(scores[asked] - scores[other], axis=1) for other in (near, far)]
        if _gives_away(y, asked, near, far, gaps[0] / (gaps[1] + 1e-12), needed):
            return True
    for column in scores.T[is_fine]:
        order = np.argsort(column, kind="stable")
        row = order[:-thinning]
        near = order[1 : 1 - thinning]
        far = order[thinning:]
        gaps = [column[other] - column[row] for other in (near, far)]
        counted = gaps[1] > 0
        row, near, far, gap = (
            part[counted] for part in (row, near, far, gaps[0] / (gaps[1] + 1e-12))
        )
        if _gives_away(y, row, near, far, gap, MIN_EXCESS):
            return True
    return False


def _gives_away(
    y: np.ndarray,
    row: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    gap: np.ndarray,
    needed: float,
) -> bool:
    """Whether the `near` rows' labels say far more than the `far` ones', if only at small gaps."""
    for label in (True, False):
        tightest = np.flatnonzero(y[row] == label)
        tightest = tightest[np.argsort(gap[tightest], kind="stable")]
        if np.sum(y[far[tightest]] != label) <= MIN_MIXING * np.mean(y != label) * len(tightest):
            continue
        for chosen in (tightest[: len(tightest) // part] for part in (8, 3, 1)):
            unlike_near, unlike_far = (np.sum(y[other[chosen]] != label) for other in (near, far))
            noise = np.sqrt(unlike_far + unlike_near)
            is_telling = unlike_far - unlike_near > max(needed * unlike_far + noise, SURE * noise)
            if is_telling and np.median(gap[chosen]) < MAX_GAP:
                uses = np.bincount(far[chosen][y[far[chosen]] != label])
                if uses.sum() ** 2 >= MIN_FAR_ROWS * np.sum(uses**2):
                    return True
    return False
