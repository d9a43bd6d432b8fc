"""Stata, SPSS and SAS, through pyreadstat. Their missing codes become missing values."""

import re
import warnings
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from lrbench.errors import FileWarning, require
from lrbench.preprocessing.levels import spelling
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
    """A column all of whose values have labels is a category. The file is read whole."""
    with path.open("rb") as file:
        read_file = getattr(
            require("pyreadstat", "stats"), f"read_{program_of(path, file.read(32))}"
        )
    frame, notes = read_file(str(path), dates_as_pandas_datetime=True)
    header, labels = list(frame), notes.variable_value_labels
    complete = {
        name: _unique_labels(labels[name])
        for name in header
        if name in labels and frame[name].dropna().isin(list(labels[name])).all()
    }

    @cache
    def column(index: int) -> pa.Array:
        name, cells = header[index], frame[header[index]]
        if name in complete:
            return pa.array(pd.Categorical(cells.map(complete[name]), complete[name].values()))
        if marked := [(k, text) for k, text in labels.get(name, {}).items() if (cells == k).any()]:
            listed = ", ".join(f"{spelling(code)} is {text!r}" for code, text in marked[:4])
            message = f"{path}: column {name!r} is read as it is stored, though {listed}"
            warnings.warn(message, FileWarning, stacklevel=1)
        values = pa.array(cells, from_pandas=True)
        return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values

    def read(wanted: Sequence[int]) -> Iterator[Chunk]:
        yield from Chunk({i: column(i) for i in wanted}, 0, len(frame)).pieces(
            chunk_rows(len(wanted))
        )

    codes = {
        header.index(name): {text: code for code, text in own.items()}
        for name, own in complete.items()
    }
    return Table(path, header, read, rows=len(frame), label_codes=codes)


def _unique_labels(labels: dict[Any, str]) -> dict[Any, str]:
    """Two codes may have one label, and must not merge."""
    texts = list(labels.values())
    return {
        code: text if texts.count(text) == 1 else f"{text} ({spelling(code)})"
        for code, text in labels.items()
    }
