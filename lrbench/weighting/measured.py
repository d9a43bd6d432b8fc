"""The outcomes, the histograms' columns and the subgroups, all of which may have gaps."""

import re
import warnings

import pandas as pd

from lrbench.errors import FileWarning, InputError
from lrbench.tables.expressions import parse
from lrbench.tables.reader import kinds
from lrbench.tables.scope import Scope, split_definition
from lrbench.weighting.request import Request

MAX_SUBGROUPS = 200
MINDS_GAPS = re.compile(r"\b(where|isnan|isfinite)\s*\(")
LOGIC = re.compile(r"\b(and|or)\b|[&|]")

WORDS = re.compile(
    r"refus|declin|do(n.?t| not) know|unknown|missing|no (answer|response)|inapp|skip"
    r"|not (ascertained|answered|applicable|asked|stated|in universe)|^(dk|n/?a|niu|iap)\b",
    re.IGNORECASE,
)
# In any language, such codes are set apart from the others like this.
APART = re.compile(r"-\d+|9*[7-9]|7{2,}|8{2,}|9+6")


def expressions(request: Request) -> list[str]:
    named = [*request.outcomes, *request.histograms, request.by]
    return list(dict.fromkeys(name for name in named if name))


def to_read(request: Request, scope: Scope) -> dict[str, bool]:
    """Those and the columns that they are made of, and for each whether it has levels."""
    measured = expressions(request)
    is_text = sources_of(request, scope, measured) | _have_levels(scope, measured)
    for name in request.outcomes:
        if is_text[name] and not scope.labelling(scope.bind(name)):
            raise InputError(
                f"the outcome {name!r} is no number; give it to --histogram for its shares, or "
                "see --decimal"
            )
        is_text[name] = False
    for name in set(request.histograms) - set(request.outcomes):
        is_text[name] |= name in request.selection.categorical
    return is_text | ({request.by: True} if request.by else {})


def sources_of(request: Request, scope: Scope, measured: list[str]) -> dict[str, bool]:
    return _have_levels(scope, [own for name in measured for own in _sources(request, scope, name)])


def with_gaps(request: Request, scope: Scope, read: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """A comparison with a missing value is false, which would turn no answer into a no."""
    values = {}
    for name in (name for name in expressions(request) if name in read):
        values[name] = read[name]
        for source in _sources(request, scope, name):
            is_hidden = read[source].isna() & values[name].notna()
            if is_hidden.any() and LOGIC.search(_spelt_out(request, name)):
                raise InputError(
                    f"{source!r} is missing in {is_hidden.sum():,} rows, where {name!r} could be "
                    "false or unknown; say which with where() or isnan()"
                )
            values[name] = values[name].mask(is_hidden)
    return values


def check_values(request: Request, values: dict[str, pd.Series]) -> None:
    """Of the sample's rows that have a weight."""
    for name, own in values.items():
        if own.isna().all():
            raise InputError(f"{name!r} is missing in every row of the sample")
    if not request.by:
        return
    count = values[request.by].nunique()
    if count > MAX_SUBGROUPS:
        raise InputError(
            f"--by {request.by} has {count:,} levels, and may have {MAX_SUBGROUPS}; bin it, as in "
            f"'{request.by} > 40'"
        )
    missing = values[request.by].isna().sum()
    if missing:
        message = f"{request.by!r} is missing in {missing:,} rows, which are in no subgroup"
        warnings.warn(message, FileWarning, stacklevel=1)


def _have_levels(scope: Scope, names: list[str]) -> dict[str, bool]:
    found = zip(names, kinds(scope, names), strict=True)
    return {name: kind in ("text", "category") for name, kind in found}


def _sources(request: Request, scope: Scope, name: str) -> list[str]:
    """The plain columns of an expression that does not deal with their gaps itself."""
    table = scope.table
    is_column = name not in scope.defined and table.find(name) is not None
    if is_column or MINDS_GAPS.search(_spelt_out(request, name)):
        return []
    return [table.names[index] for index in sorted(scope.sources(scope.bind(name)) - table.ignored)]


def _spelt_out(request: Request, text: str) -> str:
    """An expression, followed by the definitions that it uses."""
    used = set(parse(text, lambda _: False).names())
    for name, definition in map(split_definition, reversed(request.selection.definitions)):
        if name in used:
            used |= set(parse(definition, lambda _: False).names())
            text += f" {definition}"
    return text


def refuse_nonanswers(scope: Scope, name: str, values: pd.Series) -> None:
    """Of a column whose mean is taken. An expression is taken to deal with them."""
    labelling = scope.labelling(scope.bind(name))
    for label, code in labelling.book.items() if labelling else ():
        number = pd.to_numeric(code or "", errors="coerce")
        if not (values == number).any():
            continue
        is_apart = APART.fullmatch(str(code)) and not _has_neighbours(values, number)
        if is_apart or WORDS.search(label):
            raise InputError(
                f"in {name!r} the code {code} means {label!r}, and a mean would take it for an "
                f'amount. Make it a gap with --define "{name}=where({name} == {code}, nan, '
                f'{name})", or keep it with --define "{name}={name} + 0"'
            )


def _has_neighbours(values: pd.Series, number: float) -> bool:
    """Whether the values run on to it, as those of a scale do, or ages up to 99."""
    inwards = 1 if number < 0 else -1
    steps = [number + inwards * step for step in (1, 2, 3)]
    return bool(pd.Series(steps).isin(values).all())
