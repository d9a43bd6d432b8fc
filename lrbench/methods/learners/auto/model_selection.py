"""Which candidates `auto` fits, in what order, and how it decides among them."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import chain

import numpy as np

from lrbench._utils import progress
from lrbench._utils.threads import in_threads
from lrbench.methods.budget import TimeBudget
from lrbench.methods.learners.auto.boosting import Binned, fit_trees
from lrbench.methods.learners.auto.boxes import fit_boxes
from lrbench.methods.learners.auto.densities import fit_mixtures, fit_normals
from lrbench.methods.learners.auto.neural import NetworkRecipe, fit_networks
from lrbench.methods.learners.auto.polynomials import BASES, fit_polynomials
from lrbench.methods.learners.auto.problem import Candidate, Problem
from lrbench.methods.learners.auto.smooths import fit_smooths
from lrbench.methods.learners.auto.stacking import STOPPED_GAIN, Stack

Fitter = Callable[[np.random.Generator, TimeBudget], list[Candidate]]

SMALL = NetworkRecipe("small network", (32, 32), column_lasso=0.03)
WAVES = NetworkRecipe(
    "wave network",
    (64, 16, 16),
    waves=32,
    rate=0.04,
    length=1.5,
    concave=0.06,
    unit_lasso=0.02,
    ridge=2,
    orthogonal=True,
)
SPARSE = NetworkRecipe("sparse network", (32, 32), length=2.5, column_lasso=0.1, unit_lasso=0.02)
TREES = "trees"
BOXES = "boxes"
SMOOTHS = "smooths"
CORRECTIONS = "corrections"

FORMULAS = ("linear", "normals", "quadratic", "additive", "pairwise")  # the simplest first
# From these sizes the held-out loss can tell what trees would add, and that a formula is all.
TELLING_ROWS = 8000
AMPLE_ROWS = 30_000
HOPELESS_SHARE = 0.1
LEADING_SHARE = 0.4
MANY_COLUMNS = 13
FEW_CELLS = 30_000
LUCK = 4.0  # the gain of a flexible fit that is chance
LUCKY_SHARE = 0.03  # and the most that this may be of the total gain
APART = 0.5  # of a constant's loss
NEGLIGIBLE_GAIN = 1e-5  # in log loss a row: what an error of 0.009 in the log ratio costs


class ModelSelection:
    """Fits the candidates that are not `left_out`, within the `time` allowed."""

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        time: TimeBudget,
        left_out: Collection[str] = (),
    ) -> None:
        self.problem = problem
        self.rng = rng
        self.time = time
        self.left_out = left_out
        self.binned: list[Binned] = []
        self.fits: dict[str, Fitter] = {
            "normals": partial(fit_normals, problem),
            "mixtures": partial(fit_mixtures, problem),
            SMOOTHS: partial(fit_smooths, problem),
            BOXES: partial(fit_boxes, problem),
            **{basis: partial(fit_polynomials, problem, basis) for basis in BASES},
            **{net.name: partial(fit_networks, problem, net) for net in (SMALL, WAVES, SPARSE)},
            TREES: partial(self.trees, TREES, np.zeros(len(problem.y))),
        }

    def select(self) -> Stack:
        size = self.problem.weight.sum()
        found = self.run([SMALL.name, *FORMULAS], 0.25, most=0.33)
        formula = probe = self.formula(found)
        if size >= TELLING_ROWS:
            probe = self.corrected(self.best(formula, found))
            if size >= AMPLE_ROWS and formula.loss - probe.loss <= NEGLIGIBLE_GAIN * size:
                return probe  # a network and trees find next to nothing more, so others won't

        found += self.run([SMOOTHS, TREES, WAVES.name, "mixtures"], 0.55)
        stack = self.best(formula, found)
        further = self.promising(stack)
        if further:
            stack = self.best(formula, found + self.run(further, 0.1))
        stack = self.corrected(stack)
        # An average blurs a narrow step, which the probe's corrections may have found whole.
        return probe if probe.share_of(CORRECTIONS) and probe.loss < stack.loss + LUCK else stack

    def promising(self, stack: Stack) -> list[str]:
        """The candidates that pay only where their relatives have done well."""
        if self.problem.is_small:
            return [BOXES]  # they cost little, and the trees' cuts were random
        has_hope = stack.share_of(SMALL.name, WAVES.name) > HOPELESS_SHARE
        columns = self.problem.features.plain.shape[1]
        sparse = [SPARSE.name] if has_hope and columns >= MANY_COLUMNS else []
        return sparse + ([BOXES] if stack.share_of(TREES) > LEADING_SHARE else [])

    def run(self, names: Sequence[str], cost: float, most: float = 0.85) -> list[Candidate]:
        """`cost` is their usual share of a fit's time, and `most` their share of the time left.

        If that is short, the first names get the most of it.
        """
        time = self.time.part(most)

        def job(name: str, rng: np.random.Generator) -> list[Candidate]:
            with progress.stage(name, cost / len(names)):
                if name in self.left_out or time.is_past(0.95):
                    return []
                return self.fits[name](rng, time.part(0.9 if name == names[-1] else 0.6))

        jobs = [partial(job, *pair) for pair in zip(names, self.rng.spawn(len(names)), strict=True)]
        return list(chain(*in_threads(jobs, are_small=self.problem.features.raw.size < FEW_CELLS)))

    def formula(self, found: Sequence[Candidate]) -> Stack:
        """The few formulas that surely help. A richer one must show that it adds something."""
        stack = Stack.constant(self.problem)
        for name in FORMULAS:
            stack = stack.offer(self.problem, [one for one in found if one.name.endswith(name)])
        return stack

    def best(self, formula: Stack, found: Sequence[Candidate]) -> Stack:
        """The average of all, unless it gains no more than luck over the formula alone."""
        flexible = [one for one in found if not one.name.endswith(FORMULAS)]
        if not flexible:
            return formula
        average = Stack.average(self.problem, [*formula.candidates, *flexible])
        total = Stack.constant(self.problem).loss
        luck = min(LUCK, LUCKY_SHARE * (total - formula.loss)) if formula.candidates else LUCK
        if formula.candidates and self.problem.is_small:
            luck = -LUCK  # few rows cannot show that a formula is all, and an average is safer
        if average.loss < formula.loss - luck:
            return average
        # Where the samples lie apart, the loss does not fix the formulas' scale: the prior does.
        if len(formula.candidates) == 1 or formula.loss < APART * total:
            return Stack.average(self.problem, formula.candidates)
        return formula

    def corrected(self, stack: Stack) -> Stack:
        """With trees on what it misses, such as a narrow step on a smooth slope."""
        if CORRECTIONS in self.left_out or self.time.is_past(0.8):
            return stack
        with progress.stage(CORRECTIONS, 0.05):
            found = self.trees(CORRECTIONS, stack.logit, self.rng, self.time.part(0.3))
            return stack.offer(self.problem, found, STOPPED_GAIN)

    def trees(
        self, name: str, start: np.ndarray, rng: np.random.Generator, time: TimeBudget
    ) -> list[Candidate]:
        self.binned = self.binned or Binned.by_fold(self.problem, rng)
        return [self.problem.candidate(name, fit_trees(self.problem, self.binned, start, time))]
