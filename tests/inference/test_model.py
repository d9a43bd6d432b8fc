import numpy as np
import pytest

from lrbench.errors import InputError
from tests.inference.analyses import MU, PULL, model_of

POINTS = np.random.default_rng(0).uniform(-1, 1, (20, 3))
SHAPES = {"a": {"nominal": 0.5}, "b": PULL, "c": PULL}


def varied(*values):
    return dict.fromkeys(values, "-")


def interpolated(model, function, points):
    """What the model makes of a function that is known at its templates."""
    at = [
        [
            own.at.get(name, nominal)
            for name, nominal in zip(model.names, model.nominal, strict=True)
        ]
        for own in model.templates
    ]
    return model.coefficients(points)[0] @ function(*np.array(at).T)


def shaped(joint=(), a=(-1, 1), b=(-1, 1)):
    vary = {"a": varied(*a), "b": varied(*b), "c": varied(1, -1)}
    joint = [{"at": at, "file": "-"} for at in joint]
    return model_of(
        SHAPES, other={"times": "0", "vary": {"a": varied(3)}}, s={"vary": vary, "joint": joint}
    )


def additive(a, b, c):
    return 3 + a**2 - 2 * b + b**2 + c


GRID = [{"a": a, "b": b} for a in (-1, 1) for b in (-1, 1)]
TRIPLE = [{"a": 1, "b": 1, "c": -1}, {"a": -1, "b": 1}, {"b": 1, "c": 1}, {"a": 1, "c": 1}]


@pytest.mark.parametrize(
    ("simulated", "cross"),
    [
        ({}, lambda a, b, c: 0),
        ({"a": (-1, 0, 0.8, 1)}, lambda a, b, c: a**3),
        ({"joint": [{"a": 1, "b": -1}]}, lambda a, b, c: a * b),
        ({"joint": [{"b": 0.7, "a": -0.2}]}, lambda a, b, c: a * b),
        ({"joint": [{"a": 1, "b": 1}, {"b": 1, "a": -1}]}, lambda a, b, c: a * b + 2 * a**2 * b),
        ({"joint": GRID[:2], "b": (-1, 0.5, 1)}, lambda a, b, c: a * b + 2 * a * b**2),
        ({"joint": GRID}, lambda a, b, c: a**2 * b**2 - a * b**2),
        ({"joint": TRIPLE}, lambda a, b, c: 5 * a * b * c + a * b - b * c),
    ],
)
def test_the_templates_give_any_polynomial_that_they_determine(simulated, cross):
    model = shaped(**simulated)

    def function(*point):
        return additive(*point) + cross(*point)

    assert interpolated(model, function, POINTS) == pytest.approx(function(*POINTS.T))


def test_a_shape_goes_on_straight_beyond_its_templates():
    found = interpolated(
        shaped(), lambda a, b, c: b**2, np.array([[0.5, 3, 0], [0.5, -2, 0], [0.5, 0.5, 0]])
    )
    assert found == pytest.approx([5, 3, 0.25])


def test_a_gap_counts_at_its_inner_point_and_scales_with_its_process():
    model = model_of({"t": PULL} | MU, b={}, s={"times": "3 * mu", "vary": {"t": varied(-1, 2)}})
    gaps = model.coefficients(
        np.array([[t, 2] for t in (-0.75, -0.5, -0.25, 0.5, 1, 1.5, -1, 0, 2)])
    )[1]
    assert gaps == pytest.approx(6 * np.eye(9, 6))


@pytest.mark.parametrize(
    ("times", "domain", "is_rate", "is_linear"),
    [
        ("mu", (-np.inf, np.inf), True, True),
        ("1 - mu", (-np.inf, np.inf), False, True),
        ("mu - sqrt(mu)", (0, np.inf), True, False),
        ("sqrt(mu * (1 - mu))", (0, 1), True, False),
        ("sqrt(1 - mu**2)", (-1, 1), False, False),
        ("mu**2", (-np.inf, np.inf), True, False),
        ("mu + t * mu**2", (-np.inf, np.inf), True, False),
        ("1e-12 * mu**2", (-np.inf, np.inf), True, False),
        ("log(mu)", (0, np.inf), False, False),
    ],
)
def test_a_rate_knows_its_domain_and_its_form(times, domain, is_rate, is_linear):
    model = model_of({"mu": {"nominal": 0.5}, "t": PULL}, s={"times": times}, b={"times": "1 + t"})
    with np.errstate(all="ignore"):
        assert (tuple(model.bounds[:, 0]), model.is_rate(0), model.is_linear(0)) == (
            domain,
            is_rate,
            is_linear,
        )


def test_a_constrained_or_shaping_parameter_is_no_rate():
    parameters = {"k": {"nominal": 1, "error": 0.1}, "m": {"nominal": 1}} | MU
    model = model_of(
        parameters, s={"times": "k * m * mu", "vary": {"m": varied(2)}}, b={}, off={"times": "0"}
    )
    assert [model.is_rate(k) for k in range(3)] == [False, False, True]
    assert [model.is_linear(k) for k in range(3)] == [True, False, True]
    assert model.signal_of(2).tolist() == [True, False, False]


def test_a_step_is_the_constraint_or_half_the_range_or_the_nominal_value():
    parameters = {
        "t": {"nominal": 0, "error": 0.3},
        "m": {"nominal": 125},
        "f": {"nominal": 0.5, "bounds": [0.2, 0.7]},
        "k": {"nominal": -40},
        "z": {"nominal": 0},
    }
    model = model_of(
        parameters, s={"vary": {"m": varied(120, 128)}}, b={"vary": {"m": varied(122, 130)}}
    )
    assert model.steps == pytest.approx([0.3, 3, 0.25, 40, 1])
    assert (model.simulated_range(1), model.simulated_range(0)) == ((122, 128), (-np.inf, np.inf))
    assert model.precision == pytest.approx([1 / 0.3, 0, 0, 0, 0])
    assert model.bounds[:, 2].tolist() == [0.2, 0.7]


def test_a_process_that_is_nominally_absent_still_has_a_typical_rate():
    parameters = {"mu": {"nominal": 0, "bounds": [-0.2, 3.8]}}
    model = model_of(
        parameters, s={"times": "3 * mu"}, b={"times": "mu / 9 - 2"}, tiny={"times": "1e-3 + mu"}
    )
    assert model.typical_rates() == pytest.approx([3, 2, 2.001 / 2])


def test_a_rate_that_is_no_number_is_refused_with_its_place():
    model = model_of(MU, s={"times": "sqrt(3 - mu)"}, b={})
    with pytest.raises(InputError, match="no number at mu = 4"):
        model.coefficients(np.array([[1.0], [4.0]]))
    with pytest.raises(InputError, match="neither text nor lists"):
        model_of(MU, s={"times": "mu == 'a'"})


def test_a_rate_that_is_infinite_a_step_away_or_nowhere_above_zero_has_a_typical_size():
    model = model_of(MU, s={"times": "1e-3 / mu"}, b={"times": "0"}, c={"times": "1 - mu**3"})
    assert model.typical_rates() == pytest.approx([1e-3, 1e-12, 3.5], rel=1e-6, abs=0)
    falling = model_of(MU, s={"times": "(mu - 1) * (mu - 2)"})
    assert falling.typical_rates() == pytest.approx([1])


def test_a_domain_may_end_at_the_nominal_value():
    assert model_of({"mu": {"nominal": 0}}, s={"times": "sqrt(mu)"}).domain.tolist() == [
        [0],
        [np.inf],
    ]
