"""Keeps the module paths of earlier releases importable, for their users' programs and pickles."""

import importlib.util
import pkgutil
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "collection": "results.collection",
    "core.clusters": "estimation.diagnostics.groups",
    "core.coding": "preprocessing.coding",
    "core.labels": "preprocessing.levels",
    "core.logloss": "stats.logloss",
    "core.relations": "preprocessing.relations",
    "core.repeats": "estimation.diagnostics.residuals",
    "core.separation": "stats.two_sample",
    "core.signs": "stats.signed_weights",
    "core.suspects": "estimation.diagnostics.columns",
    "core.ties": "preprocessing.duplicates",
    **{f"core.{name}": f"_utils.{name}" for name in ("digests", "limits", "names", "plugins")},
    **{f"core.{name}": f"_utils.{name}" for name in ("progress", "storage", "threads")},
    "datasets": "tasks.datasets",
    "diagnosis": "estimation.diagnosis",
    **{name: f"core.{name}" for name in ("digests", "names", "protocol", "rows", "separation")},
    **{name: f"core.{name}" for name in ("storage", "threads")},
    **{name: f"methods.{name}" for name in ("engines", "exponents", "learners", "losses")},
    **{name: f"estimation.{name}" for name in ("estimator", "predictions", "ranking")},
    **{name: f"results.{name}" for name in ("metrics", "published", "regression")},
    **{name: f"tasks.{name}" for name in ("flows", "jets")},
    **{
        f"estimation.{name}": f"estimation.diagnostics.{name}"
        for name in ("checks", "diagnosis", "page", "plots")
    },
    "estimation.budget": "methods.budget",
    "estimation.crossfit": "methods.crossfit",
    "estimation.export.models": "estimation.export.converters",
    "estimation.fitted": "estimation.model",
    "estimation.fitting": "estimation.workflow",
    "estimation.inputs": "preprocessing.prepare",
    "learners.folds": "core.folds",
    "learners.saving": "estimation.saving",
    "methods.exponents": "methods.families",
    "methods.learners.auto.clusters": "methods.learners.auto.em",
    "methods.learners.auto.ladder": "methods.learners.auto.model_selection",
    "methods.learners.auto.networks": "methods.learners.auto.neural",
    "methods.learners.boosters": "methods.learners.tree_import",
    "methods.learners.folded": "methods.crossfit",
    "methods.learners.tiny": "methods.learners.ridge",
    "progress": "studies.progress",
    "render.progress": "render.bars",
    "report.document": "render.document",
    "report.style": "render.style",
    "report.verdict": "estimation.page",
    "studies.progress": "studies.monitor",
    "studies.workers": "_utils.workers",
    "tables.writers": "tables.formats.writers",
    "tables.writing": "tables.output",
    "tasks.flows.surrogate": "tasks.flows.pair",
}
RENAMED = {
    "Allowance": "methods.budget:TimeBudget",
    "Fitted": "estimation.model:RatioModel",
    "FoldAveraged": "methods.crossfit:CrossFitted",
    "Ladder": "methods.learners.auto.model_selection:ModelSelection",
    "Waves": "methods.posterior:FourierFeatures",
    "fit_tiny": "methods.learners.ridge:fit_ridge",
    "steadying": "stats.signed_weights:net_weight_share",
    "tie": "preprocessing.duplicates:merge_duplicates",
}


def present_path(path: str) -> str:
    """Where a module is today. It may have moved more than once."""
    for former in sorted(MOVED, key=len, reverse=True):
        if f"{path}.".startswith(f"lrbench.{former}."):
            return present_path(path.replace(f"lrbench.{former}", f"lrbench.{MOVED[former]}", 1))
    return path


def former_names(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, which finds a class or a function under its former name."""

    def find(name: str) -> Any:
        if name not in RENAMED:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return pkgutil.resolve_name(f"lrbench.{RENAMED[name]}")

    return find


class Redirect:
    """Finds a former path, and loads it as the very module that lives at the new one."""

    def find_spec(self, name: str, *search: object) -> ModuleSpec | None:
        present = present_path(name) if name.startswith("lrbench.") else name
        if present == name or not importlib.util.find_spec(present):
            return None
        return ModuleSpec(name, self, loader_state=present)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        present = importlib.import_module(module.__spec__.loader_state)
        vars(present).setdefault("__getattr__", former_names(present.__name__))
        sys.modules[module.__name__] = present


def install() -> None:
    sys.meta_path.insert(0, Redirect())
