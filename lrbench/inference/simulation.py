"""The templates' rows with their weights in expected events, and what the counts do to their noise.

A count fixes a sum of weights, which then has no noise. Variations share the total before the cut,
so each keeps its own acceptance.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from lrbench.errors import FileWarning, InputError
from lrbench.inference.events import Source, number_events
from lrbench.inference.model import AnalysisModel, Template
from lrbench.inference.reading import FileRows, TemplateRows
from lrbench.inference.recipes import entry_of, place_of
from lrbench.inference.spec import AnalysisFile
from lrbench.tables.preprocessing.coding import Coding

CODED_ROWS = 1_000_000
LOST_YIELD = 0.02  # the change of a sum of weights, from which undoing it is worth a warning


@dataclass(frozen=True)
class Simulation:
    """Template j is the rows of `sources[source_of[j]]`, with `weights[j]` in expected events.

    A count divides weights by sums of them. `scaling` (J, events) is the relative change that each
    event so gives to a template's weights. `fixed` (processes,) is the share of the sum that a
    count fixes which passes the cut, and is 0 without a count.
    """

    coding: Coding
    sources: list[Source]
    source_of: list[int]
    weights: list[np.ndarray]
    scaling: sparse.csr_array
    fixed: np.ndarray
    is_grouped: bool

    def rows(self, template: int) -> Source:
        return self.sources[self.source_of[template]]


@dataclass(frozen=True)
class _Total:
    """An estimated number of events, and each event's `share` (1, events) in its logarithm."""

    events: float
    share: sparse.csr_array

    def times(self, numerator: "_Total", denominator: "_Total") -> "_Total":
        events = self.events * numerator.events / denominator.events
        return _Total(events, self.share + numerator.share - denominator.share)


def prepare_simulation(file: AnalysisFile, model: AnalysisModel, rows: TemplateRows) -> Simulation:
    coding = _fit_coding(rows.files)
    codes = [coding.codes(own.X) for own in rows.files]
    first_users = [rows.source_of.index(source) for source in range(len(rows.files))]
    nominals = [rows.source_of[model.owners[j]] for j in first_users]
    sources, events = number_events(rows.files, codes, nominals, file.spec.seed)
    counter = _Counter(model, rows, events)
    weights = []
    scaling = []
    for index, template in enumerate(model.templates):
        with file.at(*place_of(file.spec, template)):
            weight = rows.weights[index][rows.files[rows.source_of[index]].passes]
            if not weight.any():
                raise InputError("its weights are all 0")
            factor = counter.factor(index)
        _note_lost_yield(model, rows, index)
        weights.append(weight * factor.events)
        scaling.append(factor.share)
    return Simulation(
        coding=coding,
        sources=sources,
        source_of=rows.source_of,
        weights=weights,
        scaling=sparse.vstack(scaling, format="csr"),
        fixed=np.array([counter.fixed_share(index) for index in range(len(model.processes))]),
        is_grouped=bool(file.spec.group),
    )


def _note_lost_yield(model: AnalysisModel, rows: TemplateRows, index: int) -> None:
    """A varied weight may be meant to change the yield, which a shared count undoes."""
    template = model.templates[index]
    entry = entry_of(model.spec, template)
    is_shared = model.spec.samples[template.process].counts and not entry.counts
    if not is_shared or len(template.at) != 1 or entry.file or not entry.weight:
        return
    change = rows.weights[index].sum() / rows.weights[model.owners[index]].sum() - 1
    if abs(change) > LOST_YIELD:
        message = (
            f"the weight {entry.weight!r} changes the sum of {template.process} by {change:+.0%}, "
            "but keeps its count; give that variation a count of its own to change the yield"
        )
        warnings.warn(message, FileWarning, stacklevel=1)


def _fit_coding(files: Sequence[FileRows]) -> Coding:
    """On some of the rows, which hold every level and every column's first gap."""
    step = sum(len(own.X) for own in files) // CODED_ROWS + 1
    some = []
    for own in files:
        is_chosen = np.arange(len(own.X)) % step == 0
        for _, column in own.X.items():
            kinds = column if isinstance(column.dtype, pd.CategoricalDtype) else column.isna()
            is_chosen |= ~kinds.duplicated().to_numpy()
        some.append(own.X[is_chosen])
    # Joining columns of other levels loses their type.
    categories = files[0].X.select_dtypes("category")
    return Coding.fit(pd.concat(some).astype(dict.fromkeys(categories, "category")))[0]


class _Counter:
    """Turns the counts of the analysis file into factors on the templates' weights."""

    def __init__(self, model: AnalysisModel, rows: TemplateRows, events: list[np.ndarray]) -> None:
        self.model = model
        self.rows = rows
        self.events = events
        self.size = 1 + max(own.max() for own in events)

    def factor(self, template: int) -> _Total:
        lineage = [template, *self._parents(template), self.model.owners[template]]
        if not any(map(self._counts, lineage)):
            return self._exact(1)
        return self._exact(1).times(self._before_cut(template), self._sum(template))

    def fixed_share(self, process: int) -> float:
        counts = self._counts(process)
        if "count_before_cut" not in counts:
            return 1.0 if counts else 0.0
        return min(1.0, self._sum(process, after_cut=True).events / self._sum(process).events)

    def _before_cut(self, template: int) -> _Total:
        counts = self._counts(template)
        if "count" in counts:
            self._check_cut_is_idle(template)
        if "count_after_cut" in counts:
            after = self._exact(counts["count_after_cut"])
            return after.times(self._sum(template), self._sum(template, after_cut=True))
        if counts:
            return self._exact(*counts.values())
        nominal = self.model.owners[template]
        if not any(map(self._counts, [*self._parents(template), nominal])):
            return self._sum(template)
        total = shared = self._before_cut(nominal)
        for parent in self._parents(template):
            total = total.times(self._before_cut(parent), shared)
        return total

    def _parents(self, template: int) -> list[int]:
        """For a joint point, the variations of one parameter that lie at its values."""
        own = self.model.templates[template]
        alone = [Template(own.process, {shape: value}) for shape, value in own.at.items()]
        templates = self.model.templates
        return [templates.index(one) for one in alone if one in templates and one != own]

    def _counts(self, template: int) -> dict[str, float]:
        return entry_of(self.model.spec, self.model.templates[template]).counts

    def _check_cut_is_idle(self, template: int) -> None:
        rows = self.rows.files[self.rows.source_of[template]]
        removed = np.sum(rows.counted & ~rows.passes)
        if removed:
            raise InputError(
                f"the cut removes {removed:,} of its {rows.counted.sum():,} rows, so `count` could "
                "mean the events before it or after it; write `count_before_cut` or "
                "`count_after_cut`"
            )

    def _sum(self, template: int, after_cut: bool = False) -> _Total:
        source = self.rows.source_of[template]
        weight = self.rows.weights[template]
        if after_cut:
            weight = weight * self.rows.files[source].passes
        if weight.sum() <= 0:
            raise InputError(f"its weights sum to {weight.sum():g}")
        places = (np.zeros(len(weight), int), self.events[source])
        share = sparse.csr_array((weight / weight.sum(), places), (1, self.size))
        return _Total(weight.sum(), share)

    def _exact(self, events: float) -> _Total:
        return _Total(events, sparse.csr_array((1, self.size)))
