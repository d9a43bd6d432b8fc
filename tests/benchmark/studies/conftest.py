import time

import pytest

from lrbench.benchmark.studies import runner


@pytest.fixture
def trained(monkeypatch):
    """The indices of the members that get trained."""
    indices, original = [], runner.train_members

    def spy(dataset, learner, seed, wanted, code):
        indices.extend(wanted)
        return original(dataset, learner, seed, wanted, code)

    monkeypatch.setattr(runner, "train_members", spy)
    return indices


@pytest.fixture
def wait_for():
    def wait(condition):
        deadline = time.monotonic() + 180
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.05)

    return wait
