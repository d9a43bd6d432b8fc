"""Stata, SPSS and SAS, through pyreadstat. Their missing codes become missing values."""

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
from lrbench.preprocessing.levels import literal, spelling
from lrbench.tables.formats.stored_dates import as_shown
from lrbench.tables.table import Chunk, Table, chunk_rows

SIGNATURES = {
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00\x20]",
    "sav": rb"\$FL[23]",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}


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
