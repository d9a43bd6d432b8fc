import numpy as np
import pyhf
import pytest

from bench.measure import pyhf_error
from bench.measure_cases import TOYS
from lrbench import Analysis
from lrbench.errors import InputError
from lrbench.inference.analysis import train_or_reuse
from tests.inference.analyses import MU, PULL, counting, even, levels, peak, rows, train

pytestmark = pytest.mark.usefixtures("quick")


def samples_of(workspace):
    return {sample["name"]: sample for sample in workspace["channels"][0]["samples"]}


def test_pyhf_expects_what_the_model_does_at_each_parameter():
    vary = {"shape": {t: {"weight": f"w * (1 + {t} * x / 20)"} for t in (-1, 3)}}
    samples = {
        "s": {"count": 60, "times": "3 * mu * lumi"},
        "b": {"weight": "w", "times": "2 * 1.3**t * k * luminosity", "vary": vary},
    }
    parameters = {
        "mu": {"nominal": 2},
        "t": {"nominal": 0, "error": 1, "bounds": [-1.5, 9]},
        "k": {"nominal": 1, "bounds": [0.5, 4]},
        "shape": {"nominal": 1, "error": 2, "bounds": [-9, 4]},
    }
    parameters |= {"lumi": {"nominal": 2, "error": 0.1}, "luminosity": {"nominal": 1, "error": 0.5}}
    files = {"s": levels(100, 200, 300), "b": levels(900, 400, 100, w=0.5)}
    workspace = (
        train(samples, files, parameters=parameters).measure(levels(1000, 700, 500)).workspace()
    )
    checked = pyhf.Workspace(workspace, validate=True)
    model = checked.model()
    order = np.argsort(checked.data(model, include_auxdata=False))[::-1]
    assert np.array(checked.data(model))[order].tolist() == [1000, 700, 500]

    def expected(**changed):
        values = model.config.suggested_init()
        for name, value in changed.items():
            values[model.config.par_slice(name).start] = value
        return model.expected_actualdata(values)[order]

    signal, background = np.array([120, 240, 360]), np.array([900, 400, 100])
    assert expected() == pytest.approx(signal + background)
    assert expected(mu=1, k=3) == pytest.approx(signal / 2 + 3 * background)
    assert expected(t=2) == pytest.approx(signal + 1.69 * background)
    assert expected(t=-1, luminosity=1, luminosity_=-1) == pytest.approx(
        0.95 * signal + 1.5 * background / 1.3
    )
    for side, tilt in ((1, 0.15), (-1, -0.05)):
        assert expected(shape=side) == pytest.approx(
            signal + background * (1 + tilt * np.arange(3))
        )
    noise = {
        name: np.array(own["modifiers"][-1]["data"])[order]
        for name, own in samples_of(workspace).items()
    }
    assert noise["b"] == pytest.approx(np.sqrt([900, 400, 100]))
    assert noise["s"] == pytest.approx(0.6 * np.sqrt([100, 200, 300]))
    assert sum(kind == "staterror" for _, kind in model.config.modifiers) == 2
    bounds = {
        own["name"]: own["bounds"] for own in workspace["measurements"][0]["config"]["parameters"]
    }
    assert (bounds, model.config.poi_name) == (
        {"mu": [[0, 202]], "k": [[0.5, 4]], "t": [[-1.5, 5]], "shape": [[-5, 1.5]]},
        "mu",
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_pyhfs_tests_run_and_agree_and_two_workspaces_combine():
    pyhf.set_backend("numpy", "scipy")
    results = [
        peak(80, 1000, centre, size=8000).measure(rows(centre + even(50), even(1000)))
        for centre in (1.5, 2)
    ]
    one, other = (pyhf.Workspace(result.workspace()) for result in results)
    model = one.model()
    chance = pyhf.infer.hypotest(0.0, one.data(model), model, test_stat="q0")
    assert chance == pytest.approx(
        pyhf.tensorlib.normal_cdf(-results[0].significance("mu")), rel=0.5
    )
    assert pyhf.infer.hypotest(
        results[0].upper_limit("mu"), one.data(model), model
    ) == pytest.approx(0.05, abs=0.012)
    assert len(pyhf.Workspace.combine(one, other).model().config.channels) == 2


def test_every_bin_has_background_and_a_thin_one_joins_its_like():
    samples = {"s": {"count": 400, "times": "mu"}, "b": {"weight": "w", "vary": {"t": {1: "up"}}}}
    files = {
        "s": levels(0, 20, 100, 140, 140),
        "b": levels(900, 9, 100, 12, 0, w=1),
        "up": levels(900, 9, 100, 12, 0, w=1),
    }

    def backgrounds(files):
        workspace = train(samples, files, parameters=MU | {"t": PULL}).measure().workspace()
        assert sum(workspace["observations"][0]["data"]) == pytest.approx(1421)
        return sorted(np.round(samples_of(workspace)["b"]["data"]))

    assert backgrounds(files) == [12, 109, 900]
    assert backgrounds(files | {"up": levels(900, 9, 100, 3, 0, w=1)}) == [121, 900]


def test_the_last_two_bins_join_if_one_has_no_background():
    samples = {"s": {"count": 40, "times": "mu"}, "b": {"weight": "w", "times": "3"}}

    def bins(*background):
        analysis = train(samples, {"s": levels(20, 20), "b": levels(*background, w=1)})
        return len(analysis.measure().workspace()["observations"][0]["data"])

    assert (bins(90), bins(90, 9), bins(90, 11)) == (1, 1, 2)


def test_a_shapes_sides_are_at_its_error_and_a_falling_rate_keeps_its_sides():
    vary = {"lumi": {t: {"weight": f"w * (1 + ({t})**2 / 10 + {t} / 5)"} for t in (-2, 2)}}
    samples = {
        "s": {"count": 9, "times": "mu"},
        "b": {"weight": "w", "times": "0.8**t", "vary": vary},
    }
    parameters = {
        "t": {"nominal": 0, "error": 1},
        "lumi": {"nominal": 0, "error": 0.5, "bounds": [-9, 1]},
    }
    parameters |= {"mu": {"nominal": -1}}
    workspace = (
        train(samples, {"s": levels(20), "b": levels(100, w=1)}, parameters=parameters)
        .measure()
        .workspace()
    )
    rate, shape, _ = samples_of(workspace)["b"]["modifiers"]
    assert rate["data"] == pytest.approx({"hi": 0.8, "lo": 1.25})
    assert (shape["name"], *shape["data"]["hi_data"], *shape["data"]["lo_data"]) == (
        "luminosity",
        pytest.approx(112.5),
        pytest.approx(92.5),
    )
    assert workspace["measurements"][0]["config"]["parameters"][0] == {
        "name": "luminosity",
        "inits": [0],
        "bounds": [[-5, 2]],
    }
    assert workspace["measurements"][0]["config"]["parameters"][1]["inits"] == [0]


def test_a_bin_expects_more_than_one_event():
    workspace = counting([1, 1, 0.6], [5, 1, 0.6], 1e-3).measure().workspace()
    assert sorted(workspace["observations"][0]["data"]) == pytest.approx([3.2, 6], rel=1e-3)


def test_a_signal_without_background_keeps_its_bins():
    workspace = (
        train({"s": {"count": 90, "times": "mu"}}, {"s": levels(100, 200)}).measure().workspace()
    )
    assert sorted(samples_of(workspace)["s"]["data"]) == pytest.approx([30, 60])


@pytest.mark.parametrize(
    ("times", "other", "cause"),
    [
        ("1 - t", {"nominal": 0.5}, "not a product"),
        ("1 + t * mu / 9", PULL, "not a product"),
        ("t", {"nominal": 1, "error": 1}, "reach 0"),
        ("1 - t", PULL, "reach 0"),
        ("t", PULL, "reach 0"),
        ("1e-9 * (1 + t)", {"nominal": 1}, "not a product"),
        ("t + 1e-7", {"nominal": 1}, "not a product"),
    ],
)
def test_what_pyhf_cannot_express_is_refused(times, other, cause):
    result = counting([9, 90], [500, 50], 0.1, times=times, parameters=MU | {"t": other}).measure()
    with pytest.raises(InputError, match=cause):
        result.workspace()


def test_the_bins_keep_the_precision_of_an_analysis_with_nuisances(tmp_path):
    path = TOYS["and the yield"].write(tmp_path, 6000, np.random.default_rng(0))
    result = Analysis(train_or_reuse(path, tmp_path, workers=1, scheduler=None)).measure()
    assert pyhf_error(result.workspace()) == pytest.approx(result.errors["mu"], rel=0.06)
