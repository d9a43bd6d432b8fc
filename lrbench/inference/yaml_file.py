"""A YAML file as plain values, with the line of each.

All scalars but null stay text until their type is known, so a column may be called no or 1e3.
"""

import re
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from lrbench.errors import InputError
from lrbench.tables.formats.decoding import find_encoding, read_lines

MAX_DEPTH = 12
MAX_NODES = 100_000
NULLS = ("", "~", "null", "Null", "NULL")
INFINITY = re.compile(r"([-+]?)\.(inf|Inf|INF)")
MERGE = "<<"

Place = tuple[str | int, ...]  # keys, from the top of the file down
Lines = dict[Place, int]


def read_yaml(path: Path) -> tuple[Any, Lines]:
    text = "".join(read_lines(path, find_encoding(path)))
    walk = _Walk(path)
    try:
        return walk.value(yaml.compose(text, yaml.BaseLoader), ()), walk.lines
    except RecursionError:
        raise walk.too_deep() from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or error
        raise InputError(f"{path}{line}: this is not valid YAML ({cause})") from error


def mistake(path: Path, lines: Lines, place: tuple, cause: str) -> InputError:
    keys = tuple(key if isinstance(key, int) else _key(key) for key in place if key != "[key]")
    line = next((lines[keys[:end]] for end in range(len(keys), 0, -1) if keys[:end] in lines), 1)
    where = f" ({'.'.join(map(str, keys))})" if keys else ""
    return InputError(f"{path}, line {line}{where}: {cause}")


class _Walk:
    """Counts its steps, since a few aliases can stand for any number of values."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: Lines = {}
        self.steps = count()

    def too_deep(self) -> InputError:
        return InputError(f"{self.path} is nested too deeply, or refers to itself")

    def value(self, node: Any, place: Place) -> Any:
        self._step(place)
        if isinstance(node, yaml.SequenceNode):
            self.lines |= {(*place, k): own.start_mark.line + 1 for k, own in enumerate(node.value)}
            return [self.value(own, (*place, k)) for k, own in enumerate(node.value)]
        if not isinstance(node, yaml.MappingNode):
            return _scalar(node)
        content = {}
        for name, (key, own) in self._entries(node, place).items():
            self.lines[(*place, name)] = key.start_mark.line + 1
            content[key.value] = self.value(own, (*place, name))
        return content

    def _entries(self, node: yaml.MappingNode, place: Place) -> dict[str, tuple[Any, Any]]:
        """A mapping's own win over those that it merges, and of those the first."""
        merged: dict[str, tuple[Any, Any]] = {}
        entries = {}
        for key, own in node.value:
            self._step(place)
            if not isinstance(key, yaml.ScalarNode):
                raise self._mistake(key, (*place, "?"), "a key must be a name or a number")
            if key.value == MERGE and not key.style:
                for other in own.value if isinstance(own, yaml.SequenceNode) else [own]:
                    if not isinstance(other, yaml.MappingNode):
                        raise self._mistake(key, (*place, MERGE), "it takes keys with values")
                    merged |= self._entries(other, place) | merged
            elif _key(key.value) in entries:
                raise self._mistake(key, (*place, _key(key.value)), "it is given twice")
            else:
                entries[_key(key.value)] = (key, own)
        return merged | entries

    def _step(self, place: Place) -> None:
        if len(place) > MAX_DEPTH or next(self.steps) > MAX_NODES:
            raise self.too_deep()

    def _mistake(self, key: yaml.Node, place: Place, cause: str) -> InputError:
        return mistake(self.path, {place: key.start_mark.line + 1}, place, cause)


def _scalar(node: yaml.ScalarNode | None) -> str | None:
    if node is None or (not node.style and node.value in NULLS):
        return None
    infinity = None if node.style else INFINITY.fullmatch(node.value)
    return f"{infinity[1]}inf" if infinity else node.value


def _key(key: object) -> str:
    """0.4 and 0.40 are one key."""
    try:
        return f"{float(str(key)):.15g}"
    except ValueError:
        return str(key)
