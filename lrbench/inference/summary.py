"""A measurement as plain values: its JSON, and the series that its page draws."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from lrbench._utils.storage import finite
from lrbench.inference.intervals import ONE_SIGMA

if TYPE_CHECKING:
    from lrbench.inference.measurement import Measurement

SCAN_POINTS = 21
LEVELS = {"interval_68": ONE_SIGMA, "interval_95": 0.95}


def summarise(result: "Measurement") -> dict[str, Any]:
    found = result.judgement.summary() | {
        "expected": result.is_expected,
        "goodness_of_fit": result.goodness_of_fit,
        "parameters": {name: _parameter(result, name) for name in result.values},
        "correlations": result.correlations,
    }
    return finite(found)


def scan(result: "Measurement", name: str) -> tuple[np.ndarray, np.ndarray]:
    """Values around a parameter's 95% interval, and the significance of a test of each."""
    model = result.solution.model
    index = model.names.index(name)
    far = 5 * model.steps[index]
    reach = np.subtract(result.interval(name), result.values[name])
    reach = np.nan_to_num(reach, posinf=far, neginf=-far)
    low, high = (result.values[name] + 1.3 * reach).clip(*model.bounds[:, index])
    values = np.linspace(low, high, SCAN_POINTS)
    return values, np.array([result.solution.profile.significance(index, x) for x in values])


def pulls(result: "Measurement") -> dict[str, tuple[float, float]]:
    """Each nuisance's shift from its nominal value, and its error, over its constraint."""
    spec = result.solution.model.spec
    found = {}
    for name, parameter in spec.parameters.items():
        unit = parameter.error or result.errors[name]
        if name not in spec.measure and unit:
            shift = result.values[name] - parameter.nominal
            found[name] = (shift / unit, result.errors[name] / unit)
    return found


def _parameter(result: "Measurement", name: str) -> dict[str, Any]:
    model = result.solution.model
    index = model.names.index(name)
    value = result.values[name]
    error = result.errors[name]
    found: dict[str, Any] = {"value": value, "error": error}
    if index not in model.measured:
        for key, level in LEVELS.items():
            reach = special.ndtri((1 + level) / 2) * error * np.array([-1, 1])
            found[key] = (value + reach).clip(*model.bounds[:, index]).tolist()
        return found
    for key, level in LEVELS.items():
        found[key] = result.interval(name, level)
    found["error_parts"] = result.error_parts[name]
    found["more_simulation"] = result.more_simulation[name]
    if model.is_rate(index):
        found["significance"] = result.significance(name)
        found["upper_limit"] = result.upper_limit(name)
    return found
