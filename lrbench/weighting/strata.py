"""How the sample was drawn: its strata, its clusters, and how much of the population it took."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lrbench._utils import names
from lrbench.errors import FileWarning, InputError
from lrbench.tables.reader import Reading
from lrbench.tables.samples import Sample, read_sample
from lrbench.tables.table import Table
from lrbench.weighting.request import Request


@dataclass(frozen=True)
class Strata:
    """`of_row` has the stratum of each of the sample's rows. The other arrays are by stratum.

    `drawn` counts its units, which are clusters or else rows, and `cut_away` those of them that
    have no row left. `population` is the number of units that they were drawn from.
    """

    of_row: np.ndarray
    drawn: np.ndarray
    cut_away: np.ndarray
    population: np.ndarray


def find_strata(
    request: Request, tables: Sequence[Table], sample: Sample, sizes: np.ndarray
) -> Strata:
    """The sample's `groups` are its strata and then its clusters. `sizes` are each row's."""
    keys = _stratum_keys(request, sample)
    of_row, labels = pd.factorize(keys)
    kept = _units(request, sample).reindex(labels).to_numpy()
    drawn = kept
    if not sample.kept.all():
        # A cut picks a subgroup, whose size is as random as its mean.
        whole = _units(request, _whole_design(request, tables))
        drawn = np.maximum(whole.reindex(labels, fill_value=0).to_numpy(), kept)
    population = np.empty(len(labels))
    population[of_row] = sizes
    varies = population[of_row] != sizes
    if varies.any():
        raise InputError(f"the population's size varies{_where(request, keys[varies.argmax()])}")
    for label, size, count in zip(labels, population, drawn, strict=True):
        if size < count:
            unit = "cluster" if request.selection.groups else "row"
            raise InputError(
                f"the population's size is {size:g}{_where(request, label)}, but the sample has "
                f"{names.counted(int(count), unit)}; give the number of {unit}s in the population"
            )
    alone = labels[(drawn == 1) & (population > 1)]
    if request.strata and alone.size:
        message = (
            f"{len(alone):,} of the strata, such as {alone[0]!r}, have a single unit, which is "
            "compared with the whole sample; that makes errors a little too large"
        )
        warnings.warn(message, FileWarning, stacklevel=1)
    return Strata(of_row, drawn, drawn - kept, population)


def check_scale(weight: np.ndarray, strata: Strata) -> None:
    """Weights that were scaled to a mean of 1 would give totals of the sample."""
    factor = strata.population.sum() / strata.drawn.sum()
    if abs(weight.mean() - 1) < 0.05 and factor > 1.5:
        raise InputError(
            f"the weights average 1, but the population is {factor:.4g} times the sample; multiply "
            f'them, as in --weight "w * {factor:.4g}"'
        )


def _stratum_keys(request: Request, sample: Sample) -> np.ndarray:
    columns = sample.groups[: len(request.strata)] or [np.full(sample.kept.sum(), "", object)]
    keys = columns[0]
    for column in columns[1:]:
        keys = keys + ", " + column
    return keys


def _units(request: Request, sample: Sample) -> pd.Series:
    """How many there are in each stratum."""
    keys = pd.Series(_stratum_keys(request, sample))
    if request.selection.groups:
        keys = keys[~sample.group_labels.duplicated()]
    return keys.value_counts()


def _whole_design(request: Request, tables: Sequence[Table]) -> Sample:
    """The strata and clusters of all the rows that have them, whatever the cut."""
    groups = [*request.strata, *request.selection.groups]
    selection = replace(request.selection, groups=groups, drop_bad_rows=True)
    with warnings.catch_warnings(action="ignore", category=FileWarning):
        return read_sample(tables, selection, Reading())


def _where(request: Request, label: str) -> str:
    return f" in stratum {label!r}" if request.strata else ""
