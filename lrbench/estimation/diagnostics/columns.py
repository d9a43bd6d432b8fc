"""Notices columns that would mislead a fit: ids, weights, and those that one sample rounded."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lrbench.core.rows import Rows
from lrbench.errors import PoorOverlapWarning, SuspectColumnWarning
from lrbench.tables.preprocessing.relations import GIVEN

# Names are matched after `eventNumber` has become `event_number`.
IDENTIFIER = re.compile(
    r"(.*_)?(event|evt|run|entry|row|fill|lumi|serial|record)_?(number|num|no|nr|nb|id|idx|index)"
    r"|event|evt|run|entry|index|lumi(nosity)?_?(block|section)|(.*_)?(?<!pdg_)(u|uu)?id"
)
WEIGHT = re.compile(r"(.*_)?(s|mc|gen|evt|event|pu)?(weight|wgt|wght)s?(_.*|\d+)?|.+_sw")
BODY_WEIGHT = re.compile(
    r".*_(kgs?|g|grams?|lbs?|pounds|oz|t|tonnes|loss|gain|change|status)"
    r"|(.*_)?(body|birth|baby|patient|net|gross|dry|curb|molecular|baseline)_.*"
)
SHORT_WEIGHT = re.compile(r"(w|wt|sw|sf)_?\d*")
MIN_ROWS = 50
MAX_ROWS = 100_000

PROBED_ROWS = 20_000
MIN_VALUES = 4  # of the coarser sample
MIN_REPEATED = 0.03  # of its rows
POINT_MASSES = 2  # the commonest values, such as zero and a cap, say nothing of rounding
EXCESS = 3  # how many times likelier two of its rows are equal than two rows across the samples
VISIBLE = 0.005  # that chance, from which a method can see the rounding


def identifier_columns(rows: Rows, names: Sequence[str]) -> list[SuspectColumnWarning]:
    found = []
    for name, *sides in zip(names, *_sides(rows), strict=True):
        pooled = np.concatenate(sides)
        if (pooled != pooled.round()).any() or not np.ptp(pooled):
            continue
        is_named = IDENTIFIER.fullmatch(_words(name)) and not _is_short_code(name, pooled)
        if is_named or any(map(_numbers_rows, sides)):
            found.append(
                SuspectColumnWarning(
                    f"column {name!r} looks like an event or run number, which says nothing of a "
                    "new row; leave it out with --columns, and give it to --group if rows share it"
                )
            )
    return found


def weight_columns(
    rows: Rows, names: Sequence[str], vouched: Sequence[str] = ()
) -> list[SuspectColumnWarning]:
    """`vouched` features were named by the user, as a body's weight might be."""
    found = []
    for name, *sides in zip(names, *_sides(rows), strict=True):
        if name not in vouched and GIVEN not in name and _is_weight(name, names, sides):
            found.append(
                SuspectColumnWarning(
                    f"column {name!r} looks like a weight, but is used as a feature; give it to "
                    "--weight (sample_weight in Python), or name it in --columns if it is a feature"
                )
            )
    return found


def names_a_weight(name: str, others: Sequence[str]) -> bool:
    """That of a row, and not that of a body or a parcel."""
    words = _words(name)
    is_beside_height = any(_words(other).startswith(("height", "bmi")) for other in others)
    is_of_a_body = BODY_WEIGHT.fullmatch(words) or (words == "weight" and is_beside_height)
    return bool(WEIGHT.fullmatch(words)) and not is_of_a_body


def _is_weight(name: str, others: Sequence[str], sides: list[np.ndarray]) -> bool:
    """A short name such as w is too common to count alone, so the values must suit a weight."""
    pooled = np.concatenate(sides)
    has_unit_side = any((side == 1).all() for side in sides)
    if names_a_weight(name, others):
        return bool(np.ptp(pooled))
    if SHORT_WEIGHT.fullmatch(_words(name)):
        return bool(np.ptp(pooled) and (has_unit_side or 0.25 < pooled.mean() < 4))
    return has_unit_side and len(np.unique(pooled)) > MIN_ROWS


def _sides(rows: Rows) -> list[np.ndarray]:
    """Each sample's first rows, column by column."""
    return [rows.X[np.flatnonzero(side)[:MAX_ROWS]].T for side in (rows.y, ~rows.y)]


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)).strip("_").lower()


def _is_short_code(name: str, values: np.ndarray) -> bool:
    """Such as a jet's quality id, or the 0 and 1 of a survival study's event."""
    return "run" not in _words(name) and len(np.unique(values)) < 20 and np.abs(values).max() < 1000


def _numbers_rows(values: np.ndarray) -> bool:
    """Whether whole numbers, in file order, behave like labels and not like counts or amounts."""
    distinct = np.unique(values)
    if len(values) < MIN_ROWS or len(distinct) < 10:
        return False
    if len(distinct) < 0.99 * len(values):  # run numbers: large, close together, and few
        in_blocks = np.count_nonzero(np.diff(values)) < 1.05 * len(distinct)
        is_narrow = distinct[0] > 10_000 and distinct[-1] < 1.5 * distinct[0]
        is_sparse = len(distinct) < min(len(values) / 20, np.ptp(distinct) / 2)
        return bool(is_narrow and (in_blocks or is_sparse))
    low, high = np.quantile(values, [0.25, 0.75])
    chance_repeats = len(values) ** 2 / (8 * (high - low))  # among the middle half alone
    evenly = np.linspace(distinct[0], distinct[-1], len(values))
    is_flat = np.abs(np.sort(values) - evenly).max() < 0.03 * np.ptp(distinct)
    return chance_repeats > 10 + 2 * (len(values) - len(distinct)) or (
        is_flat and len(values) > 500
    )


def rounded_alike(rows: Rows, names: Sequence[str]) -> tuple[Rows, list[PoorOverlapWarning]]:
    """The rows with the finer sample moved onto the coarser one's values, and what to say of it."""
    X = rows.X
    found = []
    probed = [np.flatnonzero(side)[:PROBED_ROWS] for _, side in rows.sides()]
    for index, column in enumerate(names):
        place = np.unique(rows.X[np.concatenate(probed), index], return_inverse=True)[1]
        counts = [
            np.bincount(own, minlength=place.max() + 1) for own in np.split(place, [len(probed[0])])
        ]
        sizes = [own.sum() for own in counts]
        commonest = np.argsort(sum(counts))[-POINT_MASSES:]
        counts = [np.delete(own, commonest) for own in counts]
        across = counts[0] @ counts[1] / (sizes[0] * sizes[1])
        within = [own @ (own - 1) / size**2 for own, size in zip(counts, sizes, strict=True)]
        coarse = int(np.argmax(within))
        values = np.count_nonzero(counts[coarse])
        size = counts[coarse].sum()
        is_rounded = MIN_VALUES <= values < (1 - MIN_REPEATED) * size
        if not is_rounded or within[coarse] < EXCESS * max(across, within[1 - coarse]):
            continue
        name, side = rows.sides()[coarse]
        X = X.copy() if X is rows.X else X
        X[~side, index] = _nearest(X[~side, index], np.unique(X[side, index]))
        if within[coarse] > VISIBLE:
            message = (
                f"the {name} repeats values of column {column!r} that the other sample hardly "
                "has, as when it is rounded; round both alike, with --define"
            )
            found.append(PoorOverlapWarning(message))
    return replace(rows, X=X), found


def _nearest(values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Values beyond the grid stay where they are."""
    nearest = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, values)]
    return np.where(np.abs(nearest - values) <= np.diff(grid).max() / 2, nearest, values)
