"""The analysis file, checked. Every mistake is given with its line."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from lrbench._utils import names, plugins
from lrbench.errors import InputError
from lrbench.inference.yaml_file import Place, mistake, read_yaml
from lrbench.tables.expressions import parse, split_list

COUNT_KEYS = ("count", "count_before_cut", "count_after_cut")

Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Names = Annotated[list[str], BeforeValidator(lambda v: split_list(v) if isinstance(v, str) else v)]


def _filled(items: Iterable[Any]) -> list[Any]:
    items = list(items)
    if None in items:
        raise ValueError("an entry is empty; if null is a name, put it in quotes")
    return items


def _definitions(given: Any) -> Any:
    if isinstance(given, dict):
        return [f"{name}={text}" for name, text in zip(given, _filled(given.values()), strict=True)]
    return [given] if isinstance(given, str) else given


def _joined(separator: str, form: str = "{}") -> BeforeValidator:
    return BeforeValidator(
        lambda v: separator.join(map(form.format, _filled(v))) if isinstance(v, list) else v
    )


Files = Annotated[str, _joined(",")]
Definitions = Annotated[list[str], BeforeValidator(_definitions)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _without_empty_keys(cls, given: Any) -> Any:
        """One that is left empty, or is null, has its default."""
        if not isinstance(given, dict):
            return given
        return {k: v for k, v in given.items() if v is not None or k not in cls.model_fields}


class Parameter(Section):
    nominal: Finite
    error: Positive | None = None
    bounds: tuple[float | None, float | None] = (None, None)

    @property
    def limits(self) -> tuple[float, float]:
        low, high = self.bounds
        return -math.inf if low is None else low, math.inf if high is None else high


class Sized(Section):
    """The keys that say how many events some simulated rows stand for."""

    weight: str | None = None
    count: Positive | None = None
    count_before_cut: Positive | None = None
    count_after_cut: Positive | None = None

    @property
    def counts(self) -> dict[str, float]:
        """Those that are given, by key."""
        return {key: getattr(self, key) for key in COUNT_KEYS if getattr(self, key)}


class Variation(Sized):
    """What it leaves out is as in the nominal sample."""

    file: Files | None = None
    define: Definitions = []

    @property
    def has_own_rows(self) -> bool:
        """Whether it changes more than the count."""
        return bool(self.file or self.weight or self.define)


class Joint(Variation):
    """Several parameters off their nominal values. Without rows, it combines their variations."""

    at: dict[str, Finite]


Varied = Annotated[Variation, BeforeValidator(lambda v: v if isinstance(v, dict) else {"file": v})]


class Process(Sized):
    file: Files
    times: str = "1"
    vary: dict[str, dict[Finite, Varied]] = {}
    joint: list[Joint] = []


class Spec(Section):
    """docs/measure.md explains each key."""

    columns: Annotated[Names, Field(min_length=1)]
    measure: Annotated[Names, Field(min_length=1)]
    parameters: dict[str, Parameter]
    samples: Annotated[dict[str, Process], Field(min_length=1)]
    cut: Annotated[str | None, _joined(" and ", "({})")] = None
    define: Definitions = []
    categorical: Names = []
    keep_missing: bool = False
    group: Names = []
    method: str = "auto"
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0

    def rates_of(self, process: str) -> set[str]:
        """The parameters that scale a process."""
        return set(parse(self.samples[process].times, self.parameters.__contains__).names())


@dataclass(frozen=True)
class AnalysisFile:
    path: Path
    spec: Spec
    lines: dict[Place, int]

    @contextmanager
    def at(self, *place: str | float) -> Iterator[None]:
        """Bad input within this block is blamed on a place in the file."""
        try:
            yield
        except InputError as error:
            raise mistake(self.path, self.lines, place, str(error)) from error


def read_analysis_file(path: Path) -> AnalysisFile:
    if not path.is_file():
        raise InputError(f"there is no analysis file {path}")
    content, lines = read_yaml(path)
    try:
        spec = Spec.model_validate(content)
    except ValidationError as error:
        # A misspelt key also leaves one missing, and is the better explanation.
        problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        raise mistake(path, lines, problem["loc"], _cause(problem)) from error
    if plugins.is_reference(spec.method):
        spec = spec.model_copy(update={"method": str(path.parent / spec.method)})
    file = AnalysisFile(path, spec, lines)
    _check(file)
    return file


def _cause(problem: Any) -> str:
    if problem["type"] == "extra_forbidden":
        fields = _section(problem["loc"][:-1]).model_fields
        return str(names.unknown("key", str(problem["loc"][-1]), fields))
    if problem["type"] == "model_type":
        return "it should be keys with values, as in {nominal: 1}"
    if problem["type"] == "string_type" and problem["input"] is None:
        return "it is empty; if null is a name, put it in quotes"
    if problem["type"] == "missing":
        return "it is missing"
    return problem["msg"].lower().removeprefix("value error, ")


def _section(place: Place) -> type[Section]:
    match place:
        case ():
            return Spec
        case ("parameters", *_):
            return Parameter
        case (_, _, "vary", *_):
            return Variation
        case (_, _, "joint", *_):
            return Joint
    return Process


def _check(file: AnalysisFile) -> None:
    from lrbench.methods.learners import check_method, get_learner

    spec = file.spec
    used = set[str]()

    def known(name: str) -> Parameter:
        if name not in spec.parameters:
            raise names.unknown("parameter", name, spec.parameters)
        return spec.parameters[name]

    with file.at("method"):
        check_method(spec.method)
        if spec.method == "oracle" or plugins.is_reference(spec.method):
            get_learner(spec.method)
    with file.at("measure"):
        for name in spec.measure:
            known(name)
    for name, process in spec.samples.items():
        with file.at("samples", name):
            if not (process.weight or process.counts):
                raise InputError("give a weight that sums to the expected count, or else the count")
            _check_count(process)
        with file.at("samples", name, "times"):
            used |= {rate for rate in spec.rates_of(name) if known(rate)}
        for shape, variations in process.vary.items():
            with file.at("samples", name, "vary", shape):
                _check_variations(known(shape), variations)
            used.add(shape)
        for index, joint in enumerate(process.joint):
            with file.at("samples", name, "joint", index):
                _check_joint(spec, process, joint)
    for name, parameter in spec.parameters.items():
        with file.at("parameters", name):
            low, high = parameter.limits
            if not low <= parameter.nominal <= high or low == high:
                raise InputError("its bounds must be [low, high], and hold the nominal value")
            if name not in used:
                raise InputError("no sample depends on it, by `times` or by `vary`")


def _check_variations(parameter: Parameter, variations: dict[float, Variation]) -> None:
    if not variations:
        raise InputError("give a file or a weight at one or more of its values")
    if parameter.nominal in variations:
        raise InputError(f"the sample itself stands for the nominal value, {parameter.nominal:g}")
    for variation in variations.values():
        if variation == Variation():
            raise InputError("a variation needs a file, a weight, a definition or a count")
        _check_count(variation)


def _check_joint(spec: Spec, process: Process, joint: Joint) -> None:
    _check_count(joint)
    if len(joint.at) < 2:
        raise InputError("`at` needs two parameters or more; one alone belongs under `vary`")
    if sum(other.at == joint.at for other in process.joint) > 1:
        raise InputError("this point is given twice")
    for shape, value in joint.at.items():
        if shape not in process.vary:
            raise InputError(f"{shape} must also be varied alone, under this sample's `vary`")
        if value == spec.parameters[shape].nominal:
            raise InputError(f"{shape} has its nominal value here, so leave it out of `at`")
        if not joint.has_own_rows and value not in process.vary[shape]:
            raise InputError(f"give a file, as `vary` has nothing at {shape} = {value:g}")


def _check_count(sized: Sized) -> None:
    if len(sized.counts) > 1:
        raise InputError(f"give only one of {' and '.join(sized.counts)}")
