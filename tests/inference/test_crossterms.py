"""Two shapes that move one process."""

import numpy as np
import pytest

from lrbench.inference.crossterms import CrossTerms, cross_terms
from tests.inference.analyses import (
    MASS,
    MU,
    PULL,
    even,
    kinds,
    levels,
    rows,
    train,
)

pytestmark = pytest.mark.usefixtures("quick")


def mass_and_scale(scale, count=1000, joint=()):
    """A peak at `mass` + 0.5 `scale`, and a second one that fixes the scale."""
    x = even(4000)
    files = {f"at{shift}": rows(x + shift) for shift in (-1, -0.5, 0, 0.5, 1, 1.5)} | {
        "z": rows(even(4001) / 2 - 9)
    }
    shifts = {t: {"define": {"x": f"x + {t / 2}"}} for t in (-1, 1)}
    vary = {
        "mass": {-1: "at-1", 1: "at1"},
        "scale": shifts if scale == "expression" else {-1: "at-0.5", 1: "at0.5"},
    }
    samples = {
        "s": {"file": "at0", "count": count, "times": "mu", "vary": vary, "joint": [*joint]},
        "z": {"count": 2000, "vary": {"scale": shifts}},
    }
    return train(samples, files, parameters=MASS["parameters"] | {"scale": PULL}, measure=["mass"])


def shifted_peaks(mass, scale, count=1000):
    return rows(mass + scale / 2 + even(count), even(2000) / 2 - 9 + scale / 2)


@pytest.mark.parametrize(
    "arguments",
    [
        {"scale": "expression"},
        {"scale": "files", "joint": [{"at": {"mass": 1, "scale": 1}, "file": "at1.5"}]},
    ],
)
def test_a_scale_by_expression_or_a_joint_point_gives_the_cross_term(arguments):
    result = mass_and_scale(**arguments).measure(shifted_peaks(0.95, 0.95))
    assert (result.passed, result.values["mass"]) == (True, pytest.approx(0.95, abs=0.01))
    assert result._profile.at_best(1).cross_terms.variance < 0.01


def test_a_large_cross_term_fails_and_names_the_point_to_simulate():
    analysis = mass_and_scale("files")
    result = analysis.measure(shifted_peaks(0.7, -0.9))
    assert (result.passed, kinds(result)[-1]) == (False, "ExtrapolationWarning")
    assert "simulate s at {mass: 1, scale: -1}" in str(result.warnings[-1])
    assert analysis.measure(shifted_peaks(0.7, 0)).passed


def test_the_estimate_of_a_cross_term_is_near_its_true_effect():
    analysis = mass_and_scale("files")
    for point in [(-0.8, 0.2), (0.3, -0.8), (0.9, -0.1), (-1, 0.5)]:
        profile = analysis.measure(shifted_peaks(*point))._profile
        test = profile.test(1, point[0])
        assert 0.75 < test.efficient.cross_terms.variance**0.5 / abs(test.statistic) < 1.1
        assert abs(test.significance) < 1.3


def test_a_small_cross_term_widens_the_interval_and_counts_as_the_simulations(monkeypatch):
    analysis = mass_and_scale("files")
    result = analysis.measure(shifted_peaks(0.9, -0.1))
    lacking = result._profile.at_best(1).cross_terms.variance
    assert (result.passed, 0.1 < lacking < 0.25) == (True, True)
    parts = result.error_parts["mass"]
    error = result.errors["mass"]
    monkeypatch.setattr("lrbench.inference.scores.cross_terms", lambda *_: CrossTerms())
    plain = analysis.measure(shifted_peaks(0.9, -0.1))
    assert error / plain.errors["mass"] == pytest.approx((1 + lacking) ** 0.5, abs=0.015)
    assert parts["data"] == pytest.approx(plain.error_parts["mass"]["data"], rel=0.015)


def test_the_cross_term_of_two_rates_is_their_product():
    """Files of 20% and of 30% more events leave 6% unknown, with the constraints' share on top."""
    samples = {
        "s": {"count": 1000, "times": "mu"},
        "b": {"weight": "w", "times": "2", "vary": {"a": {1: "up"}, "c": {1: "more"}}},
    }
    files = {
        "s": levels(0, 20),
        "b": levels(5000, 5000, w=0.1),
        "up": levels(6000, 6000, w=0.1),
        "more": levels(6500, 6500, w=0.1),
    }
    parameters = MU | {"a": {"nominal": 0, "error": 0.2}, "c": {"nominal": 0, "error": 0.1}}
    analysis = train(samples, files, parameters=parameters)
    trained = analysis._stored.trained
    second_level = np.linalg.solve(np.array([[1, 1, 0], [1, 0, 1]]) @ trained.basis, [0, 1])

    def variance(point, errors):
        return cross_terms(
            analysis._model, trained.moments, np.array(point), np.array(errors), second_level
        ).variance

    assert variance([1, 1, 0.5], [0, 0, 0]) == pytest.approx(30**2, rel=0.1)
    assert variance([1, 1, 0], [0, 0, 0.5]) == pytest.approx(30**2, rel=0.1)
    assert variance([1, 0, 0], [0, 2, 0.5]) == pytest.approx(60**2, rel=0.1)
    assert variance([1, 2, 0], [0, 1, 0]) == pytest.approx(0, abs=1e-9)


def two_weights(weight, joint=()):
    """Of 9000 events between 0 and 1, with variations at 0.5 and 1."""
    values = (-1, 0.5, 1)
    vary = {
        "a": {a: {"weight": weight.format(a, 0)} for a in values},
        "c": {c: {"weight": weight.format(0, c)} for c in values},
    }
    samples = {"s": {"weight": weight.format(0, 0), "vary": vary, "joint": [*joint]}}
    parameters = {"a": {"nominal": 0}, "c": {"nominal": 0}}
    files = {"s": levels(*3 * [30_000])}
    return train(samples, files, parameters=parameters, measure=["a", "c"])


INTERFERING = "0.1 * (1 + {} * x / 2 + {} * (x - 1) / 2)**2"
FACTORS = "0.1 * (1 + {} * x / 2) * (1 + {} * (x - 1) / 2)"


def test_two_weights_are_not_taken_to_multiply():
    result = two_weights(INTERFERING).measure(levels(1688, 4688, 9188))
    assert not result.passed
    assert "give its weight at {a: 0.5, c: 0.5} under `joint`" in str(result.warnings)


def test_joint_points_say_how_two_weights_combine():
    corners = [{"a": a, "c": c} for a in (-1, 1) for c in (-1, 1)]
    joint = [{"at": at, "weight": INTERFERING.format(*at.values())} for at in corners]
    for result in (
        two_weights(INTERFERING, joint).measure(levels(1688, 4688, 9188)),
        two_weights(FACTORS, [{"at": corners[0]}]).measure(levels(2250, 3750, 5625)),
    ):
        assert result.values == pytest.approx({"a": 0.5, "c": 0.5}, abs=1e-3)
        assert result.passed
