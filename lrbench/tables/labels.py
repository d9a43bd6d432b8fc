"""Value labels. A level is the same in all the files of a command, by its code or by its label."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from lrbench.errors import InputError
from lrbench.tables.numbers import decoded, is_missing_level
from lrbench.tables.preprocessing.levels import literal, spelling
from lrbench.tables.table import Labelling, Table

Codes = Mapping[str, str | None]  # by label. None is for a label without one agreed code.
Books = Mapping[str, Codes]  # by a column's name in lower case


@dataclass(frozen=True)
class _Merged:
    """A `book` with one more file's labels, and the book's label for each of that file's."""

    book: Codes
    labels: Mapping[str, str]


def share_labels(
    samples: Sequence[Sequence[Table]], known: Books | None = None
) -> list[list[Table]]:
    """The same tables, each of which now knows the others' labels, and the `known` ones."""
    books = dict(known or {})
    for table in (table for tables in samples for table in tables):
        for index, own in table.label_codes.items():
            name = table.names[index].lower()
            books[name] = _merged(books.get(name, {}), own).book
    return [[_with_books(table, books) for table in tables] for tables in samples]


def with_fitted_levels(
    books: Books, spelt: Mapping[str, str], levels: Sequence[Sequence[str]]
) -> Books:
    """A fit's books, for a file that has its features `spelt` so. A level such as NA is a label."""
    known = dict(books)
    for (name, text), own in zip(spelt.items(), levels, strict=True):
        marks = dict.fromkeys(filter(is_missing_level, own))
        known[text.lower()] = {**marks, **books.get(name.lower(), {})}
    return known


def labels_for(texts: Iterable[str], book: Codes, place: str | Path) -> dict[str, str]:
    """The label that each text means, if any. All of them are labels, or else all are codes."""
    by_code = _by_code(book)
    as_labels = {text: text for text in texts if text in book or spelling(text) in by_code}
    as_codes = {text: by_code[spelling(text)] for text in as_labels if spelling(text) in by_code}
    clashes = [text for text in as_codes if text in book and as_codes[text] != text]
    may_be_labels = all(text in book for text in as_labels)
    if clashes and may_be_labels == (len(as_codes) == len(as_labels)):
        raise InputError(
            f"{place}: {clashes[0]!r} may be that label, or the code of the label "
            f"{as_codes[clashes[0]]!r}; save it with its value labels, or change them to words"
        )
    return as_labels if may_be_labels else as_labels | as_codes


def _merged(book: Codes, own: Mapping[str, str]) -> _Merged:
    """Equal labels are one level. So are equal codes, unless the files show that codes differ."""
    shared = book.keys() & own.keys()
    codes_agree = all(book[label] == own[label] for label in shared)
    # Stata's `encode` numbers whatever levels a file has, so its codes say nothing.
    codes_agree &= not (shared and _is_alphabetical(book) and _is_alphabetical(own))
    by_code = _by_code(book)
    wider = dict(book)
    labels = {}
    for label, code in own.items():
        rival = by_code.get(code, label)
        is_renamed = label not in book and codes_agree and rival not in own
        labels[label] = rival if is_renamed else label
        if is_renamed or (rival == label and book.get(label, code) == code):
            wider[labels[label]] = code
        else:
            wider[label] = wider[rival] = None
    return _Merged(wider, labels)


def _by_code(book: Codes) -> dict[str, str]:
    return {code: label for label, code in book.items() if code is not None}


def _is_alphabetical(book: Codes) -> bool:
    return [book[label] for label in sorted(book)] == [str(k + 1) for k in range(len(book))]


def _with_books(table: Table, books: Books) -> Table:
    @cache
    def labelling(index: int) -> Labelling | None:
        book = books.get(table.names[index].lower())
        if not book:
            return None
        own = table.label_codes.get(index)
        if own:
            labels = _merged(book, own).labels
            by_own_code = {code: labels[label] for label, code in own.items()}
            return Labelling(book, {**_by_code(book), **by_own_code, **labels}, own)
        labels = {**{label: label for label in book}, **_by_code(book)}
        if any(labels[label] != label for label in book):
            place = f"{table.path}, column {table.names[index]!r}"
            labels = labels_for(_distinct(table, index), book, place)
        codes = {text: book[text] for text in labels if labels[text] == text}
        return Labelling(book, labels, {text: code for text, code in codes.items() if code})

    return replace(table, labelling=labelling)


def _distinct(table: Table, index: int) -> set[str]:
    cells = (decoded(chunk.columns[index]).unique().drop_null() for chunk in table.chunks([index]))
    return {literal(cell) for own in cells for cell in own.to_pylist()}
