"""Adds a model's ratios to a user's tables."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrbench._utils.names import counted
from lrbench.errors import FileWarning, InputError
from lrbench.estimation.model import RatioModel
from lrbench.estimation.support import Tally
from lrbench.tables.expressions import Node
from lrbench.tables.labels import share_labels, with_fitted_levels
from lrbench.tables.output import CopiedTable, check_extension, write_again, write_extended
from lrbench.tables.pairs import Samples
from lrbench.tables.preprocessing.coding import Coding
from lrbench.tables.reader import Block, Reader, Reading
from lrbench.tables.scope import Scope
from lrbench.tables.selection import is_available, match_features
from lrbench.tables.table import Table

if TYPE_CHECKING:
    from lrbench.estimation.workflow import JudgedFit


@dataclass(frozen=True)
class PredictRequest:
    """What `predict` was asked for. `columns` stand in for the model's, if the file has others."""

    columns: Sequence[str] = ()
    weight: str | None = None
    prefix: str = ""
    allow_bad: bool = False
    only_new: bool = False
    replicas: int = 0
    std: bool = True

    def added(self, table: Table) -> list[str]:
        """The names of the new columns."""
        # The first release took a file with a column of this name, so that must go on working.
        is_taken = f"{self.prefix}outside" in table.names and not self.only_new
        names = ["ratio", "log_ratio", *["log_ratio_std"] * self.std]
        names.append("ratio_outside" if is_taken else "outside")
        if self.weight:
            names.append("new_weight")
        return [self.prefix + name for name in names + [f"ratio_{k}" for k in range(self.replicas)]]


class Predictor:
    """A row that is bad, cut away or a total keeps its place, with blank ratios and `outside`."""

    def __init__(self, fitted: RatioModel, request: PredictRequest) -> None:
        description = fitted.description
        self.description = description
        self.fitted = fitted
        self.request = request
        fitted.check_replicas(request.replicas)
        names = description.names
        categories = [
            name for name, levels in zip(names, fitted.coding.levels, strict=True) if levels
        ]
        self.reading = Reading(
            names,
            description.reading.get("definitions", ()),
            description.reading.get("cut"),
            categories,
            description.keep_missing,
            dates=description.reading.get("dates", ()),
            labels=description.reading.get("labels", {}),
        )
        self.tally = Tally(names)
        self.readers = list[Reader]()
        self.left_out = 0

    def write(
        self,
        tables: Sequence[Table],
        path: Path,
        advance: Callable[[int], None],
        keep_partition: bool = True,
    ) -> int:
        """Returns the number of rows."""
        added = self.request.added(tables[0])
        if not self.request.only_new:
            check_extension(tables[0], path, added)
        sources = [self._source(table, advance) for table in tables]
        return write_extended(sources, path, added, self.request.only_new, keep_partition)

    def frame(self, table: Table) -> pd.DataFrame:
        """The added columns alone, in memory."""
        source = self._source(table, lambda rows: None)
        added = self.request.added(table)
        blocks = map(source.compute, source.reader.blocks(source.others))
        return pd.concat([pd.DataFrame(dict(zip(added, own, strict=True))) for own in blocks])

    def _source(self, table: Table, advance: Callable[[int], None]) -> CopiedTable:
        chosen = self._features(Scope(table, self.reading.definitions))
        spelt = dict(zip(self.reading.features, chosen, strict=True))
        known = with_fitted_levels(self.reading.labels, spelt, self.fitted.coding.levels)
        [[table]] = share_labels([[table]], known)
        renamed = self._renamed(table, spelt)
        scope = Scope(table, self.reading.definitions, renamed)
        features = [name if name in renamed else text for name, text in spelt.items()]
        reader = Reader(scope, self.reading, features, self.request.allow_bad)
        coding = reader.adapted(self.fitted.coding)
        weights = [scope.bind(self.request.weight)] if self.request.weight else []
        self.readers.append(reader)
        return CopiedTable(reader, partial(self._compute, coding, weights, advance), weights)

    def _renamed(self, table: Table, spelt: dict[str, str]) -> dict[str, str]:
        """What `--columns` gives for a feature stands for it in the cut and the definitions too."""
        plain = Scope(table)
        renamed = {}
        for name, text in spelt.items():
            if self.request.columns and text != name and is_available(plain, text):
                renamed[name] = text
        return renamed

    def warn(self) -> None:
        notes = [
            f"{reader.table.path}: {counted(reader.bad_rows, 'bad row')} of {reader.rows:,} "
            "got no ratio"
            for reader in self.readers
            if reader.bad_rows
        ]
        if self.reading.cut and self.left_out:
            notes.append(
                f"{counted(self.left_out, 'row')} failed the model's cut ({self.reading.cut}); "
                "such rows have no ratio and are marked as outside"
            )
        if self.description.weighted and not self.request.weight:
            notes.append(
                "the model was fitted with weights, so the ratio must multiply each row's weight; "
                "--weight COL adds that product as new_weight"
            )
        if self.fitted.support is None:
            notes.append(
                "the model recorded neither where its rows lay nor its errors, so `outside` is "
                "blank and `log_ratio_std` is too small; fit it again for these, and for replicas"
            )
        for warning in (*map(FileWarning, notes), *self.tally.warnings()):
            warnings.warn(warning, stacklevel=1)

    def _features(self, scope: Scope) -> Sequence[str]:
        table = scope.table
        chosen = self.request.columns
        if not chosen and self.description.columns:
            chosen = match_features(scope, self.description.columns)
            if not table.is_named and list(chosen) != table.names[: len(chosen)]:
                message = (
                    f"{table.path} has no header; its columns {', '.join(chosen)} are used, as in "
                    "the fitted file"
                )
                warnings.warn(message, FileWarning, stacklevel=1)
        chosen = chosen or [name for name in table.features() if name != self.request.weight]
        if len(chosen) != self.description.features:
            raise InputError(
                f"the model takes {counted(self.description.features, 'column')}, not "
                f"{len(chosen)}; use --columns"
            )
        return chosen

    def _compute(
        self, coding: Coding, weights: list[Node], advance: Callable[[int], None], block: Block
    ) -> list[np.ndarray]:
        frame = block.features()
        weight = [block.finite(node) for node in weights]
        self.left_out += int(np.sum(~block.kept & ~block.is_bad))
        advance(len(block.chunk))
        codes = coding.codes(frame)[block.kept]
        return self.columns(codes, block.kept, [own[block.kept] for own in weight])

    def columns(
        self,
        codes: np.ndarray,
        kept: np.ndarray,
        weight: list[np.ndarray],
        held_out: np.ndarray | None = None,
    ) -> list[np.ndarray]:
        """The added columns, from the `kept` rows. `held_out` takes the estimate's place."""
        log_ratio, std, *replicas = values = np.full((2 + self.request.replicas, len(kept)), np.nan)
        outside = np.ones(len(kept), np.int32)  # ROOT would read one byte as a character
        if len(codes):
            X = self.fitted.coding.expand(codes)
            members = self.fitted.by_member(X)
            shift = 0 if held_out is None else held_out - members.mean(axis=0)
            log_ratio[kept] = members.mean(axis=0) if held_out is None else held_out
            std[kept] = self.fitted.std(X, members) if self.request.std else np.nan
            values[2:, kept] = self.fitted.replicas(X, members, len(replicas)) + shift
            outside[kept] = self.fitted.outside(codes, self.tally)
        ratio = np.exp(log_ratio)
        new_weight = np.full((len(weight), len(kept)), np.nan)
        new_weight[:, kept] = np.reshape(weight, (len(weight), len(codes))) * ratio[kept]
        marks = outside if self.fitted.support else np.full(len(kept), np.nan)
        stds = [std] * self.request.std
        return [ratio, log_ratio, *stds, marks, *new_weight, *map(np.exp, replicas)]


def write_out_of_fold(
    outcome: "JudgedFit", samples: Samples, path: Path, request: PredictRequest
) -> None:
    """The files that hold the denominator, with ratios from members that did not see the row."""
    predictor = Predictor(outcome.model, request)
    own = np.s_[-int(samples.kept.sum()) :]
    held_out = outcome.fitted.out_of_fold()[own]
    codes = outcome.fitted.prepared.codes[own]
    weight = np.ones(len(codes)) if samples.weight is None else samples.weight[own]

    def compute(rows: slice, kept: np.ndarray) -> list[np.ndarray]:
        weights = [weight[rows]] if request.weight else []
        return predictor.columns(codes[rows], kept, weights, held_out[rows])

    added = request.added(samples.readers[0].table)
    write_again(samples.readers, samples.kept, compute, path, added)
