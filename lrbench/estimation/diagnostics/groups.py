"""Notices rows that come in groups which nobody declared, such as the jets of one event."""

import numpy as np
from scipy import special, stats

from lrbench.core.rows import Rows
from lrbench.errors import GroupedRowsWarning

MIN_ROWS, MAX_ROWS, QUERIES, MAX_COLUMNS = 100, 30_000, 1500, 64
SURE = 5.0  # standard errors
MIN_LIKENESS = 0.15  # the correlation of successive rows
# The share of labels that a row's nearest neighbour must give away, beyond what its region does.
# A true ratio varies less within a small region, so a smaller excess is telling there.
MIN_EXCESS, MIN_LOCAL_EXCESS, LOCAL_ROWS = 0.5, 0.25, 10
MAX_GAP = 0.55  # the nearest neighbour's distance, in units of the region's
MIN_MIXING = 0.45  # of the samples in a region, beside that at random; with less they lie apart


def undeclared_groups(rows: Rows) -> list[GroupedRowsWarning]:
    """At most one warning. Rows of one declared group are expected to be alike, and are skipped."""
    varied = np.flatnonzero(np.ptp(rows.X, axis=0))[:MAX_COLUMNS]
    if len(rows) < MIN_ROWS or not len(varied):
        return []
    group = np.arange(len(rows)) if rows.group is None else rows.group
    for name, side in rows.sides():
        first = np.flatnonzero(side)[:MAX_ROWS]
        first = first[np.sort(np.unique(group[first], return_index=True)[1])]  # one of each group
        if _follow_each_other(rows.X[np.ix_(first, varied)]):
            return [_warning(f"successive rows of the {name} resemble each other")]
    # A slice in one column keeps near neighbours together, where a random subsample would not.
    finest = max(varied, key=lambda column: len(np.unique(rows.X[:1000, column])))
    order = (
        np.argsort(rows.X[:, finest], kind="stable")
        if len(rows) > MAX_ROWS
        else np.arange(len(rows))
    )
    near = order[max(0, len(rows) - MAX_ROWS) // 2 :][:MAX_ROWS]
    near = np.random.default_rng(0).permutation(near)  # so that file order breaks no tie
    if _neighbours_share_samples(_scores(rows.X[np.ix_(near, varied)]), rows.y[near], group[near]):
        return [_warning("rows have nearly equal neighbours in their own sample only")]
    return []


def _warning(evidence: str) -> GroupedRowsWarning:
    return GroupedRowsWarning(
        f"{evidence}, as several rows of one event do. A method can learn such groups by heart, "
        "and held-out rows do not show it; name their column with --group COL (groups= in Python)"
    )


def _scores(X: np.ndarray) -> np.ndarray:
    return special.ndtri(stats.rankdata(X, axis=0) / (len(X) + 1))


def _follow_each_other(X: np.ndarray) -> bool:
    """Whether a row is much more like the next one than like one some way further down."""
    if len(X) < MIN_ROWS / 2:
        return False
    steps = np.sign(np.diff(X, axis=0))
    moves = np.abs(steps).sum(axis=0)
    if (
        (moves > len(X) / 20) & (np.abs(steps.sum(axis=0)) > 0.5 * moves + SURE * moves**0.5)
    ).any():
        return False  # sorted by a feature, which makes neighbours alike and does no harm
    scores, lag = _scores(X[:, moves > MIN_ROWS / 5]), max(10, len(X) // 20)
    near = np.square(np.diff(scores, axis=0)).mean(axis=0)
    far = np.square(scores[lag:] - scores[:-lag]).mean(axis=0)
    drifts = far < 1.5 * scores.var(axis=0)  # as in files joined slice by slice
    likeness = 1 - near[~drifts] / far[~drifts]
    return bool((likeness > max(MIN_LIKENESS, (SURE + 1) / np.sqrt(len(X)))).any())


def _neighbours_share_samples(scores: np.ndarray, y: np.ndarray, group: np.ndarray) -> bool:
    """In all columns together, or in any one, since a group may share only its event's values."""
    thinning = int(np.clip(len(y) / 40, 8, 100))
    asked = np.concatenate([np.flatnonzero(side)[: QUERIES // 2] for side in (y, ~y)])
    squares, found = np.square(scores).sum(axis=1), []
    for block in np.array_split(asked, 8):
        distance = squares - 2 * scores[block] @ scores.T
        distance[group[block, None] == group] = np.inf
        # The nearest of every k-th row is about the k-th nearest of all.
        found.append([distance[:, : len(y) // k].argmin(axis=1) for k in (1, LOCAL_ROWS, thinning)])
    near, local, regional = np.concatenate(found, axis=1)
    for far, needed in ((local, MIN_LOCAL_EXCESS), (regional, MIN_EXCESS)):
        gaps = [np.linalg.norm(scores[asked] - scores[other], axis=1) for other in (near, far)]
        if _gives_away(y, asked, near, far, gaps[0] / (gaps[1] + 1e-12), needed):
            return True
    for column in scores.T:
        order = np.argsort(column, kind="stable")
        row, near, far = order[:-thinning], order[1 : 1 - thinning], order[thinning:]
        gaps = [column[other] - column[row] for other in (near, far)]
        counted = (group[row] != group[near]) & (gaps[1] > 0)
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
                return True
    return False
