import numpy as np
import pytest

import lrbench
from lrbench.benchmark.studies import ensemble
from lrbench.benchmark.tasks.datasets import draw_dataset


@pytest.mark.parametrize("task", ["gauss", "beta", "circle", "hyperbola"])
def test_a_subsample_gives_the_mae_of_all_test_rows(task):
    dataset = draw_dataset(lrbench.get_task(task), 100, seed=0)
    truth, rows = dataset.truth, ensemble.choose_rows(dataset.truth)
    # Smooth errors, and a tail that the estimate does not follow, as with a trained network.
    estimate = np.exp(truth.clip(max=4) + 0.05 * np.sin(3 * dataset.test_X.sum(axis=1)))
    assert len(rows) == ensemble.ROWS
    assert ensemble.estimate_mae(truth, rows, estimate[rows]) == pytest.approx(
        np.abs(estimate - np.exp(truth)).mean(), rel=0.02
    )
