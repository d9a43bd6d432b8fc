"""A page as a list of blocks, and its renderings. Text is plain, and escaped for each format."""

import base64
import csv
import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jinja2

from lrbench.errors import FileWarning


class Bold(str):
    """A table cell that stands out."""


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 2


@dataclass(frozen=True)
class Paragraph:
    text: str
    lead: str = ""  # in bold, before the text


@dataclass(frozen=True)
class Page:
    """A page of its own in the subfolder `name`. Where the block stands, it is a link."""

    name: str
    title: str
    blocks: Sequence["Block"] = field(repr=False)


@dataclass(frozen=True)
class TableBlock:
    """`records`, if given, are the unrounded figures that the CSV file holds in place of `rows`."""

    name: str
    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    records: Sequence[dict[str, Any]] = ()


@dataclass(frozen=True)
class Picture:
    """`draw(*arguments)` returns its figure, perhaps in another process."""

    name: str
    caption: str
    draw: Callable[..., Any]
    arguments: tuple = field(repr=False)


Block = Heading | Paragraph | TableBlock | Picture | Page

LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "±": r"$\pm$",
    "\n": " ",
}


def markdown_text(text: str) -> str:
    # An underscore inside a word is no emphasis, and names are full of them.
    marks = r"[\\`*\[\]<>|#$&~]|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(marks, r"\\\g<0>", " ".join(text.split()))


def markdown_table(table: TableBlock) -> str:
    def cell(text: str) -> str:
        return f"**{markdown_text(text)}**" if isinstance(text, Bold) else markdown_text(text)

    rows = [table.columns, ["---"] * len(table.columns), *table.rows]
    return "".join(f"| {' | '.join(map(cell, row))} |\n" for row in rows)


def latex_table(table: TableBlock) -> str:
    def cell(text: str) -> str:
        escaped = "".join(LATEX.get(character, character) for character in text)
        return rf"\textbf{{{escaped}}}" if isinstance(text, Bold) else escaped

    header, *body = (" & ".join(map(cell, row)) + r" \\" for row in (table.columns, *table.rows))
    begin = rf"\begin{{tabular}}{{{'l' * len(table.columns)}}}"
    lines = [f"% {cell(table.caption)}", begin, r"\hline", header, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def csv_table(table: TableBlock) -> str:
    def cell(value: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        is_formula = isinstance(value, str) and re.match(r"[=+@\t\r]|-(?![\d.e+-]*$)", value)
        return f"'{value}" if is_formula else value

    columns = table.columns
    rows = table.rows
    if table.records:
        columns = list(dict.fromkeys(key for record in table.records for key in record))
        rows = [[record.get(key, "") for key in columns] for record in table.records]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in (columns, *rows))
    return text.getvalue()


def markdown_page(title: str, blocks: Sequence[Block]) -> str:
    sections = [block.text for block in blocks if isinstance(block, Heading) and block.level == 2]
    contents = " · ".join(f"[{markdown_text(text)}](#{anchor(text)})" for text in sections)
    parts = [f"# {markdown_text(title)}", contents]
    for block in blocks:
        if isinstance(block, Heading):
            parts.append(f"{'#' * block.level} {markdown_text(block.text)}")
        elif isinstance(block, Paragraph):
            lead = f"**{markdown_text(block.lead)}** " if block.lead else ""
            parts.append(lead + markdown_text(block.text))
        elif isinstance(block, Page):
            parts.append(f"[{markdown_text(block.title)}]({block.name}/index.md)")
        elif isinstance(block, TableBlock):
            links = f"([CSV](tables/{block.name}.csv), [LaTeX](tables/{block.name}.tex))"
            parts += [f"{markdown_text(block.caption)} {links}", markdown_table(block).rstrip()]
        else:
            image = f"![{block.name}](figures/{block.name}.png)"
            parts += [image, f"*{markdown_text(block.caption)}*"]
    return "\n\n".join(parts) + "\n"


def html_page(
    title: str, blocks: Sequence[Block], images: dict[str, bytes], kind: str = "png"
) -> str:
    """One file, with the images inside it. They are of one `kind`, as a media type names it."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lrbench.render"), autoescape=True, trim_blocks=True
    )
    environment.filters |= {"anchor": anchor, "kind": lambda value: type(value).__name__}
    encoded = {name: base64.b64encode(image).decode() for name, image in images.items()}
    template = environment.get_template("page.jinja")
    return template.render(title=title, blocks=blocks, images=encoded, image_kind=kind)


def verdict_blocks(summary: dict[str, Any], caveat: str) -> list[Block]:
    """The head of a command's page, from the keys with which its JSON starts."""
    verdict = summary["verdict"]
    blocks: list[Block] = [Paragraph(caveat, lead=f"{verdict[0].upper()}{verdict[1:]}.")]
    for found in summary["warnings"]:
        blocks.append(Paragraph(f"{found['message']}.", lead=f"{found['kind']}:"))
    return blocks


def page_with_charts(title: str, blocks: Sequence[Block]) -> str:
    """From pictures that draw SVG. One that fails is left out, as the result matters more."""
    shown: list[Block] = []
    images = {}
    for block in blocks:
        if isinstance(block, Picture):
            try:
                images[block.name] = block.draw(*block.arguments).encode()
            except Exception as error:  # as from numbers near a float's limits
                message = f"the figure {block.name!r} could not be drawn ({error})"
                warnings.warn(message, FileWarning, stacklevel=1)
                block = Paragraph(f"{message}.", lead="Missing:")
        shown.append(block)
    return html_page(title, shown, images, "svg+xml")


def anchor(heading: str) -> str:
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def number(value: float | None, error: float | None = None) -> str:
    """Three digits, or as many as show two of the error.

    >>> number(0.008123, 0.00031), number(1234.5), number(None)
    ('0.00812 ± 0.00031', '1.23e+03', 'n/a')
    """
    if value is None:
        return "n/a"
    if error is None or not 1e-7 < error < 1e3:
        return f"{value:.3g}" + ("" if error is None else f" ± {error:.2g}")
    places = max(0, 1 - int(f"{error:.1e}".partition("e")[2]))
    return f"{value:.{places}f} ± {error:.{places}f}"
