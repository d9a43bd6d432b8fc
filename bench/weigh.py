"""Measures `weigh`: `python -m bench.weigh random|agreement|accuracy|cost`.

docs/weigh-accuracy.md has the methods and the figures. `agreement` needs R's `survey`, and the
column for `balance` needs that package.
"""

import importlib.util
import logging
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize, special
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

import lrbench
from bench.weigh_random import random
from bench.weigh_survey import agreement
from lrbench.cli.display import print_table
from lrbench.weighting import tilt
from lrbench.weighting.matrix import Matrix

Rng = np.random.Generator
# A population's rows with the outcome y, and the chance that each is in the sample.
Design = Callable[[int, Rng], tuple[pd.DataFrame, np.ndarray]]


def normal(size: int, rng: Rng) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(size, 4)), columns=[*"abcd"])


def straight(size: int, rng: Rng) -> tuple[pd.DataFrame, np.ndarray]:
    """The logistic and the entropy weights' model is right."""
    X = normal(size, rng)
    y = X.a + 0.5 * X.b - 0.5 * X.c + rng.normal(size=size)
    return X.assign(y=y), np.exp(0.5 * X.a - 0.3 * X.b - 2.2)


def curved(size: int, rng: Rng, square: float = -0.6) -> tuple[pd.DataFrame, np.ndarray]:
    X = normal(size, rng)
    y = X.a + square * X.b**2 + 0.6 * X.a * X.c + rng.normal(size=size)
    bend = 1.5 * np.tanh(X.a * X.c) - 2 * np.tanh(X.b**2 / 2)
    return X.assign(y=y), special.expit(0.4 * X.a + bend + 0.3)


def cancelling(size: int, rng: Rng) -> tuple[pd.DataFrame, np.ndarray]:
    """The two curved terms bias a straight model in opposite directions, by about as much."""
    return curved(size, rng, square=0.6)


def kang_schafer(size: int, rng: Rng) -> tuple[pd.DataFrame, np.ndarray]:
    """Their (2007) design, in which only distorted columns are seen."""
    a, b, c, d = rng.normal(size=(4, size))
    seen = np.exp(a / 2), b / (1 + np.exp(a)) + 10, (a * c / 25 + 0.6) ** 3, (b + d + 20) ** 2
    y = 210 + 27.4 * a + 13.7 * (b + c + d) + rng.normal(size=size)
    X = pd.DataFrame(dict(zip("abcd", seen, strict=True)))
    return X.assign(y=y), special.expit(-a + 0.5 * b - 0.25 * c - 0.1 * d)


def mixed(size: int, rng: Rng) -> tuple[pd.DataFrame, np.ndarray]:
    age, region = rng.integers(18, 90, size), rng.choice(5, size, p=[0.4, 0.25, 0.2, 0.1, 0.05])
    owner, middle = rng.random(size) < age / 100, np.exp(-(((age - 50) / 15) ** 2))
    y = 2 * middle + 0.3 * region + owner * (region < 2) + rng.normal(size=size)
    X = pd.DataFrame({"age": age, "region": np.array([*"NESWC"])[region], "owner": 1 * owner})
    return X.assign(y=y), special.expit(2 * middle - 0.2 * region + owner * (region < 2) - 1.5)


def clusters(size: int, rng: Rng) -> tuple[pd.DataFrame, np.ndarray]:
    """Schools of 100 pupils, who resemble each other in a column and in the outcome."""
    X, school = normal(size, rng), np.arange(size) // 100
    level, effect = rng.normal(size=(2, school.max() + 1))[:, school]
    X["a"] = 0.8 * X.a + 0.6 * level
    y = X.a + 0.5 * X.b + 0.5 * effect + rng.normal(size=size)
    return X.assign(y=y, school=school), special.expit(0.6 * X.a - 0.4 * X.b)


# The design, the sample's rows, and the number of draws. The target has twice as many rows.
CASES: list[tuple[Design, int, int]] = [
    *((design, 200, 100) for design in (straight, cancelling, kang_schafer)),
    *((design, 2000, 100) for design in (straight, cancelling, kang_schafer, mixed)),
    (clusters, 1000, 100),
    (curved, 2000, 100),
    (curved, 20_000, 20),
    (curved, 100_000, 5),
]


@cache
def true_mean(design: Design) -> float:
    """With an error far below that of the largest case."""
    return float(np.mean([design(10**6, np.random.default_rng(k))[0].y.mean() for k in range(12)]))


def draw(design: Design, rows: int, rng: Rng) -> tuple[pd.DataFrame, pd.DataFrame]:
    population, chance = design(12 * rows, rng)
    sample = population[rng.random(len(population)) < chance][:rows]
    target = design(2 * rows, rng)[0].drop(columns="y")
    if "school" in target:
        target["school"] += len(population)  # other schools than the sample's
    return sample, target


def peers(sample: pd.DataFrame, target: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each one's weights for the sample."""
    from lightgbm import LGBMClassifier
    from sklearn.model_selection import cross_val_predict

    target = target.drop(columns="school", errors="ignore")
    sample = sample[list(target)]
    X = scale(pd.get_dummies(pd.concat([sample, target]), drop_first=True).to_numpy(float))
    is_target = np.arange(len(X)) >= len(sample)
    Z = X[~is_target] - X[is_target].mean(axis=0)
    entropy = optimize.minimize(lambda slope: special.logsumexp(Z @ slope), 0 * Z[0]).x
    trees = LGBMClassifier(n_jobs=1, verbose=-1, num_leaves=8, learning_rate=0.05)
    chance = cross_val_predict(trees, X, is_target, method="predict_proba")[~is_target]
    found = {
        "logistic": np.exp(Z @ LogisticRegression(C=1e6).fit(X, is_target).coef_[0]),
        "entropy": np.exp(Z @ entropy),
        "lightgbm": chance[:, 1] / chance[:, 0],
    }
    if importlib.util.find_spec("balance"):
        from balance import Sample

        logging.disable()
        ours, theirs = (
            Sample.from_frame(side.assign(id=np.arange(len(side)).astype(str)))
            for side in (sample, target)
        )
        adjusted = ours.set_target(theirs).adjust(num_lambdas=15)  # its own 250 take 20 s a fit
        found["balance"] = adjusted.df["weight"].to_numpy()
    return found


def trial(design: Design, rows: int, seed: int) -> dict:
    sample, target = draw(design, rows, np.random.default_rng([seed, rows, 1]))
    group = "school" if "school" in sample else None
    with warnings.catch_warnings(action="ignore"):
        result = lrbench.weigh(sample, target, outcome="y", group=group)
        means = {k: np.average(sample.y, weights=w) for k, w in peers(sample, target).items()}
    y = result.outcomes["y"]
    low, high = y.interval_95
    found = {"passed": result.passed, "low": low, "high": high}
    return found | {"best estimate": y["mean"], "our weights": y.weighted_mean} | means


def accuracy(percent: int = 100, first: int = 0, last: int = len(CASES)) -> list[dict]:
    """Each method's RMSE, how often the verdict passed, and how often the interval then covered."""
    table = []
    for design, rows, draws in CASES[first:last]:
        seeds, truth = range(max(2, draws * percent // 100)), true_mean(design)
        found = pd.DataFrame(Parallel(-1)(delayed(trial)(design, rows, seed) for seed in seeds))
        passed = found.pop("passed")
        covers = (found.pop("low") < truth) & (truth < found.pop("high"))
        row = {"design": design.__name__, "rows": rows, "draws": len(seeds)}
        row |= (((found - truth) ** 2).mean() ** 0.5).to_dict()
        table.append(row | {"passed": passed.mean(), "covered": covers[passed].mean()})
        print(*table[-1].values(), file=sys.stderr)
    return table


def cost(rows: int = 10**6, means: int = 100) -> list[dict]:
    Z, start = np.random.default_rng(0).normal(0.1, size=(rows, means)), time.perf_counter()
    weights = tilt.balance(Matrix.of(Z), np.ones(rows), np.arange(means)).weights
    seconds = time.perf_counter() - start
    return [{"seconds to balance": seconds, "largest difference left": np.abs(weights @ Z).max()}]


if __name__ == "__main__":
    tables = {table.__name__: table for table in (random, agreement, accuracy, cost)}
    arguments = [text if text.endswith(".csv") else int(float(text)) for text in sys.argv[2:]]
    print_table(tables[sys.argv[1]](*arguments))
