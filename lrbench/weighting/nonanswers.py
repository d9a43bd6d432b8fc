"""Codes such as 99 for "refused", which a mean must not take for amounts."""

import re

import pandas as pd

from lrbench.errors import InputError
from lrbench.tables.scope import Scope

WORDS = re.compile(
    r"refus|declin|do(n.?t| not) know|unknown|missing|no (answer|response)|inapp|skip"
    r"|not (ascertained|answered|applicable|asked|stated|in universe)|^(dk|n/?a|niu|iap)\b",
    re.IGNORECASE,
)
# In any language, such codes are set apart from the others like this.
APART = re.compile(r"-\d+|9*[7-9]|7{2,}|8{2,}|9+6")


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
