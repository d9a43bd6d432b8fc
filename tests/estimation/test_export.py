import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from scipy import special

from lrbench import Loss, Protocol, RatioEstimator, get_task
from lrbench.errors import InputError
from lrbench.estimation.export import converters
from lrbench.methods.learners import METHOD_NAMES

pytestmark = pytest.mark.filterwarnings("ignore::lrbench.errors.TrustWarning")
SOFTPLUS = Loss("mine", torch.log, lambda f: 1 - f, torch.nn.functional.softplus)


def untidy(count, seed):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, count)).astype(np.float32).astype(float)
    frame = pd.DataFrame(
        {
            "x": np.where(rng.random(count) < 0.1, np.nan, x),
            "z": np.where(rng.random(count) < 0.1, -999, z),
            "tail": rng.standard_cauchy(count).clip(-60, 60).astype(np.float32),
            "point": rng.choice([0.1, 0.2, 0.7], count),
            "kind": rng.choice(["b", "a", "c", None], count),
        }
    )
    logit = np.sin(3 * x) + 1.5 * np.sign(x * z) + (frame.kind == "a") + (frame.point == 0.2) - 0.5
    return frame, rng.logistic(size=count) < logit


def run(path, frame):
    session = onnxruntime.InferenceSession(path)
    notes = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    codes = {
        name: frame[name].map(dict(map(reversed, enumerate(levels))))
        for name, levels in notes["categories"].items()
    }
    return session.run(
        ["log_ratio"], {"X": frame.assign(**codes)[notes["columns"]].to_numpy("f4")}
    )[0]


@pytest.mark.parametrize(
    ("method", "rows"),
    [
        *(
            (name, 400)
            for name in METHOD_NAMES
            if name not in ("oracle", "spline-logistic", "tabm")
        ),
        ("auto", 40),
        ("auto", 2500),
        (SOFTPLUS, 400),
    ],
    ids=lambda value: str(getattr(value, "name", value)),
)
def test_the_graph_gives_the_models_log_ratio(tmp_path, method, rows):
    short = Protocol(hidden=(32, 32), max_epochs=3)
    model = RatioEstimator(method, protocol=short, keep_missing=True, random_state=0).fit(
        *untidy(rows, 0)
    )
    model.export(tmp_path / "model.onnx")
    test = untidy(500, 1)[0]
    test.loc[:3, "tail"] = np.float32([1e30, -1e30, 1e5, 0])
    found = run(tmp_path / "model.onnx", test)
    expected = model.log_ratio(test)
    # The log of a square magnifies an output's rounding by one over that output.
    magnified = np.exp(-expected / 2).clip(1) if method == "mlc-square" else 1
    assert found / magnified == pytest.approx(expected / magnified, 1e-5, 1e-4)


@pytest.mark.parametrize(
    ("task", "part"),
    [
        ("clustered", "mixtures"),
        ("far:nats=2", "normals"),
        ("mixed", "smooths"),
        ("edges", "boxes"),
    ],
)
def test_autos_parts_are_exported(tmp_path, task, part):
    X, y = get_task(task).sample(2000)
    frame = pd.DataFrame(X.astype("f4")).add_prefix("x")
    model = RatioEstimator(random_state=0).fit(frame, y)
    assert part in model._model.members[0].names
    model.export(tmp_path / "model.onnx")
    assert run(tmp_path / "model.onnx", frame) == pytest.approx(model.log_ratio(frame), abs=1e-4)


def test_a_model_of_format_1_runs_with_onnxruntime_and_numpy_alone(cli):
    folder = Path(__file__).parents[1] / "formats/1"
    expected = json.loads((folder / "expected.json").read_text())
    assert cli("export --out model.onnx", folder / "auto.lrb").status == 0
    program = (
        "import sys; sys.modules.update(dict.fromkeys(['lrbench', 'torch', 'onnx', 'scipy']));"
        f"import numpy, onnxruntime; X = numpy.float32({expected['rows']});"
        "print(onnxruntime.InferenceSession('model.onnx').run(None, {'X': X})[0].tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", program])
    assert json.loads(printed) == pytest.approx(expected["log_ratios"]["auto"], abs=1e-4)


def test_a_graph_that_disagrees_is_not_written(tmp_path, monkeypatch):
    model = RatioEstimator("bce-probit", keep_missing=True).fit(*untidy(200, 0))
    monkeypatch.setattr(converters, "_link", lambda loss, z: z)
    with pytest.raises(InputError, match="nothing is written"):
        model.export(tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())


def test_a_column_too_fine_for_float32_is_refused(tmp_path):
    X, y = get_task("circle").sample(600)
    with pytest.raises(InputError, match="float32"):
        RatioEstimator(random_state=0).fit(1.7e9 + 50 * X.astype(float), y).export(
            tmp_path / "m.onnx"
        )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("exponent", [60, -60])
def test_a_column_beyond_the_range_of_float32_is_refused(tmp_path, exponent):
    X, y = get_task("far:nats=2").sample(2000)
    frame = pd.DataFrame(
        {"x": X[:, 1], "p": 10 ** (exponent * special.expit(X[:, 0].astype(float)))}
    )
    with pytest.raises(InputError, match="column p has values like"):
        RatioEstimator(random_state=0).fit(frame, y).export(tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


def test_tiny_values_that_act_as_zero_are_exported(tmp_path):
    X, y = get_task("gamma").sample(2000)
    frame = pd.DataFrame({"x": np.where(X[:, 0] < 2.5, 1e-300, X[:, 0].astype("f4").astype(float))})
    model = RatioEstimator("bce-sigmoid", random_state=0).fit(frame, y)
    model.export(tmp_path / "m.onnx")
    assert run(tmp_path / "m.onnx", frame) == pytest.approx(model.log_ratio(frame), abs=1e-4)
