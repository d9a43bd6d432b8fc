"""The paper's conclusions, each with a verdict computed from the results."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product

from lrbench._utils.names import counted
from lrbench.benchmark.report.cells import Cell, aligned
from lrbench.benchmark.report.statistics import Ratio, draw_ratio, seed_ratio
from lrbench.benchmark.results import published
from lrbench.benchmark.results.collection import Record
from lrbench.benchmark.results.result import Result
from lrbench.render.document import Bold, TableBlock

HOLDS = "holds"
OPEN = "not settled"
OUR_JETS = "differs on our jets"
FAILS = "does not hold"
NOT_RUN = "not run at that scale"
MIN_DRAWS = 3  # to refute a claim

NINE = published.NINE_TASKS
EASY = ("gauss", "vertical", "slant")
HARDER = ("circle", "hyperbola", "checker", "jets")
DIAGONALS = tuple(f"diagonal:d={d}" for d in (1, 2, 4, 8, 16, 32))

Pair = tuple[Result, Result]


@dataclass(frozen=True)
class Claim:
    """MAE(first) / MAE(second) lies in a range for every pair of methods.

    That is on each task or, if `pooled`, in the geometric mean over the tasks. `conceded` are
    the exceptions that the paper itself makes, as a task and a rival.
    """

    text: str
    tasks: Sequence[str]
    pairs: Sequence[tuple[str, str]]
    within: tuple[float, float] = (0, 1)
    pooled: bool = False
    conceded: Sequence[tuple[str, str]] = ()


def _beats(first: str, *others: str) -> list[tuple[str, str]]:
    return [(first, other) for other in others]


CLAIMS = (
    Claim(
        "Sigmoid is the best link for BCE and MSE, on each task but gamma and hyperbola",
        [task for task in NINE if task not in ("gamma", "hyperbola")],
        _beats("bce-sigmoid", "bce-probit", "bce-arctan")
        + _beats("mse-sigmoid", "mse-probit", "mse-arctan"),
    ),
    Claim(
        "Exp is the best link for MLC and SQR, on each task but for MLC on gamma",
        NINE,
        _beats("mlc-exp", "mlc-relu", "mlc-square") + _beats("sqr-exp", "sqr-relu", "sqr-square"),
        conceded=[("gamma", "mlc-relu")],
    ),
    Claim(
        "With those links the four losses do alike on the easy tasks (within 25%)",
        EASY,
        _beats("mlc-exp", "bce-sigmoid", "mse-sigmoid", "sqr-exp"),
        (0.8, 1.25),
        pooled=True,
    ),
    Claim(
        "MLC wins on the paper's harder tasks",
        HARDER,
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
    """For each task, the ensembles of the size nearest to the paper's."""

    def __init__(self, results: Iterable[Result]) -> None:
        self._results: dict[tuple[str, str], dict[tuple[int, int], Result]] = {}
        for result in results:
            settings = result.settings
            if len(result.scores()):
                self._results.setdefault((settings.task, settings.method), {})[
                    settings.samples, settings.seed
                ] = result

    def draws(self, task: str, methods: tuple[str, str]) -> dict[int, Pair]:
        """By seed, the two methods' ensembles on each draw that both have been run on."""
        named = [published.resolve(task, name) for name in methods]
        first, second = (self._results.get((task, method), {}) for method in named)
        shared = sorted(first.keys() & second.keys())
        sizes = sorted(
            {size for size, _ in shared}, key=lambda n: abs(math.log(n / published.SAMPLES))
        )
        return {seed: (first[n, seed], second[n, seed]) for n, seed in shared if n == sizes[0]}


@dataclass(frozen=True)
class Comparison:
    """One ratio of a claim: over data draws if every task has enough, and otherwise over seeds."""

    methods: tuple[str, str]
    by_task: dict[str, dict[int, Pair]]

    @property
    def seeds(self) -> list[int]:
        shared = sorted(set.intersection(*map(set, self.by_task.values())))
        return shared if len(shared) >= MIN_DRAWS else []

    @property
    def first_pairs(self) -> list[Pair]:
        return [draws[min(draws)] for draws in self.by_task.values()]

    @property
    def ratio(self) -> Ratio:
        if self.seeds:
            return draw_ratio(
                [[draws[seed] for draws in self.by_task.values()] for seed in self.seeds]
            )
        return seed_ratio(self.first_pairs)

    def verdict(self, low: float, high: float) -> str:
        ratio = self.ratio
        if low <= ratio.low and ratio.high <= high:
            return HOLDS
        if ratio.high >= low and ratio.low <= high:
            return OPEN
        theirs = {
            task: draws for task, draws in self.by_task.items() if not task.startswith("jets")
        }
        if len(theirs) < len(self.by_task):  # our jets cannot refute what was said of the paper's
            is_refuted = theirs and replace(self, by_task=theirs).verdict(low, high)
            return is_refuted if is_refuted in (FAILS, OPEN) else OUR_JETS
        return FAILS if self.seeds else OPEN

    def cells(self) -> list[Cell]:
        """What is compared, its ratio, and on what evidence."""
        ensembles = [result for pair in self.first_pairs for result in pair]
        failed = sum(len(result.members) - len(result.scores()) for result in ensembles)
        tasks = list(self.by_task)
        fewest = min(len(result.members) for result in ensembles)
        where = f"over {len(tasks)} tasks" if len(tasks) > 1 else f"on {tasks[0]}"
        one_draw = f"one draw, {counted(fewest, 'model')} or more"
        repeats = f"{len(self.seeds)} draws" if self.seeds else one_draw
        evidence = f"N = {ensembles[0].settings.samples:,}, {repeats}"
        evidence += f", {failed} diverged" if failed else ""
        return [f"{' / '.join(self.methods)} {where}", self.ratio, evidence]


def judge(claim: Claim, evidence: Evidence) -> list[Cell]:
    """The verdict, the comparison that speaks least for the claim, and what would settle it."""
    groups = [claim.tasks] if claim.pooled else [[task] for task in claim.tasks]
    comparisons = []
    at_scale = True
    (low, high) = claim.within
    for tasks, methods in product(groups, claim.pairs):
        if (tasks[0], methods[1]) in claim.conceded:
            continue
        found = {task: draws for task in tasks if (draws := evidence.draws(task, methods))}
        comparisons += [Comparison(methods, found)] if found else []
        at_scale &= len(found) == len(tasks) and all(
            pair[0].settings.samples >= published.SAMPLES for pair in comparisons[-1].first_pairs
        )
    if not comparisons:
        return [Bold(NOT_RUN), "", "", "no results", "", ""]

    def severity(comparison: Comparison) -> tuple[int, float]:
        value = comparison.ratio.value
        verdict = comparison.verdict(low, high)
        return (HOLDS, OPEN, OUR_JETS, FAILS).index(verdict), max(low / value, value / high)

    worst = max(comparisons, key=severity)
    verdict = worst.verdict(low, high) if at_scale else NOT_RUN
    remedy = {OUR_JETS: "the paper's own jets", OPEN: "more data draws"}.get(verdict, "")
    if verdict == OPEN and not worst.seeds:
        is_outside = worst.ratio.high < low or worst.ratio.low > high
        remedy = f"{MIN_DRAWS} or more data draws" if is_outside else "more models, or data draws"
    return [Bold(verdict), *worst.cells(), "; ".join(_exceptions(claim, comparisons)), remedy]


def _exceptions(claim: Claim, comparisons: Iterable[Comparison]) -> Iterator[str]:
    """The single tasks whose own interval over draws lies outside the claim's range."""
    low, high = claim.within
    for comparison in comparisons:
        for task, draws in comparison.by_task.items():
            alone = replace(comparison, by_task={task: draws})
            if alone.seeds and alone.verdict(low, high) in (FAILS, OUR_JETS):
                ratios = [seed_ratio([draws[seed]]).value for seed in alone.seeds]
                against = sum(not low <= ratio <= high for ratio in ratios)
                yield (
                    f"{' / '.join(alone.methods)} is {alone.ratio.value:.2f} on {task} "
                    f"({against} of {len(ratios)} draws)"
                )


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


def claims_table(results: Iterable[Result], landscapes: Record | None) -> TableBlock:
    evidence = Evidence(results)
    rows: list[list[Cell]] = [[claim.text, *judge(claim, evidence)] for claim in CLAIMS]
    verdict, shares = judge_landscapes(landscapes)
    rows.append(["Smaller r flattens the loss landscape", Bold(verdict), "", "", shares, "", ""])
    return TableBlock(
        "claims",
        "Each figure is the ratio of two MAEs that speaks least for the claim, with a paired 95% "
        "interval: over data draws where there are several, and otherwise over seeds. A claim "
        "holds if every interval is inside its range. It is refuted only by an interval over "
        f"draws, on the paper's own tasks. A verdict needs N = {published.SAMPLES:,}. p* and r* "
        "are the paper's optima. An exception is a task whose own interval lies outside the range; "
        "of so many comparisons, one may do so by chance.",
        [
            "The paper's conclusion",
            "Verdict",
            "Compared",
            "Ratio",
            "Evidence",
            "Exceptions",
            "What would settle it",
        ],
        aligned(rows),
    )
