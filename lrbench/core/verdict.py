"""Whether a result can be trusted. Each command's checks end in one of these."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from lrbench.errors import TrustWarning


@dataclass(frozen=True)
class Verdict:
    """Any of the `failures` fails it, and is announced as `failed_as`. The `notices` fail nothing.

    >>> from lrbench.errors import PoorFitWarning
    >>> print(Verdict([PoorFitWarning("the peak is too wide")]))
    do not trust it (PoorFitWarning)
    """

    failures: Sequence[TrustWarning] = ()
    notices: Sequence[TrustWarning] = ()
    failed_as: str = "do not trust it"
    remark: str = ""

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def warnings(self) -> list[TrustWarning]:
        return [*self.failures, *self.notices]

    def __str__(self) -> str:
        kinds = dict.fromkeys(type(failure).__name__ for failure in self.failures)
        text = f"{self.failed_as} ({', '.join(kinds)})" if kinds else "every check passed"
        return f"{text}; {self.remark}" if self.remark else text

    def summary(self) -> dict[str, Any]:
        """The keys with which every command's JSON starts."""
        found = [{"kind": type(own).__name__, "message": str(own)} for own in self.warnings]
        return {"passed": self.passed, "verdict": str(self), "warnings": found}

    def warn(self) -> None:
        """At the line of the user's program that called the caller of this."""
        for warning in self.warnings:
            warnings.warn(warning, stacklevel=3)
