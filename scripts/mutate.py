"""Runs mutmut on some modules, and prints each change to them that the tests let pass.

    python scripts/mutate.py "lrbench.inference.tails.*" tests/inference/test_tails.py

The first argument has patterns of mutants, separated by commas, and the others go to pytest. Each
survivor costs a whole run of those tests, so give the few that are meant for the modules.
"""

import ast
import contextlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
COPY = ROOT / "build/mutants"
SETTINGS = """
[tool.mutmut]
source_paths = ["lrbench"]
only_mutate = {files}
also_copy = ["bench"]
disable_mutation_types = ["string.lower", "string.upper", "string.wrap"]
timeout_multiplier = 2
pytest_add_cli_args_test_selection = {tests}
[tool.pytest.ini_options]
addopts = "--import-mode=importlib --assert=plain --tb=no -p no:xdist -p no:cacheprovider"
pythonpath = ["."]
markers = ["slow"]
"""


def without_decorated_properties(source: str) -> str:
    """The same code with `name = property(name)`, since mutmut passes over decorated functions."""
    tree = ast.parse(source)
    for owner in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        body = []
        for node in owner.body:
            body.append(node)
            decorators = getattr(node, "decorator_list", [])
            if decorators and ast.unparse(decorators[0]).endswith("property"):
                body += ast.parse(
                    f"{node.name} = {ast.unparse(decorators.pop(0))}({node.name})"
                ).body
        owner.body = body
    return ast.unparse(tree)


def prepare(patterns: list[str], tests: list[str]) -> None:
    shutil.rmtree(COPY, ignore_errors=True)
    for folder in ("lrbench", "bench", "tests"):
        shutil.copytree(ROOT / folder, COPY / folder, ignore=shutil.ignore_patterns("__pycache__"))
    files = [pattern.rpartition(".")[0].replace(".", "/") + ".py" for pattern in patterns]
    for path in {path for file in files for path in COPY.glob(file)}:
        path.write_text(without_decorated_properties(path.read_text()))
    settings = SETTINGS.format(
        files=json.dumps(files), tests=json.dumps(["-m", "not slow", *tests])
    )
    (COPY / "pyproject.toml").write_text(settings)


def print_survivors() -> None:
    from mutmut.mutation.diff_apply import get_diff_for_mutant

    for record in sorted(Path("mutants").rglob("*.py.meta")):
        outcomes = json.loads(record.read_text())["exit_code_by_key"]
        survivors = [name for name, status in outcomes.items() if status in (0, 33)]  # 33: no test
        source = record.relative_to("mutants").with_suffix("")
        tried = sum(status is not None for status in outcomes.values())
        print(f"{source}: {len(survivors)} of {tried} survive")
        for name in survivors:
            changes = get_diff_for_mutant(name, path=source).splitlines()[2:]
            print(name, *(line for line in changes if line.startswith(("-", "+"))), sep="\n")


if __name__ == "__main__":
    patterns = sys.argv[1].split(",")
    prepare(patterns, sys.argv[2:])
    with contextlib.chdir(COPY):
        subprocess.run(
            [sys.executable, "-m", "mutmut", "run", *patterns], stdout=sys.stderr, check=True
        )
        print_survivors()
