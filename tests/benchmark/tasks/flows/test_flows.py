from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lrbench import get_task
from lrbench.benchmark.tasks import jets
from lrbench.benchmark.tasks.flows import pair
from lrbench.benchmark.tasks.flows.columns import Normaliser, dequantise
from lrbench.benchmark.tasks.flows.flow import Flow, build
from lrbench.benchmark.tasks.jets.pipeline import read_samples
from lrbench.core.two_sample import classifier_auc, two_samples
from lrbench.errors import InputError, PoorSurrogateWarning


@given(seed=st.integers(0, 1000), power=st.floats(0.2, 4))
def test_the_normaliser_inverts_and_knows_its_jacobian(seed, power):
    rng = np.random.default_rng(seed)
    X = dequantise(np.c_[rng.exponential(size=400) ** power, rng.poisson(2, 400)], rng)
    normaliser = Normaliser.fit(X)
    U = rng.uniform(-1.5, 1.5, (50, 2))
    back, log_jacobian = normaliser.forward(normaliser.inverse(U))
    slopes = (normaliser.inverse(U + 1e-7) - normaliser.inverse(U)) / 1e-7
    assert back == pytest.approx(U)
    assert log_jacobian == pytest.approx(-np.log(slopes).sum(axis=1), abs=1e-4)


@pytest.mark.parametrize("architecture", ["spline", "affine"])
@pytest.mark.slow
def test_a_cut_flow_integrates_to_1_and_samples_its_density(architecture):
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    narrow = Normaliser([np.array([0, 0.2, 1.0])] * 2, [np.array([-1.0, 0, 1])] * 2)
    flow = Flow(build(architecture, 2), narrow)
    flow.acceptance = len(flow.propose(100_000, rng)) / 100_000
    axis = (np.arange(200) + 0.5) / 200
    density = np.exp(flow.logpdf(np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2))).reshape(
        200, 200
    )
    assert flow.acceptance < 0.8
    assert density.mean() == pytest.approx(1, abs=4 / np.sqrt(100_000 * flow.acceptance))
    cdf = np.cumsum(density.sum(axis=0)) / density.sum()
    assert (
        stats.kstest(flow.rvs(3000, rng)[:, 0], lambda x: np.interp(x, axis + 0.0025, cdf)).pvalue
        > 1e-3
    )
    assert flow.logpdf(np.array([[0.5, 1.01]])) == -np.inf


def test_poor_flows_are_warned_of(tmp_path, monkeypatch):
    monkeypatch.setattr(pair, "ACCEPTANCE_DRAWS", 1000)
    x = np.random.default_rng(0).normal(size=4000)
    parabola = np.c_[x, x**2]
    with pytest.warns(PoorSurrogateWarning, match="AUC"):
        pair.fit_surrogate(
            two_samples(*np.split(parabola, 2)), "xy", tmp_path, steps=1, candidates=1
        )
    with pytest.raises(InputError, match="'y' is constant"):
        pair.fit_surrogate(two_samples(*np.split(parabola * [1, 0], 2)), "xy", tmp_path)


@pytest.mark.parametrize("name", jets.TASK_COLUMNS)
@pytest.mark.slow
def test_the_shipped_flows_are_good_and_normalised(name):
    """Measured afresh, against the committed jets."""
    real = read_samples("simulated", Path(__file__).parents[4] / "data")
    X, y = get_task(name).sample(40_000, seed=1)
    for label, sample in zip((1, 0), real, strict=True):
        columns = np.stack([sample[column] for column in jets.TASK_COLUMNS[name]], axis=1)
        rows = two_samples(dequantise(columns[:20_000], np.random.default_rng(0)), X[y == label])
        assert classifier_auc(rows[::2], rows[1::2])[0] < 0.52
    ratio = np.exp(get_task(name).log_ratio(X[y == 0]))
    assert abs(ratio.mean() - 1) < 3.5 * stats.sem(ratio)
