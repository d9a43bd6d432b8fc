"""What `weigh` is asked for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lrbench._utils import names
from lrbench.errors import InputError
from lrbench.methods.learners import Method
from lrbench.tables.expressions import split_list
from lrbench.tables.selection import Selection

ESTIMANDS = ("att", "ate", "overlap")
# The options that name several columns, with the field that each goes to.
LISTS = {
    "columns": "columns",
    "exclude": "excluded",
    "categorical": "categorical",
    "group": "groups",
    "strata": "strata",
    "target_group": "target_group",
    "within": "within",
    "outcome": "outcomes",
    "histogram": "histograms",
}
EXPRESSIONS = ("weight", "target_weight", "target_counts", "cut", "by")


@dataclass(frozen=True, kw_only=True)
class Request:
    """`lrbench.weigh` explains each."""

    selection: Selection
    weight: str | None = None
    strata: Sequence[str] = ()
    population_size: str | None = None
    target_weight: str | None = None
    target_counts: str | None = None
    target_group: Sequence[str] = ()
    margins_after_cut: bool = False
    balance: Sequence[str] | None = None
    tolerance: float = 0.0
    trim: float | None = None
    within: Sequence[str] = ()
    total: float | None = None
    outcomes: Sequence[str] = ()
    histograms: Sequence[str] = ()
    by: str | None = None
    quantiles: Sequence[float] = ()
    estimand: str = "att"
    replicas: int = 0
    method: Method = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        if self.estimand not in ESTIMANDS:
            raise names.unknown("estimand", self.estimand, ESTIMANDS)
        for name, value, least in (("trim", self.trim, 1), ("total", self.total, 0)):
            if value is not None and not least < value < math.inf:
                raise InputError(f"{name} must be a number above {least}; got {value!r}")
        if not 0 <= self.tolerance < math.inf or self.replicas < 0:
            raise InputError("neither the tolerance nor the number of replicas may be negative")
        if self.within and self.estimand != "att":
            raise InputError(
                f"within keeps the sample's own distribution, which {self.estimand} does not"
            )
        if (self.by or self.quantiles) and not self.outcomes:
            raise InputError("--by and --quantiles need an --outcome")
        if self.by and self.by.lower() in map(str.lower, self.outcomes):
            raise InputError(f"{self.by!r} cannot be both an outcome and what it is split by")
        self.check_outcomes([*self.selection.columns, *self.within, *(self.balance or ())])

    def check_outcomes(self, features: Sequence[str]) -> None:
        for name in self.outcomes:
            if name.lower() in map(str.lower, features):
                raise InputError(
                    f"{name!r} is an outcome, which may not change the weights; leave it out "
                    "of the columns"
                )

    def check_target(self, has_rows: bool, has_margins: bool) -> None:
        """Refuse an option that would be ignored, or that would change what the margins mean."""
        if has_rows and has_margins:
            raise InputError("give either a target or margins, and not both")
        need_rows = {
            "--within": self.within,
            "--estimand": self.estimand != "att",
            "--target-weight": self.target_weight,
            "--target-counts": self.target_counts,
            "--target-group": self.target_group,
        }
        need_either = {
            "--columns": self.selection.columns,
            "--balance": self.balance,
            "--tolerance": self.tolerance,
        }
        for needing, is_met, need in (
            (need_rows, has_rows, "a target of rows"),
            (need_either, has_rows or has_margins, "a target or margins"),
            ({"--margins-after-cut": self.margins_after_cut}, has_margins, "margins"),
        ):
            for option, is_given in needing.items():
                if is_given and not is_met:
                    raise InputError(f"{option} needs {need}")
        if self.total and self.selection.cut and not (has_rows or has_margins):
            raise InputError(
                "with --cut, --total could be of everyone or of the rows that pass; drop the cut "
                "and give it to --by"
            )
        if has_margins and self.selection.cut and not self.margins_after_cut:
            raise InputError(
                "with --cut, the margins could be of everyone or of the rows that pass. If they "
                "are of everyone, drop the cut and give it to --by; if they are of the rows that "
                "pass, add --margins-after-cut"
            )


def make_request(options: Mapping[str, Any]) -> Request:
    """From the arguments of `lrbench.weigh` by name, which the command has too."""
    for name in EXPRESSIONS:
        if not isinstance(options[name], str | None):
            raise InputError(
                f"{name} is a column's name or an expression; put the values in the table"
            )
    given = dict(options) | {field: _names(options[name]) for name, field in LISTS.items()}
    if given["balance"] is not None:
        given["balance"] = _names(given["balance"])
    if given["population_size"] is not None:
        given["population_size"] = str(given["population_size"])
    if not isinstance(given["quantiles"], str):
        given["quantiles"] = np.ravel(given["quantiles"]).tolist()
    given["quantiles"] = shares_of(_names(given["quantiles"]))
    selection = Selection(**_fields_of(Selection, given))
    return Request(selection=selection, **_fields_of(Request, given))


def _fields_of(kind: type, given: Mapping[str, Any]) -> dict[str, Any]:
    return {field.name: given[field.name] for field in fields(kind) if field.name in given}


def _names(given: str | Sequence[Any] | None) -> list[str]:
    if given is None:
        return []
    return split_list(given) if isinstance(given, str) else [str(name) for name in given]


def shares_of(given: Sequence[str | float]) -> list[float]:
    """The quantiles that were asked for, in order."""
    message = "quantiles are shares between 0 and 1, such as 0.25,0.5; got {!r}"
    shares = set()
    for text in given:
        try:
            share = float(text)
        except ValueError:
            raise InputError(message.format(text)) from None
        if not 0 < share < 1:
            raise InputError(message.format(text))
        shares.add(share)
    return sorted(shares)
