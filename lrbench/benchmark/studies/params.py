"""params.yaml, checked."""

from itertools import product
from pathlib import Path
from typing import Annotated, Literal

import yaml
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
)

from lrbench._utils import names
from lrbench.benchmark.tasks import expand_suites
from lrbench.errors import InputError
from lrbench.methods.protocol import Protocol

_PACKAGED = Path(__file__).with_name("params.yaml")  # the wheel has a copy there
DEFAULTS = _PACKAGED if _PACKAGED.exists() else Path(__file__).parents[3] / _PACKAGED.name
SEARCH_SEED_OFFSET = 1000  # searches use their own data, so the tables' data is fresh to them


class ParamsSection(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Draw(ParamsSection):
    samples: PositiveInt = 1_000_000
    seed: NonNegativeInt = 0


class Study(ParamsSection):
    tasks: list[str] = []
    from_pass: PositiveInt = 1


class Losses(Study):
    models: PositiveInt = 100
    pace: dict[str, PositiveInt] = {}
    extra_methods: list[str] = []


class Controls(Study):
    """Without `sizes`, each task has its usual one."""

    draws: PositiveInt = 5
    sizes: list[PositiveInt] = []
    methods: dict[str, PositiveInt] = {}


class Splits(Study):
    draws: Annotated[int, Field(ge=2)] = 5
    sizes: list[PositiveInt] = []


class Sampling(ParamsSection):
    tasks: list[str] = []
    samples: Annotated[int, Field(ge=1000)] = 100_000
    repeats: Annotated[int, Field(ge=2)] = 100


class ScaleStudy(Study):
    values: list[float] = []
    models: PositiveInt = 20


class Sizes(Study):
    sizes: dict[PositiveInt, PositiveInt] = {}
    largest_from_pass: PositiveInt = 1


class Searches(Study):
    trials: PositiveInt = 20
    stride: PositiveInt = 1
    pace: PositiveFloat = 1
    trial_models: PositiveInt = 5
    prune: bool = True
    models: PositiveInt = 100


# One group of searches, or a list of groups with settings of their own.
SearchGroups = Annotated[
    list[Searches], BeforeValidator(lambda given: given if isinstance(given, list) else [given])
]


class Leaderboard(Study):
    """`skip` has, for a method, the tasks that it is not run on; `far` stands for all its kind."""

    sizes: list[PositiveInt] = []
    draws: PositiveInt = 3
    methods: list[str] = []
    skip: dict[str, list[str]] = {}


class Answers(Study):
    """Without `samples`, each task has its usual size."""

    samples: PositiveInt | None = None
    draws: PositiveInt = 10


class Learned(Answers):
    trials: PositiveInt = 12
    trial_models: PositiveInt = 2


class ExperimentStudy(Study):
    p: float = 1.25
    r: float = 0.1
    models: PositiveInt = 2


class Intervals(ParamsSection):
    repeats: NonNegativeInt = 0


class Landscapes(ParamsSection):
    exponents: list[float] = []
    step: Annotated[float, Field(ge=0.001, le=0.5)] = 0.005


class StudyProfile(ParamsSection):
    """One size of every study. docs/studies.md explains each key."""

    protocol: Protocol = Protocol()
    passes: list[PositiveInt] = []
    tasks: dict[str, Draw] = {}
    losses: Losses = Losses()
    controls: Controls = Controls()
    claims: list[Controls] = []
    smooth: list[Controls] = []
    split: Splits = Splits()
    sampling: Sampling = Sampling()
    scale: ScaleStudy = ScaleStudy()
    trees: Sizes = Sizes()
    sample_size: Sizes = Field(default=Sizes(), alias="sample-size")
    exponents: SearchGroups = []
    scans: SearchGroups = []
    leaderboard: Leaderboard = Leaderboard()
    answers: Answers = Answers()
    learned: Learned = Learned()
    experiment: ExperimentStudy = ExperimentStudy()
    intervals: Intervals = Intervals()
    landscapes: Landscapes = Landscapes()

    def draw(self, task: str) -> Draw:
        """A task's size and seed. `jets:d=2` takes those of `jets`."""
        return self.tasks.get(task) or self.tasks.get(task.partition(":")[0], Draw())

    def datasets(self) -> list[tuple[str, int, int]]:
        """The task, size and seed of each dataset that the studies read."""
        wanted: list[tuple[str, int | None, int]] = []
        for study in (self.losses, self.scale, self.experiment, *self.exponents, *self.scans):
            wanted += product(study.tasks, [None], [0])
        searches = [(group, group.trial_models) for group in self.exponents]
        for study, count in (*searches, *((group, 1) for group in self.scans)):
            offsets = range(SEARCH_SEED_OFFSET, SEARCH_SEED_OFFSET + count)
            wanted += product(study.tasks, [None], offsets)
        drawn: list[Controls | Splits] = [self.controls, *self.claims, *self.smooth, self.split]
        for repeated in drawn:
            sizes: list[int | None] = [*repeated.sizes] or [None]
            wanted += product(repeated.tasks, sizes, range(repeated.draws))
        for scan in (self.trees, self.sample_size):
            wanted += product(scan.tasks, scan.sizes, [0])
        for fresh in (self.answers, self.learned):
            wanted += product(fresh.tasks, [fresh.samples], range(fresh.draws))
        searched = range(SEARCH_SEED_OFFSET, SEARCH_SEED_OFFSET + self.learned.trial_models)
        wanted += product(self.learned.tasks, [self.learned.samples], searched)
        board = self.leaderboard
        wanted += product(expand_suites(board.tasks), board.sizes, range(board.draws))
        draws = [(task, size, offset, self.draw(task)) for task, size, offset in wanted]
        return sorted(
            {(task, size or draw.samples, draw.seed + k) for task, size, k, draw in draws}
        )


class JetSimulation(ParamsSection):
    jets: PositiveInt = 120_000
    seed: NonNegativeInt = 0


class Flows(ParamsSection):
    architecture: Literal["spline", "affine"] = "spline"
    steps_per_column: PositiveInt = 500
    candidates: PositiveInt = 8
    seed: NonNegativeInt = 0


class Jets(ParamsSection):
    source: Literal["simulated", "zenodo"] = "simulated"
    simulation: JetSimulation = JetSimulation()
    flows: Flows = Flows()


class Params(ParamsSection):
    jets: Jets = Jets()
    quick: StudyProfile = StudyProfile()
    paper: StudyProfile = StudyProfile()

    def profile(self, name: str) -> StudyProfile:
        if name not in ("quick", "paper"):
            raise names.unknown("profile", name, ["quick", "paper"])
        return getattr(self, name)


def read_params(path: Path | None = None) -> Params:
    """From a path; else from ./params.yaml; else the copy that ships with the package."""
    path = path or (Path(DEFAULTS.name) if Path(DEFAULTS.name).exists() else DEFAULTS)
    try:
        return Params.model_validate(yaml.safe_load(path.read_bytes()))
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {error}") from error
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, problem["loc"])) or "the top level"
        raise InputError(f"{path}, {place}: {problem['msg']}") from error
