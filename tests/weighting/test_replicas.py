"""Replicate weights scatter as the stated errors say."""

import numpy as np
import pandas as pd
import pytest

from lrbench import weigh
from tests.weighting.surveys import SEXES, margins, people, quick
from tests.weighting.test_design import DESIGN, clustered

pytestmark = pytest.mark.usefixtures("no_fit_checks")


def spread(replicas, y):
    return np.std(replicas @ y.to_numpy() / replicas.sum(axis=1), ddof=1)


def test_with_eight_unequal_clusters_they_spread_as_the_stated_error():
    rng = np.random.default_rng(0)
    ratios = []
    for _ in range(8):
        cluster = np.repeat(np.arange(8), rng.lognormal(2.3, 0.8, 8).astype(int).clip(2))
        y = rng.normal(size=8)[cluster] + rng.normal(0, 0.5, len(cluster))
        table = pd.DataFrame({"c": cluster, "sex": rng.choice(["f", "m"], len(y)), "y": y})
        result = weigh(table, margins=SEXES, group="c", outcome="y", replicas=100)
        ratios.append(spread(result.replicas, table.y) / result.outcomes["y"].error)
        assert result.replicas.min() > 0
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("options", [DESIGN, DESIGN | {"population_size": "N"}, {"weight": "w"}])
def test_a_designs_replicas_give_its_means_and_totals_errors(options):
    table = clustered()
    result = weigh(table, outcome="y", replicas=400, **options)
    found = result.outcomes["y"]
    assert spread(result.replicas, table.y) == pytest.approx(found.error, rel=0.1)
    assert np.std(result.replicas @ table.y) == pytest.approx(found.total_error, rel=0.1)
    assert np.mean(result.replicas @ table.y) == pytest.approx(
        found.total, abs=found.total_error / 4
    )


def test_each_replica_meets_the_margins_and_the_seed_fixes_them():
    table = people(3000)
    known = margins(sex={"f": 300, "m": 700}, age={"mean": 45})
    result = weigh(table, margins=known, outcome="y", replicas=150)
    assert result.replicas @ (table.sex == "f") == pytest.approx(np.full(150, 300))
    assert result.replicas @ table.age == pytest.approx(np.full(150, 45_000))
    assert spread(result.replicas, table.y) == pytest.approx(result.outcomes["y"].error, rel=0.12)
    same, other = (weigh(table, margins=known, replicas=1, seed=seed).replicas for seed in (0, 1))
    assert (same == result.replicas[0]).all()
    assert not np.allclose(same, other)
    assert weigh(table, margins=known).replicas.shape == (0, 3000)


@pytest.mark.parametrize("kind", ["rows", "clusters", "cells"])
def test_a_balanced_columns_mean_scatters_as_the_targets_own(kind):
    table = people(300)
    target = people(200, 1).assign(c=np.arange(200) // 40)
    options = {"rows": {}, "clusters": {"target_group": "c"}, "cells": {"target_counts": "4"}}[kind]
    result = quick(table, target, columns="age,sex", replicas=250, **options)
    errors = {
        "rows": target.age.sem(),
        "clusters": target.groupby("c").age.mean().sem(),
        "cells": target.age.sem() / 2,
    }
    assert spread(result.replicas, table.age) == pytest.approx(errors[kind], rel=0.1)
    if kind == "rows":
        squares = [(own.age - 39) ** 2 for own in (table, target)]
        assert spread(result.replicas, squares[0]) == pytest.approx(squares[1].sem(), rel=0.15)


def test_both_sides_replicas_follow_the_same_population():
    table = people(300)
    target = people(200, 1)
    result = quick(table, target, columns="age,region", estimand="ate", outcome="y", replicas=200)
    ours = result.replicas @ table[["age", "y"]].to_numpy() / 300
    theirs = result.target_replicas @ target[["age", "y"]].to_numpy() / 200
    assert np.std(theirs - ours, axis=0) == pytest.approx(
        [0, result.outcomes["y"].difference_error], rel=0.12, abs=0.01
    )
