"""How much is missed where two shapes of a process were only simulated alone.

The model adds their effects. In truth each also acts on what the other has changed. To estimate
that, one shape is written as a reweighting, linear in the statistics t, and is applied to the
other's template. With n events, mean m and covariance C of t, and e = n / n0 - 1,

    x_ab = n0 [(C_a - C_0) l_b + e_a (m_b - m_0) + e_b (m_a - m_0) + e_a e_b m_0],

where l_b = C^-1 (m_b - m_0). It is too rough to correct the model, and serves as an uncertainty.
"""

from dataclasses import dataclass

import numpy as np

from lrbench.inference.model import AnalysisModel
from lrbench.inference.moments import Moments
from lrbench.inference.morphing import Cross, Morph

RIDGE = 1e-3  # of the largest variance, which keeps rare directions from blowing up


@dataclass(frozen=True)
class CrossTerms:
    """The `variance` that they add to a score, and the two morphs that add the most."""

    variance: float = 0.0
    worst: tuple[Morph, Morph] | None = None


def cross_terms(
    model: AnalysisModel,
    moments: Moments,
    point: np.ndarray,
    errors: np.ndarray,
    factors: np.ndarray,
) -> CrossTerms:
    """For the sums times `factors` (K,), with parameters at `point` that are known to `errors`."""
    if len({morph.process for morph in model.morphs}) == len(model.morphs):
        return CrossTerms()
    terms = _terms(model, moments, point, errors, factors)
    central = terms[0, 0]
    slopes = terms[1, 0]
    parameters = [morph.parameter for morph in model.morphs]
    by_parameter = np.bincount(parameters, slopes.sum(axis=1))
    variance = (central.sum() / 2) ** 2 + by_parameter @ by_parameter + np.sum(terms[1, 1] ** 2) / 2
    sizes = np.triu(np.sum(terms**2, axis=(0, 1)))
    first, second = divmod(int(sizes.argmax()), len(model.morphs))
    return CrossTerms(float(variance), (model.morphs[first], model.morphs[second]))


def _terms(
    model: AnalysisModel,
    moments: Moments,
    point: np.ndarray,
    errors: np.ndarray,
    factors: np.ndarray,
) -> np.ndarray:
    """(2, 2, morphs, morphs): each pair's term, and its change if either or both move."""
    rates = model.rates(point[None])[0][model.owners]
    by_templates = rates[:, None] * _template_terms(model, moments, factors)
    points = point + np.array([[0], [1], [-1]]) * errors
    bases = np.zeros((len(points), len(model.morphs), len(model.templates)))
    for place, morph in enumerate(model.morphs):
        bases[:, place, morph.templates] = morph.basis(points[:, morph.parameter])
    terms = (bases @ by_templates)[:, None] @ bases.mT
    for cross in (cross for cross in model.crosses if len(cross.morphs) == 2):
        first, second = cross.morphs
        own = by_templates[np.ix_(first.templates, second.templates)]
        left = first.basis(cross.points[:, first.parameter])
        right = second.basis(cross.points[:, second.parameter])
        grid = np.repeat(points, 3, axis=0)
        grid[:, second.parameter] = np.tile(points[:, second.parameter], 3)
        # Beside a joint point the estimate's own faults cancel. On another side, the polynomial
        # through the joint points is as doubtful as the estimate, and their difference counts.
        at_joints = np.sum((left @ own) * right, axis=1)
        if not _is_beside_a_joint_point(model, cross, point):
            at_joints = cross.terms @ (rates * (moments.mean @ factors))
        simulated = (cross.basis(grid) @ at_joints).reshape(3, 3)
        terms[:, :, model.morphs.index(first), model.morphs.index(second)] -= simulated
        terms[:, :, model.morphs.index(second), model.morphs.index(first)] -= simulated.T
    terms *= 1 - np.eye(len(model.morphs))
    value_and_change = np.array([[1, 0, 0], [0, 0.5, -0.5]])
    return np.einsum("ai,bk,ikmn->abmn", value_and_change, value_and_change, terms)


def _is_beside_a_joint_point(model: AnalysisModel, cross: Cross, point: np.ndarray) -> bool:
    """Whether one lies on the same side of both nominal values."""
    shapes = [morph.parameter for morph in cross.morphs]
    sides = np.sign((np.vstack([point, cross.points]) - model.nominal)[:, shapes])
    return bool((sides[1:] * sides[0] >= 0).all(axis=1).any())


def _template_terms(model: AnalysisModel, moments: Moments, factors: np.ndarray) -> np.ndarray:
    """x (J, J) along the `factors`, which is 0 between processes."""
    # The first statistic is a constant, so its moments give the number of events.
    events = moments.mean[:, 0] ** 2 / (moments.variance[:, 0, 0] + 1e-300) + 1e-300
    mean = moments.mean / events[:, None]
    covariance = moments.variance / events[:, None, None] - mean[:, :, None] * mean[:, None]
    nominal = model.owners
    shift = mean - mean[nominal]
    sizes, axes = np.linalg.eigh((covariance + covariance[nominal]) / 2)
    sizes = np.abs(sizes) + RIDGE * np.abs(sizes).max(axis=1, keepdims=True)
    sizes += 1e-9 * np.sum(mean**2, axis=1, keepdims=True) + 1e-300
    reweighting = np.einsum("jkl,jl->jk", axes, np.einsum("jk,jkl->jl", shift, axes) / sizes)
    growth = events / events[nominal] - 1
    half = ((covariance - covariance[nominal]) @ factors) @ reweighting.T / 2
    half += np.outer(growth, (shift + growth[:, None] * mean[nominal] / 2) @ factors)
    return events[nominal, None] * (half + half.T) * (nominal[:, None] == nominal)
