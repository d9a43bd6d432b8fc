"""Keeps the first release's module paths importable, for its users' programs and pickles."""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "collection": "results.collection",
    "datasets": "tasks.datasets",
    "diagnosis": "estimation.diagnosis",
    "digests": "core.digests",
    "engines": "methods.engines",
    "estimator": "estimation.estimator",
    "exponents": "methods.exponents",
    "flows": "tasks.flows",
    "jets": "tasks.jets",
    "learners": "methods.learners",
    "learners.folds": "core.folds",
    "learners.saving": "estimation.saving",
    "losses": "methods.losses",
    "metrics": "results.metrics",
    "names": "core.names",
    "predictions": "estimation.predictions",
    "progress": "studies.progress",
    "protocol": "core.protocol",
    "published": "results.published",
    "ranking": "estimation.ranking",
    "regression": "results.regression",
    "report.document": "render.document",
    "report.style": "render.style",
    "report.verdict": "estimation.page",
    "rows": "core.rows",
    "separation": "core.separation",
    "storage": "core.storage",
    "threads": "core.threads",
}


class Redirect:
    """Finds a former path, and loads it as the very module that lives at the new one."""

    def find_spec(self, name: str, *search: object) -> ModuleSpec | None:
        for former in sorted(MOVED, key=len, reverse=True):
            if f"{name}.".startswith(f"lrbench.{former}."):
                present = name.replace(f"lrbench.{former}", f"lrbench.{MOVED[former]}", 1)
                if importlib.util.find_spec(present):
                    return ModuleSpec(name, self, loader_state=present)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)


def install() -> None:
    sys.meta_path.insert(0, Redirect())
