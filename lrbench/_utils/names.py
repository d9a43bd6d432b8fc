"""The `name:key=value,key=value` spelling that tasks and methods share."""

import difflib
import math
import re
from collections.abc import Collection, Iterable

from lrbench.errors import InputError

AUTO = math.inf  # stands for the word `auto`, as no option may be infinite
TAKE_AUTO = {("pmse", "p"), ("rsqr", "r")}


def parse(text: str) -> tuple[str, dict[str, float]]:
    """Split a name from its numeric options.

    >>> parse("rsqr:r=0.1,scale=2")
    ('rsqr', {'r': 0.1, 'scale': 2.0})
    """
    name, _, rest = text.strip().partition(":")
    options: dict[str, float] = {}
    for item in filter(None, re.split("[,:]", rest)):
        key, _, value = (part.strip() for part in item.partition("="))
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if value == "auto" and (name, key) in TAKE_AUTO:
            number = AUTO
        elif not math.isfinite(number):
            raise InputError(f"{item!r} in {text!r} is not of the form key=number")
        if key in options:
            raise InputError(f"{text!r} gives {key} twice")
        options[key] = number
    return name, options


def spell(name: str, options: dict[str, float]) -> str:
    """The inverse of `parse`, with one spelling for each number.

    >>> spell("lpop", {"alpha": 2.0})
    'lpop:alpha=2'
    """
    listed = ",".join(
        f"{key}=auto" if value == AUTO else f"{key}={value:.12g}" for key, value in options.items()
    )
    return f"{name}:{listed}" if listed else name


def check_options(name: str, options: Iterable[str], allowed: Collection[str]) -> None:
    for key in options:
        if key not in allowed:
            raise InputError(
                f"{name} has no option {key!r}; it takes {', '.join(allowed) or 'none'}"
            )


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """An error that suggests the nearest known name."""
    choices = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(name.lower(), choices, n=1, cutoff=0.5)
    if nearest:
        return InputError(f"unknown {kind} {name!r}; did you mean {choices[nearest[0]]!r}?")
    return InputError(f"unknown {kind} {name!r}; choose from {', '.join(choices.values())}")


def slug(text: str) -> str:
    """A harmless piece of a file name.

    >>> slug("../rsqr:r=-0.1")
    'rsqr_r_-0.1'
    """
    return re.sub(r"[^A-Za-z0-9.-]+", "_", text).strip("._-")[-60:] or "_"


def counted(count: int, noun: str) -> str:
    """A number with its noun.

    >>> counted(1, "task"), counted(1200, "task")
    ('1 task', '1,200 tasks')
    """
    return f"{count:,} {noun if count == 1 else noun + 's'}"


def listed(noun: str, items: Collection[str]) -> str:
    """Items after their noun.

    >>> listed("column", ["pt"]), listed("column", ["pt", "eta"])
    ('column pt', 'columns pt, eta')
    """
    return f"{noun if len(items) == 1 else noun + 's'} {', '.join(items)}"


def joined(parts: Iterable[str]) -> str:
    """As a sentence lists them.

    >>> joined("abc")
    'a, b and c'
    """
    *rest, last = parts
    return f"{', '.join(rest)} and {last}" if rest else last
