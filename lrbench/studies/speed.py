"""Times whole epochs of each engine, and of the plain PyTorch loop that they are measured by."""

import time

from lrbench._utils.threads import one_thread
from lrbench.core.protocol import Protocol
from lrbench.methods.engines.plain import plain_epochs, plain_network
from lrbench.methods.learners import get_learner
from lrbench.methods.losses import get_loss
from lrbench.tasks.datasets import Dataset

PLAIN = "plain"


def epoch_seconds(engine: str, dataset: Dataset, epochs: int = 1) -> float:
    """One core's time for an epoch of `bce-sigmoid`, with shuffling, loss and validation."""
    protocol, loss = Protocol(max_epochs=epochs, patience=epochs), get_loss("bce-sigmoid")
    training, validation = dataset.split()
    with one_thread():
        if engine == PLAIN:
            network = plain_network(dataset.X.shape[1], protocol)
            start = time.perf_counter()
            plain_epochs(network, loss, protocol, training, validation)
        else:
            learner = get_learner(loss, None, protocol, engine)
            start = time.perf_counter()
            learner.fit(training, validation, seed=0)
        return (time.perf_counter() - start) / epochs


def timings(engines: list[str], dataset: Dataset, repeats: int) -> dict[str, list[float]]:
    """Taken in turns, so that a change in the machine's load reaches all alike."""
    rounds = [[epoch_seconds(engine, dataset) for engine in engines] for _ in range(repeats + 1)]
    return dict(zip(engines, map(list, zip(*rounds[1:], strict=True)), strict=True))  # one warms up
