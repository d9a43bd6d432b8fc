"""Writes a digest of the code that each kind of DVC stage runs, without its prose.

So a changed comment or docstring makes no stage stale, and neither does code that it never loads.
"""

import ast
import hashlib
import sys
from pathlib import Path

USERS_SIDE = ("estimation", "inference", "weighting", "tables")
SHARED = "tables/preprocessing"  # which every fit runs
MIRRORS = ("tracking", "benchmark/logs")
# For each kind of stage, the parts of the package that it does without. A test checks that.
UNUSED = {
    "datasets": (*USERS_SIDE, *MIRRORS, "benchmark/results", "benchmark/report", "render"),
    "ensembles": (*USERS_SIDE, *MIRRORS, "benchmark/report"),
    "intervals": (*MIRRORS, "benchmark/report"),
    "report": (*USERS_SIDE, *MIRRORS),
}


def without_prose(source: bytes) -> bytes:
    tree = ast.parse(source)
    for node in ast.walk(tree):
        can_have = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        if can_have and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.unparse(tree).encode()


def is_among(name: Path, parts: tuple[str, ...]) -> bool:
    return any(map(name.is_relative_to, parts)) and not name.is_relative_to(SHARED)


def fingerprints(package: Path) -> dict[str, str]:
    digests = {kind: hashlib.sha256() for kind in UNUSED}
    for path in sorted(package.rglob("*")):
        if path.is_file() and path.suffix != ".pyc":
            name, content = path.relative_to(package), path.read_bytes()
            content = without_prose(content) if path.suffix == ".py" else content
            for kind, unused in UNUSED.items():
                if not is_among(name, unused):
                    digests[kind].update(name.as_posix().encode() + content)
    return {kind: digest.hexdigest() for kind, digest in digests.items()}


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    for kind, digest in fingerprints(Path("lrbench")).items():
        (folder / kind).write_text(digest + "\n")
