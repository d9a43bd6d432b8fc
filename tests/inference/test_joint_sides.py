"""A line's mass and width, by exact weights, with joint points on some sides only."""

import numpy as np
import pandas as pd
import pytest

from tests.inference.analyses import train

ENERGIES = 88.2 + np.arange(7)


def at(mass, width):
    return {"weight": f"0.15 * {width**2 / 4} / ((88.2 + x - {mass})**2 + {width**2 / 4})"}


@pytest.mark.parametrize(("joint", "passes"), [((91.7, 3), False), ((90.7, 2), True)])
def test_a_joint_point_vouches_only_for_its_own_side(joint, passes):
    line = at(91.2, 2.5) | {
        "times": "n",
        "vary": {
            "m": {mass: at(mass, 2.5) for mass in (90.2, 90.7, 91.7, 92.2)},
            "g": {width: at(91.2, width) for width in (2, 3, 3.5)},
        },
        "joint": [{"at": dict(zip("mg", joint, strict=True))} | at(*joint)],
    }
    parameters = {"m": {"nominal": 91.2}, "g": {"nominal": 2.5}, "n": {"nominal": 1}}
    files = {"z": {"x": np.repeat(np.arange(7), 20_000)}}
    analysis = train({"z": line}, files, parameters=parameters, measure=["g"])
    counts = 3000 / (1 + ((ENERGIES - 90.7) / (2.25 / 2)) ** 2)
    result = analysis.measure(
        pd.DataFrame({"x": np.repeat(np.arange(7), counts.round().astype(int))})
    )
    low, high = result.interval("g", 0.95)
    assert low < 2.25 < high
    assert result.passed == passes
