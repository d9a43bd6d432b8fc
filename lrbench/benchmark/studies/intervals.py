"""A small study of `measure` and `weigh`: how wide their intervals are, and whether they cover."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from lrbench._utils.threads import one_thread
from lrbench._utils.workers import Workers

ANALYSIS = """
columns: [x, y]
measure: [mu]
parameters: {mu: {nominal: 1}}
samples:
  signal: {file: signal.parquet, count: 300, times: mu}
  background: {file: background.parquet, count: 3000}
"""
SIMULATED_ROWS = 1000
EXPERIMENTS = 30
POPULATION = 1000
OUTCOMES = 12

Trial = tuple[np.ndarray, np.ndarray]  # some estimates' distances from the truth, and their errors


def measure_trial(seed: int, index: int) -> Trial:
    """One training on few simulated rows, and a signal's rate from many datasets."""
    from lrbench.inference.analysis import Analysis

    rng = np.random.default_rng([seed, index])

    def events(count: int, centre: float) -> pd.DataFrame:
        return pd.DataFrame(rng.normal([centre, centre / 2], size=(count, 2)), columns=["x", "y"])

    with tempfile.TemporaryDirectory() as folder:
        events(SIMULATED_ROWS, 1.5).to_parquet(Path(folder, "signal.parquet"))
        events(SIMULATED_ROWS, 0).to_parquet(Path(folder, "background.parquet"))
        path = Path(folder, "analysis.yaml")
        path.write_text(ANALYSIS, encoding="utf-8")
        analysis = Analysis.train(path, folder, workers=1)
    results = [
        analysis.measure(pd.concat([events(rng.poisson(300), 1.5), events(rng.poisson(3000), 0)]))
        for _ in range(EXPERIMENTS)
    ]
    values, errors = np.array([(one.values["mu"], one.errors["mu"]) for one in results]).T
    return values - 1, errors


def weigh_trial(seed: int, index: int) -> Trial:
    """One sample whose selection is curved, and the means of outcomes that are all truly 0."""
    from lrbench.weighting.api import weigh

    rng = np.random.default_rng([seed, index])
    people, target = (
        pd.DataFrame(rng.normal(size=(POPULATION, 2)), columns=list("ab")) for _ in "12"
    )
    sample = people[rng.random(POPULATION) < special.expit(0.5 * people.a + np.cos(people.b))]
    trend = sample.a + 0.5 * (sample.b**2 - 1)
    outcomes = {f"y{k}": trend + rng.normal(0, 2, len(sample)) for k in range(OUTCOMES)}
    found = weigh(sample.assign(**outcomes), target, outcome=list(outcomes)).outcomes.values()
    return np.array([one["mean"] for one in found]), np.array([one.error for one in found])


TRIALS = {"measure": measure_trial, "weigh": weigh_trial}


def intervals(repeats: int, seed: int, workers: Workers) -> dict[str, dict[str, list[float]]]:
    """For each command and repeat: the mean stated error, the RMS pull, and the share covered."""
    jobs = {
        command: [workers.submit(_scores, command, seed, index) for index in range(repeats)]
        for command in TRIALS
    }
    return {
        command: pd.DataFrame([job.result() for job in own]).to_dict("list")
        for command, own in jobs.items()
    }


def _scores(command: str, seed: int, index: int) -> dict[str, float]:
    with one_thread(), warnings.catch_warnings(action="ignore"):
        misses, errors = TRIALS[command](seed, index)
    pulls = np.abs(misses / errors)
    return {
        "errors": errors.mean(),
        "pulls": np.sqrt(np.mean(pulls**2)),
        "covered_68": np.mean(pulls < 1),
        "covered_95": np.mean(pulls < special.ndtri(0.975)),
    }
