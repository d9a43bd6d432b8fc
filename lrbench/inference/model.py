"""How the parameters weigh the simulated samples.

A process has a nominal sample and variations, which are all called templates. Anything that is
linear in the rows, such as a sum of statistics, is at parameters x

    sum over processes of rate(x) [nominal + sum over shapes (spline(x_shape) - nominal) + crosses]

where the spline runs through that shape's templates, and the crosses through those that vary
several shapes at once. So it is a weighted sum of the templates. The rate is the process's `times`,
with any trends of its yield.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lrbench.errors import InputError
from lrbench.inference.morphing import Cross, Morph, Trend
from lrbench.inference.spec import Spec
from lrbench.tables.expressions import Node, parse


@dataclass(frozen=True)
class Template:
    """A process, with the parameters in `at` off their nominal values."""

    process: str
    at: dict[str, float]


class AnalysisModel:
    """Its methods take a batch of parameters, `points` (B, P), in the order of `names`.

    The first templates are the nominal ones, in the order of the `processes`. `steps` are changes
    of the parameters that are of their natural size. `trends` has one for each morph.
    """

    def __init__(
        self, spec: Spec, trends: Sequence[Trend] = (), steps: np.ndarray | None = None
    ) -> None:
        self.spec = spec
        self.names = list(spec.parameters)
        self.processes = list(spec.samples)
        self.measured = [self.names.index(name) for name in spec.measure]
        parameters = spec.parameters.values()
        self.nominal = np.array([parameter.nominal for parameter in parameters])
        self.precision = np.array([1 / (parameter.error or np.inf) for parameter in parameters])
        self.templates = templates_of(spec)
        self.owners = np.array([self.processes.index(own.process) for own in self.templates])
        self.morphs = [
            self._morph(name, shape)
            for name, process in spec.samples.items()
            for shape in process.vary
        ]
        for place, own in enumerate(trends):
            self.morphs[place] = replace(self.morphs[place], trend=own)
        self.trending = [morph for morph in self.morphs if morph.trend.log_yields.any()]
        self.crosses: list[Cross] = []
        for templates in self._joint_templates():
            self.crosses.append(self._cross(templates))
        self._times = [parse(p.times, spec.parameters.__contains__) for p in spec.samples.values()]
        indices = range(len(self.names))
        self.steps = np.array(list(map(self._step, indices))) if steps is None else steps
        # Where every rate is a number, as sqrt(mu) is not below 0; and within that, the bounds.
        self.domain = np.array(list(map(self._domain, indices))).T
        low, high = np.array([parameter.limits for parameter in parameters]).T
        self.bounds = np.array([np.maximum(low, self.domain[0]), np.minimum(high, self.domain[1])])

    def rates(self, points: np.ndarray) -> np.ndarray:
        """Each process's factor (B, processes)."""
        values = _Parameters(dict(zip(self.names, points.T, strict=True)))
        rates = np.empty((len(points), len(self.processes)))
        for index, node in enumerate(self._times):
            rates[:, index] = values.numbers(node)
        for morph in self.trending:
            rates[:, morph.process] *= morph.rate(points[:, morph.parameter])
        return rates

    def shapes(self, points: np.ndarray) -> np.ndarray:
        """Each template's weight (B, templates) before the rates. Those of a process sum to 1."""
        weights = np.zeros((len(points), len(self.templates)))
        weights[:, : len(self.processes)] = 1
        for morph in self.morphs:
            weights[:, morph.templates] += morph.basis(points[:, morph.parameter])
            weights[:, morph.process] -= 1
        for cross in self.crosses:
            weights += cross.basis(points) @ cross.terms
        return weights

    def coefficients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each template's weight (B, templates), and that of each inner point (B, gaps)."""
        rates = self.rates(points)
        if not np.isfinite(rates).all():
            where = points[~np.isfinite(rates).all(axis=1)][0]
            listed = ", ".join(f"{k} = {v:.3g}" for k, v in zip(self.names, where, strict=True))
            raise InputError(f"a sample's `times` is no number at {listed}; give them bounds")
        gaps = [
            morph.gaps(points[:, morph.parameter]) * rates[:, [morph.process]]
            for morph in self.morphs
        ]
        weights = self.shapes(points) * rates[:, self.owners]
        return weights, np.hstack([np.zeros((len(points), 0)), *gaps])

    def typical_rates(self) -> np.ndarray:
        """A process whose nominal factor is 0 gets half of what it has a step away."""
        nominal = np.abs(self.rates(self.nominal[None])[0])
        nearby = []
        for index, step in enumerate(self.steps):
            values = (self.nominal[index] + np.array([-step, step])).clip(*self.bounds[:, index])
            nearby.append(np.nan_to_num(np.abs(self.rates(self.moved(index, values))), posinf=0))
        largest = np.max(nearby, axis=(0, 1))
        typical = np.where(nominal > largest / 100, nominal, largest / 2)
        return np.where(typical > 0, typical, 1e-12)

    def moved(self, index: int, values: Any, start: np.ndarray | None = None) -> np.ndarray:
        """Points that are nominal, or as `start`, but for one parameter."""
        points = np.tile(self.nominal if start is None else start, (len(values), 1))
        points[:, index] = values
        return points

    def morphs_of(self, index: int) -> list[Morph]:
        return [morph for morph in self.morphs if morph.parameter == index]

    def simulated_range(self, index: int) -> tuple[float, float]:
        """Where every process that a parameter shapes has templates on both sides."""
        own = [morph.values for morph in self.morphs_of(index)]
        return max((v[0] for v in own), default=-np.inf), min((v[-1] for v in own), default=np.inf)

    def across(self, index: int, low: float, high: float, count: int) -> np.ndarray:
        """Values of a parameter, spaced as its templates are."""
        is_geometric = any(morph.trend.is_geometric for morph in self.morphs_of(index))
        return (np.geomspace if is_geometric and low > 0 else np.linspace)(low, high, count)

    def signal_of(self, index: int) -> np.ndarray:
        """Marks the processes that a free factor brings about: those that are absent at 0."""
        at_zero, at_step = self.rates(self.moved(index, [0, self.steps[index] / 2]))
        is_free_factor = not self.precision[index] and not self.morphs_of(index)
        if not is_free_factor or not np.isfinite(at_zero).all():
            return np.zeros(len(self.processes), bool)
        return (at_zero == 0) & (at_step != 0)

    def is_rate(self, index: int) -> bool:
        return bool(self.signal_of(index).any())

    def is_linear(self, index: int) -> bool:
        """Whether all that is expected is a linear function of this parameter."""
        if self.morphs_of(index):
            return False
        values = self.nominal[index] + self.steps[index] * np.linspace(-3, 3, 9)
        # Other parameters leave their nominal values, at which they may hide a term.
        others = (self.nominal + 0.1 * self.steps).clip(*self.bounds)
        rates = self.rates(self.moved(index, values, others))
        if not np.isfinite(rates).all():
            return False
        return bool((np.abs(np.diff(rates, 2, axis=0)) <= 1e-9 * np.abs(rates).max(axis=0)).all())

    def _morph(self, process: str, shape: str) -> Morph:
        own = self.processes.index(process)
        places = {self.spec.parameters[shape].nominal: own}
        for value in self.spec.samples[process].vary[shape]:
            places[value] = self.templates.index(Template(process, {shape: value}))
        values = sorted(places)
        templates = [places[value] for value in values]
        return Morph(
            own, self.names.index(shape), np.array(values), templates, Trend(np.zeros(len(values)))
        )

    def _joint_templates(self) -> list[list[int]]:
        """Those of one process and one set of shapes, with the smaller sets first."""
        found: dict[tuple[str, frozenset[str]], list[int]] = {}
        for index, template in enumerate(self.templates):
            if len(template.at) > 1:
                found.setdefault((template.process, frozenset(template.at)), []).append(index)
        return sorted(found.values(), key=lambda own: len(self.templates[own[0]].at))

    def _cross(self, templates: list[int]) -> Cross:
        process = self.owners[templates[0]]
        shapes = [self.names.index(name) for name in self.templates[templates[0]].at]
        morphs = [own for own in self.morphs if own.process == process and own.parameter in shapes]
        points = np.tile(self.nominal, (len(templates), 1))
        for point, template in zip(points, templates, strict=True):
            for name, value in self.templates[template].at.items():
                point[self.names.index(name)] = value
        without_it = self.shapes(points) * (self.owners == process)
        return Cross(morphs, points, np.eye(len(self.templates))[templates] - without_it)

    def _step(self, index: int) -> float:
        parameter = self.spec.parameters[self.names[index]]
        width = min(np.ptp(self.simulated_range(index)), np.ptp(parameter.limits)) / 2
        return parameter.error or (width if np.isfinite(width) else abs(parameter.nominal) or 1.0)

    def _domain(self, index: int) -> tuple[float, float]:
        """Roots and logarithms end at 0, or for a fraction at 1."""
        edges = []
        for sign in (-1, 1):
            beyond = [x for x in (0.0, 1.0, -1.0) if sign * (x - self.nominal[index]) >= 0]
            probes = self.moved(index, [x + sign * 1e-9 for x in beyond])
            ends = [x for x, f in zip(beyond, self.rates(probes), strict=True) if np.isnan(f).any()]
            edges.append(min(ends, key=lambda x: sign * x, default=sign * np.inf))
        return edges[0], edges[1]


def templates_of(spec: Spec) -> list[Template]:
    """The nominal ones, then those of one parameter, then those of several."""
    nominal = [Template(name, {}) for name in spec.samples]
    alone = [
        Template(name, {shape: value})
        for name, process in spec.samples.items()
        for shape, variations in process.vary.items()
        for value in variations
    ]
    joint = [Template(name, own.at) for name, p in spec.samples.items() for own in p.joint]
    return nominal + alone + joint


@dataclass(frozen=True)
class _Parameters:
    """Gives an expression the parameters' values in place of a table's columns."""

    values: dict[str, np.ndarray]

    def numbers(self, node: Node) -> np.ndarray:
        if node.name is not None:
            return self.values[node.name]
        return np.asarray(node.compute(self, *node.operands), float)

    def integers(self, node: Node) -> None:
        return None

    def cells(self, *arguments: object) -> Any:
        raise InputError("`times` may hold numbers and parameters, but neither text nor lists")

    equals = cells
