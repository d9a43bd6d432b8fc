"""Measures `measure`: `python -m bench.measure random|agreement|precision|coverage|cost`.

docs/measure-accuracy.md has the methods and the figures.
"""

import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize, special, stats

import lrbench
from bench.measure_cases import CASES, TOYS, Case, Process
from bench.measure_counts import agreement
from bench.measure_random import random
from lrbench.cli.display import print_table
from lrbench.methods.crossfit import by_member

EXACT = dict(zip(TOYS, (14.71, 15.52, 15.65, 15.62, 16.89), strict=True))  # de Castro and Dorigo
SPOILED = """
from sklearn.ensemble import ExtraTreesClassifier
overfitted = ExtraTreesClassifier(3, random_state=0)
"""
# What the random analyses lack: the case, its simulated rows a sample, and the method.
SETTINGS = [
    ("rate", 2000, "auto"),
    ("rate", 2000, "spoiled"),
    ("mass", 3000, "spoiled"),
    ("fraction", 3000, "auto"),
    ("interference", 3000, "auto"),
]
EXPERIMENTS = 20  # of one training


def trained(case: Case, rows: int, method: str, rng: np.random.Generator) -> lrbench.Analysis:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "spoiled.py").write_text(SPOILED)
        method = "spoiled.py:overfitted" if method == "spoiled" else method
        return case.train(Path(folder), rows, rng, method=method)


def precision(rows: int = 100_000) -> list[dict]:
    def expected(name: str) -> dict:
        result = trained(TOYS[name], rows, "auto", np.random.default_rng(0)).measure()
        error = 50 * result.errors["mu"]
        found = {
            "nuisances": name,
            "exact": EXACT[name],
            "ours": error,
            "ratio": error / EXACT[name],
        }
        return found | {
            "pyhf": 50 * pyhf_error(result.workspace()) if "shift" not in name else None
        }

    return Parallel(-1)(map(delayed(expected), TOYS))


def pyhf_error(workspace: dict) -> float:
    """Of the measured parameter, after pyhf has validated the workspace."""
    import pyhf

    pyhf.set_backend("numpy", "minuit")
    checked = pyhf.Workspace(workspace, validate=True)
    model = checked.model()
    fit = pyhf.infer.mle.fit(checked.data(model), model, return_uncertainties=True)
    return float(fit[model.config.poi_index, 1])


def plug_in(case: Case, analysis: lrbench.Analysis, data: pd.DataFrame, truth: dict) -> float:
    """The significance at the truth, if the learned ratio is put into an unbinned likelihood."""
    statistics = analysis._stored.trained.statistics
    coding = analysis._stored.trained.coding
    if len(statistics.splits) != 1 or statistics.shapes:
        return np.nan
    X = coding.expand(coding.codes(data[analysis._model.spec.columns]))
    ratio = np.exp(by_member(statistics.splits[0].members, X, 30).mean(axis=0))
    processes = list(case.processes.values())
    small, large = processes[statistics.processes[0]], processes[1 - statistics.processes[0]]

    def deviance(value: float) -> float:
        counts = [own.expected({case.measured: value}) for own in (small, large)]
        return 2 * (sum(counts) - np.log((counts[0] * ratio + counts[1]).clip(1e-300)).sum())

    bounds = case.parameters[case.measured].get("bounds", (-2, 10))
    least = optimize.minimize_scalar(deviance, bounds=bounds).fun
    return max(0, deviance(truth[case.measured]) - least) ** 0.5


def experiments(name: str, rows: int, method: str, training: int, count: int) -> np.ndarray:
    """For each: our significance at the truth, the plug-in one, and whether the verdict passed."""
    case, rng, found = CASES[name], np.random.default_rng([training, rows, len(name)]), []
    with warnings.catch_warnings(action="ignore"):
        analysis = trained(case, rows, method, rng)
        for _ in range(count):
            data = case.data(truth := case.true_point(rng), rng)
            result = analysis.measure(data)
            # An interval holds the truth just when this test accepts it, and costs twenty tests.
            z = result._profile.significance(0, truth[case.measured])
            found.append([z, plug_in(case, analysis, data, truth), result.passed])
    return np.array(found)


def coverage(trainings: int = 50) -> list[dict]:
    table = []
    for name, rows, method in SETTINGS:
        jobs = (delayed(experiments)(name, rows, method, k, EXPERIMENTS) for k in range(trainings))
        ours, theirs, passed = np.vstack(Parallel(-1)(jobs)).T
        row = {"case": name, "rows": rows, "method": method, "trainings": trainings}
        for who, z in (("", ours), ("plug-in ", theirs)):
            for level, critical in ((68, 1), (95, special.ndtri(0.975))):
                row[f"{who}{level}%"] = None if np.isnan(z).all() else np.mean(np.abs(z) < critical)
        table.append(row | {"mean pull": ours.mean(), "passed": passed.mean()})
        print(*table[-1].values(), file=sys.stderr)
    return table


def cost(rows: int = 100_000, each: int = 1) -> list[dict]:
    """Five processes in five columns, and twenty nuisances that each shift `each` of them."""
    shapes = [f"n{k}" for k in range(20)]

    def process(index: int) -> Process:
        own = [name for k, name in enumerate(shapes) if (k - index) % 5 < each]

        def columns(point: dict) -> dict:
            shifts = np.zeros(5)
            np.add.at(
                shifts, [int(name[1:]) // 4 for name in own], [0.1 * point[name] for name in own]
            )
            return {c: stats.t(6 + index, (k == index) + shifts[k]) for k, c in enumerate("abcde")}

        return Process(
            columns,
            240_000 if index else 40_000,
            "1" if index else "mu",
            dict.fromkeys(own, (-1, 1)),
        )

    nuisances = {name: {"nominal": 0, "error": 1} for name in shapes}
    case = Case({f"p{k}": process(k) for k in range(5)}, {"mu": {"nominal": 1}, **nuisances})
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path, start = case.write(Path(folder), rows, rng), time.perf_counter()
        analysis = lrbench.Analysis.train(path, folder)
        found = {"seconds to train": time.perf_counter() - start}
    data, start = case.data(case.nominal, rng), time.perf_counter()
    summary = analysis.measure(data).summary()
    found |= {"events": len(data), "seconds to measure": time.perf_counter() - start}
    own, worker = (
        resource.getrusage(who).ru_maxrss / 1e6
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    mu = summary["parameters"]["mu"]
    return [
        found | {"peak GB": own, "of a worker": worker, "mu": mu["value"], "error": mu["error"]}
    ]


if __name__ == "__main__":
    tables = {table.__name__: table for table in (random, agreement, precision, coverage, cost)}
    print_table(tables[sys.argv[1]](*(int(float(number)) for number in sys.argv[2:])))
