"""The paper's conclusions, each with a verdict computed from the results."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

from lrbench.render.document import Bold, Table
from lrbench.report.statistics import Ratio, seed_ratio
from lrbench.results import Result, published
from lrbench.results.collection import Record

HOLDS, FAILS = "holds", "does not hold"
CLOSE, NOT_RUN = "too close to call", "not run at that scale"

NINE = published.NINE_TASKS
EASY, HARD = ("gauss", "vertical", "slant"), ("circle", "hyperbola", "checker", "jets")
DIAGONALS = tuple(f"diagonal:d={d}" for d in (1, 2, 4, 8, 16, 32))
TUNED = {"p*": "pmse", "r*": "rsqr"}  # the paper's optimum for the task


@dataclass(frozen=True)
class Claim:
    """MAE(first) / MAE(second) lies in a range for every pair of methods.

    That is on each task or, if `pooled`, in the geometric mean over the tasks.
    """

    text: str
    tasks: Sequence[str]
    pairs: Sequence[tuple[str, str]]
    within: tuple[float, float] = (0, 1)
    pooled: bool = False


def _beats(first: str, *others: str) -> list[tuple[str, str]]:
    return [(first, other) for other in others]


CLAIMS = (
    Claim(
        "Sigmoid is the best link for BCE and MSE",
        NINE,
        _beats("bce-sigmoid", "bce-probit", "bce-arctan")
        + _beats("mse-sigmoid", "mse-probit", "mse-arctan"),
        pooled=True,
    ),
    Claim(
        "Exp is the best link for MLC and SQR",
        NINE,
        _beats("mlc-exp", "mlc-relu", "mlc-square") + _beats("sqr-exp", "sqr-relu", "sqr-square"),
        pooled=True,
    ),
    Claim(
        "With those links the four losses do alike on the easy tasks (within 25%)",
        EASY,
        _beats("mlc-exp", "bce-sigmoid", "mse-sigmoid", "sqr-exp"),
        (0.8, 1.25),
        pooled=True,
    ),
    Claim(
        "MLC wins on the hard tasks",
        HARD,
        _beats("mlc-exp", "bce-sigmoid", "mse-sigmoid", "sqr-exp"),
    ),
    Claim(
        "Tuned exponents halve the error on the easy tasks",
        EASY,
        [("p*", "mse-sigmoid"), ("r*", "sqr-exp")],
        (0, 0.5),
        pooled=True,
    ),
    Claim(
        "Tuned exponents save 30-50% on circle and checker (at least 30%)",
        ("circle", "checker"),
        [("r*", "mlc-exp")],
        (0, 0.7),
    ),
    Claim(
        "Tuned exponents gain nothing on hyperbola and jets (under 10%)",
        ("hyperbola", "jets"),
        [("p*", "mlc-exp"), ("r*", "mlc-exp")],
        (0.9, math.inf),
    ),
    Claim("Without a search, r = 0.1 beats r = 1", NINE, [("rsqr:r=0.1", "sqr-exp")], pooled=True),
    Claim(
        "ReLU is the best link for MLC on gamma",
        ("gamma",),
        _beats("mlc-relu", "mlc-exp", "mlc-square"),
    ),
    Claim("Networks beat trees", (*DIAGONALS, "jets:d=2", "jets:d=4"), [("bce-sigmoid", "bdt")]),
    Claim("Trees beat networks on jets:d=1", ("jets:d=1",), [("bdt", "bce-sigmoid")]),
)


class Evidence:
    """For each task, the ensembles on the dataset nearest to the paper's size."""

    def __init__(self, results: Iterable[Result]) -> None:
        self._results: dict[tuple[str, str], dict[tuple[int, int], Result]] = {}
        for result in results:
            settings = result.settings
            if len(result.scores()):
                self._results.setdefault((settings.task, settings.method), {})[
                    settings.samples, settings.seed
                ] = result

    def pair(self, task: str, methods: tuple[str, str]) -> tuple[Result, Result] | None:
        named = [
            published.optimum(task, TUNED[method]) if method in TUNED else method
            for method in methods
        ]
        first, second = (self._results.get((task, method), {}) for method in named)
        shared = sorted(first.keys() & second.keys())
        if not shared:
            return None
        dataset = min(shared, key=lambda draw: abs(math.log(draw[0] / published.SAMPLES)))
        return first[dataset], second[dataset]


def judge(claim: Claim, evidence: Evidence) -> tuple[str, str]:
    """The verdict, and the comparison that speaks least for the claim."""
    groups = [claim.tasks] if claim.pooled else [[task] for task in claim.tasks]
    tests, at_scale = [], True
    for tasks, methods in product(groups, claim.pairs):
        pairs = [pair for task in tasks if (pair := evidence.pair(task, methods))]
        sizes = sorted({pair[0].settings.samples for pair in pairs})
        at_scale &= len(pairs) == len(tasks) and sizes[0] >= published.SAMPLES
        if pairs:
            ratio, ensembles = seed_ratio(pairs), [result for pair in pairs for result in pair]
            failed = sum(len(result.members) - len(result.scores()) for result in ensembles)
            where = f"over {len(pairs)} tasks" if claim.pooled else f"on {tasks[0]}"
            figure = (
                f"{' / '.join(methods)} = {ratio} {where}; N = {sizes[0]:,}, "
                f"{min(len(result.members) for result in ensembles)} model(s) or more"
                + (f", {failed} diverged" if failed else "")
            )
            tests.append((_rank(ratio, *claim.within), figure))
    if not tests:
        return NOT_RUN, "no results"
    (severity, _), figure = max(tests)
    return ((HOLDS, CLOSE, FAILS)[severity] if at_scale else NOT_RUN), figure


def _rank(ratio: Ratio, low: float, high: float) -> tuple[int, float]:
    """0 if the interval is inside the range, 2 if outside; then how far out the value lies."""
    inside, outside = low <= ratio.low and ratio.high <= high, ratio.high < low or ratio.low > high
    return 0 if inside else 2 if outside else 1, max(low / ratio.value, ratio.value / high)


def judge_landscapes(record: Record | None) -> tuple[str, str]:
    surfaces = sorted(record["surfaces"], key=lambda surface: abs(surface["r"])) if record else []
    if len(surfaces) < 2:
        return NOT_RUN, "no results"
    shares = [surface["near_optimal_share"] for surface in surfaces]
    figure = ", ".join(
        f"{surface['near_optimal_share']:.1%} at r = {surface['r']:g}" for surface in surfaces
    )
    flatter = all(small > large for small, large in pairwise(shares))
    return (
        HOLDS if flatter else FAILS,
        f"share of the plane within 0.02 of the least loss: {figure}",
    )


def claims_table(results: Iterable[Result], landscapes: Record | None) -> Table:
    evidence = Evidence(results)
    verdicts = {claim.text: judge(claim, evidence) for claim in CLAIMS}
    verdicts["Smaller r flattens the loss landscape"] = judge_landscapes(landscapes)
    return Table(
        "claims",
        "Each figure is the ratio of two MAEs on one data draw that speaks least for the claim, "
        "with a 95% interval over seeds. A claim holds if every interval is inside its range, and "
        "fails if one is wholly outside; a single model gives no interval. A verdict needs "
        f"N = {published.SAMPLES:,}. p* and r* are the paper's optima.",
        ["The paper's conclusion", "Verdict", "Our figure"],
        [[text, Bold(verdict), figure] for text, (verdict, figure) in verdicts.items()],
    )
