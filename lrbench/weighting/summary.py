"""What is reported of some weights: the verdict, their balance, and the estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lrbench._utils import progress
from lrbench._utils.storage import finite
from lrbench._utils.threads import limit_pools
from lrbench.core.two_sample import effective_size
from lrbench.core.verdict import Verdict
from lrbench.weighting import checks
from lrbench.weighting.outcomes import estimate_histogram, estimate_outcome
from lrbench.weighting.weights import Weights


@dataclass(frozen=True)
class Summary:
    """The `record` is what `lrbench weigh --json` prints. An end that is infinite is None."""

    record: dict[str, Any]
    verdict: Verdict


def summarise(weights: Weights) -> Summary:
    request = weights.request
    with progress.stage("checks and estimates", 0.1), limit_pools("blas"):
        faults = checks.faults_of(weights)
        outcomes = {name: estimate_outcome(weights, name) for name in request.outcomes}
        histograms = {name: estimate_histogram(weights, name) for name in request.histograms}
    for found in (*outcomes.values(), *histograms.values()):
        faults += found.faults
    by_message = {str(fault): fault for fault in faults}
    verdict = Verdict(list(by_message.values()))
    sample = weights.sides[0]
    record = verdict.summary() | {
        "columns": list(weights.inputs.X),
        "rows": int(sample.rows.sum()),
        "population": weights.size.value,
        "effective_size": effective_size(sample.tilt.weights),
        "effective_size_before": effective_size(weights.inputs.weight[sample.rows]),
        "balance": _balance(weights),
        "outcomes": {name: found.record for name, found in outcomes.items()},
        "histograms": {name: found.record for name, found in histograms.items()},
    }
    if len(weights.sides) > 1:
        record["target_effective_size"] = effective_size(weights.sides[1].tilt.weights)
    if request.trim:
        free = sample.untrimmed.weights
        record["trim"] = {
            "rows": int(np.sum(sample.tilt.weights > sample.cap * (1 - 1e-6))),
            "weight_moved": float(np.abs(sample.tilt.weights - free).sum() / 2),
            "effective_size_untrimmed": effective_size(free),
        }
    return Summary(finite(record), verdict)


def _balance(weights: Weights) -> list[dict[str, Any]]:
    """With both sides weighted, what matters is how they differ from each other."""
    terms = weights.sides[0].goals.terms
    before, after = np.zeros((2, len(terms.values)))
    for side, sign in zip(weights.sides, (1, -1), strict=False):
        before[side.rows] = sign * weights.estimator.own_shares[side.rows]
        after[side.rows] = sign * side.tilt.weights
    gaps = zip(
        terms.names, (before @ terms.values).tolist(), (after @ terms.values).tolist(), strict=True
    )
    return [{"name": name, "before": first, "after": last} for name, first, last in gaps]
