"""What each template is made of: a file, definitions and a weight.

A variation that is an expression can be applied to any other, which gives the points at which both
parameters are off their nominal values without more simulation. Two weights are the exception:
scale factors multiply, but fractions add and couplings interfere, and nothing shows which they are.
"""

import glob
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations, product
from pathlib import Path

from lrbench.errors import InputError
from lrbench.inference.model import Template, templates_of
from lrbench.inference.spec import AnalysisFile, Joint, Process, Spec, Variation
from lrbench.tables.expressions import parse
from lrbench.tables.files import open_sample
from lrbench.tables.labels import share_labels
from lrbench.tables.scope import Scope, number_or_expression, split_definition
from lrbench.tables.table import Table

FEW_SHAPES = 4  # of a process, up to which all its pairs of nuisances are combined

Weight = str | float  # an expression, or a constant
Tables = dict[str, list[Table]]  # by the text that names their files


@dataclass(frozen=True)
class Recipe:
    """A row's weight is the product of the `weights`, over that of the nominal one for each extra.

    `definitions` include the analysis's own.
    """

    file: str
    definitions: tuple[str, ...]
    weights: tuple[Weight, ...]
    nominal_weight: Weight

    @property
    def expressions(self) -> list[str]:
        """Those that the weight is made of."""
        texts = [own for own in (*self.weights, self.nominal_weight) if isinstance(own, str)]
        return list(dict.fromkeys(texts))


def open_files(file: AnalysisFile) -> Tables:
    """Paths are relative to the analysis file."""
    tables: Tables = {}
    for template in templates_of(file.spec):
        text = entry_of(file.spec, template).file
        if text and text not in tables:
            with file.at(*place_of(file.spec, template), "file"):
                tables[text] = open_sample(_beside(file.path.parent, text))
    return dict(zip(tables, share_labels(list(tables.values())), strict=True))


def entry_of(spec: Spec, template: Template) -> Process | Variation:
    """The part of the analysis file that describes a template."""
    process = spec.samples[template.process]
    match list(template.at.items()):
        case []:
            return process
        case [(shape, value)]:
            return process.vary[shape][value]
    return next(joint for joint in process.joint if joint.at == template.at)


def place_of(spec: Spec, template: Template) -> tuple[str | float, ...]:
    match list(template.at.items()):
        case []:
            return "samples", template.process
        case [(shape, value)]:
            return "samples", template.process, "vary", shape, value
    points = [joint.at for joint in spec.samples[template.process].joint]
    return "samples", template.process, "joint", points.index(template.at)


def recipe_of(spec: Spec, template: Template, tables: Tables) -> Recipe:
    process = spec.samples[template.process]
    entry = entry_of(spec, template)
    if not isinstance(entry, Variation):
        return _combined(spec, process, [], tables)
    if isinstance(entry, Joint) and not entry.has_own_rows:
        parts = [process.vary[shape][value] for shape, value in entry.at.items()]
        return _combined(spec, process, parts, tables)
    return _combined(spec, process, [entry], tables)


def with_combinations(file: AnalysisFile, tables: Tables) -> AnalysisFile:
    """With a joint point for each two variations that can be combined."""
    spec = file.spec
    samples = {}
    for name, process in spec.samples.items():
        joint = [*process.joint, *_combinations(spec, process, tables)]
        samples[name] = process.model_copy(update={"joint": joint})
    return replace(file, spec=spec.model_copy(update={"samples": samples}))


def _combinations(spec: Spec, process: Process, tables: Tables) -> Iterator[Joint]:
    """A joint point with nothing but `at` asks for all those of its pair."""
    simulated = [set(joint.at) for joint in process.joint if joint.has_own_rows]
    asked = [joint.at for joint in process.joint if not joint.has_own_rows]
    for pair in combinations(process.vary, 2):
        is_asked = set(pair) in map(set, asked)
        is_measured = bool(set(pair) & set(spec.measure))
        if set(pair) in simulated or not (
            is_asked or is_measured or len(process.vary) <= FEW_SHAPES
        ):
            continue
        for values in product(*(process.vary[shape] for shape in pair)):
            at = dict(zip(pair, values, strict=True))
            parts = [process.vary[shape][value] for shape, value in at.items()]
            if at in asked or (all(part.weight for part in parts) and not is_asked):
                continue
            with suppress(InputError):  # the cross term is then estimated, and judged
                _combined(spec, process, parts, tables)
                yield Joint(at=at)


def _combined(spec: Spec, process: Process, parts: Sequence[Variation], tables: Tables) -> Recipe:
    """The process with some variations at once. Raises `InputError` if its file cannot give it."""
    files = [part.file for part in parts if part.file]
    if len(files) > 1:
        raise InputError("give a file, as two of these variations are files of their own")
    file = files[0] if files else process.file
    table = tables[file][0]
    nominal = number_or_expression(process.weight, table) if process.weight else 1.0
    weights = [number_or_expression(part.weight, table) for part in parts if part.weight]
    recipe = Recipe(
        file=file,
        definitions=_definitions(spec, table, parts),
        weights=tuple(weights or [nominal]),
        nominal_weight=nominal if len(weights) > 1 else 1.0,
    )
    scope = Scope(table, recipe.definitions)
    for expression in recipe.expressions:
        scope.bind(expression)
    used = _used_names(scope, [*spec.columns, spec.cut or "1", *recipe.expressions], recipe)
    for definition in (own for part in parts for own in part.define):
        name = split_definition(definition)[0]
        scope.bind(name)
        if name not in used:
            raise InputError(f"defining {name} changes nothing, as the analysis does not use it")
    return recipe


def _definitions(spec: Spec, table: Table, parts: Sequence[Variation]) -> tuple[str, ...]:
    """A variation changes a column before anything is derived from it."""
    derived = [split_definition(definition)[0] for definition in spec.define]
    replacing = [part for part in parts if _replaced(part)]
    replaced = [name for part in replacing for name in _replaced(part)]
    is_derived = [name in derived and table.find(name) is None for name in replaced]
    n_defining = sum(bool(part.define) for part in parts)
    if n_defining > 1 and (len(set(replaced)) < len(replaced) or any(is_derived)):
        raise InputError("give a file, as one of these definitions would undo the other")
    # Taking pt_up for pt comes before scaling pt, which it would otherwise undo.
    ordered = replacing + [part for part in parts if part not in replacing]
    places = [float(place) for place in range(len(spec.define))]
    definitions = list(spec.define)
    for definition in (own for part in ordered for own in part.define):
        name = split_definition(definition)[0]
        own = [k for k, other in enumerate(derived) if other == name and table.find(name) is None]
        places.append(max(own, default=-1) + 0.5)
        definitions.append(definition)
    return tuple(definitions[k] for k in sorted(range(len(places)), key=places.__getitem__))


def _replaced(variation: Variation) -> list[str]:
    """The names that it defines without regard to their nominal values."""
    pairs = map(split_definition, variation.define)
    return [name for name, text in pairs if name not in parse(text, lambda _: False).names()]


def _used_names(scope: Scope, expressions: Sequence[str], recipe: Recipe) -> set[str]:
    used = {name for text in expressions for name in parse(text, scope.knows).names()}
    for name, text in map(split_definition, reversed(recipe.definitions)):
        if name in used:
            used |= set(parse(text, scope.knows).names())
    return used


def _beside(folder: Path, text: str) -> str:
    if (folder / text).exists() or re.match(r"\w+://", text):
        return text if "://" in text else str(folder / text)
    is_pattern = bool(set(text) & set("*?["))
    folder = Path(glob.escape(str(folder))) if is_pattern else folder
    return ",".join(str(folder / piece.strip()) for piece in text.split(","))
