"""The result of a measurement: its values, intervals and limits."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from lrbench._utils import names
from lrbench.core.verdict import Verdict
from lrbench.errors import InputError, TrustWarning
from lrbench.inference import goodness, intervals, searches
from lrbench.inference.intervals import ONE_SIGMA
from lrbench.inference.observed import expect
from lrbench.inference.solution import Solution, solve
from lrbench.inference.summary import summarise
from lrbench.inference.workspace import workspace

WORTH_SIMULATING = 0.1  # the share by which more rows of a process must narrow an interval


class Measurement:
    """What `Analysis.measure` found. Intervals are computed when they are first asked for.

    Attributes:
        values: Each parameter's estimate, by name.
        is_expected: Whether the data were the simulation's nominal expectation.

    Examples:
        See `Analysis`.
    """

    def __init__(self, solution: Solution, judgement: Verdict, is_expected: bool) -> None:
        self.solution = solution
        self.judgement = judgement
        self.is_expected = is_expected
        self._model = solution.model
        self._profile = solution.profile
        self._intervals: dict[tuple[str, float], tuple[float, float]] = {}

    @cached_property
    def values(self) -> dict[str, float]:
        return dict(zip(self._model.names, self._profile.best.point.tolist(), strict=True))

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """A central confidence interval, with all other parameters free to move.

        Args:
            name: A parameter's.
            level: The chance that it holds the true value, such as 0.68 or 0.95.

        Returns:
            Its two ends. An end is the parameter's bound, or infinite, if the data give none.

        Raises:
            InputError: If there is no such parameter, or the level is not between 0 and 1.
        """
        index = self._index(name, level)
        level = ONE_SIGMA if level == 0.68 else level
        if (name, level) not in self._intervals:
            self._intervals[name, level] = self._profile.interval(index, level)
        return self._intervals[name, level]

    @cached_property
    def errors(self) -> dict[str, float]:
        """Standard errors by name: for a measured parameter, half its 68% interval."""
        by_curvature = np.sqrt(self._profile.covariance.diagonal()).tolist()
        errors = dict(zip(self.values, by_curvature, strict=True))
        for name in self._model.spec.measure:
            ends = self.interval(name, 0.68)
            bounds = self._model.bounds[:, self._index(name)]
            sides = [abs(end - self.values[name]) for end in ends]
            open_sides = [s for s, end in zip(sides, ends, strict=True) if end not in bounds]
            errors[name] = float(np.mean(open_sides)) if open_sides else max(sides)
        return errors

    @cached_property
    def error_parts(self) -> dict[str, dict[str, float]]:
        """A measured parameter's error from the `data`, the `nuisances` and the `simulation`.

        Their squares sum to the square of its error.
        """
        return {
            name: {
                part: self.errors[name] * math.sqrt(share) if share else 0.0
                for part, share in intervals.variance_shares(self._profile, index).items()
            }
            for name, index in zip(self._model.spec.measure, self._model.measured, strict=True)
        }

    @cached_property
    def more_simulation(self) -> dict[str, dict[str, float]]:
        """By measured parameter and process, the share by which endless simulated rows of that
        process would narrow the interval. It lists those that would gain a tenth or more.
        """
        found = {}
        for name, index in zip(self._model.spec.measure, self._model.measured, strict=True):
            gains = intervals.simulation_gains(self._profile, index, self.interval(name, 0.68))
            found[name] = {
                self._model.processes[process]: float(gains[process])
                for process in np.argsort(-gains)
                if gains[process] >= WORTH_SIMULATING
            }
        return found

    @cached_property
    def correlations(self) -> dict[str, dict[str, float]]:
        """Of each parameter's estimate with each other's."""
        matrix = self._profile.correlations.tolist()
        rows = (dict(zip(self.values, row, strict=True)) for row in matrix)
        return dict(zip(self.values, rows, strict=True))

    def significance(self, name: str) -> float:
        """How surely a rate is above 0.

        Args:
            name: A free parameter that scales a process.

        Returns:
            The one-sided significance in standard deviations. A deficit gives a negative one. If
            the signal has a free shape or interferes, it is the global one over all its forms.

        Raises:
            InputError: If the parameter is no such rate.
        """
        return searches.discovery_significance(self._profile, self._rate(name))

    def upper_limit(self, name: str, level: float = 0.95) -> float:
        """The largest rate that the CLs method does not exclude.

        Args:
            name: A free parameter that scales a process.
            level: The confidence level.

        Returns:
            The limit. Without data, it is the one to expect if the rate is 0.

        Raises:
            InputError: If the parameter is no such rate.
        """
        index = self._rate(name, level)
        profile = self._profile
        if self.is_expected:
            without_signal = self._model.moved(index, [0.0])[0]
            stored = self.solution.stored
            expected = expect(self._model, stored.trained, without_signal)
            profile = solve(self._model, stored, expected).profile
        return searches.upper_limit(profile, index, level)

    @property
    def goodness_of_fit(self) -> float:
        """The chance that data from the fitted model fit it no better than these."""
        return goodness.joint_p_value(self.solution.p_values)

    @property
    def warnings(self) -> list[TrustWarning]:
        """All findings: first those that fail the verdict, then notices."""
        return self.judgement.warnings

    @property
    def passed(self) -> bool:
        """Whether the intervals can be trusted, as far as the checks can tell."""
        return self.judgement.passed

    @property
    def verdict(self) -> str:
        """One line for people."""
        return str(self.judgement)

    def summary(self) -> dict[str, Any]:
        """What `lrbench measure --json` prints. An end or an error that is infinite is None."""
        return summarise(self)

    def workspace(self) -> dict[str, Any]:
        """The model and the data in bins, as `pyhf.Workspace` takes them.

        Returns:
            The content of `workspace.json`.

        Raises:
            InputError: If pyhf cannot express the model. The message says why.
        """
        stored = self.solution.stored
        counts = self.solution.observed.recorded.counts
        return workspace(self._model, stored.trained, counts, stored.name)

    def _index(self, name: str, level: float = 0.5) -> int:
        if name not in self.values:
            raise names.unknown("parameter", name, self.values)
        if not 0 < level < 1:
            raise InputError(f"a level lies between 0 and 1, as 0.95 does; got {level!r}")
        return self._model.names.index(name)

    def _rate(self, name: str, level: float = 0.5) -> int:
        index = self._index(name, level)
        if not self._model.is_rate(index):
            raise InputError(f"{name} is no free rate, at whose value 0 a process is absent")
        return index
