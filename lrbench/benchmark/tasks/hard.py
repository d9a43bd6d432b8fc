"""The hard suite: pairs with the traits of real data, on which good methods differ.

Each builder's docstring says what its task probes, and which family of methods that favours.
A `variant` draws a task's shapes anew.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from lrbench.benchmark.tasks import jets
from lrbench.benchmark.tasks.base import Task
from lrbench.benchmark.tasks.distributions import Independent, LinearImage, Mixture
from lrbench.benchmark.tasks.jets.observables import read_jets
from lrbench.benchmark.tasks.tilted import KINDS, TiltedTask, TiltFunction
from lrbench.core.rows import Rows
from lrbench.errors import InputError

MAX_NATS = 200


class HardTask(Task):
    """It has fewer rows than the paper's tasks, since methods differ far more on it."""

    scored_size: ClassVar[int] = 20_000

    def usual_samples(self) -> int:
        return 100_000


def tilted(kind: str, variant: int = 0) -> Task:
    """Simulated jets in eight correlated, skewed columns, dealt by a tilt of one kind.

    It probes real densities. Oblique smooth tilts favour networks; local ones favour no family.
    """
    observables = read_jets([jets.shipped_sample()], "gen")
    X = np.stack(list(observables.values()), axis=1).astype(np.float32)
    return TiltedTask.of(
        f"tilted-{kind}",
        X,
        TiltFunction.random(X.astype(float), (kind,), variant + KINDS.index(kind)),
    )


def wide(variant: int = 0) -> Task:
    """Fifty correlated columns that differ along three oblique directions: a skew, a second mode
    and a larger width. It probes finding few directions among many, which favours networks.
    """
    rng = np.random.default_rng(50 + variant)
    matrix = (
        np.eye(50)
        + rng.normal(0, 0.08, (50, 50))
        + rng.normal(0, 0.2, (50, 3)) @ rng.normal(0, 0.4, (3, 50))
    )
    skewed = Mixture([stats.logistic(-0.2, 0.4), stats.logistic(1, 0.7)], [2, 1])
    modes = Mixture([stats.logistic(-0.6, 0.5), stats.logistic(1.2, 0.25)], [2, 1])
    changed = [skewed, modes, stats.logistic(0, 0.8)]
    usual = 3 * [stats.logistic(0, 0.55)]
    rest = 47 * [stats.norm()]
    return HardTask(
        "wide", *(LinearImage(Independent([*first, *rest]), matrix) for first in (changed, usual))
    )


def far(nats: float) -> Task:
    """Correlated pairs of unit normals against independent columns, `nats` apart in KL divergence.

    It probes the gap between samples that hardly overlap (Rhodes, Xu and Gutmann,
    arXiv:2006.12204). The log ratio is quadratic, which favours methods with such terms.
    """
    if not 0 < nats <= MAX_NATS:
        raise InputError(f"far needs nats above 0 and up to {MAX_NATS}; got nats={nats:g}")
    pairs = math.ceil(2 * nats**0.75)  # correlations from 0.8, as theirs, to 0.96
    correlation = math.sqrt(1 - math.exp(-2 * nats / pairs))
    factor = np.kron(np.eye(pairs), [[1, correlation], [0, math.sqrt(1 - correlation**2)]])
    independent = Independent(2 * pairs * [stats.norm()])
    return HardTask(f"far:nats={nats:g}", LinearImage(independent, factor), independent)


def clustered(variant: int = 0) -> Task:
    """Twelve clusters in eight columns, whose shares and places differ between the samples.

    It probes many separate regions, each with a ratio of its own. It favours networks a little.
    """
    rng = np.random.default_rng(8 + variant)
    centres = rng.normal(0, 1.6, (12, 8))
    shapes = 0.7 * np.eye(8) + rng.normal(0, 0.12, (12, 8, 8))

    def side() -> Mixture:
        moved = centres + np.einsum("ck,ckd->cd", rng.normal(0, 0.15, (12, 8)), shapes)
        covariances = [stats.Covariance.from_cholesky(np.linalg.cholesky(a.T @ a)) for a in shapes]
        clusters = [
            stats.multivariate_normal(*pair) for pair in zip(moved, covariances, strict=True)
        ]
        return Mixture(clusters, list(rng.lognormal(0, 0.45, 12)))

    return HardTask("clustered", side(), side())


def heavy_tails() -> Task:
    """Cauchy, Pareto, log-normal and Student columns, which span many orders of magnitude.

    It probes preprocessing. Each column acts alone and through its ranks, which favours trees.
    """
    above = [stats.cauchy(0.4, 1.3), stats.pareto(1.2), stats.lognorm(2.5, scale=2), stats.t(1.5)]
    below = [stats.cauchy(), stats.pareto(0.9), stats.lognorm(3), stats.t(2.5, 0.2)]
    return HardTask("heavy-tails", Independent(above), Independent(below))


def edges() -> Task:
    """A cube of five columns, with boxes of extra rows in one sample or the other.

    It probes steps such as cuts and triggers leave. They lie along the axes, which favours trees.
    """

    def box(**limits: tuple[float, float]) -> Independent:
        spans = [limits.get(name, (0, 1)) for name in "abcde"]
        return Independent([stats.uniform(low, high - low) for low, high in spans])

    above = [
        box(),
        box(a=(0.6, 1), b=(0, 0.7)),
        box(c=(0.2, 0.3)),
        box(b=(0.5, 1), d=(0, 0.4), e=(0.5, 1)),
    ]
    below = [box(), box(c=(0.75, 1)), box(a=(0, 0.3), d=(0.3, 0.8))]
    return HardTask("edges", Mixture(above, [1, 0.5, 0.15, 0.2]), Mixture(below, [1, 0.3, 0.3]))


def mixed(variant: int = 0) -> Task:
    """A code of nine values, on which a count, a flag and two continuous columns depend.

    It probes codes whose order means nothing, and their interactions. It favours trees a little.
    """
    rng = np.random.default_rng(9 + variant)

    def side() -> Mixture:
        kinds = [
            Independent(
                [
                    stats.randint(code, code + 1),
                    stats.poisson((2 + code % 4) * rng.lognormal(0, 0.12)),
                    stats.bernoulli(rng.uniform(0.3, 0.7)),
                    stats.gamma((2 + code % 3) * rng.lognormal(0, 0.12)),
                    stats.logistic(rng.normal(0, 0.35)),
                ]
            )
            for code in range(9)
        ]
        return Mixture(kinds, list(rng.lognormal(0, 0.3, 9)))

    return HardTask("mixed", side(), side())


@dataclass(frozen=True, eq=False)
class Subtracted(HardTask):
    """Of the numerator's training rows a half are signal, a quarter background, and a quarter
    another draw of that background with weight -1. `sample` and the truth are the signal's.
    """

    background: Any
    has_negative_weights: ClassVar[bool] = True

    def training_rows(self, n: int, seed: int) -> Rows:
        rows = super().training_rows(n, seed)
        rng = np.random.default_rng([seed, 2])
        is_background = rows.y & (rng.random(n) < 0.5)
        rows.X[is_background] = self.background.rvs(is_background.sum(), rng)
        return Rows(rows.X, rows.y, np.where(is_background, rng.choice([-1.0, 1.0], n), 1))


def signed() -> Task:
    """Three columns, with a background in the numerator that negative weights subtract.

    It probes what a method does where they outweigh the signal. It favours bounded losses.
    """
    signal = Independent([stats.logistic(0.6, 0.6), stats.gamma(3.6), stats.beta(2.5, 2)])
    below = Independent([stats.logistic(0, 0.6), stats.gamma(3), stats.beta(2, 2)])
    background = Independent([stats.norm(-1.2), stats.gamma(1.5), stats.uniform()])
    return Subtracted("signed", signal, below, background)


HARD: dict[str, Callable[[], Task]] = {
    **{f"tilted-{kind}": partial(tilted, kind) for kind in KINDS},
    "wide": wide,
    "clustered": clustered,
    "heavy-tails": heavy_tails,
    "edges": edges,
    "mixed": mixed,
    "signed": signed,
}
SUITE = (*HARD, "far:nats=2", "far:nats=10", "far:nats=40")
