"""Reads an analysis's samples, and finds which of their rows are the same simulated events."""

import glob
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from lrbench.core.folds import FOLDS
from lrbench.errors import InputError
from lrbench.inference.model import Model, Template
from lrbench.inference.spec import AnalysisFile, Spec, Variation
from lrbench.preprocessing.coding import Coding
from lrbench.preprocessing.duplicates import draw_hashes
from lrbench.tables.files import open_sample
from lrbench.tables.reader import Reading
from lrbench.tables.samples import Sample, read_sample
from lrbench.tables.selection import Selection
from lrbench.tables.table import Table

MIN_ROWS = 20
MIN_SHARED = 0.01  # of a file's rows, from which it counts as having another's events
PAIRED = 0.5  # the rank correlation, row by row, from which two files hold the same events


@dataclass(frozen=True)
class Source:
    """The rows of one file: `codes` (n, D), and each row's `event` and `fold`.

    Sources of one `family` share events, and number them alike.
    """

    codes: np.ndarray
    event: np.ndarray
    fold: np.ndarray
    family: int


@dataclass(frozen=True)
class Simulation:
    """Template j is the rows of `sources[source_of[j]]`, with `weights[j]` in expected events.

    If its total is exact, `normalisers[j]` has each row's share of the sum that was fixed.
    """

    reading: Reading
    coding: Coding
    sources: list[Source]
    source_of: list[int]
    weights: list[np.ndarray]
    normalisers: list[np.ndarray | None]
    is_grouped: bool

    def rows(self, template: int) -> Source:
        return self.sources[self.source_of[template]]

    @property
    def counts(self) -> np.ndarray:
        return np.array([weight.sum() for weight in self.weights])


def selection_of(spec: Spec, groups: bool = True) -> Selection:
    return Selection(
        columns=spec.columns,
        definitions=spec.define,
        cut=spec.cut,
        categorical=spec.categorical,
        keep_missing=spec.keep_missing,
        groups=spec.group if groups else (),
    )


def variation_of(spec: Spec, template: Template) -> Variation:
    """A template's file, weight and count, with what it takes from its process."""
    process = spec.samples[template.process]
    own = process.vary[template.shape][template.value] if template.shape else Variation()
    return Variation(
        file=own.file or process.file,
        weight=own.weight or process.weight,
        count=own.count or process.count,
    )


def place_of(template: Template) -> tuple[str | float, ...]:
    varied = ("vary", template.shape, template.value) if template.shape else ()
    return ("samples", template.process, *varied)


def open_files(file: AnalysisFile, model: Model) -> dict[str, list[Table]]:
    """The tables behind each text that names files. Paths are relative to the analysis file."""
    tables: dict[str, list[Table]] = {}
    for template in model.templates:
        text = str(variation_of(file.spec, template).file)
        with file.at(*place_of(template), "file"):
            tables[text] = tables.get(text) or open_sample(_beside(file.path.parent, text))
    return tables


def _beside(folder: Path, text: str) -> str:
    if (folder / text).exists() or re.match(r"\w+://", text):
        return text if "://" in text else str(folder / text)
    is_pattern = bool(set(text) & set("*?["))
    folder = Path(glob.escape(str(folder))) if is_pattern else folder
    return ",".join(str(folder / piece.strip()) for piece in text.split(","))


def read_simulation(file: AnalysisFile, model: Model, tables: dict[str, list[Table]]) -> Simulation:
    spec, texts = file.spec, list(tables)
    variations = [variation_of(spec, template) for template in model.templates]
    source_of = [texts.index(str(variation.file)) for variation in variations]
    samples, reading = list[Sample](), None
    for index, text in enumerate(texts):
        users = [j for j, source in enumerate(source_of) if source == index]
        wanted = {str(variations[j].weight): j for j in users if variations[j].weight}
        for expression, j in wanted.items():
            with file.at(*place_of(model.templates[j]), "weight"):
                selection_of(spec).check(tables[text][0], expression)
        with file.at(*place_of(model.templates[users[0]])):
            samples.append(read_sample(tables[text], selection_of(spec), reading, [*wanted]))
            if len(samples[-1].X) < MIN_ROWS:
                raise InputError(f"it has {len(samples[-1].X)} rows, and needs {MIN_ROWS} or more")
        reading = samples[0].reading
    step = sum(len(sample.X) for sample in samples) // 1_000_000 + 1
    coding = Coding.fit(pd.concat([sample.X[::step] for sample in samples]))[0]

    weights, normalisers = list[np.ndarray](), list[np.ndarray | None]()
    for template, variation, source in zip(model.templates, variations, source_of, strict=True):
        sample, nominal = samples[source], model.processes.index(template.process)
        weight = sample.numbers.get(str(variation.weight), np.ones(len(sample.X)))
        with file.at(*place_of(template)):
            if not weight.any() or (variation.count and weight.sum() <= 0):
                raise InputError(f"its weights sum to {weight.sum():g}")
        weights.append(weight * (variation.count / weight.sum()) if variation.count else weight)
        is_exact = variation.count or _is_round(weights[nominal].sum())
        fixed = weights[nominal] if source == source_of[nominal] and not variation.count else weight
        normalisers.append(fixed / fixed.sum() if is_exact and fixed.sum() else None)

    events, rng = _Events(), np.random.default_rng(spec.seed)
    sources = list[Source]()
    for index, sample in enumerate(samples):
        process = model.templates[source_of.index(index)].process
        nominal = source_of[model.processes.index(process)]
        sources.append(events.number(sample, coding.codes(sample.X), nominal, rng))
        samples[index] = replace(sample, X=sample.X[:0])
    assert reading
    return Simulation(reading, coding, sources, source_of, weights, normalisers, bool(spec.group))


def _is_round(total: float) -> bool:
    """Weights that sum to a number such as 5000 were scaled to it, so their sum has no noise."""
    return abs(total - float(f"{total:.4g}")) <= 1e-7 * abs(total)


@dataclass
class _Events:
    """Numbers each source's events, after those of an earlier source that has the same."""

    sources: list[Source] = field(default_factory=list)
    keys: dict[int, dict[str, pd.Series]] = field(default_factory=dict)  # of nominal samples
    folds: dict[int, np.ndarray] = field(default_factory=dict)  # of each family's events
    sizes: list[int] = field(default_factory=list)  # of the files, before any cut

    def number(
        self, sample: Sample, codes: np.ndarray, nominal: int, rng: np.random.Generator
    ) -> Source:
        index, keys = len(self.sources), {"row": np.flatnonzero(sample.kept)}
        keys["values"] = draw_hashes(codes, rng)
        own = keys["values"]
        if sample.groups:
            own = keys["group"] = pd.util.hash_pandas_object(sample.group_labels, False).to_numpy()
        self.sizes.append(len(sample.kept))
        family, event = self._shared(keys, codes, nominal) or (index, np.full(len(codes), -1))
        known = self.folds.get(family, np.zeros(0, np.int8))
        fresh = pd.factorize(own[event < 0])[0]
        event[event < 0] = len(known) + fresh
        dealt = rng.permutation(fresh.max(initial=-1) + 1) % FOLDS
        self.folds[family] = np.r_[known, dealt].astype(np.int8)
        if index == nominal:
            by_key = {kind: pd.Series(event, key) for kind, key in keys.items()}
            self.keys[index] = {k: s[~s.index.duplicated()] for k, s in by_key.items()}
        self.sources.append(Source(codes, event, self.folds[family][event], family))
        return self.sources[-1]

    def _shared(
        self, keys: dict[str, np.ndarray], codes: np.ndarray, nominal: int
    ) -> tuple[int, np.ndarray] | None:
        """An earlier source's family, and its number for each row's event, or -1."""
        ways = [(index, "values") for index in self.keys]
        if nominal in self.keys:
            ways = [(nominal, "group")] * ("group" in keys) + ways
            ways += [(nominal, "row")] * self._is_paired(keys["row"], codes, nominal)
        matches = [
            (self.keys[index][kind].reindex(keys[kind], fill_value=-1).to_numpy(copy=True), index)
            for index, kind in ways
        ]
        event, index = max(matches, key=lambda match: np.sum(match[0] >= 0), default=(None, 0))
        if event is None or np.mean(event >= 0) < MIN_SHARED:
            return None
        return self.sources[index].family, event

    def _is_paired(self, rows: np.ndarray, codes: np.ndarray, nominal: int) -> bool:
        """Whether row i is the nominal sample's row i, shifted or smeared."""
        if self.sizes[-1] != self.sizes[nominal]:
            return False
        theirs = self.keys[nominal]["row"].index.to_numpy()
        _, mine, other = np.intersect1d(rows[:3000], theirs[:3000], return_indices=True)
        if len(mine) < 5 * MIN_ROWS:
            return False
        ours, partner = (
            pd.DataFrame(part).rank() for part in (codes[mine], self.sources[nominal].codes[other])
        )
        with np.errstate(all="ignore"):  # files that are merely sorted alike match one row on too
            same, next_row = ours.corrwith(partner), ours.corrwith(partner.shift())
        return bool((same - next_row > PAIRED).any())
