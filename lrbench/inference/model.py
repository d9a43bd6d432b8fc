"""How the parameters weigh the simulated samples.

A process has a nominal sample and variations, which are all called templates. Anything that is
linear in the rows, such as a sum of statistics, is at parameters x

    sum over processes of times(x) [nominal + sum over shapes (spline(x_shape) - nominal)],

where the spline runs through that shape's templates. So it is a weighted sum of the templates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from lrbench.errors import InputError
from lrbench.inference.spec import Spec
from lrbench.tables.expressions import Node, parse


@dataclass(frozen=True)
class Template:
    """A process's nominal sample, or the one at which the parameter `shape` has some `value`."""

    process: str
    shape: str | None = None
    value: float = 0.0


@dataclass(frozen=True)
class Morph:
    """One shape of one process: its ascending `values`, and their places among the templates."""

    process: str
    shape: str
    values: np.ndarray
    templates: list[int]

    @cached_property
    def _spline(self) -> CubicSpline:
        """Through two values it is a line, and through three a parabola."""
        return CubicSpline(self.values, np.eye(len(self.values)))

    def basis(self, at: np.ndarray) -> np.ndarray:
        """Each template's weight (B, values) at `at` (B,). Beyond the ends it goes on straight."""
        inside = at.clip(self.values[0], self.values[-1])
        if (inside == at).all():
            return self._spline(at)
        return self._spline(inside) + (at - inside)[:, None] * self._spline(inside, 1)

    def gaps(self, at: np.ndarray) -> np.ndarray:
        """(B, values - 1): 1 in the middle between two values, and 0 at them and elsewhere."""
        part = (at[:, None] - self.values[:-1]) / np.diff(self.values)
        return (4 * part * (1 - part)).clip(0)


class Model:
    """Its methods take a batch of parameters, `points` (B, P), in the order of `names`."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self.names, self.processes = spec, list(spec.parameters), list(spec.samples)
        parameters = spec.parameters.values()
        self.nominal = np.array([parameter.nominal for parameter in parameters])
        self.precision = np.array([1 / (parameter.error or np.inf) for parameter in parameters])
        self.templates = [Template(name) for name in self.processes]
        self.morphs = [
            self._add_morph(name, shape)
            for name, process in spec.samples.items()
            for shape in process.vary
        ]
        self._times = [parse(p.times, spec.parameters.__contains__) for p in spec.samples.values()]
        self._owners = [self.processes.index(template.process) for template in self.templates]
        self.steps = np.array([*map(self._step, self.names)])
        # Where every rate is a number, as sqrt(mu) is not below 0; and within that, the bounds.
        self.domain = np.array([*map(self._domain, range(len(self.names)))]).T
        low, high = np.array([parameter.limits for parameter in parameters]).T
        self.bounds = np.array([np.maximum(low, self.domain[0]), np.minimum(high, self.domain[1])])

    def rates(self, points: np.ndarray) -> np.ndarray:
        """Each process's factor (B, processes)."""
        values = _Parameters(dict(zip(self.names, points.T, strict=True)))
        return np.array([values.numbers(node) + 0 * points[:, 0] for node in self._times]).T

    def coefficients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each template's weight (B, templates), and that of each gap between two (B, gaps)."""
        rates, gaps = self.rates(points), [np.zeros((len(points), 0))]
        if not np.isfinite(rates).all():
            where = points[~np.isfinite(rates).all(axis=1)][0]
            listed = ", ".join(f"{k} = {v:.3g}" for k, v in zip(self.names, where, strict=True))
            raise InputError(f"a sample's `times` is no number at {listed}; give them bounds")
        weights = np.zeros((len(points), len(self.templates)))
        weights[:, : len(self.processes)] = 1
        for morph in self.morphs:
            at, own = points[:, self.names.index(morph.shape)], self.processes.index(morph.process)
            weights[:, morph.templates] += morph.basis(at)
            weights[:, own] -= 1
            gaps.append(morph.gaps(at) * rates[:, [own]])
        return weights * rates[:, self._owners], np.hstack(gaps)

    def typical_rates(self) -> np.ndarray:
        """A process whose nominal factor is 0 gets half of what it has a step away."""
        nominal, nearby = np.abs(self.rates(self.nominal[None])[0]), []
        for index, step in enumerate(self.steps):
            values = (self.nominal[index] + np.array([-step, step])).clip(*self.bounds[:, index])
            nearby.append(np.nan_to_num(np.abs(self.rates(self.moved(index, values))), posinf=0))
        largest = np.max(nearby, axis=(0, 1))
        return np.where(nominal > largest / 100, nominal, largest / 2).clip(1e-12)

    def moved(self, index: int, values: Any, start: np.ndarray | None = None) -> np.ndarray:
        """Points that are nominal, or as `start`, but for one parameter."""
        points = np.tile(self.nominal if start is None else start, (len(values), 1))
        points[:, index] = values
        return points

    def simulated_range(self, name: str) -> tuple[float, float]:
        """Where every process that a parameter shapes has templates on both sides."""
        own = [morph.values for morph in self.morphs if morph.shape == name]
        return max((v[0] for v in own), default=-np.inf), min((v[-1] for v in own), default=np.inf)

    def is_rate(self, name: str) -> bool:
        """Whether it is a free factor on some processes, for which 0 means that they are absent."""
        index = self.names.index(name)
        is_plain = not self.precision[index] and np.isinf(self.simulated_range(name)).all()
        at_zero, at_one = self.rates(self.moved(index, [0, self.steps[index] / 2]))
        return bool(is_plain and np.isfinite(at_zero).all() and (at_one[at_zero == 0] != 0).any())

    def _add_morph(self, process: str, shape: str) -> Morph:
        places = {self.spec.parameters[shape].nominal: self.processes.index(process)}
        for value in self.spec.samples[process].vary[shape]:
            places[value] = len(self.templates)
            self.templates.append(Template(process, shape, value))
        return Morph(process, shape, np.array(sorted(places)), [places[v] for v in sorted(places)])

    def _step(self, name: str) -> float:
        """A change of the parameter that is of its natural size."""
        parameter, (low, high) = self.spec.parameters[name], self.simulated_range(name)
        width = min(high - low, parameter.limits[1] - parameter.limits[0]) / 2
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
