"""Shares a fit's `seconds` between the learner and the work that must follow it.

The costs are those of one core of a recent server. The checks are never cut short to save time.
"""

import math
import time
from numbers import Real

from lrbench.errors import InputError

LEAST_TRAINING = 0.4  # seconds


class TimeBudget:
    """The seconds that a fit may take from now on. If infinite, no result depends on them."""

    def __init__(self, seconds: float = math.inf, whole: "TimeBudget | None" = None) -> None:
        self.seconds = max(seconds, 1e-9)
        self.start = time.perf_counter()
        self.whole = whole or self
        self.cut_short = False

    def is_past(self, share: float = 1) -> bool:
        """Whoever asks does less work if it is, so the whole fit then counts as `cut_short`."""
        is_past = self.spent > share
        self.whole.cut_short |= is_past
        return is_past

    @property
    def spent(self) -> float:
        """As a share."""
        return (time.perf_counter() - self.start) / self.seconds

    def part(self, share: float) -> "TimeBudget":
        """That share of the time that is left."""
        return TimeBudget(share * self.seconds * (1 - self.spent), self.whole)


def check_seconds(seconds: object, method: object) -> None:
    if seconds is None:
        return
    if (
        isinstance(seconds, bool)
        or not isinstance(seconds, Real)
        or not 0 < float(seconds) < math.inf
    ):
        raise InputError(f"seconds must be a positive number, not {seconds!r}")
    if method != "auto":
        raise InputError("only the method auto can keep to a number of seconds")


def training_seconds(left: float, rows: int, columns: int) -> float:
    """What the learner may take, if `left` must also cover the uncertainty and the checks."""
    uncertainty = 0.1 + 8e-6 * min(rows, 30_000) + 4e-6 * rows
    checks = 2e-6 * min(rows * max(columns, 8), 600_000) + 2e-7 * min(rows, 400_000) * columns
    return max(LEAST_TRAINING, left - uncertainty - checks)


def page_seconds(rows: int, columns: int) -> float:
    """What the command needs after the fit, to draw its page and write its files."""
    return 0.7 + (0.07 + 3e-7 * rows) * min(columns, 24)
