"""Small surveys for the tests."""

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.linear_model import LogisticRegression

from lrbench import weigh


def quick(*tables, **options):
    return weigh(*tables, method=LogisticRegression(), **options)


def margins(**columns):
    rows = [(name, *pair) for name, levels in columns.items() for pair in levels.items()]
    return pd.DataFrame(rows, columns=["column", "level", "value"])


SEXES = margins(sex={"f": 0.5, "m": 0.5})


def people(count, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": rng.integers(18, 61, count),
            "region": rng.choice(["city", "town"], count),
            "sex": rng.choice(["f", "m"], count),
        }
    )
    return table.assign(y=table.age + 8 * (table.region == "city") + rng.normal(0, 3, count))


def even(count, shape=stats.norm):
    """Values at a distribution's quantiles, in a fixed disorder."""
    return np.random.default_rng(count).permutation(shape.ppf((np.arange(count) + 0.5) / count))


def outcome(sample, *target, **options):
    return (quick if target else weigh)(sample, *target, outcome="y", **options).outcomes["y"]


def mean_of(result, values):
    return np.average(values, weights=result.weights)


def kinds(result):
    return [found.kind for found in result.warnings]


def said(result):
    return " | ".join(found.message for found in result.warnings)
