"""The coverage of `weigh` on random designs, by trait."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.datasets import load_breast_cancer, load_diabetes

import lrbench
from bench.weigh_generator import Survey, draw_survey
from lrbench.errors import InputError

LEARNED_DRAWS, PLAIN_DRAWS = 3, 12  # of a design with a fit, and of one without
AMPLE_ROWS, AMPLE_CLUSTERS = 30, 6  # in each subgroup, from which a draw should pass


def real_tables(files: tuple[str, ...] = ()) -> list[pd.DataFrame]:
    """Two that come with scikit-learn, and the numeric columns of any CSV files."""
    tumours = load_breast_cancer(as_frame=True).frame.iloc[:, [1, 4, 5, 8, 9, 11, 3]]
    others = [pd.read_csv(file).select_dtypes("number").dropna() for file in files]
    return [load_diabetes(as_frame=True).frame, tumours, *others]


def draws(seed: int, real: list[pd.DataFrame]) -> list[dict]:
    """What came of each draw of one design, with that design's traits."""
    survey = draw_survey(seed, real)
    rng = np.random.default_rng([seed, 1])
    is_learned = survey.traits["target"] in ("rows", "cells")
    found = []
    for _ in range(LEARNED_DRAWS if is_learned else PLAIN_DRAWS):
        tables = survey.tables(rng)
        row = {"seed": seed, "traits": survey.traits, "is_ample": _is_ample(survey, tables)}
        try:
            with warnings.catch_warnings(action="ignore"):
                result = lrbench.weigh(**tables, **survey.options)
        except InputError as error:
            found.append(row | {"passed": False, "warnings": [str(error)], "covers": []})
            continue
        covers = [*_covers(survey, result)] if result.passed else []
        messages = [own.message for own in result.warnings]
        found.append(row | {"passed": result.passed, "warnings": messages, "covers": covers})
    return found


def _is_ample(survey: Survey, tables: dict[str, pd.DataFrame]) -> bool:
    """Whether every subgroup has enough rows and clusters on each side, so that they overlap."""
    by = survey.options.get("by")
    for table in (tables["sample"], tables.get("target")):
        if table is None or "y" not in table:
            continue
        keys = [name for name in ("stratum", "cluster", "school") if name in table]
        has_clusters = bool({"cluster", "school"} & {*keys})
        for _, part in table.dropna().groupby(by if by in table else lambda _: 0):
            if len(part) < AMPLE_ROWS or (
                has_clusters and part.groupby(keys).ngroups < AMPLE_CLUSTERS
            ):
                return False
    return True


def _covers(survey: Survey, result: Any) -> Iterator[tuple[str, bool, float]]:
    """Each interval's kind, whether it holds the truth, and by how many errors it is off."""

    def check(kind: str, interval: list, truth: float, value: float, error: float) -> tuple:
        low, high = interval
        covers = (low is None or low <= truth + 1e-9) and (high is None or truth - 1e-9 <= high)
        return kind, bool(covers), float((value - truth) / error) if error else 0.0

    outcome = result.outcomes["y"]
    parts = {None: outcome, **outcome.get("by", {})}
    truths = {level: survey.truth(level) for level in parts}
    has_known_size = survey.traits["target"] != "rows" and "within" not in survey.options
    for level, own in parts.items():
        truth = truths[level]
        of = "" if level is None else " of a subgroup"
        yield check(f"mean{of}", own.interval_95, truth["mean"], own["mean"], own.error)
        if has_known_size:
            total = truth["share"] * len(survey.people)
            yield check(f"total{of}", own.total_interval_95, total, own.total, own.total_error)
        if "difference" in own:
            found = own.difference, own.difference_error
            yield check(f"effect{of}", own.difference_interval_95, truth["difference"], *found)
        for share, quantile in own.get("quantiles", {}).items():
            yield check(f"quantile{of}", quantile.interval_95, truth[share], quantile.value, 0)
    for own in outcome.get("contrasts", ()):
        first, second = (truths[level]["mean"] for level in own.levels)
        yield check("contrast", own.interval_95, first - second, own.difference, own.error)


def by_trait(found: list[dict]) -> list[dict]:
    """A row for all draws, and then one for each trait and each kind of estimate, worst first."""
    names = {(name, level) for own in found for name, level in own["traits"].items()}
    rows = [
        _figures(f"{name}: {level}", [own for own in found if own["traits"].get(name) == level])
        for name, level in names
    ]
    for kind in {cover[0] for own in found for cover in own["covers"]}:
        some = [own | {"covers": [c for c in own["covers"] if c[0] == kind]} for own in found]
        rows.append(_figures(kind, [own for own in some if own["covers"]]) | {"pass": np.nan})
    return [_figures("all", found), *sorted(rows, key=lambda row: row["95%"])]


def _figures(trait: str, found: list[dict]) -> dict:
    """In percent. Each design counts alike, and each draw alike within it."""
    table = pd.DataFrame(found)
    table["covered"] = [np.mean([c[1] for c in own]) if own else np.nan for own in table.covers]
    return {
        "trait": trait,
        "designs": table.seed.nunique(),
        "pass": 100 * table[table.is_ample].groupby("seed").passed.mean().mean(),
        "95%": 100 * table.groupby("seed").covered.mean().mean(),
    }


def random(designs: int = 300, first_seed: int = 0, *files: str) -> list[dict]:
    real = real_tables(files)
    jobs = (delayed(draws)(seed, real) for seed in range(first_seed, first_seed + designs))
    return by_trait([own for found in Parallel(-1)(jobs) for own in found])
