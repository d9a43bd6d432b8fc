"""What the commands do with the samples that they have read."""

import warnings
from collections.abc import Sequence

from lrbench.core.coding import Coding
from lrbench.core.rows import Rows
from lrbench.errors import FileWarning, TrustWarning
from lrbench.estimation.checks import sample_faults
from lrbench.estimation.crossfit import CrossFit, independent_rows
from lrbench.estimation.estimator import RatioEstimator
from lrbench.estimation.inputs import as_rows
from lrbench.tables.samples import Samples


def fit_samples(model: RatioEstimator, samples: Samples, vouched: Sequence[str]) -> CrossFit:
    """Fit the model without warning, and have it keep how its columns are read."""
    fit = model._fit(samples.X, samples.y, samples.weight, samples.groups, vouched)
    reading = samples.reading
    model._reading = {"definitions": reading.definitions, "cut": reading.cut}
    _note_copies(samples, fit.rows)
    return fit


def checked_rows(
    samples: Samples, vouched: Sequence[str]
) -> tuple[Rows, Coding, list[TrustWarning]]:
    """The rows as a learner is shown them, and the faults that they have before any fit."""
    coding, codes = Coding.fit(samples.X)
    rows = independent_rows(as_rows(coding, codes, samples.y, samples.weight, samples.groups))[0]
    _note_copies(samples, rows)
    causes, doubts = sample_faults(rows, coding.expanded_names(list(samples.X)), vouched)
    return rows, coding, [*causes, *doubts]


def _note_copies(samples: Samples, rows: Rows) -> None:
    given = len(samples.y) if samples.weight is None else int((samples.weight != 0).sum())
    if given - len(rows) > given / 100:
        message = (
            f"{given - len(rows):,} of {given:,} rows are copies, and are merged into their "
            "originals"
        )
        warnings.warn(message, FileWarning, stacklevel=1)
