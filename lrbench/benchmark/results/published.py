"""The figures of Rizvi, Pettee and Nachman (arXiv:2305.10500), from their paper and notebook."""

import csv
from functools import cache
from pathlib import Path

from lrbench._utils import names

SAMPLES = 1_000_000
NINE_TASKS = (
    "gauss",
    "gamma",
    "beta",
    "vertical",
    "slant",
    "circle",
    "hyperbola",
    "checker",
    "jets",
)
NAIVE_METHODS = ("bce-sigmoid", "mse-sigmoid", "mlc-relu", "sqr-relu")
BEST_LINKS = ("bce-sigmoid", "mse-sigmoid", "mlc-exp", "sqr-exp")
ADVICE = {"pmse": "pmse:p=1.25", "rsqr": "rsqr:r=0.1"}
OPTIMA = {"p*": "pmse", "r*": "rsqr"}


@cache
def figures() -> dict[tuple[str, str], dict[str, str]]:
    """Each published row (mae, error, source, note), by task and method."""
    with Path(__file__).with_suffix(".csv").open(encoding="utf-8") as file:
        return {(row["task"], row["method"]): row for row in csv.DictReader(file)}


def mae(task: str, method: str) -> float | None:
    text = figures().get((task, method), {}).get("mae")
    return float(text) if text else None


def optimum(task: str, family: str) -> str:
    """The paper's best `pmse` or `rsqr` for a task, or its general advice if it has none."""
    found = (
        method
        for listed, method in figures()
        if listed == task and names.parse(method)[0] == family
    )
    return next(found, ADVICE[family])


def resolve(task: str, method: str) -> str:
    """The method's own name, where `p*` and `r*` stand for the paper's optima on the task."""
    return optimum(task, OPTIMA[method]) if method in OPTIMA else method
