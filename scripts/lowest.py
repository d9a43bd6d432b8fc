"""Prints constraints that hold each dependency to the oldest release series that we allow.

A resolver that merely prefers old versions may pass a bound by, and leave it untested.
"""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirements in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in requirements:
        if found := re.match(r"([\w-]+)(\[.*\])?>=([\d.]+)", requirement):
            print(f"{found[1]}=={found[3]}.*")
