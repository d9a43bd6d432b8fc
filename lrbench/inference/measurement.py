"""The result of a measurement, and the verdict on it."""

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from lrbench._utils import names
from lrbench._utils.storage import finite
from lrbench.errors import InputError, TrustWarning
from lrbench.inference import checks, goodness, searches, uncertainties
from lrbench.inference.estimates import Equations
from lrbench.inference.intervals import Profile
from lrbench.inference.model import Model
from lrbench.inference.observed import Observed, expect
from lrbench.inference.stored import Stored
from lrbench.inference.workspace import workspace

ONE_SIGMA = float(special.erf(2**-0.5))
SCAN_POINTS = 21
WORTH_SIMULATING = 0.1  # the share by which more rows of a process must narrow an interval


class Measurement:
    """What `Analysis.measure` found. Intervals are computed when they are first asked for.

    Attributes:
        values: Each parameter's estimate, by name.
        is_expected: Whether the data were the simulation's nominal expectation.

    Examples:
        See `Analysis`.
    """

    def __init__(self, model: Model, stored: Stored, observed: Observed, is_expected: bool) -> None:
        self._model = model
        self._stored = stored
        self._observed = observed
        self.is_expected = is_expected
        self._profile = self._fit(observed)
        self.values = dict(zip(model.names, self._profile.best.point.tolist(), strict=True))
        self._intervals: dict[tuple[str, float], tuple[float, float]] = {}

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
                for part, share in uncertainties.variance_shares(self._profile, index).items()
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
            gains = uncertainties.simulation_gains(self._profile, index, self.interval(name, 0.68))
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
            profile = self._fit(expect(self._model, self._stored.trained, without_signal))
        return searches.upper_limit(profile, index, level)

    @property
    def goodness_of_fit(self) -> float:
        """The chance that data from the fitted model fit it no better than these."""
        return goodness.joint_p_value(self._p_values)

    @property
    def warnings(self) -> list[TrustWarning]:
        """All findings: first those that fail the verdict, then notices."""
        return [found.warning for found in sorted(self._findings, key=lambda own: not own.fails)]

    @property
    def passed(self) -> bool:
        """Whether the intervals can be trusted, as far as the checks can tell."""
        return not any(found.fails for found in self._findings)

    @property
    def verdict(self) -> str:
        """One line for people."""
        kinds = dict.fromkeys(type(own.warning).__name__ for own in self._findings if own.fails)
        return f"do not trust it ({', '.join(kinds)})" if kinds else "every check passed"

    def summary(self) -> dict[str, Any]:
        """What `lrbench measure --json` prints. An end or an error that is infinite is None."""
        found = {
            "passed": self.passed,
            "verdict": self.verdict,
            "warnings": [{"kind": type(w).__name__, "message": str(w)} for w in self.warnings],
            "expected": self.is_expected,
            "goodness_of_fit": self.goodness_of_fit,
            "parameters": {name: self._describe(name) for name in self.values},
            "correlations": self.correlations,
        }
        return finite(found)

    def warn(self) -> None:
        for finding in self.warnings:
            warnings.warn(finding, stacklevel=3)

    def workspace(self) -> dict[str, Any]:
        """The model and the data in bins, as `pyhf.Workspace` takes them.

        Returns:
            The content of `workspace.json`.

        Raises:
            InputError: If pyhf cannot express the model. The message says why.
        """
        return workspace(
            self._model, self._stored.trained, self._observed.recorded.counts, self._stored.name
        )

    def scan(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Values around a parameter's 95% interval, and the significance of a test of each."""
        index = self._index(name)
        far = 5 * self._model.steps[index]
        reach = np.nan_to_num(
            np.subtract(self.interval(name), self.values[name]), posinf=far, neginf=-far
        )
        low, high = (self.values[name] + 1.3 * reach).clip(*self._model.bounds[:, index])
        values = np.linspace(low, high, SCAN_POINTS)
        return values, np.array([self._profile.significance(index, x) for x in values])

    def pulls(self) -> dict[str, tuple[float, float]]:
        """Each nuisance's shift from its nominal value, and its error, over its constraint."""
        return {
            name: ((self.values[name] - own.nominal) / unit, self.errors[name] / unit)
            for name, own in self._model.spec.parameters.items()
            if name not in self._model.spec.measure and (unit := own.error or self.errors[name])
        }

    def histograms(self) -> list[goodness.Fitted]:
        """The data beside the fitted model."""
        model = self._model
        trained = self._stored.trained
        found = []
        weights, gaps = model.coefficients(self._profile.best.point[None])
        gap_owners = np.array([morph.process for morph in model.morphs for _ in morph.inner])
        for own, observed in zip(trained.histograms, self._observed.histograms, strict=True):
            levels = (*trained.coding.levels, *own.index * [()])[own.index]
            labels = [levels[int(edge)][:12] if levels else f"{edge:.4g}" for edge in own.edges]
            parts = {
                name: own.moments.expectation(
                    weights * (model.owners == k), gaps * (gap_owners == k)
                )[0]
                for k, name in enumerate(model.processes)
            }
            noise = own.moments.of_simulation(weights)[0] + own.moments.of_interpolation(gaps[0])
            error = np.sqrt(noise.diagonal().clip(0))
            p_value = self._p_values.get(own.name, 1.0)
            found.append(goodness.Fitted(own.name, labels, observed, parts, error, p_value))
        return found

    def _fit(self, observed: Observed) -> Profile:
        moments = self._stored.trained.moments
        equations = Equations(
            self._model, moments, observed.sums, observed.recorded, observed.is_grouped
        )
        return Profile(equations, self._model.bounds)

    def _describe(self, name: str) -> dict[str, Any]:
        index = self._index(name)
        found: dict[str, Any] = {"value": self.values[name], "error": self.errors[name]}
        for key, level in (("interval_68", ONE_SIGMA), ("interval_95", 0.95)):
            if index in self._model.measured:
                found[key] = self.interval(name, level)
            else:
                reach = special.ndtri((1 + level) / 2) * self.errors[name] * np.array([-1, 1])
                found[key] = (
                    (self.values[name] + reach).clip(*self._model.bounds[:, index]).tolist()
                )
        if index not in self._model.measured:
            return found
        found["error_parts"] = self.error_parts[name]
        found["more_simulation"] = self.more_simulation[name]
        if self._model.is_rate(index):
            found["significance"] = self.significance(name)
            found["upper_limit"] = self.upper_limit(name)
        return found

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

    @cached_property
    def _p_values(self) -> dict[str, float]:
        equations = self._profile.equations
        histograms = self._stored.trained.histograms
        return goodness.p_values(
            equations, self._profile.best, histograms, self._observed.histograms
        )

    @cached_property
    def _findings(self) -> list[checks.Finding]:
        return [
            *checks.outdated_training(self._profile, self._stored.is_migrated),
            *checks.unforeseen_levels(self._observed.unforeseen),
            *checks.outlying_events(self._profile, self._observed.outlying),
            *checks.poor_fit(self._p_values),
            *checks.extrapolations(self._profile),
            *checks.coarse_variations(self._profile, self._stored.trained.strides),
            *checks.unknown_yields(self._profile),
            *checks.rising_weights(self._profile),
            *checks.missing_joint_points(self._profile),
            *checks.degeneracies(self._profile),
            *checks.few_events(self._profile),
        ]
