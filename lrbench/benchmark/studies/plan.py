"""What each study of a profile asks for, and in which order it is filled in."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

from lrbench._utils import names
from lrbench.benchmark.learners import learner_for
from lrbench.benchmark.results import published
from lrbench.benchmark.studies.ensemble import Cell
from lrbench.benchmark.studies.params import (
    SEARCH_SEED_OFFSET,
    Answers,
    Controls,
    Searches,
    Sizes,
    StudyProfile,
)
from lrbench.benchmark.studies.search import Search
from lrbench.benchmark.studies.split import SEEDS, Split
from lrbench.benchmark.tasks import expand_suites, get_task
from lrbench.methods import losses
from lrbench.methods.families import FAMILIES, Family


@dataclass(frozen=True)
class Wish:
    """Work that a study wants, and how fast it grows when the profile is filled in passes."""

    work: Cell | Search
    from_pass: int = 1
    pace: float = 1

    def in_pass(self, size: int) -> Cell | Search | None:
        """Pass k gives each ensemble as many rows as k models of 10^6 rows have."""
        if size < self.from_pass:
            return None
        models = math.ceil(size * self.pace * published.SAMPLES / self.work.samples)
        if isinstance(self.work, Search):
            return replace(self.work, fresh_models=min(models, self.work.fresh_models))
        return replace(self.work, models=min(models, self.work.models))


@dataclass(frozen=True)
class Planner:
    """Turns a profile into wishes. Each study is one method, listed in `STUDIES`."""

    profile: StudyProfile
    engine: str = "auto"
    device: str = "cpu"

    def wishes(self, study: str) -> list[Wish]:
        if study not in STUDIES:
            raise names.unknown("study", study, STUDIES)
        return [
            replace(wish, work=replace(wish.work, study=study)) for wish in STUDIES[study](self)
        ]

    def cells(self, study: str) -> list[Cell]:
        """The study's ensembles, without those that its searches will ask for."""
        return [wish.work for wish in self.wishes(study) if isinstance(wish.work, Cell)]

    def losses(self) -> Iterator[Wish]:
        study = self.profile.losses
        for task in study.tasks:
            for method in (*losses.PAIRS, *_optima(task), *study.extra_methods):
                cell = self._cell(task, method, study.models)
                yield Wish(cell, study.from_pass, study.pace.get(task, 1))

    def controls(self) -> Iterator[Wish]:
        return self._by_draw(self.profile.controls)

    def claims(self) -> Iterator[Wish]:
        for group in self.profile.claims:
            yield from self._by_draw(group)

    def smooth(self) -> Iterator[Wish]:
        for group in self.profile.smooth:
            yield from self._by_draw(group)

    def splits(self) -> Iterator[Split]:
        """They are no ensembles of the store, since they need each member's predictions."""
        study = self.profile.split
        for size, task, method in product(study.sizes or [0], study.tasks, published.BEST_LINKS):
            dropping, plain = (
                [self._drawn(task, name, models, size, draw) for draw in range(study.draws)]
                for name, models in ((method, SEEDS), (f"{method}:dropout=0", 1))
            )
            yield Split(dropping, plain)

    def leaderboard(self) -> Iterator[Wish]:
        study = self.profile.leaderboard
        for samples, draw, task in product(
            study.sizes, range(study.draws), expand_suites(study.tasks)
        ):
            for method in study.methods:
                if {task, task.partition(":")[0]}.intersection(study.skip.get(method, ())):
                    continue
                cell = self._cell(task, method, models=1)
                cell = replace(cell, samples=samples, seed=cell.seed + draw, needs_answers=True)
                yield Wish(cell, study.from_pass)

    def answers(self) -> Iterator[Wish]:
        methods = (*losses.PAIRS, *published.OPTIMA)
        return self._fresh(self.profile.answers, methods, needs_answers=True)

    def learned(self) -> Iterator[Wish]:
        study = self.profile.learned
        yield from self._fresh(study, ("bce-sigmoid", "pmse:p=auto", "rsqr:r=auto"))
        for task, family in product(study.tasks, FAMILIES.values()):
            search = self._search(task, family, study.trial_models, study.trials, fresh_models=1)
            seeds = range(search.fresh_seeds.start, search.fresh_seeds.start + study.draws)
            samples = study.samples or search.samples
            search = replace(search, samples=samples, fresh_seeds=seeds, prune=False)
            yield Wish(search, study.from_pass)

    def experiment(self) -> Iterator[Wish]:
        study = self.profile.experiment
        for task in study.tasks:
            for method in ("bce-sigmoid", f"pmse:p={study.p}", f"rsqr:r={study.r}"):
                yield Wish(self._cell(task, method, study.models), study.from_pass)

    def scale(self) -> Iterator[Wish]:
        study = self.profile.scale
        for task in study.tasks:
            for dropout in ("", ",dropout=0"):
                for value in study.values:
                    for start in ("rsqr:r", "bce-sigmoid:scale", "mlc-exp:scale"):
                        cell = self._cell(task, f"{start}={value}{dropout}", study.models)
                        yield Wish(cell, study.from_pass)

    def trees(self) -> Iterator[Wish]:
        return self._by_size(self.profile.trees, lambda task: ("bce-sigmoid", "bdt"))

    def sample_size(self) -> Iterator[Wish]:
        fixed = dict.fromkeys([*published.NAIVE_METHODS, *published.BEST_LINKS])
        return self._by_size(self.profile.sample_size, lambda task: (*fixed, *_optima(task)))

    def exponents(self) -> Iterator[Wish]:
        for group in self.profile.exponents:
            yield from self._searches(group, grid=0)

    def scans(self) -> Iterator[Wish]:
        for group in self.profile.scans:
            yield from self._searches(group, grid=group.stride)

    def _by_draw(self, study: Controls) -> Iterator[Wish]:
        for size, draw, task in product(study.sizes or [0], range(study.draws), study.tasks):
            for method, models in study.methods.items():
                if method != "oracle" or get_task(task).statistics:
                    named = published.resolve(task, method)
                    yield Wish(self._drawn(task, named, models, size, draw), study.from_pass)

    def _drawn(self, task: str, method: str, models: int, size: int, draw: int) -> Cell:
        """A `size` of 0 stands for the task's usual one."""
        cell = self._cell(task, method, models)
        return replace(cell, samples=size or cell.samples, seed=cell.seed + draw)

    def _by_size(self, study: Sizes, methods: Callable[[str], tuple[str, ...]]) -> Iterator[Wish]:
        for samples, models in study.sizes.items():
            start = study.largest_from_pass if samples == max(study.sizes) else 1
            for task in study.tasks:
                for method in methods(task):
                    cell = replace(self._cell(task, method, models), samples=samples)
                    yield Wish(cell, max(start, study.from_pass))

    def _fresh(
        self, study: Answers, methods: Sequence[str], needs_answers: bool = False
    ) -> Iterator[Wish]:
        """One model on each draw."""
        for task, draw, method in product(study.tasks, range(study.draws), methods):
            cell = self._cell(task, published.resolve(task, method), models=1)
            cell = replace(cell, samples=study.samples or cell.samples, seed=cell.seed + draw)
            yield Wish(replace(cell, needs_answers=needs_answers), study.from_pass)

    def _searches(self, study: Searches, grid: int) -> Iterator[Wish]:
        for task, letter in product(study.tasks, "pr"):
            sizes = study.trial_models, study.trials, study.models
            search = replace(
                self._search(task, FAMILIES[letter], *sizes), grid=grid, prune=study.prune
            )
            yield Wish(search, study.from_pass, study.pace)

    def _search(
        self, task: str, family: Family, models: int, trials: int, fresh_models: int
    ) -> Search:
        draw = self.profile.draw(task)
        return Search(
            task=get_task(task),
            family=family,
            samples=draw.samples,
            seed=draw.seed + SEARCH_SEED_OFFSET,
            models=models,
            trials=trials,
            fresh_seeds=range(draw.seed, draw.seed + 1),
            fresh_models=fresh_models,
            protocol=self.profile.protocol,
            engine=self.engine,
            device=self.device,
        )

    def _cell(self, name: str, method: str, models: int) -> Cell:
        task = get_task(name)
        draw = self.profile.draw(name)
        learner = learner_for(method, task, self.profile.protocol, self.engine, self.device)
        return Cell(task, learner, draw.samples, draw.seed, models)


def _optima(task: str) -> list[str]:
    return [published.optimum(task, family) for family in published.ADVICE]


STUDIES: dict[str, Callable[[Planner], Iterator[Wish]]] = {
    "landscapes": lambda planner: iter(()),  # quadrature: it trains nothing
    "intervals": lambda planner: iter(()),  # it has no ensembles
    "sampling": lambda planner: iter(()),  # nor has this
    "split": lambda planner: iter(()),  # see `Planner.splits`
    "losses": Planner.losses,
    "experiment": Planner.experiment,
    "controls": Planner.controls,
    "claims": Planner.claims,
    "smooth": Planner.smooth,
    "leaderboard": Planner.leaderboard,
    "answers": Planner.answers,
    "learned": Planner.learned,
    "trees": Planner.trees,
    "scale": Planner.scale,
    "sample-size": Planner.sample_size,
    "exponents": Planner.exponents,
    "scans": Planner.scans,
}
