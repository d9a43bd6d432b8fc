"""Run, it writes docs/cli.md from the commands. As mkdocs' hook, it adds the published report."""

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


def on_files(files: Any, config: Any) -> Any:
    from mkdocs.structure.files import File

    for path in (ROOT / "reports/paper").rglob("*.*"):
        if path.suffix != ".html" and not (path.suffix == ".md" and path.parent.name == "tables"):
            files.append(
                File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=path)
            )
    return files


def on_page_markdown(markdown: str, **context: Any) -> str:
    return markdown.replace("](../reports/", "](reports/")


if __name__ == "__main__":
    (ROOT / "docs/cli.md").write_text(cli_reference(), encoding="utf-8")
