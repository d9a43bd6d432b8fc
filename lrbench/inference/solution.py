"""A trained analysis with its parameters fitted to some events."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrbench.inference import goodness
from lrbench.inference.estimates import Equations
from lrbench.inference.intervals import Profile
from lrbench.inference.model import AnalysisModel
from lrbench.inference.observed import Observed
from lrbench.inference.stored import Stored


@dataclass(frozen=True)
class Solution:
    """Its `profile` has the best point, and tests any other."""

    model: AnalysisModel
    stored: Stored
    observed: Observed
    profile: Profile

    @cached_property
    def p_values(self) -> dict[str, float]:
        """The goodness of fit of the sums, and of each histogram."""
        histograms = self.stored.trained.histograms
        return goodness.p_values(
            self.profile.equations, self.profile.best, histograms, self.observed.histograms
        )

    def histograms(self) -> list[goodness.Fitted]:
        """The data beside the fitted model."""
        trained = self.stored.trained
        pairs = zip(trained.histograms, self.observed.histograms, strict=True)
        return [self._fitted(histogram, counts) for histogram, counts in pairs]

    def _fitted(self, histogram: goodness.Histogram, counts: np.ndarray) -> goodness.Fitted:
        model = self.model
        moments = histogram.moments
        weights, gaps = model.coefficients(self.profile.best.point[None])
        gap_owners = np.array([morph.process for morph in model.morphs for _ in morph.inner])
        parts = {}
        for process, name in enumerate(model.processes):
            own_weights = weights * (model.owners == process)
            own_gaps = gaps * (gap_owners == process)
            parts[name] = moments.expectation(own_weights, own_gaps)[0]
        noise = moments.of_simulation(weights)[0] + moments.of_misses(gaps[0])
        error = np.sqrt(noise.diagonal().clip(0))
        p_value = self.p_values.get(histogram.name, 1.0)
        labels = self._labels(histogram)
        return goodness.Fitted(histogram.name, labels, counts, parts, error, p_value)

    def _labels(self, histogram: goodness.Histogram) -> list[str]:
        of_columns = self.stored.trained.coding.levels
        is_column = histogram.index < len(of_columns)
        levels = of_columns[histogram.index] if is_column else ()
        return [levels[int(edge)][:12] if levels else f"{edge:.4g}" for edge in histogram.edges]


def solve(model: AnalysisModel, stored: Stored, observed: Observed) -> Solution:
    moments = stored.trained.moments
    equations = Equations(model, moments, observed.sums, observed.recorded, observed.is_grouped)
    return Solution(model, stored, observed, Profile(equations, model.bounds))
