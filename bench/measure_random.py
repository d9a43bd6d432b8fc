"""The coverage and the false discoveries of `measure` on random analyses, by trait."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import lrbench
from bench.measure_generator import RandomAnalysis, draw_analysis
from lrbench.errors import InputError
from lrbench.inference.measurement import Measurement

WITH_SIGNAL, WITHOUT_SIGNAL, LIMITS = 4, 12, 2  # the datasets of each analysis
LEVELS = {"68%": 0.68, "95%": 0.95}


def trained(case: RandomAnalysis, seed: int) -> tuple[lrbench.Analysis, float]:
    """With the events that its simulation gives the signal."""
    with tempfile.TemporaryDirectory() as folder:
        path = case.write(Path(folder), np.random.default_rng([seed, 1]))
        return lrbench.Analysis.train(path, folder, workers=1), case.simulated_signal(Path(folder))


def datasets(seed: int) -> list[dict]:
    """What came of each dataset of one analysis, with that analysis's traits."""
    case = draw_analysis(seed)
    rng = np.random.default_rng([seed, 2])
    without_signal = WITHOUT_SIGNAL if case.measured == "mu" else 0
    found = []
    with warnings.catch_warnings(action="ignore"):
        try:
            analysis, signal = trained(case, seed)
        except InputError:  # as when the cut leaves a variation hardly any rows
            refused = {"passed": False, "verdict": "refused", "seed": seed, "traits": case.traits}
            return [refused.copy() for _ in range(WITH_SIGNAL + without_signal)]
        for _ in range(WITH_SIGNAL):
            truth = case.true_point(rng)
            found.append(_coverage(analysis.measure(case.data(truth, rng)), case.measured, truth))
        for index in range(without_signal):
            result = analysis.measure(case.data(case.true_point(rng) | {"mu": 0}, rng))
            found.append(
                {
                    "passed": result.passed,
                    "verdict": result.verdict,
                    "null": result.significance("mu"),
                }
            )
            if index < LIMITS:
                found[-1]["limit"] = signal * result.upper_limit("mu")
    return [own | {"seed": seed, "traits": case.traits} for own in found]


def _coverage(result: Measurement, name: str, truth: dict[str, float]) -> dict:
    found = {"passed": result.passed, "verdict": result.verdict}
    for label, level in LEVELS.items() if result.passed else ():
        low, high = result.interval(name, level)
        found[label] = float(low <= truth[name] <= high)
    return found


def by_trait(found: list[dict]) -> list[dict]:
    """A row for all datasets, and then one for each trait, worst first."""
    table = pd.DataFrame(found).reindex(columns=["seed", "passed", *LEVELS, "null", "limit"])
    traits = pd.DataFrame([own["traits"] for own in found])
    rows = [
        _figures(f"{name}: {level}", part)
        for name in traits
        for level, part in table.groupby(traits[name])
    ]
    return [_figures("all", table), *sorted(rows, key=lambda row: row["95%"])]


def _figures(trait: str, table: pd.DataFrame) -> dict:
    """In percent. Coverage is of the datasets that pass, and discoveries are of all."""
    null = table.null.dropna()
    return {
        "trait": trait,
        "analyses": table.seed.nunique(),
        "pass": 100 * table.passed.mean(),
        **{label: 100 * table[label].mean() for label in LEVELS},
        "above 2 sigma": 100 * (null > 2).mean(),
        "above 3 sigma": 100 * (null > 3).mean(),
        "least limit": table.limit.min(),
    }


def random(analyses: int = 300, first_seed: int = 0) -> list[dict]:
    jobs = map(delayed(datasets), range(first_seed, first_seed + analyses))
    return by_trait([own for found in Parallel(-1)(jobs) for own in found])
