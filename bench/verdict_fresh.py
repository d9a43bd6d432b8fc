"""Thirty kinds of pair on which none of the verdict's limits was set.

Keep it so: a kind that is used to tune a check moves to `verdict_kinds`, and a new one comes here.
"""

import numpy as np
import pandas as pd

from bench.verdict_kinds import Kind, dates, normals, subset


def added(column, effect):
    """Three normal columns, of which one is shifted, and a column `x` with its own effect."""

    def population(rng, n):
        X = normals(rng, n).assign(x=column(rng, n))
        return X, 0.4 * X.a + effect(X.x)

    return population


def of_normals(odds, columns="abc"):
    return lambda rng, n: (X := normals(rng, n, columns), odds(X))


def uniform(low, high):
    return lambda rng, n: rng.uniform(low, high, n)


def whole(high):
    return lambda rng, n: rng.integers(high, size=n)


def budget_shares(rng, n):
    X = pd.DataFrame(rng.dirichlet([2, 3, 4], n), columns=["food", "rent", "rest"])
    return X, 3 * (X.food - X.rent)


def households(rng, n):
    X = pd.DataFrame({"adults": 1 + rng.poisson(0.9, n), "children": rng.poisson(0.8, n)})
    X = X.assign(rooms=X.adults + rng.binomial(3, 0.4, n), car=rng.random(n) < 0.7)
    return X, 0.4 * X.children - 0.5 * X.car


def symptoms(rng, n):
    X = normals(rng, n, "abcdefghij") + rng.normal(size=(n, 1)) > 1
    return X, 0.8 * X.a - 0.7 * X.b + 0.6 * (X.c & X.d)


def stays(rng, n):
    start, length = rng.uniform(0, 3000, n), rng.exponential(5, n)
    return pd.DataFrame({"arrival": start, "leave": start + length}), 0.7 * np.log1p(length) - 1


def drifting(rng, n):
    X = normals(rng, n).assign(b=np.sin(np.arange(n) / 50) + 0.3 * rng.normal(size=n))
    return X, 0.5 * X.a


def by_first_column(X, y, rng):
    order = np.argsort(X.iloc[:, 0].to_numpy(), kind="stable")
    return X.iloc[order], y[order]


def few_above(X, y, rng):
    kept = ~y | (rng.random(len(y)) < 0.15)
    return X[kept], y[kept]


def single_precision(X, y, rng):
    return X.where(np.broadcast_to(y[:, None], X.shape), X.astype("float32").astype(float)), y


POPULATIONS = {
    "month ends": added(lambda rng, n: dates(rng, n, 2000), lambda x: 1.5 * (x.dt.day > 25)),
    "half hours": added(
        lambda rng, n: dates(rng, n, 60, "min"), lambda x: 1.2 * (x.dt.minute < 30)
    ),
    "one december": added(
        lambda rng, n: dates(rng, n, 1095), lambda x: 2 * ((x.dt.year == 1996) & (x.dt.month == 12))
    ),
    "even numbers": added(whole(400), lambda x: 1.2 * (x % 2) - 0.6),
    "prices in 99": added(lambda rng, n: whole(300)(rng, n) / 10, lambda x: 1.8 * (x % 1 > 0.85)),
    "detector sectors": added(uniform(-np.pi, np.pi), lambda x: 0.9 * np.cos(16 * x)),
    "chirp": added(uniform(0, 8), lambda x: np.sin(x**2)),
    "narrow peak": added(uniform(60, 120), lambda x: 2.5 * np.exp(-((x - 91) ** 2))),
    "dead band": added(uniform(-2.5, 2.5), lambda x: -2 * x.abs().between(1.37, 1.52)),
    "postcodes": added(whole(80), lambda x: 0.9 * np.sin(x**2.0)),
    "many brands": added(
        lambda rng, n: [f"b{k}" for k in rng.zipf(1.6, n).clip(max=25)],
        lambda x: 0.7 * x.isin(["b2", "b5"]),
    ),
    "informative gaps": added(
        lambda rng, n: np.where(rng.random(n) < 0.3, np.nan, rng.normal(size=n)),
        lambda x: 1.0 * x.isna(),
    ),
    "refusal codes": added(
        lambda rng, n: np.where(rng.random(n) < 0.1, 9999, whole(60)(rng, n)),
        lambda x: -1.0 * (x == 9999),
    ),
    "city sizes": added(lambda rng, n: 1e3 * (1 + rng.pareto(1, n)), lambda x: np.log(x) / 3 - 2.6),
    "rainfall": added(
        lambda rng, n: rng.gamma(0.5, 8, n).round(1) * (rng.random(n) < 0.4),
        lambda x: 0.7 * (x > 0),
    ),
    "ring": of_normals(lambda X: 1.5 * np.exp(-4 * (np.hypot(X.a, X.b) - 1.2) ** 2) - 0.7),
    "three signs": of_normals(lambda X: 0.7 * np.sign(X.a * X.b * X.c)),
    "chessboard": of_normals(lambda X: 0.7 * np.sign(np.sin(5 * X.a) * np.sin(5 * X.b))),
    "oblique stripes": of_normals(lambda X: np.sin(6 * (X.a + X.b))),
    "weak everywhere": of_normals(lambda X: 0.1 * X.sum(axis=1), "abcdefghijklmnopqrst"),
    "largest of five": of_normals(lambda X: X.max(axis=1) - 1.1, "abcde"),
    **{
        population.__name__.replace("_", " "): population
        for population in (budget_shares, households, symptoms, stays, drifting)
    },
}
KINDS = {name: Kind(population) for name, population in POPULATIONS.items()} | {
    "sorted by a column": Kind(of_normals(lambda X: 0.5 * X.b), by_first_column),
    "a small numerator": Kind(of_normals(lambda X: 0.5 * X.a), few_above),
    "one in single precision": Kind(of_normals(lambda X: 0.5 * X.a), single_precision),
    "households that answered": Kind(households, subset),
}
