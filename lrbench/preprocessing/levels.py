"""One spelling for each label, level or group, whichever file or type it came in."""

import re
import unicodedata
from typing import Any

WHOLE = re.compile(r"\+?(-?)0*(\d+)(\.0*)?")
TRUTHS = {"true": "1", "false": "0"}


def spelling(value: Any) -> str:
    """Whole numbers stay exact however long they are.

    >>> [spelling(value) for value in (1.0, "01", True, "0.50", " north ")]
    ['1', '1', '1', '0.5', 'north']
    """
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    text = unicodedata.normalize("NFC", text).strip().removesuffix(" 00:00:00")
    if whole := WHOLE.fullmatch(text):
        return whole[1] + whole[2]
    if re.fullmatch(r"[+-]?\d*\.\d+", text):
        return repr(float(text))
    return TRUTHS.get(text.lower(), text)
