"""Candidates that model each sample's density. Unlike a classifier, they can span a gap."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lrbench._utils import progress
from lrbench.methods.budget import TimeBudget
from lrbench.methods.learners.auto.em import (
    NORMAL,
    Clusters,
    best_freedom,
    falloff,
    find_clusters,
    log_sum,
    quadratic_terms,
)
from lrbench.methods.learners.auto.features import Features
from lrbench.methods.learners.auto.polynomials import Polynomial
from lrbench.methods.learners.auto.problem import Candidate, Part, Problem

MAX_NORMAL_COLUMNS = 128
MAX_MIXTURE_COLUMNS = 16
SEARCH_ROWS = 20_000
MAX_ROWS = 400_000
STEPS = 10
VARIANCES = np.r_[0, np.geomspace(1e-6, 10, 70)][:, None]


@dataclass(frozen=True)
class Mixtures(Part):
    """The log ratio of two mixtures, from their clusters' `peaks` (2, K) and `forms` (2, K, T)."""

    peaks: np.ndarray
    forms: np.ndarray
    freedom: float

    def logit(self, features: Features) -> np.ndarray:
        terms = features.shared("mixtures", lambda rows: quadratic_terms(rows.plain))
        above, below = (
            log_sum(peaks[:, None] - falloff(forms @ terms, self.freedom, features.plain.shape[1]))
            for peaks, forms in zip(self.peaks, self.forms, strict=True)
        )
        return above[0] - below[0]


def fit_normals(problem: Problem, rng: np.random.Generator, time: TimeBudget) -> list[Candidate]:
    """One normal distribution for each sample."""
    x = problem.features.plain
    weight = problem.positive_weight
    parts = list[Part]()
    if weight is None or x.shape[1] > MAX_NORMAL_COLUMNS:
        return []
    for training, _ in problem.splits():
        sides = (training[problem.y[training] == label] for label in (True, False))
        above, below = drawn_together(*(_normal(x[rows], weight[rows]) for rows in sides))
        coefficients = (below.forms() - above.forms())[0] / 2
        i, j = np.triu_indices(x.shape[1])
        # A polynomial's terms are the squares less 1.
        squares = coefficients[-len(i) :][i == j].sum()
        coefficients[0] += (above.peaks() - below.peaks())[0] + squares
        unused = np.zeros(problem.features.flags.shape[1])
        parts.append(Polynomial("quadratic", np.r_[coefficients, unused]))
    return [problem.candidate("normals", parts)]


def _normal(x: np.ndarray, weight: np.ndarray) -> Clusters:
    size = weight.sum() + 1e-9
    centre = weight @ x / size
    scaled = (x - centre) * np.sqrt(weight / size)[:, None]
    return Clusters(np.array([size]), centre[None], (scaled.T @ scaled)[None], NORMAL)


def fit_mixtures(problem: Problem, rng: np.random.Generator, time: TimeBudget) -> list[Candidate]:
    """The clusters of both samples together, which then adapt to each."""
    x = problem.features.plain
    parts = list[Part]()
    if problem.positive_weight is None or x.shape[1] > MAX_MIXTURE_COLUMNS:
        return []
    weight = problem.positive_weight.astype(x.dtype)
    some = rng.permutation(len(x))[:SEARCH_ROWS]
    pooled = find_clusters(x[some], weight[some], rng, time.part(0.4))
    for k, (training, _) in enumerate(problem.splits()):
        progress.reached((k + 1) / (problem.folds + 1))
        training = rng.permutation(training)[:MAX_ROWS]
        sides = (training[problem.y[training] == label] for label in (True, False))
        samples = [(quadratic_terms(x[rows]), weight[rows]) for rows in sides]
        parts.append(_adapted(pooled, samples, time.part(1 / (problem.folds - k))))
    return [problem.candidate("mixtures", parts)]


def _adapted(
    pooled: Clusters, samples: list[tuple[np.ndarray, np.ndarray]], time: TimeBudget
) -> Mixtures:
    pair = pooled, pooled
    for step in range(STEPS):
        fits = [(clusters, *sample) for clusters, sample in zip(pair, samples, strict=True)]
        # Together the samples have heavier tails than either has alone.
        freedom = best_freedom(fits) if step in (1, 3) else pair[0].freedom
        pair = drawn_together(
            *(replace(own, freedom=freedom).updated(*rows) for own, *rows in fits)
        )
        if time.is_past():
            break
    peaks = np.array([own.peaks() for own in pair])
    forms = np.array([own.forms() for own in pair])
    return Mixtures(peaks, forms, float(pair[0].freedom))


def drawn_together(above: Clusters, below: Clusters) -> tuple[Clusters, Clusters]:
    """Both, with each kind of difference between them shrunk by as much as is noise."""
    size = above.size + below.size
    noise = 1 / above.size + 1 / below.size
    columns = above.columns
    share = (above.size / size)[:, None]
    shift = above.centre - below.centre
    stretch = above.scatter - below.scatter
    centre = below.centre + share * shift
    scatter = below.scatter + share[..., None] * stretch
    scatter = Clusters(size, centre, scatter, above.freedom).padded().scatter

    odds = np.log((above.size + 0.5) / (below.size + 0.5) * below.size.sum() / above.size.sum())
    odds *= _signal_share(odds**2, noise, 1)
    distance = np.einsum("ki,kij,kj->k", shift, np.linalg.inv(scatter), shift)
    shift *= _signal_share(distance, noise, columns)[:, None]
    stretch = _shrunk_stretch(stretch, scatter, share, noise)

    def side(sign: int, way: np.ndarray) -> Clusters:
        own = size * special.expit(sign * odds)
        return Clusters(
            own, centre + way * shift, scatter + way[..., None] * stretch, above.freedom
        )

    return side(1, 1 - share), side(-1, -share)


def _shrunk_stretch(
    stretch: np.ndarray, scatter: np.ndarray, share: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """It shrinks the logarithms of the variances' ratios, so a thin direction stays thin."""
    root = np.linalg.cholesky(scatter)
    columns = scatter.shape[1]
    whiten = np.linalg.inv(root)
    gaps, axes = np.linalg.eigh(whiten @ stretch @ whiten.mT)
    logs = np.log((1 + (1 - share) * gaps).clip(1e-6) / (1 - share * gaps).clip(1e-6))
    kept = _signal_share((logs**2).sum(axis=1) / 2, noise, columns * (columns + 1) // 2)
    ratios = np.exp(logs * kept[:, None])
    axes = root @ axes
    return (axes * ((ratios - 1) / (1 - share + share * ratios))[:, None]) @ axes.mT


def _signal_share(squares: np.ndarray, noise: np.ndarray, parameters: int) -> np.ndarray:
    """Empirical Bayes, for sums of `squares` of parameters that each vary by signal + noise."""
    total = VARIANCES + noise
    signal = VARIANCES[np.argmin((parameters * np.log(total) + squares / total).sum(axis=1))]
    return signal / (signal + noise)
