"""Where a measured parameter's error comes from."""

from collections.abc import Sequence

import numpy as np

from lrbench.inference.estimates import parameter_covariance
from lrbench.inference.intervals import Profile


def variance_shares(profile: Profile, index: int) -> dict[str, float]:
    """The variance with nuisances held, what freeing them adds, and what the simulation adds."""
    equations = profile.equations
    model = equations.model
    design = equations.design(profile.best.point, equations.data_covariance(profile.best.point))
    measured = parameter_covariance(design[:, model.measured], model.steps[model.measured])
    alone = measured.diagonal()[model.measured.index(index)]
    profiled = parameter_covariance(design, model.steps)[index, index]
    total = profile.covariance[index, index] * (1 + profile.at_best(index).cross_terms.variance)
    parts = np.diff([0, alone, profiled, total]).clip(0)
    return dict(
        zip(("data", "nuisances", "simulation"), (parts / parts.sum()).tolist(), strict=True)
    )


def simulation_gains(profile: Profile, index: int, ends: Sequence[float]) -> np.ndarray:
    """The share (processes,) by which an interval would narrow without each one's noise."""
    gains = []
    for end in [end for end in ends if np.isfinite(end)] or [profile.best.point[index]]:
        efficient = profile.test(index, end).efficient
        factors = efficient.score.on_sums
        pooled = profile.equations.pool(efficient.point, factors[:, None])
        shares = pooled.simulation_variances(factors) / (efficient.distribution().variance or 1)
        gains.append(1 - np.sqrt(1 - shares.clip(0, 1)))
    return np.mean(gains, axis=0)
