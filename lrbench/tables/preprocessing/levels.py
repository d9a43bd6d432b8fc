"""How a category's level, a label or a group is spelt, whichever file or type it came in."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

WHOLE = re.compile(r"\+?(-?)0*(\d+)(\.0*)?")
FRACTION = re.compile(r"[+-]?\d*\.\d+")
NO_BREAK_SPACE = "\u00a0"
TRUTHS = {"true": "1", "false": "0"}


def literal(value: Any) -> str:
    """Text as its owner sees it, and any other value as `spelling` gives it."""
    if not isinstance(value, str | bytes):
        return spelling(value)
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    return unicodedata.normalize("NFC", text).replace(NO_BREAK_SPACE, " ").strip()


def spelling(value: Any) -> str:
    """One spelling for what programs write in several ways. Whole numbers stay exact.

    A text's last decimals are kept, since the codes 1.1 and 1.10 differ.

    >>> [spelling(value) for value in (1.0, "01", True, -0.0, "1.10", " north ")]
    ['1', '1', '1', '0', '1.10', 'north']
    """
    text = literal(value if isinstance(value, bytes) else str(value)).removesuffix(" 00:00:00")
    whole = WHOLE.fullmatch(text)
    if whole:
        return whole[1] * (whole[2] != "0") + whole[2]
    return TRUTHS.get(text.lower(), text)


def former_spelling(value: Any) -> str:
    """The one in models of format 2, which took text such as 1.10 for the number."""
    text = spelling(value)
    return repr(float(text)) if FRACTION.fullmatch(text) else text


def distinct_levels(values: Iterable[Any]) -> list[str]:
    """The levels of one column, sorted. Texts that a `spelling` would merge stay as they are.

    >>> distinct_levels(["007", "7", "8.0", "-0.0", "0.0"])
    ['0', '007', '7', '8']
    """
    texts = {literal(value) for value in values}
    texts = {text.removeprefix("-") if spelling(text) == "0" else text for text in texts}
    counts = Counter(map(spelling, texts))
    return sorted(text if counts[spelling(text)] > 1 else spelling(text) for text in texts)
