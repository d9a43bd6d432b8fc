"""An axis of a chart: its range, its ticks, and where a value lies on it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

MARGIN = 0.05  # of the values' range, on each side
TICKS = 6  # at most, about


@dataclass(frozen=True)
class Axis:
    """Without `limits` it spans what is drawn, and without `ticks` it gets round numbers."""

    label: str = ""
    limits: tuple[float, float] | None = None
    ticks: Mapping[float, str] | None = None
    is_log: bool = False


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    ticks: Mapping[float, str]
    is_log: bool

    @classmethod
    def of(cls, axis: Axis, drawn: Sequence[np.ndarray]) -> "Scale":
        low, high = axis.limits or _limits(np.concatenate([np.zeros(0), *drawn]), axis.is_log)
        if axis.ticks is not None:
            return cls(low, high, axis.ticks, axis.is_log)
        ticks = _powers_of_ten(low, high) if axis.is_log else round_ticks(low, high)
        return cls(low, high, ticks, axis.is_log)

    def share(self, values: np.ndarray | float) -> np.ndarray:
        """0 at the low end and 1 at the high one. What lies far outside is drawn nearer."""
        numbers = np.r_[self.low, self.high, values].astype(float)
        if self.is_log:
            numbers = np.log(numbers.clip(self.low / 2))
        return ((numbers[2:] - numbers[0]) / (numbers[1] - numbers[0])).clip(-10, 10)


def round_ticks(low: float, high: float) -> dict[float, str]:
    """With as many digits as tell them apart.

    >>> [*round_ticks(-0.03, 0.26).values()], [*round_ticks(19_700.1, 19_703).values()]
    (['0', '0.1', '0.2'], ['19701', '19702', '19703'])
    """
    least = (high - low) / (TICKS - 0.5)
    unit = 10.0 ** math.floor(math.log10(least))
    step = unit * next(factor for factor in (1, 2, 5, 10) if unit * factor >= least)
    values = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    digits = max(5, math.ceil(math.log10(max(-low, high) / step)) + 1)
    return {value: f"{value:z.{digits}g}" for value in values}


def _powers_of_ten(low: float, high: float) -> dict[float, str]:
    powers = range(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
    return {10.0**power: f"{10.0**power:,.10g}" for power in powers}


def _limits(values: np.ndarray, is_log: bool) -> tuple[float, float]:
    """What is drawn from 0 up starts at the axis."""
    values = values[np.isfinite(values)]
    if is_log:
        return values[values > 0].min(initial=1) / 2, 2 * values.max(initial=1)
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    room = MARGIN * (high - low) if high - low > 1e-12 * abs(low) else max(1e-3 * abs(low), 1)
    return low and low - room, high + room
