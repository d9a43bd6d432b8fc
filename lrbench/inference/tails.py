"""How improbable a sum over events is, however few they are.

The sum is compound Poisson, plus a normal part. Its distribution is the Fourier transform of its
characteristic function. That is first tilted to the value in question (Esscher, 1932), so that a
far tail is as precise as the middle.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, optimize, special

POINTS = 4096  # of the Fourier transform
REACH = 10.0  # in standard deviations, of its grid to each side
SMALL_JUMP = 8  # in steps of the grid, below which a jump is known by its cumulants
BLUR = 1.5  # in steps of the grid, which keeps an atom from ringing
LEAST_NOISE = 1e-6  # of the variance, so that every value can be reached
NARROW_TIES = 0.2  # of an event's size, the step if events differ in size
FEW_EVENTS = 10  # up to which ties count fully
MANY_EVENTS = 40  # from which they count half


@dataclass(frozen=True)
class Ties:
    """A count moves in steps. Outcomes within half a `step` tie, and count with this `weight`."""

    step: float
    weight: float


@dataclass(frozen=True)
class CompoundPoisson:
    """Jumps of `sizes` at `rates`, less their mean, plus noise of variance `normal`.

    The first `data_jumps` are recorded events, and the others are simulated rows.

    >>> count = CompoundPoisson(np.ones(1), np.array([3.0]), normal=0.0, data_jumps=1)
    >>> round(math.exp(count.log_below(0 - 3, count.ties(0 - 3))), 4)  # no event where 3 are due
    0.0498
    """

    sizes: np.ndarray
    rates: np.ndarray
    normal: float
    data_jumps: int

    @property
    def variance(self) -> float:
        return float(self.rates @ self.sizes**2 + self.normal)

    @property
    def events(self) -> float:
        """The mean of the Poisson count that moves in equally coarse steps."""
        step = self._step(self.rates)
        return self.variance / step**2 if step else math.inf

    @property
    def graininess(self) -> float:
        """The typical size of any jump, in standard deviations of the sum."""
        return float(self.rates @ np.abs(self.sizes) ** 3 / (self.variance**1.5 or 1))

    def significance(self, value: float) -> float:
        """The normal quantile of the chance of so extreme a sum, with the sign of its side."""
        ties = self.ties(value)
        above = self._mirrored().log_below(-value, ties)
        if above < math.log(0.5):
            return float(-special.ndtri_exp(above))
        return min(0.0, float(special.ndtri_exp(self.log_below(value, ties))))

    def log_below(self, value: float, ties: Ties) -> float:
        """The log chance of a sum that is at most `value`."""
        with_ties = self._log_cdf(value + ties.step / 2)
        if ties.weight == 1 or not ties.step:
            return with_ties
        without = self._log_cdf(value - ties.step / 2)
        return float(
            np.logaddexp(with_ties + math.log(ties.weight), without + math.log1p(-ties.weight))
        )

    def ties(self, value: float) -> Ties:
        """Among few events they count fully, as in the exact Poisson test.

        Among many they count half, as asymptotic formulae have it. The step is a whole event if
        all are of one size.
        """
        tame = self._tamed(value)
        rates = tame.rates * tame._growth(tame._tilt(value))
        step = tame._step(rates)
        if not step:
            return Ties(0.0, 0.5)
        sizes = tame.sizes[: self.data_jumps]
        shares = rates[: self.data_jumps] * sizes**2
        likeness = max(0.0, shares @ np.cos(2 * np.pi * sizes / step) / shares.sum())
        events = (rates @ tame.sizes**2 + self.normal) / step**2
        fewness = np.interp(events, [FEW_EVENTS, MANY_EVENTS], [1, 0])
        return Ties(step * max(likeness**8, NARROW_TIES), float(1 + fewness) / 2)

    def _step(self, rates: np.ndarray) -> float:
        """The size of the recorded events that make most of the variance."""
        sizes = np.abs(self.sizes[: self.data_jumps])
        shares = rates[: self.data_jumps] * sizes**2
        return float(shares @ sizes / shares.sum()) if shares.any() else 0.0

    def _mirrored(self) -> "CompoundPoisson":
        return replace(self, sizes=-self.sizes)

    def _tamed(self, value: float) -> "_Tamed":
        """Any jump far beyond the value decides alike, so it is cut short to fit the grid."""
        spread = math.sqrt(self.variance)
        longest = 2 * abs(value) + REACH * spread
        normal = max(self.normal, LEAST_NOISE * (self.variance or value**2 or 1))
        sizes = self.sizes.clip(-longest, longest)
        drift = self.rates @ (sizes - self.sizes)
        return _Tamed(sizes, self.rates, normal, self.data_jumps, drift)

    def _log_cdf(self, value: float) -> float:
        tame = self._tamed(value)
        tilt = tame._tilt(value)
        beyond = tame.log_tail(value, tilt)
        return beyond if tilt <= 0 else math.log1p(-min(math.exp(beyond), 1 - 1e-16))


@dataclass(frozen=True)
class _Tamed(CompoundPoisson):
    """Its jumps are bounded, and its mean is `drift`."""

    drift: float

    def log_tail(self, value: float, tilt: float) -> float:
        """The log chance of a sum beyond `value`, on the side to which `tilt` points."""
        growth = self._growth(tilt)
        cumulant = self.rates @ (growth - 1 - tilt * self.sizes) + self.normal * tilt**2 / 2
        density, step = self._density(self.rates * growth)
        side = density if tilt > 0 else np.roll(density[::-1], 1)
        decay = abs(tilt) * step
        # The tilt is undone by the mean of exp(-|tilt| distance) over each step of the grid.
        weights = np.exp(-decay * (np.arange(1, POINTS // 2) - 0.5)) * special.exprel(-decay)
        total = side[1 : POINTS // 2] @ weights + side[0] * special.exprel(-decay / 2) / 2
        return float(cumulant - tilt * (value - self.drift) + math.log(max(total, 1e-12)))

    def _growth(self, tilt: float) -> np.ndarray:
        return np.exp(np.minimum(tilt * self.sizes, 300))

    def _tilt(self, value: float) -> float:
        """The one at which the mean is `value`."""
        wanted = value - self.drift
        if abs(wanted) < 1e-6 * math.sqrt(self.variance):
            return 0.0
        flows = self.rates * self.sizes

        def excess(tilt: float) -> float:
            return math.asinh((flows @ (self._growth(tilt) - 1) + self.normal * tilt) / wanted - 1)

        reach = math.copysign(1 / max(math.sqrt(self.variance), abs(wanted)), wanted)
        while excess(reach) < 0:
            reach *= 4
        return optimize.brentq(excess, 0, reach, xtol=1e-300, rtol=1e-9, disp=False)

    def _density(self, rates: np.ndarray) -> tuple[np.ndarray, float]:
        """The chances at these `rates`, on a circular grid around the mean; and its step."""
        spread = math.sqrt(rates @ self.sizes**2 + self.normal)
        matters = rates > 1e-9
        step = 2 * (REACH * spread + 2 * np.abs(self.sizes[matters]).max(initial=0)) / POINTS
        sizes = self.sizes[matters] / step
        rates = rates[matters]
        is_small = np.abs(sizes) < SMALL_JUMP
        small = sizes[is_small]
        small_rates = rates[is_small]
        large = sizes[~is_small]
        large_rates = rates[~is_small]
        # A large jump is shared between its two neighbours on the grid, which adds some variance.
        left = np.floor(large).astype(int)
        part = large - left
        jumps = np.bincount(left % POINTS, large_rates * (1 - part), POINTS)
        jumps += np.bincount((left + 1) % POINTS, large_rates * part, POINTS)
        variance = spread**2 / step**2 - large_rates @ (large**2 + part * (1 - part))
        frequency = 2 * np.pi * fft.rfftfreq(POINTS)
        exponent = fft.rfft(jumps) - large_rates.sum() + 1j * frequency * (large_rates @ large)
        exponent -= max(variance, BLUR**2) * frequency**2 / 2
        exponent += 1j * (small_rates @ small**3) * frequency**3 / 6
        return fft.irfft(np.exp(exponent), POINTS), step
