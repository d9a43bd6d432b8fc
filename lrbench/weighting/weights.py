"""The weights: a learned ratio, tilted until the chosen means agree."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrbench.errors import TrustWarning
from lrbench.stats.two_sample import effective_size
from lrbench.weighting import checks, tilt
from lrbench.weighting.inputs import Inputs, Request
from lrbench.weighting.margins import Margins
from lrbench.weighting.outcomes import Estimator
from lrbench.weighting.population import find_population, normalised
from lrbench.weighting.regression import OutcomeModel
from lrbench.weighting.terms import column_terms, crossed, has_strata, margin_goals
from lrbench.weighting.tilt import Tilt

MAX_SQUARES = 30


@dataclass(frozen=True)
class Balanced:
    """One side's `rows`, and their `tilt`, which has been trimmed if `untrimmed` is another."""

    name: str
    rows: np.ndarray
    tilt: Tilt
    untrimmed: Tilt
    cap: float


class Weights:
    """The weights of the sample, and for `ate` and `overlap` of the target, in `sides`."""

    def __init__(self, request: Request, inputs: Inputs, margins: Margins | None) -> None:
        self.request, self.inputs, self.margins = request, inputs, margins
        self.design = normalised(inputs.weight, inputs.is_sample)
        terms, coding = column_terms(inputs.X)
        is_chosen = terms.of(request.balance)  # now, so that a slip costs no training
        self.population = population = find_population(request, inputs)
        if margins:
            terms, goals = margin_goals(terms, coding, margins)
            is_chosen = terms.of(request.balance)
        elif kept := population.kept:
            is_kept = terms.of(request.within)
            chosen, others = terms[is_chosen & ~is_kept], terms[~is_chosen & ~is_kept]
            if has_strata(inputs.X[[*dict.fromkeys(terms.sources[is_kept])]]):
                chosen = crossed(chosen, kept, population.shares)
            terms = kept + chosen + others
            is_chosen = np.arange(len(terms.names)) < len(kept.names) + len(chosen.names)
        self.names, self.sources, self.is_chosen = terms.names, terms.sources, is_chosen
        self.goals = goals if margins else population.shares @ terms.values
        self.Z = self._standardised(terms.values)
        self.chosen = self.Z if is_chosen.all() else self.Z[:, is_chosen]
        self.sides = [self._balance("sample", inputs.is_sample)]
        if request.estimand != "att":
            self.sides.append(self._balance("target", ~inputs.is_sample))

    def of(self, side: Balanced) -> np.ndarray:
        return side.tilt.weights * self._total(side)

    def replicas(self, side: Balanced) -> Iterator[np.ndarray]:
        """Weights of other draws of both sides' units, by Rubin's Bayesian bootstrap (1981).

        The learned ratio would follow the target's noise beyond the means too, which each replica
        imitates by moving the squares' means with the target's.
        """
        unit, weights = self.population.unit, side.tilt.weights
        smooth = [k for k, column in enumerate(self.Z.T) if len(np.unique(column[:1000])) > 2]
        extra = np.arcsinh(self.Z[:, smooth[: MAX_SQUARES * (not self.margins)]]) ** 2
        Z = np.hstack([self.chosen, extra])
        softness = np.r_[side.tilt.softness, np.full(extra.shape[1], 1e-3)].clip(1e-9)
        own, rng = Z[side.rows], np.random.default_rng([self.request.seed, 1])
        sizes = np.ones(unit.max() + 1)
        sizes[unit] = self.estimator.counts
        influence = np.zeros(Z.shape)
        for k in range(Z.shape[1] * bool(self.request.replicas)):
            influence[:, k] = self.estimator.population_mean(Z[:, k]).influence
        for _ in range(self.request.replicas):
            factor = rng.gamma(sizes, 1 / sizes)[unit]
            shift = (factor - 1) @ influence
            base = weights * factor[side.rows]
            centred = own - weights @ own - shift
            found = tilt.solve(centred, base / base.sum(), side.cap, 0, softness)[0]
            yield found * self._total(side)

    @cached_property
    def warnings(self) -> list[TrustWarning]:
        population, found = self.population, list[TrustWarning]()
        names = [name for name, chosen in zip(self.names, self.is_chosen, strict=True) if chosen]
        for side in self.sides:
            given = (
                self.chosen[side.rows],
                names,
                self.design[side.rows],
                population.unit[side.rows],
            )
            found += checks.weight_faults(side.name, side.tilt, *given)
        if population.fitted is None or population.log_ratio is None:
            return found
        log_ratio, sample = population.log_ratio, self.sides[0]
        if self.request.estimand == "att":
            multipliers = sample.untrimmed.multipliers
            log_ratio = (log_ratio + self.chosen @ multipliers[1:] + multipliers[0]).clip(-30, 30)
        gaps = np.abs(self.design * self.inputs.is_sample @ self.Z)
        for side, sign in zip(
            self.sides * (self.request.estimand != "overlap"), (1, -1), strict=False
        ):
            size, column = effective_size(self.design[side.rows]), self.names[int(gaps.argmax())]
            logs = sign * population.log_ratio
            found += checks.overlap_faults(side.name, logs, population.shares, size, column)
        return found + checks.fit_faults(
            population.fitted, log_ratio, self.request.selection.columns
        )

    def _standardised(self, values: np.ndarray) -> np.ndarray:
        """About the goals, in the population's standard deviations, or else the sample's."""
        Z, is_sample = values - self.goals, self.inputs.is_sample
        own = np.abs(self.design * is_sample)
        variance = np.einsum("n,nk,nk->k", np.abs(self.population.shares), Z, Z)
        if self.margins:
            is_share = np.array([name not in self.sources for name in self.names])
            spread = np.einsum("n,nk,nk->k", own, Z, Z) - (own @ Z) ** 2
            variance = np.where(is_share, self.goals * (1 - self.goals), spread)
        is_flat = variance <= 1e-24 * (1 + self.goals**2)
        variance[is_flat] = own @ Z[:, is_flat] ** 2
        Z /= np.sqrt(np.where(variance <= 1e-24 * (1 + self.goals**2), np.inf, variance))
        return Z

    def _balance(self, name: str, rows: np.ndarray) -> Balanced:
        request, start = self.request, self.population.start[rows]
        given = self.chosen[rows], start, self.sources[self.is_chosen]
        free = tilt.balance(*given, tolerance=request.tolerance)
        cap = request.trim / rows.sum() if request.trim else np.inf
        trimmed = tilt.balance(*given, cap, request.tolerance) if free.weights.max() > cap else free
        return Balanced(name, rows, trimmed, free, cap)

    def _total(self, side: Balanced) -> float:
        given = self.request.total or (self.margins and self.margins.total)
        return given or float(self.inputs.weight[side.rows].sum())

    @cached_property
    def all_weights(self) -> np.ndarray:
        weights = self.population.start.copy()
        for side in self.sides:
            weights[side.rows] = side.tilt.weights
        return weights

    @cached_property
    def estimator(self) -> Estimator:
        inputs, population, model = self.inputs, self.population, None
        if population.fitted and inputs.values:
            prepared = population.fitted.prepared
            X = prepared.coding.expand(prepared.codes)
            model = OutcomeModel(X, population.unit, self.request.seed)
        is_clustered = inputs.target is not None and bool(inputs.target.groups)
        counts = np.ones(len(inputs.X)) if inputs.counts is None or is_clustered else inputs.counts
        return Estimator(population, inputs.is_sample, self.design, counts.clip(1), model)
