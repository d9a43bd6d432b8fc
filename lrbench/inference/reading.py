"""Reads the rows of an analysis's templates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lrbench._utils.digests import digest
from lrbench.errors import InputError
from lrbench.inference.model import AnalysisModel
from lrbench.inference.recipes import Recipe, Tables, Weight, entry_of, place_of, recipe_of
from lrbench.inference.spec import AnalysisFile, Spec
from lrbench.tables.reader import Reading
from lrbench.tables.samples import Sample, read_sample
from lrbench.tables.selection import Selection

MIN_ROWS = 20


@dataclass(frozen=True)
class FileRows:
    """One file under one set of definitions. `X` has the rows that pass the cut.

    The other arrays are as long as the file. `counted` marks the rows whose `numbers` and `groups`
    were read: those that pass, and where a count needs them, those that fail too.
    """

    file: str
    X: pd.DataFrame
    passes: np.ndarray
    counted: np.ndarray
    numbers: dict[str, np.ndarray]
    groups: np.ndarray | None


@dataclass(frozen=True)
class TemplateRows:
    """Template j is `files[source_of[j]]`, whose rows have the `weights[j]` before any count."""

    reading: Reading
    files: list[FileRows]
    source_of: list[int]
    weights: list[np.ndarray]

    def digest(self) -> str:
        """Of all that was read, whatever files or links it came from."""
        parts: list[str | np.ndarray] = [str(self.reading), *self.weights]
        for rows in self.files:
            parts += [pd.util.hash_pandas_object(rows.X, index=False).to_numpy(), rows.passes]
            parts += [] if rows.groups is None else [rows.groups]
        return digest(*parts)


def selection_of(spec: Spec, groups: bool = True) -> Selection:
    return Selection(
        columns=spec.columns,
        definitions=spec.define,
        cut=spec.cut,
        categorical=spec.categorical,
        keep_missing=spec.keep_missing,
        groups=spec.group if groups else (),
    )


def group_hashes(sample: Sample) -> np.ndarray:
    return pd.util.hash_pandas_object(sample.group_labels, index=False).to_numpy()


def read_templates(file: AnalysisFile, model: AnalysisModel, tables: Tables) -> TemplateRows:
    spec = file.spec
    recipes = []
    for template in model.templates:
        with file.at(*place_of(spec, template)):
            recipes.append(recipe_of(spec, template, tables))
    keys = [(recipe.file, recipe.definitions) for recipe in recipes]
    distinct = list(dict.fromkeys(keys))
    source_of = [distinct.index(key) for key in keys]
    files: list[FileRows] = []
    reading = None
    for source in range(len(distinct)):
        users = [j for j, own in enumerate(source_of) if own == source]
        is_whole = any(_needs_whole_files(model, model.templates[j].process) for j in users)
        with file.at(*place_of(spec, model.templates[users[0]])):
            rows, own = _read(spec, [recipes[j] for j in users], tables, reading, is_whole)
        files.append(rows)
        reading = reading or own
    assert reading
    weights = [_weight(own, files[source]) for own, source in zip(recipes, source_of, strict=True)]
    return TemplateRows(reading, files, source_of, weights)


def _needs_whole_files(model: AnalysisModel, process: str) -> bool:
    """Whether the weights of the rows that fail the cut enter its normalisation."""
    own = [entry_of(model.spec, t) for t in model.templates if t.process == process]
    is_settled = all(entry.count_after_cut for entry in own)
    return bool(model.spec.cut) and any(entry.counts for entry in own) and not is_settled


def _read(
    spec: Spec, recipes: Sequence[Recipe], tables: Tables, reading: Reading | None, is_whole: bool
) -> tuple[FileRows, Reading]:
    """Of recipes that differ only in their weights."""
    text = recipes[0].file
    selection = replace(selection_of(spec), definitions=recipes[0].definitions)
    expressions = list(dict.fromkeys(own for recipe in recipes for own in recipe.expressions))
    passing = read_sample(tables[text], selection, reading, expressions)
    if len(passing.X) < MIN_ROWS:
        raise InputError(f"it has {len(passing.X)} rows, and needs {MIN_ROWS} or more")
    counted = passing
    if is_whole and not passing.kept.all():
        counted = read_sample(tables[text], selection, Reading(), expressions)

    def spread(values: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(counted.kept), values.dtype)
        whole[counted.kept] = values
        return whole

    numbers = {name: spread(values) for name, values in counted.numbers.items()}
    groups = spread(group_hashes(counted)) if counted.groups else None
    return FileRows(text, passing.X, passing.kept, counted.kept, numbers, groups), passing.reading


def _weight(recipe: Recipe, rows: FileRows) -> np.ndarray:
    """Each further variation scales the weight as it does the nominal one, or adds to a zero."""

    def values(own: Weight) -> np.ndarray:
        return rows.numbers[own] if isinstance(own, str) else own * rows.counted

    weight, *others = map(values, recipe.weights)
    nominal = values(recipe.nominal_weight)
    for other in others:
        weight = np.divide(weight * other, nominal, out=weight + other, where=nominal != 0)
    return weight
