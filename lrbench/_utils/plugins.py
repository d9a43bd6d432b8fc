"""Loads what a user names as `mine.py:MyThing`. Only a name that the user typed may come here."""

import re
import sys
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from lrbench._utils import names
from lrbench._utils.digests import digest
from lrbench.errors import InputError

REFERENCE = re.compile(r"(.+\.py):(\w+(?::\w+=[^/\\]*)?)")
TAKER = re.compile(r"^\w+:(\w+=[^,]*,)*loss=")  # a method that takes the thing, as in smooth:loss=


def is_reference(text: str) -> bool:
    return bool(REFERENCE.fullmatch(text)) or text.endswith(".py")


def load(text: str) -> tuple[Any, str, str]:
    """The object, the reference in one spelling, and a digest of its file."""
    parts = REFERENCE.fullmatch(TAKER.sub("", text))
    if not parts:
        raise InputError(f"say what to take from {text}, as in {text}:MyLearner")
    path = Path(parts[1])
    (name, options) = names.parse(parts[2])
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    source = path.read_bytes()
    identity = digest(source.hex())
    module = ModuleType(f"_lrbench_plugin_{identity}")
    module.__file__ = str(path)
    folder = str(path.absolute().parent)
    # Once it has left sys.modules, its classes are pickled whole, so workers need no copy of it.
    sys.modules[module.__name__] = module
    sys.path.insert(0, folder)
    try:
        exec(compile(source, path, "exec"), vars(module))
    except Exception as error:
        raise InputError(
            f"{path} fails when it is loaded: {type(error).__name__}: {error}"
        ) from error
    finally:
        del sys.modules[module.__name__]
        sys.path.remove(folder)
    if name not in vars(module):
        raise InputError(f"{path}: {names.unknown('name', name, vars(module))}")
    return vars(module)[name], f"{path.as_posix()}:{names.spell(name, options)}", identity


def file_of(reference: str) -> Path:
    return Path(TAKER.sub("", reference).rpartition(".py:")[0] + ".py")


def options_of(reference: str) -> dict[str, float]:
    """The numbers after the name.

    >>> options_of("mine.py:alpha:a=0.3")
    {'a': 0.3}
    """
    return names.parse(reference.rpartition(".py:")[2])[1]


def made(thing: Any, reference: str) -> Any:
    """A class or a function is called with the reference's options. All else is taken as it is."""
    options = options_of(reference)
    if not isinstance(thing, type | FunctionType):
        names.check_options(reference, options, [])
        return thing
    try:
        return thing(**options)
    except Exception as error:
        how = "with these options" if options else "without arguments"
        raise InputError(f"{reference} cannot be made {how}: {error}") from error
