"""Structure that the model missed, which neighbouring rows' residuals give away."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lrbench.core.residuals import Residuals, SharedError, neighbour_order
from lrbench.core.rows import Rows

CHANCE = 0.002  # of a false alarm, from all the tests together
RUNS = (4, 32, 256)  # how many neighbours make a cell, for fine and for coarse structure
MAX_COLUMNS = 64
MAX_JOINT_COLUMNS = 8
MANY_VALUES = 30  # from which a column can have a wave, or favour some last digits

Test = tuple[SharedError, str]


@dataclass(frozen=True)
class Misfit:
    """An RMS `error` of the log ratio. `pattern` says which rows share it, and what to do."""

    columns: str
    error: float
    pattern: str


def misfits(rows: Rows, log_ratio: np.ndarray, names: Sequence[str]) -> list[Misfit]:
    """For each column its largest misfit that is beyond chance; failing those, one for several."""
    residuals = Residuals(rows, log_ratio)
    found = dict[str, list[Test]]()
    ranks = {}
    for name, values in zip(names, rows.X.T, strict=True):
        distinct, place, counts = np.unique(values, return_inverse=True, return_counts=True)
        if len(distinct) > 2 and len(found) < MAX_COLUMNS:
            ranks[name] = (np.cumsum(counts) - counts)[place]
            found[name] = list(_along(residuals, name, distinct, place, ranks[name]))
    joint = dict(_across(residuals, dict(list(ranks.items())[:MAX_JOINT_COLUMNS])))
    limit = CHANCE / max(1, sum(map(len, [*found.values(), *joint.values()])))

    def significant(tests: dict[str, list[Test]]) -> list[Misfit]:
        largest = []
        for name, own in tests.items():
            real = [test for test in own if test[0].chance < limit]
            if real:
                error = max(shared.square for shared, _ in real) ** 0.5
                # A wave or a last digit, which come last, say more than mere neighbours do.
                telling = [text for shared, text in real if shared.square**0.5 > error / 2]
                largest.append(Misfit(name, error, telling[-1]))
        return sorted(largest, key=lambda misfit: -misfit.error)

    return significant(found) or significant(joint)[:1]


def _along(
    residuals: Residuals, name: str, distinct: np.ndarray, place: np.ndarray, rank: np.ndarray
) -> Iterator[Test]:
    y = residuals.rows.y
    column = f"column {name!r}"
    for run in RUNS if len(distinct) >= MANY_VALUES else ():
        advice = "give more rows, or a column that describes the structure, with --define"
        yield residuals.in_cells(rank // run), f"neighbouring rows in {column}; {advice}"
    in_both = ((np.bincount(place, y) > 0) & (np.bincount(place, ~y) > 0))[place]
    if in_both.mean() > 0.5:
        advice = "if they are codes, make it a category, and if some are favoured, flag them"
        yield residuals.in_cells(place), f"rows with the same value of {column}; {advice}"
    if len(distinct) < MANY_VALUES:
        return
    wave, period = residuals.periodic(distinct[place])
    yield (
        wave,
        f"rows about {period:.3g} apart in {column}; add its phase with --define, as x % PERIOD",
    )
    if (distinct == distinct.round()).all():
        digit = (distinct % 10).astype(int)[place]
        advice = "add that as a category with --define, as x % 10"
        yield residuals.in_cells(digit), f"rows with the same last digit in {column}; {advice}"


def _across(residuals: Residuals, ranks: dict[str, np.ndarray]) -> Iterator[tuple[str, list[Test]]]:
    size = len(residuals.rows)
    advice = "give more rows, or try auto"
    for pair in combinations(ranks, 2):
        text = f"neighbouring rows in columns {pair[0]!r} and {pair[1]!r}; {advice}"
        grids = {4, int(np.clip((size / 16) ** 0.5, 4, 40))}
        cells = (ranks[pair[0]] * k // size * k + ranks[pair[1]] * k // size for k in grids)
        yield " and ".join(pair), [(residuals.in_cells(cell), text) for cell in cells]
    if len(ranks) > 2:
        place = neighbour_order(np.column_stack(list(ranks.values())))
        text = f"neighbouring rows in all of {', '.join(ranks)}; {advice}"
        yield ", ".join(ranks), [(residuals.in_cells(place // run), text) for run in RUNS]
