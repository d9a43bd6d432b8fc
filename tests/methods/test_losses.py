import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from lrbench import Loss
from lrbench.errors import InputError
from lrbench.methods.losses import PAIRS, get_loss

FAMILY_MEMBERS = ["pmse:p=1.24", "pmse:p=-0.44", "rsqr:r=0.018", "rsqr:r=-0.2", "lpop:alpha=2"]
SPLINES = ["spline:w1=20,w2=0.05,w3=4,w4=0.1", "spline:w1=0.1,w3=9,scale=0.2"]
METHODS = [*PAIRS, *FAMILY_MEMBERS, *SPLINES, "bce-sigmoid:scale=0.018", "mlc-exp:scale=0.1"]
BOTH = torch.tensor([True, False])

LINKS = {
    "sigmoid": special.expit,
    "probit": stats.norm.cdf,
    "arctan": lambda z: 0.5 + np.arctan(z) / np.pi,
    "relu": lambda z: max(z, 0) + 1e-7,
    "square": lambda z: (z + 1e-7) ** 2,
    "exp": np.exp,
}
TERMS = {
    "bce": lambda f: (np.log(f), np.log(1 - f)),
    "mse": lambda f: (-((1 - f) ** 2), -(f**2)),
    "mlc": lambda f: (np.log(f), 1 - f),
    "sqr": lambda f: (-(f**-0.5), -(f**0.5)),
}


def both_classes(loss, z):
    return loss(torch.tensor([z, z], dtype=torch.float64), BOTH).numpy()


@pytest.mark.parametrize("method", PAIRS)
@given(z=st.floats(-4, 4).filter(lambda z: abs(z) > 1e-3))
def test_pairs_match_the_table_of_the_paper(method, z):
    loss, link = method.split("-")
    f = z**2 if method == "sqr-square" else LINKS[link](z)
    assert both_classes(get_loss(method), z) == pytest.approx(-np.array(TERMS[loss](f)), rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("ratio", [0.2, 1.0, 3.5])
def test_the_minimiser_recovers_the_ratio(method, ratio):
    loss = get_loss(method)

    def slope(z):
        return float(
            loss.slope(torch.tensor([z, z], dtype=torch.float64), BOTH).numpy() @ [ratio, 1]
        )

    low = 1e-2 if method.endswith(("relu", "square")) else -4
    reach = 30 if method in FAMILY_MEMBERS[:4] or "scale" in method else 1
    z = optimize.brentq(slope, low * reach, 4 * reach)
    here, below, above = (both_classes(loss, z + shift) @ [ratio, 1] for shift in (0, -0.01, 0.01))
    assert here < min(below, above)
    assert loss.log_ratio(torch.tensor([z], dtype=torch.float64)).exp().item() == pytest.approx(
        ratio
    )


@pytest.mark.parametrize("method", ["bce-sigmoid", "bce-probit", "bce-arctan", "mse-sigmoid"])
def test_saturated_outputs_stay_finite(method):
    loss, z = get_loss(method), torch.tensor([-300.0, 300.0])
    for y in (BOTH, ~BOTH):
        assert torch.cat([loss(z, y), loss.slope(z, y), loss.log_ratio(z)]).isfinite().all()


def test_an_overflow_in_the_other_class_term_does_not_reach_the_slope():
    assert get_loss("mlc-exp").slope(torch.tensor([200.0]), BOTH[:1]).item() == -1


@given(z=st.floats(-5, 5), r=st.floats(0.01, 2))
def test_r_is_only_an_output_scale(z, r):
    scaled = both_classes(get_loss(f"sqr-exp:scale={r}"), z)
    assert both_classes(get_loss(f"rsqr:r={r}"), z) == pytest.approx(scaled)


@given(z=st.floats(-6, 6), logs=st.lists(st.floats(-3, 3), min_size=4, max_size=4))
def test_every_spline_has_its_minimum_at_the_ratio_and_the_weighting_that_it_names(z, logs):
    w = np.exp(logs)
    loss = get_loss("spline:" + ",".join(f"w{k + 1}={own}" for k, own in enumerate(w)))
    above, below = loss.slope(torch.tensor([z, z], dtype=torch.float64), BOTH).numpy()
    assert np.exp(z) * above == pytest.approx(-below)
    knots = special.expit([-3, -1, 0, 1, 3])
    assert below - above == pytest.approx(np.interp(special.expit(z), knots, np.insert(w, 2, 1)))
    for knot in (-3, -1, 0, 1, 3):
        assert both_classes(loss, knot - 1e-9) == pytest.approx(
            both_classes(loss, knot + 1e-9), abs=1e-6
        )


@given(z=st.floats(-9, 9))
def test_the_flat_spline_is_cross_entropy(z):
    flat, usual = (both_classes(get_loss(name), z) for name in ("spline", "bce-sigmoid"))
    assert flat == pytest.approx(usual)


def test_lpop_follows_its_definition():
    J = -1.5 - 1.5**2
    assert both_classes(get_loss("lpop:alpha=2"), -1.5) == pytest.approx(np.exp([-J / 2, J / 2]))


def test_a_users_loss_gets_its_ratio_from_autograd():
    loss = Loss("own", A=torch.log, B=lambda f: torch.log(1 - f), link=torch.sigmoid)
    z = torch.linspace(-3, 3, 7, dtype=torch.float64)
    assert loss.log_ratio(z).numpy() == pytest.approx(z.numpy())


@pytest.mark.filterwarnings("ignore")
def test_a_loss_of_numpy_functions_is_refused():
    with pytest.raises(InputError, match="torch functions"):
        Loss("own", A=np.log, B=np.negative, link=np.exp).behaviour()
