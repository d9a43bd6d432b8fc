"""Prints the tables of docs/auto.md: `python -m bench.rivals [--magic FILE]`. Needs hep_ml."""

import argparse
import time
import warnings
from collections.abc import Callable

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import StratifiedKFold

import lrbench
from bench.pairs import PAIRS, pair
from lrbench.cli.display import print_table
from lrbench.core.threads import one_thread
from lrbench.estimation.diagnosis import log_losses
from lrbench.tables import open_table
from lrbench.tables.samples import from_labels

LogRatio = Callable[[np.ndarray], np.ndarray]


def auto(X: np.ndarray, y: np.ndarray) -> LogRatio:
    return lrbench.RatioEstimator(random_state=0).fit(X, y).log_ratio


def boosting(X: np.ndarray, y: np.ndarray) -> LogRatio:
    model = HistGradientBoostingClassifier(max_iter=1000, early_stopping=True, random_state=0)
    model.fit(X, y)
    return lambda rows: model.decision_function(rows) - np.log(y.sum() / (~y).sum())


def hep_ml(X: np.ndarray, y: np.ndarray) -> LogRatio:
    from hep_ml.reweight import GBReweighter

    model = GBReweighter(gb_args={"random_state": 0}).fit(X[~y], X[y])
    mean = model.predict_weights(X[~y]).mean()
    return lambda rows: np.log(model.predict_weights(rows) / mean)


def contest(X: np.ndarray, y: np.ndarray, test: np.ndarray, score: Callable) -> dict[str, float]:
    row = {}
    for rival in (auto, boosting, hep_ml):
        with one_thread():
            start = time.process_time()
            log_ratio = rival(X, y)
            seconds = round(time.process_time() - start, 1)
        row |= {rival.__name__: float(score(log_ratio(test))), f"{rival.__name__}_s": seconds}
    return row


def on_pair(task: lrbench.Task, samples: int, seed: int) -> dict[str, float]:
    """The RMSE of the log ratio."""
    (X, y), (test, _) = task.sample(samples, seed), task.sample(50_000, seed + 1)
    truth = task.log_ratio(test)
    return contest(X, y == 1, test, lambda estimate: np.sqrt(np.mean((estimate - truth) ** 2)))


def on_magic(path: str) -> dict[str, float]:
    """The log loss on a held-out quarter."""
    rows = from_labels(open_table(path), "11", "g", [], None, drop=False).rows
    training, test = (
        rows[own]
        for own in next(StratifiedKFold(4, shuffle=True, random_state=0).split(rows.X, rows.y))
    )
    odds = np.log(training.y.sum() / (~training.y).sum())
    return contest(
        training.X, training.y, test.X, lambda own: log_losses(own + odds, test.y).mean()
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=30_000)
    parser.add_argument("--seed", type=int, default=10)
    parser.add_argument("--magic", help="magic04.data, from the UCI Machine Learning Repository")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lrbench.errors.TrustWarning)
    tasks = [lrbench.get_task("circle"), *(pair(name, *own) for name, own in PAIRS.items())]
    table = [{"pair": own.name, **on_pair(own, arguments.samples, arguments.seed)} for own in tasks]
    if arguments.magic:
        table.append({"pair": "MAGIC (log loss)", **on_magic(arguments.magic)})
    print_table(table)
