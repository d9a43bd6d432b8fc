"""Dates as people write them, turned into days since 1970."""

import math
import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from lrbench.tables.preprocessing.frames import SECONDS_A_DAY, days

ISO_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d(?:[T ]|$)")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
NAME = rf"(?P<month>{'|'.join(MONTHS)})[a-z]*\.?"
DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
YEAR = r"(?P<year>\d{4}|\d\d)"
WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
TIME = r"(?:(?:,? |T|:)(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[ap]m)?"
TIME += r" ?(?P<zone>Z|UTC|GMT|[+-]\d\d:?\d\d)?)?"
SPELLINGS = [
    re.compile(WEEKDAY + date + TIME, re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        rf"(?P<first>\d\d?)([-/.]) ?(?P<second>\d\d?)\2 ?{YEAR}",
        rf"{DAY}[- /]?{NAME}[- /,]*{YEAR}",
        rf"{NAME}[- /]{DAY}(?:, ?|[- /]){YEAR}",
    )
]
# A time of day, or a duration as spreadsheets, Python and pandas write it.
CLOCK = re.compile(
    r"(?:(?P<days>-?\d+) days?,? \+?|(?P<minus>-))?(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d(?:\.\d+)?))? ?(?P<half>[ap]m)?",
    re.IGNORECASE,
)


def parts(text: str) -> dict[str, str] | None:
    """The pieces of a date. `first` and `second` are its day and month, in an unknown order."""
    found = next(filter(None, (pattern.fullmatch(text) for pattern in SPELLINGS)), None)
    return found.groupdict("") if found else None


def is_date(text: str) -> bool:
    return bool(ISO_DATE.match(text) or parts(text))


def clock_days(text: str) -> float:
    """NaN if it is neither a time of day nor a duration.

    >>> [clock_days(text) for text in ("6:00 pm", "1 day, 12:00:00", "36:00", "-6:00")]
    [0.75, 1.5, 1.5, -0.25]
    """
    found = CLOCK.fullmatch(text)
    if not found:
        return math.nan
    hours = _hours(int(found["hours"]), found["half"] or "")
    seconds = 3600 * hours + 60 * int(found["minutes"]) + float(found["seconds"] or 0)
    seconds += SECONDS_A_DAY * int(found["days"] or 0)
    return (-seconds if found["minus"] else seconds) / SECONDS_A_DAY


def is_day_first(cells: Iterable[str]) -> bool | None:
    """What the first date with a day over 12 proves. None if there is none."""
    for found in filter(None, map(parts, cells)):
        if "first" in found and (int(found["first"]) > 12) != (int(found["second"]) > 12):
            return int(found["first"]) > 12
    return None


def text_days(text: pd.Series, day_first: Callable[[str], bool]) -> np.ndarray:
    """NaN where a cell is no date. `day_first` is asked about a cell such as 01/02/2024.

    >>> text_days(pd.Series(["1970-01-02", "3 Jan 1970", "04.01.1970 6:00 pm"]), lambda cell: True)
    array([1.  , 2.  , 3.75])
    """
    is_iso = text.str.match(ISO_DATE)
    numbers = _iso_days(text.where(is_iso).str.replace("/", "-")).copy()
    others = np.isnan(numbers) & (text != "").to_numpy()
    if others.any():
        spelt = {cell: _iso(cell, day_first) for cell in text[others].unique()}
        numbers[others] = _iso_days(text[others].map(spelt))
    others = np.isnan(numbers) & (text != "").to_numpy()
    if others.any():
        times = {cell: clock_days(cell) for cell in text[others].unique()}
        numbers[others] = text[others].map(times)
    return numbers


def _hours(hour: int, half: str) -> int:
    return hour % 12 + 12 * (half.lower() == "pm") if half else hour


def _iso_days(text: pd.Series) -> np.ndarray:
    return days(pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True))


def _iso(cell: str, day_first: Callable[[str], bool]) -> str | None:
    found = parts(cell)
    if not found or len(found["year"]) < 4:
        return None
    if "first" in found:
        keys = ("first", "second") if day_first(cell) else ("second", "first")
        found["day"], found["month"] = (found[key] for key in keys)
    month = found["month"].lower()
    number = MONTHS.index(month) + 1 if month in MONTHS else int(month)
    hour = _hours(int(found["hour"] or 0), found["half"])
    zone = found["zone"] if found["zone"][:1] in "+-" else ""
    return f"{found['year']}-{number:02}-{int(found['day']):02}T{hour:02}{found['rest']}{zone}"
