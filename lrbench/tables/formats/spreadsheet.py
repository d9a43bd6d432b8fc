"""Excel and OpenDocument, through calamine. People lay a sheet out, so it is read as text."""

import csv
import io
import re
import zipfile
from pathlib import Path

from lrbench._utils import names
from lrbench.errors import InputError, require
from lrbench.tables.formats.layout import TextOptions
from lrbench.tables.formats.text import text_table
from lrbench.tables.table import Table

MARKS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def is_spreadsheet(path: Path, start: bytes) -> bool:
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            return bool(MARKS.intersection(archive.namelist()))
    return start.startswith(b"\xd0\xcf\x11\xe0")


def open_spreadsheet(path: Path, part: str) -> Table:
    calamine = require("python_calamine", extra="excel")
    with path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
    if part and part not in book.sheet_names:
        raise InputError(f"{path}: {names.unknown('sheet', part, book.sheet_names)}")
    sheets = {name: book.get_sheet_by_name(name) for name in ([part] if part else book.sheet_names)}
    filled = [name for name, sheet in sheets.items() if sheet.start is not None]
    if len(filled) != 1:
        raise InputError(
            f"{path} holds {', '.join(filled) or 'no cells'}; pick one as {path}:SHEET"
        )
    sheet = sheets[filled[0]]
    text = io.StringIO()
    text.write("\n" * sheet.start[0])  # so that an error gives the row's number in the sheet
    csv.writer(text, delimiter="\t").writerows(map(_spelt, row) for row in sheet.to_python())
    lines = io.StringIO(text.getvalue(), newline="").readlines()
    # Numbers that were pasted in as text may have decimal commas.
    decimal = None if re.search(r"(^|\t)-?\d+,\d+\s", text.getvalue(), re.M) else "."
    return text_table(path, lambda: iter(lines), TextOptions(delimiter="\t", decimal=decimal))


def _spelt(cell: object) -> str:
    return str(
        int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16 else cell
    )
