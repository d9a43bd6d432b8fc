"""Pairs of samples with the structure of real tables, for `bench.verdict`.

Each kind draws a population and a true log odds. Rows are dealt to the two samples by it, and the
kind may then do something to a sample that its owner would call harmless.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

Rng = np.random.Generator
Population = Callable[[Rng, int], tuple[pd.DataFrame, np.ndarray]]


@dataclass(frozen=True)
class Kind:
    """`habit` takes the rows, their labels and a generator, and gives the rows and labels back."""

    population: Population
    habit: Callable[[pd.DataFrame, np.ndarray, Rng], tuple] = lambda X, y, rng: (X, y)


def normals(rng: Rng, n: int, columns: str = "abc") -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(n, len(columns))), columns=list(columns))


def dates(rng: Rng, n: int, days: float, unit: str = "D") -> pd.Series:
    drawn = pd.Timestamp("1995-01-01") + pd.to_timedelta(rng.uniform(0, days, n), "D")
    return pd.Series(drawn.floor(unit))


def shifted(rng, n):
    X = normals(rng, n)
    return X, 0.6 * X.a


def weekends(rng, n):
    X = normals(rng, n).assign(day=dates(rng, n, 1460))
    return X, 0.5 * X.a + 1.6 * (X.day.dt.dayofweek > 4)


def hours(rng, n):
    X = normals(rng, n).assign(time=dates(rng, n, 700, "s"))
    return X, 0.5 * X.a + 1.4 * X.time.dt.hour.between(9, 17)


def seasons(rng, n):
    X = normals(rng, n).assign(day=dates(rng, n, 30 * 365))
    return X, 0.5 * X.a + np.cos(2 * np.pi * X.day.dt.day_of_year / 365)


def seasons_in_numbers(rng, n):
    X = normals(rng, n).assign(year=rng.uniform(1990, 2020, n))
    return X, 0.5 * X.a + np.cos(2 * np.pi * X.year)


def heaping(rng, n):
    X = normals(rng, n).assign(answer=rng.integers(1000, size=n))
    return X, 0.5 * X.a + 1.6 * (X.answer % 10 == 0)


def small_shift(rng, n):
    X = normals(rng, n, "abcdef")
    return X, 0.035 * X.a


def no_difference(rng, n):
    return normals(rng, n), np.zeros(n)


def correlation(rng, n):
    X = normals(rng, n, "abcd")
    return X, 0.4 * X.a * X.b


def survey(rng, n):
    """Coarse answers, and an income that is often zero and is capped."""
    age, school = rng.integers(18, 66, n), rng.binomial(18, 0.65, n)
    income = rng.lognormal(8.3 + 0.1 * school, 0.7).round(-1).clip(max=25_000)
    X = pd.DataFrame({"age": age, "school": school, "income": income * (rng.random(n) < 0.8)})
    X = X.assign(married=rng.random(n) < age / 70, region=rng.choice(list("NESW"), n))
    return X, (age - 40) / 40 + 0.4 * X.married - X.income / 30_000 + 0.3 * (X.region == "N")


def ratings(rng, n):
    """Six answers from 1 to 5, which many people give alike."""
    X = (3 + rng.normal(size=(n, 1)) + 0.7 * normals(rng, n, "abcdef")).round().clip(1, 5)
    return X, 0.3 * X.a - 0.2 * X.d


def sites(rng, n):
    """Rows of one site are alike, and follow each other."""
    site = np.sort(rng.integers(n // 40, size=n))
    X = 0.8 * normals(rng, n) + 0.6 * rng.normal(size=(n // 40, 3))[site]
    return X, 0.6 * X.a


def rounded(X, y, rng):
    return X.where(~np.broadcast_to(y[:, None], X.shape), X.round(2)), y


def subset(X, y, rng):
    """The whole list against those on it who answered."""
    return pd.concat([X[y], X]), np.arange(y.sum() + len(X)) < y.sum()


KINDS = {
    **{
        population.__name__.replace("_", " "): Kind(population)
        for population in (
            *(weekends, hours, seasons, seasons_in_numbers, heaping, small_shift, no_difference),
            *(correlation, survey, ratings, sites),
        )
    },
    "one sample rounded": Kind(shifted, rounded),
    "subset": Kind(shifted, subset),
    "subset of a survey": Kind(survey, subset),
}
