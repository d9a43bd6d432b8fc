"""Writes a report's files."""

import io
import re
from collections.abc import Sequence
from pathlib import Path

from joblib import Parallel, delayed

from lrbench._utils import writing
from lrbench.benchmark.report.outline import outline
from lrbench.benchmark.results.collection import Collection
from lrbench.errors import InputError
from lrbench.render import document
from lrbench.render.style import encode, theme

TITLE = "lrbench report"
MANY_FIGURES = 8  # from which starting processes pays


def write_report(collection: Collection, folder: Path, pdf: bool = False) -> Path:
    """Returns the path of the HTML page. index.md, tables/ and figures/ lie beside it."""
    return write_page(collection.name, list(outline(collection)), folder, pdf)


def write_page(
    name: str, blocks: Sequence[document.Block], folder: Path, pdf: bool = False
) -> Path:
    earlier = _earlier_files(folder)
    title = f"{TITLE}: {name}"
    for page in (block for block in blocks if isinstance(block, document.Page)):
        write_page(page.name, page.blocks, folder / page.name, pdf)
    pictures = [block for block in blocks if isinstance(block, document.Picture)]
    jobs = Parallel(-1 if len(pictures) >= MANY_FIGURES else 1)
    drawn = jobs(delayed(_render)(picture, pdf) for picture in pictures)
    files = {name: content for rendered in drawn for name, content in rendered.items()}
    images = {picture.name: files[f"figures/{picture.name}.png"] for picture in pictures}

    formats = {
        "md": document.markdown_table,
        "csv": document.csv_table,
        "tex": document.latex_table,
    }
    for table in (block for block in blocks if isinstance(block, document.TableBlock)):
        files |= {
            f"tables/{table.name}.{kind}": render(table).encode()
            for kind, render in formats.items()
        }
    files["index.html"] = document.html_page(title, blocks, images).encode()
    files["index.md"] = document.markdown_page(title, blocks).encode()

    outdated = earlier - {folder / name for name in files}
    with writing.together():
        for file, content in files.items():
            writing.write_bytes(folder / file, content)
        for path in outdated:
            writing.remove(path)
    return folder / "index.html"


def _render(picture: document.Picture, pdf: bool) -> dict[str, bytes]:
    with theme():
        figure = picture.draw(*picture.arguments)
        files = {f"figures/{picture.name}.png": encode(figure)}
        if pdf:
            content = io.BytesIO()
            figure.savefig(content, format="pdf", metadata={"CreationDate": None})
            files[f"figures/{picture.name}.pdf"] = content.getvalue()
    return files


def _earlier_files(folder: Path) -> set[Path]:
    """The tables and figures of the report that is being replaced, and nothing of the user's."""
    index = folder / "index.md"
    for page in (index, folder / "index.html"):
        if page.exists() and TITLE.encode() not in page.read_bytes():
            raise InputError(f"{page} is no report of lrbench's; choose another folder with --out")
    text = index.read_text(encoding="utf-8") if index.exists() else ""
    stems = re.findall(r"\]\(((?:tables|figures)/[\w.-]+)\.\w+\)", text)
    return {
        folder / f"{stem}.{kind}" for stem in stems for kind in ("md", "csv", "tex", "png", "pdf")
    }
