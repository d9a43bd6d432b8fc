"""What the benchmark found: scores, the result's format, the paper's figures, regression checks.

Nothing here trains. It may import `methods` and what that may, and never `estimation`.
"""

from lrbench.results.result import (
    FILE_PATTERN,
    Fit,
    Member,
    Provenance,
    Result,
    Settings,
    as_point,
    composition,
    describe_environment,
    file_prefix,
    pooled_coverage,
    read_result,
    read_results,
    summarise,
    trial_results,
    write_result,
)

__all__ = [
    "FILE_PATTERN",
    "Fit",
    "Member",
    "Provenance",
    "Result",
    "Settings",
    "as_point",
    "composition",
    "describe_environment",
    "file_prefix",
    "pooled_coverage",
    "read_result",
    "read_results",
    "summarise",
    "trial_results",
    "write_result",
]
