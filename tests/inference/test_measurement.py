"""What a result offers: its scan, its summary, and its refusals."""

import numpy as np
import pytest
from scipy import special

from lrbench.errors import InputError
from lrbench.inference.summary import scan
from tests.inference.analyses import MU, PULL, counting, levels, train

SIGNAL = {"count": 100, "times": "mu"}


def test_two_measured_rates_each_have_their_results():
    samples = {"s": SIGNAL, "t": {"count": 100, "times": "nu"}}
    settings = {"parameters": MU | {"nu": {"nominal": 1}}, "measure": ["nu", "mu"]}
    result = train(samples, {"s": levels(20_000), "t": levels(20_000, 20_000)}, **settings).measure(
        levels(1300, 400)
    )
    assert result.values == pytest.approx({"mu": 9, "nu": 8}, rel=1e-3)
    data_errors = [result.error_parts[name]["data"] for name in ("mu", "nu")]
    assert data_errors == pytest.approx([1700**0.5 / 100, 0.4], rel=0.01)


def test_the_scan_crosses_the_intervals_ends_and_stays_within_the_bounds():
    result = counting(
        [50], [400], 0.02, parameters={"mu": {"nominal": 1, "bounds": [0.1, 9]}}
    ).measure()
    values, significances = scan(result, "mu")
    high = result.interval("mu")[1]
    assert (values[0], values[-1], len(values)) == pytest.approx((0.1, 1 + 1.3 * (high - 1), 21))
    assert np.interp(high, values, significances) == pytest.approx(-1.96, abs=0.01)


def test_a_parameter_that_the_data_cannot_bound_has_an_infinite_end():
    samples = {"s": {"count": 30, "times": "tanh(mu)"}, "b": {"count": 400}}
    result = train(samples, {"s": levels(20), "b": levels(20)}).measure(levels(425))
    assert result.interval("mu")[1] == np.inf
    assert result.summary()["parameters"]["mu"]["interval_95"][1] is None
    assert scan(result, "mu")[0][-1] == pytest.approx(result.values["mu"] + 6.5)


def test_what_cannot_be_asked_of_a_result_is_refused():
    result = counting([5], [40], 0.1, times="1 + t / 9", parameters=MU | {"t": PULL}).measure()
    for ask, cause in [
        (lambda: result.interval("nu"), "unknown parameter 'nu'"),
        (lambda: result.interval("mu", 1), "between 0 and 1"),
        (lambda: result.upper_limit("mu", 0), "between 0 and 1"),
        (lambda: result.significance("t"), "t is no free rate"),
    ]:
        with pytest.raises(InputError, match=cause):
            ask()


def test_the_summary_has_what_the_methods_give():
    result = counting([50], [400], 2).measure(levels(470))
    mu = {
        "value": result.values["mu"],
        "error": result.errors["mu"],
        "interval_68": [*result.interval("mu", special.erf(2**-0.5))],
        "interval_95": [*result.interval("mu", 0.95)],
        "error_parts": result.error_parts["mu"],
        "more_simulation": result.more_simulation["mu"],
        "significance": result.significance("mu"),
        "upper_limit": result.upper_limit("mu", 0.95),
    }
    assert result.summary() == {
        "passed": True,
        "verdict": "every check passed",
        "warnings": [],
        "expected": False,
        "goodness_of_fit": 1.0,
        "parameters": {"mu": mu},
        "correlations": {"mu": {"mu": pytest.approx(1)}},
    }
