"""A date's time of day, weekday and season, which no smooth function of the date could follow."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

# Each cycle's length in days, and how far into it 1 January 1970, a Thursday, was.
CYCLES = {"time of day": (1.0, 0.0), "weekday": (7.0, 3.0), "season": (365.2425, 0.0)}
STEPS = 2**13  # in a day, so about 10 s each
MIN_TURNS = 2  # with fewer, the date itself says as much


@dataclass(frozen=True)
class Cycle:
    """The days that have passed in one of the `CYCLES`, at the date in `column`.

    >>> Cycle(0, "weekday").phase(np.array([[0.0], [4.5]]))  # a Thursday, and noon on a Monday
    array([3., 0.])
    """

    column: int
    name: str

    def phase(self, codes: np.ndarray) -> np.ndarray:
        """It is 0 where the date is missing."""
        length, start = CYCLES[self.name]
        # Rounded, so that the same time on two days is the same number, in float32 too.
        phase = np.nan_to_num((codes[:, self.column] + start) % length)
        phase = np.round(phase * STEPS) / STEPS
        return np.floor(phase) if self.name == "weekday" else phase


def find_cycles(codes: np.ndarray, dates: list[int]) -> Iterator[Cycle]:
    """Those in which the columns of `dates` vary, and which they run through at least twice."""
    for column in dates:
        present = codes[np.isfinite(codes[:, column])][:, [column]]
        for name, (length, _) in CYCLES.items():
            is_repeated = len(present) and np.ptp(present) >= MIN_TURNS * length
            if is_repeated and np.ptp(Cycle(0, name).phase(present)):
                yield Cycle(column, name)
