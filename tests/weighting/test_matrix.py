"""A matrix of terms does what the array that it stands for does, however it is held."""

import numpy as np
import pytest
from scipy import sparse

from lrbench.weighting import matrix
from lrbench.weighting.matrix import Matrix

HOLDERS = pytest.mark.parametrize("held", [np.asarray, sparse.csr_array])
SEEDS = pytest.mark.parametrize("seed", range(4))


def draw(rng, rows=23, columns=5):
    return rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < rng.random(columns))


@HOLDERS
@SEEDS
def test_it_computes_as_the_array_does(held, seed, monkeypatch):
    monkeypatch.setattr(matrix, "BLOCK", 4)
    rng = np.random.default_rng(seed)
    entries = draw(rng)
    shift, units, factors = rng.uniform(0.5, 2, (3, 5))
    weights = rng.normal(1, size=23)
    Z = (Matrix.of(held(entries)) - shift) / units
    plain = (entries - shift) / units
    assert Z.dense() == pytest.approx(plain)
    assert Z @ factors == pytest.approx(plain @ factors)
    assert weights @ Z == pytest.approx(weights @ plain)
    assert Z[weights > 1].dense() == pytest.approx(plain[weights > 1])
    assert Z.columns(units > 1).dense() == pytest.approx(plain[:, units > 1])
    assert np.array(Z.ranges()) == pytest.approx(np.array([plain.min(0), plain.max(0)]))
    assert Z.sum_of(np.cos, weights) == pytest.approx(weights @ np.cos(plain))
    design = np.c_[np.ones(23), plain]
    assert Z.gram(weights) == pytest.approx((design.T * weights) @ design)


@HOLDERS
@SEEDS
def test_products_under_a_metric(held, seed, monkeypatch):
    monkeypatch.setattr(matrix, "DENSE_CELLS", 12)
    rng = np.random.default_rng(seed)
    rows = draw(rng)
    others = draw(rng, rows=7)
    metric = np.cov(rng.normal(size=(5, 9)))
    pick = rng.integers(0, 7, 23)
    assert matrix.squared_lengths(held(rows), metric) == pytest.approx(
        np.diag(rows @ metric @ rows.T)
    )
    assert matrix.inner_products(held(rows), metric, held(others), pick) == pytest.approx(
        np.diag(rows @ metric @ others[pick].T)
    )
