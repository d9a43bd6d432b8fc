"""Which columns of a sample's files are its features, and of what kind."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from lrbench._utils.names import listed
from lrbench.errors import FileWarning, InputError
from lrbench.tables.expressions import parse
from lrbench.tables.labels import Books
from lrbench.tables.preprocessing.limits import check_size
from lrbench.tables.reader import Reading, kinds
from lrbench.tables.scope import Scope
from lrbench.tables.table import Table

NUMERIC = ("number", "date")


@dataclass(frozen=True)
class Selection:
    """What the user asked for. `weights` and `counts` are the two samples' expressions."""

    columns: Sequence[str] = ()
    definitions: Sequence[str] = ()
    cut: str | None = None
    categorical: Sequence[str] = ()
    keep_missing: bool = False
    drop_bad_rows: bool = False
    weights: tuple[str | None, str | None] = (None, None)
    groups: Sequence[str] = ()
    label: str | None = None
    numerator: str | None = None
    denominator: str | None = None
    counts: tuple[str | None, str | None] = (None, None)
    excluded: Sequence[str] = ()

    @property
    def roles(self) -> list[str]:
        """The expressions that serve as something other than a feature."""
        return list(filter(None, [*self.weights, *self.counts, *self.groups, self.label]))

    def check(self, table: Table, expression: str) -> None:
        """Refuse an expression that this table cannot give."""
        Scope(table, self.definitions).bind(expression)


def choose_reading(scope: Scope, selection: Selection) -> Reading:
    table = scope.table
    named = [_spelt(scope, text) for text in selection.columns]
    roles = {_spelt(scope, text) for text in selection.roles}
    if len(set(named)) < len(named) or roles.intersection(named) - {
        _spelt(scope, text) for text in selection.groups
    }:
        raise InputError("--columns repeats a column, or includes the label or the weight")
    excluded = {_spelt(scope, text) for text in selection.excluded}
    features = [
        name for name in named or default_features(scope, selection.roles) if name not in excluded
    ]
    check_size(table.path, table.rows or 0, len(features))
    if not features:
        raise InputError(f"{table.path} has no column left to be a feature; see --columns")
    if not named:
        _note_left_out(scope, selection, features)
    categories = [_spelt(scope, text) for text in selection.categorical]
    for name in set(categories) - set(features):
        scope.bind(name)
        raise InputError(f"--categorical names {name!r}, which is no feature; add it to --columns")
    others = [name for name in features if name not in categories]
    kind = dict(zip(others, kinds(scope, others), strict=True))
    if not named and not any(selection.counts):
        refuse_text(table, kind)
    return Reading(
        features=features,
        definitions=selection.definitions,
        cut=selection.cut,
        categories=[name for name in features if kind.get(name) not in NUMERIC],
        dates=[name for name in others if kind[name] == "date"],
        keep_missing=selection.keep_missing,
        labels=_labels(scope, [*features, *filter(None, [selection.cut])]),
    )


def refuse_text(table: Table, kind: Mapping[str, str]) -> None:
    """Of columns that nobody named, by their `kind`."""
    for name in (name for name in kind if kind[name] == "text"):
        raise InputError(
            f"{table.path}: column {name!r} holds no number, and text that is nearly all "
            "distinct; leave it out with --exclude, or name it in --categorical"
        )


def with_categories_of(
    scope: Scope, reading: Reading, spelt: Sequence[str] = (), are_named: bool = True
) -> Reading:
    """A category or a date in either sample is one in both. This sample has them `spelt` so."""
    own = dict(zip(reading.features, spelt or reading.features, strict=True))
    others = [name for name in reading.features if name not in reading.categories]
    kind = dict(zip(others, kinds(scope, [own[name] for name in others]), strict=True))
    if not are_named:
        refuse_text(scope.table, kind)
    more = [name for name in others if kind[name] not in NUMERIC]
    dates = [name for name in others if kind[name] == "date" or name in reading.dates]
    return replace(reading, categories=[*reading.categories, *more], dates=dates)


def default_features(scope: Scope, roles: Sequence[str]) -> list[str]:
    """Every column of single values and every definition, but for those in another role."""
    bound = [scope.bind(text) for text in roles if is_available(scope, text)]
    taken = {scope.table.names[index] for node in bound for index in scope.sources(node)}
    taken |= {*roles, *(name for node in bound for name in node.names())}
    return [
        name
        for name in dict.fromkeys([*scope.table.features(), *scope.defined, *scope.unbound])
        if name not in taken
    ]


def is_available(scope: Scope, text: str) -> bool:
    """Whether the table has any column of the expression."""
    try:
        return any(map(scope.knows, parse(text, scope.knows).names()))
    except InputError:
        return False


def spelt_features(scope: Scope, reading: Reading, selection: Selection) -> list[str]:
    """A reading's features as this table has them. Unless they were named, it may have no more."""
    if selection.columns or not reading.features:
        return list(reading.features)
    roles = [*selection.roles, *selection.excluded]
    features = match_features(scope, reading.features, roles)
    used = {*features, *map(scope.table.find, features)} - {None}
    others = default_features(scope, roles)
    extra = [name for name in others if not {name, scope.table.find(name)} & used]
    if extra:
        raise InputError(
            f"only {scope.table.path} has {', '.join(extra)}; see --exclude and --columns"
        )
    return features


def match_features(scope: Scope, names: Sequence[str], roles: Sequence[str] = ()) -> list[str]:
    """Finds another file's or a model's features: by name, or by place if a side has no names."""
    table = scope.table
    present = default_features(scope, roles)
    is_unnamed = not table.is_named or all(name.isdecimal() for name in names)
    if is_unnamed and len(present) == len(names) and set(present) != set(names):
        message = (
            f"{table.path}: columns {', '.join(present)} are taken, in order, as {', '.join(names)}"
        )
        warnings.warn(message, FileWarning, stacklevel=1)
        return present
    missing = [name for name in names if not is_available(scope, name)]
    if missing:
        raise InputError(
            f"{table.path} lacks {listed('column', missing)}; it has {', '.join(table.names[:50])}"
        )
    return list(names)


def _labels(scope: Scope, expressions: Sequence[str]) -> Books:
    table = scope.table
    columns = set[int]().union(*(scope.sources(scope.bind(text)) for text in expressions))
    found = {table.names[index].lower(): table.labelling(index) for index in sorted(columns)}
    return {name: dict(labelling.book) for name, labelling in found.items() if labelling}


def _spelt(scope: Scope, text: str) -> str:
    """A column's name as the table has it; any other expression as it is."""
    index = None if text in scope.defined else scope.table.find(text)
    is_alias = index is not None and scope.table.names[index].casefold() != text.casefold()
    return text if index is None or is_alias else scope.table.names[index]


def _note_left_out(scope: Scope, selection: Selection, features: Sequence[str]) -> None:
    table = scope.table
    kept = {*features, *(_spelt(scope, text) for text in selection.roles)}
    kept |= {_spelt(scope, text) for text in selection.excluded}
    index = [name for name in table.index_names if not name.startswith("__index_level_")]
    for why, names in (
        ("the index", index),
        ("part of a weight, group or label", table.features()),
    ):
        left = [name for name in names if name not in kept]
        if left:
            message = f"{table.path}: {', '.join(left)} is {why}, so by default it is no feature"
            warnings.warn(message, FileWarning, stacklevel=1)
