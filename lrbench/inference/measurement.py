"""The result of a measurement, and the verdict on it."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from lrbench._utils import names
from lrbench.errors import (
    DegenerateWarning,
    ExtrapolationWarning,
    FewEventsWarning,
    InputError,
    PoorFitWarning,
    TrustWarning,
)
from lrbench.inference import goodness
from lrbench.inference.intervals import Profile
from lrbench.inference.tails import FEW_EVENTS
from lrbench.inference.training import Observed, Trained
from lrbench.inference.workspace import workspace

ONE_SIGMA = float(special.erf(2**-0.5))
SCAN_POINTS = 21
POOR_FIT = 0.01  # the goodness of fit below which the verdict fails
DEGENERATE = 1000  # how many times the nuisances may raise a measured parameter's variance
OVERREACH = 0.5  # of its simulated range, by which a nuisance may lie beyond it


class Measurement:
    """What `Analysis.measure` found. Intervals are computed when they are first asked for.

    Attributes:
        values: Each parameter's estimate, by name.
        is_expected: Whether the data were the simulation's nominal expectation.

    Examples:
        See `Analysis`.
    """

    def __init__(
        self,
        profile: Profile,
        trained: Trained,
        observed: Observed,
        is_expected: bool,
        findings: Sequence[TrustWarning] = (),
    ) -> None:
        self._profile, self._model, self.is_expected = profile, profile.equations.model, is_expected
        self._trained, self._observed, self._findings = trained, observed, findings
        self.values = dict(zip(self._model.names, profile.best.point.tolist(), strict=True))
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
        index, level = self._index(name, level), ONE_SIGMA if level == 0.68 else level
        if (name, level) not in self._intervals:
            self._intervals[name, level] = self._profile.interval(index, level)
        return self._intervals[name, level]

    @cached_property
    def errors(self) -> dict[str, float]:
        """Standard errors by name: for a measured parameter, half its 68% interval."""
        errors = dict(
            zip(self.values, np.sqrt(self._profile.covariance.diagonal()).tolist(), strict=True)
        )
        for name in self._model.spec.measure:
            ends, bounds = self.interval(name, 0.68), self._model.bounds[:, self._index(name)]
            sides = [abs(end - self.values[name]) for end in ends]
            open_sides = [s for s, end in zip(sides, ends, strict=True) if end not in bounds]
            errors[name] = float(np.mean(open_sides)) if open_sides else max(sides)
        return errors

    @cached_property
    def error_parts(self) -> dict[str, dict[str, float]]:
        """A measured parameter's error from the `data`, the `nuisances` and the `simulation`.

        Their squares sum to the square of its error.
        """
        equations, best = self._profile.equations, self._profile.best
        measured = [*map(self._index, self._model.spec.measure)]
        design = equations.design(best.point, best.covariance)[0][:, measured]
        alone = np.linalg.pinv(design.T @ design, hermitian=True).diagonal()
        profiled = equations.parameter_covariance(best.point, best.covariance).diagonal()[measured]
        total = self._profile.covariance.diagonal()[measured]
        shares = np.diff([0 * total, alone, profiled, total], axis=0).clip(0)
        return {
            name: {
                part: self.errors[name] * math.sqrt(share) if share else 0.0
                for part, share in zip(
                    ("data", "nuisances", "simulation"), own / own.sum(), strict=True
                )
            }
            for name, own in zip(self._model.spec.measure, shares.T, strict=True)
        }

    @cached_property
    def correlations(self) -> dict[str, dict[str, float]]:
        """Of each parameter's estimate with each other's."""
        covariance = self._profile.covariance
        matrix = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
        rows = (dict(zip(self.values, row, strict=True)) for row in matrix.tolist())
        return dict(zip(self.values, rows, strict=True))

    def significance(self, name: str) -> float:
        """How surely a rate is above 0.

        Args:
            name: A free parameter that scales a process.

        Returns:
            The one-sided significance in standard deviations. A deficit gives a negative one.

        Raises:
            InputError: If the parameter is no such rate.
        """
        index = self._rate(name)
        return self._profile.unbounded(index).test(index, 0.0)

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
        index, profile = self._rate(name, level), self._profile
        if self.is_expected:
            sums = profile.equations.expectation(self._model.moved(index, [0.0])[0])
            profile = replace(profile, equations=replace(profile.equations, sums=sums))
        return profile.upper_limit(index, level)

    @property
    def goodness_of_fit(self) -> float:
        """The chance that data from the fitted model fit it no better than these."""
        return goodness.joint_p_value(self._p_values)

    @property
    def warnings(self) -> list[TrustWarning]:
        """All findings: first those that fail the verdict, then notices."""
        return [found for found, _ in sorted(self._checks, key=lambda check: not check[1])]

    @property
    def passed(self) -> bool:
        """Whether the intervals can be trusted, as far as the checks can tell."""
        return not any(fails for _, fails in self._checks)

    @property
    def verdict(self) -> str:
        """One line for people."""
        kinds = dict.fromkeys(type(found).__name__ for found, fails in self._checks if fails)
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
        return _finite(found)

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
        return workspace(self._model, self._trained.binning, self._observed.bins)

    def scan(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Values around a parameter's 95% interval, and the significance of a test of each."""
        index, value, step = (
            self._index(name),
            self.values[name],
            self._model.steps[self._index(name)],
        )
        ends = np.nan_to_num(
            np.subtract(self.interval(name), value), posinf=5 * step, neginf=-5 * step
        )
        low, high = (value + 1.3 * ends).clip(*self._model.bounds[:, index])
        values = np.linspace(low, high, SCAN_POINTS)
        return values, np.array([self._profile.test(index, x) for x in values])

    def pulls(self) -> dict[str, tuple[float, float]]:
        """Each nuisance's shift from its nominal value, and its error, over its constraint."""
        return {
            name: ((self.values[name] - own.nominal) / unit, self.errors[name] / unit)
            for name, own in self._model.spec.parameters.items()
            if name not in self._model.spec.measure and (unit := own.error or self.errors[name])
        }

    def histograms(self) -> list[goodness.Fitted]:
        """The data beside the fitted model."""
        model, found = self._model, []
        weights, gaps = model.coefficients(self._profile.best.point[None])
        owners = np.array([template.process for template in model.templates])
        for own, observed in zip(self._trained.histograms, self._observed.counts, strict=True):
            levels = (*self._trained.coding.levels, *own.index * [()])[own.index]
            labels = [levels[int(edge)][:12] if levels else f"{edge:.4g}" for edge in own.edges]
            parts = {
                name: weights[0] * (owners == name) @ own.moments.mean for name in model.processes
            }
            error = np.sqrt(own.moments.of_simulation(weights, gaps)[0].diagonal().clip(0))
            p_value = self._p_values.get(own.name, 1.0)
            found.append(goodness.Fitted(own.name, labels, observed, parts, error, p_value))
        return found

    def _describe(self, name: str) -> dict[str, Any]:
        value, error = self.values[name], self.errors[name]
        found: dict[str, Any] = {"value": value, "error": error}
        is_measured, bounds = (
            name in self._model.spec.measure,
            self._model.bounds[:, self._index(name)],
        )
        for key, level in (("interval_68", ONE_SIGMA), ("interval_95", 0.95)):
            reach = special.ndtri((1 + level) / 2) * error * np.array([-1, 1])
            found[key] = (
                self.interval(name, level)
                if is_measured
                else (value + reach).clip(*bounds).tolist()
            )
        if is_measured:
            found["error_parts"] = self.error_parts[name]
        if is_measured and self._model.is_rate(name):
            found |= {
                "significance": self.significance(name),
                "upper_limit": self.upper_limit(name),
            }
        return found

    def _index(self, name: str, level: float = 0.5) -> int:
        if name not in self.values:
            raise names.unknown("parameter", name, self.values)
        if not 0 < level < 1:
            raise InputError(f"a level lies between 0 and 1, as 0.95 does; got {level!r}")
        return self._model.names.index(name)

    def _rate(self, name: str, level: float = 0.5) -> int:
        index = self._index(name, level)
        if not self._model.is_rate(name):
            raise InputError(f"{name} is no free rate, at whose value 0 a process is absent")
        return index

    @cached_property
    def _p_values(self) -> dict[str, float]:
        profile = self._profile
        return goodness.p_values(
            profile.equations, profile.best, self._trained.histograms, self._observed.counts
        )

    @cached_property
    def _checks(self) -> list[tuple[TrustWarning, bool]]:
        """Each finding, and whether it fails the verdict."""
        found = [(finding, True) for finding in self._findings]
        if self.goodness_of_fit < POOR_FIT:
            worst = min(self._p_values, key=self._p_values.__getitem__)
            message = (
                f"the model does not describe the data (p = {self.goodness_of_fit:.2g}), least of "
                f"all in {worst}; look for a missing process or nuisance, or for other units"
            )
            found.append((PoorFitWarning(message), True))
        return [*found, *self._extrapolations(), *self._degeneracies(), *self._few_events()]

    def _extrapolations(self) -> Iterator[tuple[TrustWarning, bool]]:
        for name, value in self.values.items():
            low, high = self._model.simulated_range(name)
            beyond = max(low - value, value - high)
            if beyond > 1e-6 * (high - low):
                message = (
                    f"{name} = {value:.4g} lies outside its simulated range, {low:g} to {high:g}, "
                    "where the shapes are extrapolated; add a variation beyond it"
                )
                fails = name in self._model.spec.measure or beyond > OVERREACH * (high - low)
                yield ExtrapolationWarning(message), fails

    def _degeneracies(self) -> Iterator[tuple[TrustWarning, bool]]:
        profile, measured = self._profile, self._model.spec.measure
        design = profile.equations.design(
            profile.best.point, profile.equations.total_covariance(profile.best)
        )[0]
        inflation = profile.covariance.diagonal() * np.sum(design**2, axis=0)
        stuck = [
            name for name, factor in zip(self.values, inflation, strict=True) if factor > DEGENERATE
        ]
        if stuck:
            pairs = sorted(
                combinations(self.values, 2), key=lambda p: -abs(self.correlations[p[0]][p[1]])
            )
            message = (
                f"{' and '.join(stuck if len(stuck) > 1 else pairs[0])} cannot be told apart by "
                "these columns; constrain one with `error`, fix it, or add a column"
            )
            yield DegenerateWarning(message), bool({*stuck} & {*measured})
        for name in (name for name in measured if name not in stuck):
            index = self._index(name)
            if profile.covariance[index, index] > DEGENERATE**2 * self._model.steps[index] ** 2:
                yield (
                    DegenerateWarning(f"the data say nothing of {name}; add a column that does"),
                    True,
                )
            for other in profile.minima[1:]:
                if abs(profile.test(index, other.point[index])) < 2:
                    message = (
                        f"{name} = {other.point[index]:.4g} fits the data too, and an interval "
                        "that holds both solutions also holds what lies between; see the scan"
                    )
                    yield DegenerateWarning(message), False

    def _few_events(self) -> Iterator[tuple[TrustWarning, bool]]:
        for name in self._model.spec.measure:
            events = self._profile.distribution(self._index(name), self._profile.best)[0].events
            if events < FEW_EVENTS:
                message = (
                    f"{name} rests on about {events:.2g} events, too few for asymptotic formulae, "
                    "so its intervals come from pseudo-experiments"
                )
                yield FewEventsWarning(message), False


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [*map(_finite, value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value
