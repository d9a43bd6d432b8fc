"""`measure` beside pyhf and the exact Poisson result, on random analyses of one category."""

import itertools
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from joblib import Parallel, delayed
from scipy import optimize, special, stats

import lrbench
from bench.measure_generator import Rng, log_uniform

ONE_SIDE = special.ndtr(-1)


@dataclass(frozen=True)
class Counts:
    """The simulated `rows` (samples, levels), each sample's `weight`, and the `observed` (levels,).

    The first sample is the signal. The last has a rate that is known to `rate_error`, and weights
    that a shape nuisance changes by `tilts` (levels,).
    """

    rows: np.ndarray
    weight: np.ndarray
    observed: np.ndarray
    rate_error: float
    tilts: np.ndarray
    is_few: bool

    @property
    def expected(self) -> np.ndarray:
        return self.rows * self.weight[:, None]


@dataclass(frozen=True)
class Answer:
    value: float
    error: float
    limit: float


def draw_counts(rng: Rng) -> Counts:
    """Half have up to ten events and ample simulation. The others have nuisances and less."""
    is_few = rng.random() < 0.5
    levels = int(rng.integers(1, 4) if is_few else rng.integers(1, 9))
    samples = 2 if is_few else int(rng.integers(2, 4))
    background = log_uniform(rng, 0.01, 6) if is_few else levels * log_uniform(rng, 50, 1000)
    signal = log_uniform(rng, 0.5, 5) if is_few else np.sqrt(background) * log_uniform(rng, 0.5, 5)
    totals = np.array([signal, *np.full(samples - 1, background / (samples - 1))])
    shapes = rng.dirichlet(np.full(levels, 3), samples)
    simulated = np.maximum(totals * log_uniform(rng, 2, 30), 20_000 if is_few else 2000)
    has_rate, has_shape = (rng.random(2) < 0.6) & (not is_few)
    expected = totals[:, None] * shapes
    return Counts(
        rows=rng.poisson(simulated[:, None] * shapes),
        weight=totals / simulated,
        observed=rng.poisson(rng.uniform(0, 2) * expected[0] + expected[1:].sum(axis=0)),
        rate_error=rng.uniform(0.02, 0.2) * has_rate,
        tilts=rng.uniform(-0.1, 0.1, levels) * has_shape,
        is_few=is_few,
    )


def ours(counts: Counts) -> Answer:
    def table(rows: np.ndarray) -> pd.DataFrame:
        level = np.repeat(np.arange(len(rows)), rows)
        return pd.DataFrame({"region": [f"r{k}" for k in level], "tilt": counts.tilts[level]})

    samples: list[dict] = [{"file": f"{k}.parquet", "weight": "w"} for k in range(len(counts.rows))]
    samples[0]["times"] = "mu"
    parameters: dict[str, dict] = {"mu": {"nominal": 1}}
    if counts.rate_error:
        parameters["rate"] = {"nominal": 0, "error": 1}
        samples[-1]["times"] = f"{1 + counts.rate_error}**rate"
    if counts.tilts.any():
        parameters["shape"] = {"nominal": 0, "error": 1}
        samples[-1]["vary"] = {"shape": {t: {"weight": f"w * (1 + {t} * tilt)"} for t in (-1, 1)}}
    content = {"columns": ["region"], "measure": ["mu"], "parameters": parameters}
    content["samples"] = {f"sample {k}": sample for k, sample in enumerate(samples)}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for sample, rows, weight in zip(samples, counts.rows, counts.weight, strict=True):
            table(rows).assign(w=weight).to_parquet(Path(folder, sample["file"]))
        Path(folder, "analysis.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
        analysis = lrbench.Analysis.train(Path(folder, "analysis.yaml"), folder, workers=1)
        result = analysis.measure(table(counts.observed))
    return Answer(result.values["mu"], result.errors["mu"], result.upper_limit("mu"))


def by_pyhf(counts: Counts) -> Answer:
    """On a model built from the counts. The error is half the profile likelihood's interval."""
    import pyhf

    pyhf.set_backend("numpy", pyhf.optimize.scipy_optimizer(tolerance=1e-10))
    samples = []
    for k, expected in enumerate(counts.expected):
        errors = (counts.weight[k] * np.sqrt(counts.rows[k])).tolist()
        noise = {"name": f"noise{min(k, 1)}", "type": "staterror", "data": errors}
        samples.append({"name": f"sample {k}", "data": expected.tolist(), "modifiers": [noise]})
    samples[0]["modifiers"].append({"name": "mu", "type": "normfactor", "data": None})
    factors = {"hi": 1 + counts.rate_error, "lo": 1 / (1 + counts.rate_error)}
    tilted = {
        key: (counts.expected[-1] * (1 + t * counts.tilts)).tolist()
        for key, t in (("hi_data", 1), ("lo_data", -1))
    }
    samples[-1]["modifiers"].append({"name": "rate", "type": "normsys", "data": factors})
    samples[-1]["modifiers"].append({"name": "shape", "type": "histosys", "data": tilted})
    model = pyhf.Model({"channels": [{"name": "all", "samples": samples}]}, poi_name="mu")
    data = [*counts.observed, *model.config.auxdata]
    signal, background = counts.expected[0], counts.expected[1:].sum(axis=0)

    def bounds(lowest: float) -> list:
        found = model.config.suggested_bounds()
        found[model.config.poi_index] = (lowest, 1000)
        return found

    lowest = -0.7 * np.min(background / signal)
    best, least = pyhf.infer.mle.fit(data, model, par_bounds=bounds(lowest), return_fitted_val=True)
    value = best[model.config.poi_index]

    def rise(mu: float) -> float:
        fit = pyhf.infer.mle.fixed_poi_fit(
            mu, data, model, par_bounds=bounds(-1000), return_fitted_val=True
        )
        return fit[1] - least

    def cls(mu: float) -> float:
        return pyhf.infer.hypotest(mu, data, model, par_bounds=bounds(0))

    step = np.sum(signal**2 / (signal + background)) ** -0.5 / 2
    low = _root(lambda mu: rise(mu) - 1, value, -step)
    high = _root(lambda mu: rise(mu) - 1, value, step)
    return Answer(
        value, (high - low) / 2, _root(lambda mu: 0.05 - cls(mu), max(value, 0) + step, step)
    )


def exact(counts: Counts) -> Answer:
    """By summing over all outcomes, ties included. The interval is central, as Garwood's is.

    It orders them by the score, and CLs by the likelihood ratio.
    """
    signal, background = counts.expected
    outcomes = np.array([*itertools.product(range(36), repeat=len(signal))])
    lowest = -np.min(background / signal) * (1 - 1e-9)

    def at_most(weights: np.ndarray, mu: float) -> float:
        is_below = outcomes @ weights <= counts.observed @ weights + 1e-9 * np.abs(weights).min()
        return stats.poisson.pmf(outcomes[is_below], background + mu * signal).prod(axis=1).sum()

    def scores(mu: float) -> np.ndarray:
        return signal / (background + mu * signal)

    def cls(mu: float) -> float:
        weights = np.log1p(mu * signal / background)
        return at_most(weights, mu) / at_most(weights, 0)

    step = 0.25 / signal.sum()
    value = _root(lambda mu: signal.sum() - counts.observed @ scores(mu), lowest, step)
    low = _root(lambda mu: at_most(-scores(mu), mu) - ONE_SIDE, lowest, step)
    high = _root(lambda mu: ONE_SIDE - at_most(scores(mu), mu), value, step)
    return Answer(
        value, (high - low) / 2, _root(lambda mu: 0.05 - cls(mu), max(value, 0) + step, step)
    )


def _root(function, start: float, step: float) -> float:
    """The first place from `start` on at which a function is no longer negative."""
    if function(start) >= 0:
        return start
    while function(start + step) < 0:
        start += step
        step *= 1.3
    return optimize.brentq(function, start, start + step, xtol=1e-3 * abs(step))


def differences(seed: int) -> dict:
    counts = draw_counts(np.random.default_rng([seed, 3]))
    found = ours(counts)
    peer = exact(counts) if counts.is_few else by_pyhf(counts)
    levels = "one level" if len(counts.observed) == 1 else "several levels"
    return {
        "beside": f"exact, {levels}" if counts.is_few else "pyhf",
        "value": (found.value - peer.value) / peer.error,
        "error": found.error / peer.error - 1,
        "limit": found.limit / peer.limit - 1,
    }


def agreement(analyses: int = 100, first_seed: int = 0) -> list[dict]:
    """The median and the largest difference, in percent: of a value's error, and of the others."""
    seeds = range(first_seed, first_seed + analyses)
    table = pd.DataFrame(Parallel(-1)(map(delayed(differences), seeds))).set_index("beside")
    return [
        {"beside": peer, "analyses": len(part)}
        | {f"{name} {how}": part[name].agg(how) for name in part for how in ("median", "max")}
        for peer, part in (100 * table.abs()).groupby("beside")
    ]
