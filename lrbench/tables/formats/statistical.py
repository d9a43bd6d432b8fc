"""Stata, SPSS and SAS, through pyreadstat. Their missing codes become missing values.

They store dates and times as numbers, and a column's format says which.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lrbench.errors import require
from lrbench.tables.preprocessing.levels import literal, spelling
from lrbench.tables.table import Chunk, Table, chunk_rows

DAY = 86_400
SINCE_1960 = -3653 * DAY  # in seconds since 1970
SINCE_1582 = -141_428 * DAY  # the first day of the Gregorian calendar is SPSS's second
STATA = re.compile(r"%-?(?:t([cCdwmqh])|d)(.*)")
STATA_DAY = re.compile(r"CC|cc|YY|yy|JJJ|jjj|[Mm]on|NN|nn|DD|dd|[Dd]a|DAY")
MONTHS_IN = {"m": 1, "q": 3, "h": 6}
# The months before which a leap second was added. Stata's %tC counts them.
LEAPS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01"
)
SPSS_DATE = re.compile(r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS")
SPSS_TIME = re.compile(r"[DM]?TIME")
SAS_ISO = r"(?:[BE]|IS|ND)8601"
SAS_MOMENT = re.compile(
    rf"DATETIME|DATEAMPM|MDYAMPM|DT\w+|NLDATM\w*|\w{{3}}DFDT|{SAS_ISO}(D[NTXZ]|LX)"
)
SAS_TIME = re.compile(rf"TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|NLTIM\w+|{SAS_ISO}(T[MXZ]|LZ)")
SAS_DATE = re.compile(
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPSZ]?|MONYY|YYMON|MONNAME|MONTH"
    r"|JUL(DAY|IAN)|PDJUL[GI]|QTRR?|(WEEK|WORD)DAT[EX]|WEEK(DAY|[UVW])|YYWEEK[UVW]|YEAR|NENGO"
    rf"|MINGUO|NLDATE\w*|\w{{3}}DF(D[DEN]|DWN|M[NY]|W[DK]X)|{SAS_ISO}DA"
)

SIGNATURES = {
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00\x20]",
    "sav": rb"\$FL[23]",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}


def as_shown(values: np.ndarray, program: str, form: str) -> pa.Array | None:
    """The dates or times that some numbers stand for, or None if their format shows numbers.

    >>> as_shown(np.array([23_528.0]), "dta", "%tdDD/NN/CCYY")[0].as_py()
    datetime.datetime(2024, 6, 1, 0, 0)
    """
    if program == "dta":
        return _of_stata(values, form)
    name = form.upper().rstrip("0123456789.")
    if program == "sav":
        if SPSS_DATE.fullmatch(name):
            return _moments(SINCE_1582 + values)
        return _times(values) if SPSS_TIME.fullmatch(name) else None
    if SAS_MOMENT.fullmatch(name):
        return _moments(SINCE_1960 + values)
    if SAS_DATE.fullmatch(name):
        return _moments(SINCE_1960 + DAY * values)
    return _times(values) if SAS_TIME.fullmatch(name) else None


def _of_stata(values: np.ndarray, form: str) -> pa.Array | None:
    """A year under %ty is stored as itself."""
    found = STATA.fullmatch(form)
    if not found:
        return None
    unit = found[1] or "d"
    if unit == "d":
        return _moments(SINCE_1960 + DAY * values)
    if unit == "w":  # each year has 52
        years, weeks = np.divmod(values, 52)
        return _moments(_month_starts(12 * years) + 7 * DAY * weeks)
    if unit in MONTHS_IN:
        return _moments(_month_starts(MONTHS_IN[unit] * values))
    seconds = SINCE_1960 + values / 1000
    if unit == "C":
        leaps = np.array(LEAPS.split(), "datetime64[s]").astype(float)
        seconds -= np.searchsorted(leaps + np.arange(len(leaps)), seconds)
    is_clock = found[2] and not STATA_DAY.search(found[2])
    return _times(seconds % DAY) if is_clock else _moments(seconds)


def _month_starts(months: np.ndarray) -> np.ndarray:
    """From months since 1960 to seconds since 1970."""
    starts = np.datetime64("1960-01") + np.nan_to_num(months).astype(int)
    return np.where(np.isnan(months), np.nan, starts.astype("datetime64[s]").astype(float))


def _moments(seconds: np.ndarray) -> pa.Array:
    return _microseconds(seconds).cast(pa.timestamp("us"))


def _times(seconds: np.ndarray) -> pa.Array:
    is_duration = ((seconds < 0) | (seconds >= DAY)).any()
    return _microseconds(seconds).cast(pa.duration("us") if is_duration else pa.time64("us"))


def _microseconds(seconds: np.ndarray) -> pa.Array:
    milliseconds = np.round(1000 * np.nan_to_num(seconds)).astype(np.int64)
    return pa.array(1000 * milliseconds, mask=np.isnan(seconds))


def program_of(path: Path, start: bytes) -> str | None:
    return next((name for name, mark in SIGNATURES.items() if re.match(mark, start)), None)


def open_statistical(path: Path, part: str) -> Table:
    """The file is read whole."""
    with path.open("rb") as file:
        program = str(program_of(path, file.read(32)))
    read_file = getattr(require("pyreadstat", "stats"), f"read_{program}")
    frame, notes = read_file(str(path), disable_datetime_conversion=True)
    header = list(frame)
    labels = {name: _unique_labels(own) for name, own in notes.variable_value_labels.items()}

    @cache
    def column(index: int) -> pa.Array:
        name = header[index]
        cells = frame[name]
        if name in labels and _is_category(cells, labels[name]):
            return _labelled(cells, labels[name])
        if notes.readstat_variable_types[name] != "string":
            form = notes.original_variable_types.get(name) or ""
            dates = as_shown(cells.to_numpy(float, na_value=np.nan), program, form)
            if dates is not None:
                return dates
        values = pa.array(cells, from_pandas=True)
        return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values

    def read(wanted: Sequence[int]) -> Iterator[Chunk]:
        whole = Chunk({index: column(index) for index in wanted}, 0, len(frame))
        yield from whole.pieces(chunk_rows(len(wanted)))

    codes = {
        header.index(name): {text: spelling(code) for code, text in own.items()}
        for name, own in labels.items()
    }
    return Table(path, header, read, rows=len(frame), label_codes=codes)


def _is_category(cells: pd.Series, labels: dict[Any, str]) -> bool:
    """A number has labels only for a few special values, or for the ends of its scale."""
    values = cells.dropna().drop_duplicates()
    return 2 * values.isin(list(labels)).sum() >= len(values)


def _labelled(cells: pd.Series, labels: dict[Any, str]) -> pa.Array:
    """A code without a label stands for itself."""
    texts = dict(labels)
    for code in sorted(set(cells.dropna()) - labels.keys()):
        is_taken = spelling(code) in labels.values()
        texts[code] = f"code {spelling(code)}" if is_taken else spelling(code)
    return pa.array(pd.Categorical(cells.map(texts), texts.values()))


def _unique_labels(labels: dict[Any, str]) -> dict[Any, str]:
    """Two codes may have one label, and must not merge. A blank label is none."""
    texts = {code: literal(text) for code, text in labels.items() if literal(text)}
    counts = Counter(texts.values())
    return {
        code: text if counts[text] == 1 else f"{text} ({spelling(code)})"
        for code, text in texts.items()
    }
