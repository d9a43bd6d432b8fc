"""A sum of a few boxes, for the sharp edges that cuts and triggers leave.

Trees find an edge anew in each branch, and each time a little wrongly. Here boxes share their
faces, every face is placed by all the rows that it touches, and only significant boxes stay.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lrbench._utils import progress
from lrbench.core.logloss import LogLoss
from lrbench.methods.budget import TimeBudget
from lrbench.methods.learners.auto.boosting import Boosted
from lrbench.methods.learners.auto.newton import Limits, Prior, Regression
from lrbench.methods.learners.auto.problem import Candidate, Part, Problem
from lrbench.methods.learners.trees import LEAF, Nodes, Trees

MAX_ROWS = 200_000
MAX_COLUMNS = 16
MAX_BOXES = 48
MAX_FACES = 5
COARSE = 32  # quantiles, among which a face is found
STEP = 64  # times as finely it is then placed
ROUNDS = 10
ADDED = 6  # boxes, in a round
OVERLAPS = 15  # that a round tries
# The gain in log likelihood that keeps a box, that adds one of known faces, and a new face's price.
KEPT = 2.5
JOINED = 4.0
NEW_FACE = 2.0
PENALTY = 1.0


class Face(NamedTuple):
    """It lets in the rows whose rank in `column` is above `rank`, or else the others."""

    column: int
    is_lower: bool
    rank: int

    def holds(self, ranks: np.ndarray) -> np.ndarray:
        return (ranks[self.column] > self.rank) == self.is_lower


Box = frozenset[Face]


def _box(*faces: Face) -> Box:
    """With only the tightest face on each side of a column."""
    loosest_first = sorted(faces, key=lambda face: face.rank if face.is_lower else -face.rank)
    return Box({face[:2]: face for face in loosest_first}.values())


def _inside(boxes: list[Box], ranks: np.ndarray) -> np.ndarray:
    """(boxes, n), as ones and zeros."""
    holds = {face: face.holds(ranks) for face in Box().union(*boxes)}
    inside = np.ones((len(boxes), ranks.shape[1]), bool)
    for row, box in zip(inside, boxes, strict=True):
        for face in box:
            row &= holds[face]
    return inside.astype(np.float32)


def fit_boxes(problem: Problem, rng: np.random.Generator, time: TimeBudget) -> list[Candidate]:
    weight = problem.positive_weight
    parts = list[Part]()
    if weight is None or problem.features.raw.shape[1] > MAX_COLUMNS:
        return []
    for k, (training, _) in enumerate(problem.splits()):
        rows = rng.permutation(training)[:MAX_ROWS]
        own = time.part(1 / (problem.folds - k))
        X = problem.features.raw[rows].T
        cuts = np.sort(X)[:, np.arange(1, COARSE * STEP) * len(rows) // (COARSE * STEP)]
        ranks = np.array(list(map(np.searchsorted, cuts, X)), np.int16)
        fit = BoxRegression(ranks, problem.y[rows], weight[rows].astype(np.float32))
        for done in range(ROUNDS):
            progress.reached((k + done / ROUNDS) / problem.folds)
            if own.is_past() or not fit.grow():
                break
        trees = [_tree(box, height, cuts) for box, height in zip(*fit.found(), strict=True)]
        parts.append(Boosted(Trees.join(0.0, trees, len(trees))))
    return [problem.candidate("boxes", parts)]


def _tree(box: Box, height: float, cuts: np.ndarray) -> Nodes:
    """A chain of splits, each with a leaf of 0 for the rows that it keeps out."""
    nodes = []
    for depth, face in enumerate(sorted(box)):
        children = (2 * depth + 1, 2 * depth + 2)[:: 1 if face.is_lower else -1]
        nodes += [(face.column, cuts[face.column, face.rank], *children), (LEAF, 0, 0, 0)]
    return tuple(np.array([*nodes, (LEAF, height, 0, 0)], float).T)


@dataclass
class BoxRegression:
    """A logistic regression on boxes in the `ranks` (D, n). The first box holds every row."""

    ranks: np.ndarray
    y: np.ndarray
    weight: np.ndarray

    def __post_init__(self) -> None:
        self.boxes = [Box()]
        self.heights = np.zeros(1)
        self.coarse = self.ranks // STEP

    def found(self) -> tuple[list[Box], np.ndarray]:
        self._solve()
        return self.boxes, self.heights

    def grow(self) -> bool:
        """Add the boxes that gain most, drop those that they make idle, and move the faces."""
        before = set(self.boxes)
        self._add()
        self._prune(self._solve())
        logit = self.heights.astype(np.float32) @ _inside(self.boxes, self.ranks)
        for face in sorted(Box().union(*self.boxes)):
            self._move(face, logit)
        return len(self.boxes) < MAX_BOXES and set(self.boxes) != before

    def _regression(self) -> Regression:
        return Regression(_inside(self.boxes, self.ranks), self.y, self.weight, LogLoss())

    def _solve(self) -> np.ndarray:
        """Returns the covariance of the heights."""
        regression = self._regression()
        covariances = []

        def step(_: np.ndarray, gradient: np.ndarray, bend: np.ndarray) -> np.ndarray:
            covariances.append(_covariance(regression.design, bend))
            return covariances[-1] @ gradient

        prior = Prior(np.full(len(self.boxes), PENALTY))
        self.heights = regression.solve(self.heights, prior, step, Limits(steps=2))
        return covariances[-1]

    def _prune(self, covariance: np.ndarray) -> None:
        while len(self.boxes) > 1:
            gains = (self.heights**2 / covariance.diagonal() / 2)[1:]
            if gains.min() > KEPT:
                return
            k = 1 + int(gains.argmin())
            shift = covariance[k] / covariance[k, k]
            kept = np.arange(len(self.boxes)) != k
            self.heights = (self.heights - shift * self.heights[k])[kept]
            covariance = (covariance - np.outer(shift, covariance[k]))[np.ix_(kept, kept)]
            del self.boxes[k]

    def _move(self, face: Face, logit: np.ndarray) -> None:
        """To the median of its posterior, in all boxes that have it. `logit` is kept up to date."""
        first = max(face.rank - 3 * STEP // 2, 0)
        last = face.rank + 3 * STEP // 2
        near = np.flatnonzero((self.ranks[face.column] >= first) & (self.ranks[face.column] < last))
        owners = [k for k, box in enumerate(self.boxes) if face in box]
        ranks = self.ranks[:, near]
        y = self.y[near]
        loss = LogLoss()
        jump = self.heights[owners] @ _inside([self.boxes[k] - {face} for k in owners], ranks)
        outside = logit[near] - jump * face.holds(ranks)
        gain = self.weight[near] * (loss(outside, y) - loss(outside + jump, y))
        gains = np.bincount(ranks[face.column] - first, gain, 1).cumsum()
        gains = (-gains if face.is_lower else gains)[: COARSE * STEP - 1 - first]
        posterior = np.exp(gains - gains.max()).cumsum()
        moved = face._replace(rank=first + int(np.searchsorted(posterior, posterior[-1] / 2)))
        logit[near] = outside + jump * moved.holds(ranks)
        for k in owners:
            self.boxes[k] = self.boxes[k] - {face} | {moved}

    def _add(self) -> None:
        """Forward selection by the score test, which allows for the boxes that are there."""
        regression = self._regression()
        inside = regression.design
        slope, bend = regression.derivatives(regression.logit(self.heights))
        covariance = _covariance(inside, bend)
        prices = self._proposals(inside, slope, bend)
        proposed = [box for box in prices if box not in self.boxes]
        fresh = _inside(proposed, self.ranks)
        weighted = fresh * bend
        price = np.array([prices[box] for box in proposed])
        shared = (weighted @ inside.T).astype(float)
        noise = weighted @ fresh.T - shared @ covariance @ shared.T + PENALTY * np.eye(len(fresh))
        pull = fresh @ slope - shared @ covariance @ (inside @ slope + PENALTY * self.heights)
        for _ in range(ADDED if proposed else 0):
            gains = pull**2 / noise.diagonal().clip(PENALTY) / 2 - price
            k = int(gains.argmax())
            if gains[k] < 0:
                return
            self.boxes = [*self.boxes, proposed[k]]
            self.heights = np.r_[self.heights, 0]
            shift = noise[k] / max(noise[k, k], PENALTY)
            pull = pull - shift * pull[k]
            noise = noise - np.outer(shift, noise[k])

    def _proposals(
        self, inside: np.ndarray, slope: np.ndarray, bend: np.ndarray
    ) -> dict[Box, float]:
        """Boxes with a face fewer, overlaps of two, and slices of one, each with its price."""
        prices = {box - {face}: JOINED for box in self.boxes for face in sorted(box)}
        gains = np.triu(((inside * slope) @ inside.T) ** 2 / ((inside * bend) @ inside.T + 1), 1)
        for place in np.argsort(-gains, axis=None, kind="stable")[:OVERLAPS]:
            one, other = divmod(place, len(gains))
            prices[_box(*self.boxes[one], *self.boxes[other])] = JOINED
        known = sorted(Box().union(*self.boxes))
        for box, own in zip(self.boxes, inside, strict=True):
            if len(box) >= MAX_FACES:
                continue
            rows = np.flatnonzero(own > 0)
            faces = _best_slice(self.coarse[:, rows], slope[rows], bend[rows])
            rest = [face._replace(is_lower=not face.is_lower) for face in faces]
            for cut in [faces, rest] if len(faces) == 1 else [faces]:
                snapped = [_nearest(face, known) for face in cut]
                new = sum(face not in known for face in snapped)
                prices.setdefault(_box(*box, *snapped), JOINED + NEW_FACE * new)
        return prices


def _covariance(inside: np.ndarray, bend: np.ndarray) -> np.ndarray:
    scaled = inside * np.sqrt(bend)
    return np.linalg.inv(scaled @ scaled.T + PENALTY * np.eye(len(inside)))


def _nearest(face: Face, known: list[Face]) -> Face:
    """A known face that the coarse search could not tell from this one, or else this one."""
    alike = [own for own in known if own[:2] == face[:2] and abs(own.rank - face.rank) <= STEP]
    return min(alike, key=lambda own: abs(own.rank - face.rank), default=face)


def _best_slice(coarse: np.ndarray, slope: np.ndarray, bend: np.ndarray) -> list[Face]:
    """The one or two faces of the range of a column in which these rows' residuals differ most."""
    pulls, masses = (
        np.array([np.bincount(column + 1, values, COARSE + 1) for column in coarse]).cumsum(axis=1)
        for values in (slope.astype(float), bend.astype(float))
    )
    pull = pulls[:, None] - pulls[..., None]
    mass = (masses[:, None] - masses[..., None]).clip(0)
    share = mass / (masses[0, -1] + 1e-9)
    gains = (pull - share * pulls[0, -1]) ** 2 / (mass * (1 - share) + PENALTY) / 2
    gains[:, 1:, :-1] -= NEW_FACE
    gains[:, np.tri(COARSE + 1, dtype=bool)] = -math.inf
    column, low, high = map(int, np.unravel_index(gains.argmax(), gains.shape))
    ends = Face(column, True, low * STEP - 1), Face(column, False, high * STEP - 1)
    return [face for face in ends if 0 <= face.rank < COARSE * STEP - 1]
