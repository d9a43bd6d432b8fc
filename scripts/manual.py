"""`reference` writes docs/cli.md from the commands, and `gather` collects the site's sources."""

import shutil
import sys
from pathlib import Path
from typing import Any

import typer

from lrbench.cli import app

ROOT = Path(__file__).parents[1]


def cli_reference() -> str:
    parts = [
        "# The command line",
        "This page is written from the commands by `make docs`. Bad input exits with 2 and one "
        "line\nthat names the cause; a failed check or machine exits with 1.",
    ]
    for name, command in typer.main.get_command(app).commands.items():
        shown = [parameter for parameter in command.params if not parameter.hidden]
        arguments = [p.name.upper() for p in shown if p.param_type_name == "argument"]
        rows = "".join(f"\n| {' | '.join(_cells(parameter))} |" for parameter in shown)
        parts += [
            f"## {name}",
            f"`{' '.join(['lrbench', name, *arguments])}`",
            " ".join(command.help.split()),
            f"| Parameter | Default | Meaning |\n|---|---|---|{rows}",
        ]
    return "\n\n".join(parts) + "\n"


def _cells(parameter: Any) -> list[str]:
    if parameter.param_type_name == "argument":
        spelt = parameter.name.upper()
    else:
        spelt = " / ".join([*parameter.opts, *parameter.secondary_opts])
        spelt += f" {parameter.metavar}" if parameter.metavar else ""
    has_default = parameter.default is not None and parameter.default is not False
    default = f"`{parameter.default}`" if has_default and parameter.default != "" else ""
    return [f"`{spelt}`", "required" if parameter.required else default, parameter.help or ""]


def reference() -> None:
    (ROOT / "docs/cli.md").write_text(cli_reference(), encoding="utf-8")


def gather() -> None:
    """A site has one root, so the published report joins the docs in a folder of their own."""
    sources = ROOT / "build/manual"
    shutil.rmtree(sources, ignore_errors=True)
    shutil.copytree(ROOT / "docs", sources)
    shutil.copytree(ROOT / "reports/paper", sources / "reports/paper")
    for repeated in (*sources.rglob("*.html"), *sources.rglob("tables/*.md")):
        repeated.unlink()
    for page in sources.glob("*.md"):
        text = page.read_text(encoding="utf-8")
        page.write_text(text.replace("](../reports/", "](reports/"), encoding="utf-8")


if __name__ == "__main__":
    {"reference": reference, "gather": gather}[sys.argv[1]]()
