"""A trained analysis in a file, and how one of format 1 becomes today's."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lrbench._utils import storage
from lrbench._version import VERSION
from lrbench.errors import DamagedFileError
from lrbench.estimation import saving
from lrbench.inference.binning import Binning, cell_centres
from lrbench.inference.cells import Cells, Nesting, smooth
from lrbench.inference.goodness import Histogram
from lrbench.inference.model import AnalysisModel
from lrbench.inference.moments import Moments
from lrbench.inference.morphing import INNER
from lrbench.inference.spec import Spec
from lrbench.inference.statistics import reference_mixture
from lrbench.inference.training import Trained
from lrbench.methods.losses import Loss
from lrbench.tables.reader import Reading

# With the fields of these classes, they are the stored format.
CLASSES = saving.CLASSES | {
    "binning": "inference.binning.Binning",
    "cells": "inference.cells.Cells",
    "classifier": "inference.classifiers.Classifier",
    "histogram": "inference.goodness.Histogram",
    "kinds": "inference.statistics.Kinds",
    "moments": "inference.moments.Moments",
    "shape": "inference.statistics.Shape",
    "statistics": "inference.statistics.Statistics",
    "trained": "inference.training.Trained",
    "trend": "inference.morphing.Trend",
}


@dataclass(frozen=True)
class Stored:
    """`origin` is a digest of all that the training depends on, and `name` tells it from others."""

    spec: Spec
    reading: Reading
    trained: Trained
    origin: str
    name: str
    is_migrated: bool = False


def stored_bytes(stored: Stored) -> bytes:
    arrays: dict[str, np.ndarray] = {}
    header = {
        "version": VERSION,
        "origin": stored.origin,
        "name": stored.name,
        "spec": stored.spec.model_dump(),
        "reading": asdict(stored.reading),
        "trained": saving.encode(stored.trained, arrays, CLASSES),
    }
    return storage.array_bytes("analysis", header, arrays)


def read_stored(path: Path) -> Stored:
    header, arrays = storage.read_arrays(path, "analysis", [_from_format_1])
    try:
        spec = Spec.model_validate(header["spec"])
        loss = saving.loss_named(spec.method) if saving.needs_loss(header["trained"]) else None
        is_migrated = header.get("is_migrated", False)
        if is_migrated:
            trained = _Format1(AnalysisModel(spec), arrays, loss).trained(header["trained"])
        else:
            trained = saving.decode(header["trained"], arrays, loss, CLASSES)
        reading = Reading(**header["reading"])
        return Stored(spec, reading, trained, header["origin"], header["name"], is_migrated)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise DamagedFileError(f"{path} is damaged ({error!r})") from error


def _from_format_1(header: storage.Header) -> storage.Header:
    """Its origin is of files and not of rows, so it matches none of today's."""
    return {**header, "origin": "", "name": f"analysis_{header['origin'][:6]}", "is_migrated": True}


@dataclass(frozen=True)
class _Format1:
    """It has no cells. The workspace's bins stand in, with one weight for each template."""

    model: AnalysisModel
    arrays: dict[str, np.ndarray]
    loss: Loss | None

    def trained(self, encoded: dict[str, Any]) -> Trained:
        parts = encoded["fields"]
        bins = self._fields(parts["binning"])
        binning = Binning(bins["scores"], bins["tree"])
        events = self._fields(parts["events"])
        size = np.abs(events["weight"]) * self.model.typical_rates()[events["process"]]
        places = binning.places(events["values"])
        centres = cell_centres(events["values"], size, places, bins["counts"].shape[1])
        moments = self._fields(parts["moments"])
        weight = bins["variances"].sum(axis=1) / np.abs(bins["counts"]).sum(axis=1)
        fixed = self._fixed(moments)
        mixture = reference_mixture(self.model)
        group_size = moments["grouped_variance"][:, 0, 0].sum() / moments["variance"][:, 0, 0].sum()

        def completed(own: dict[str, Any], centres: np.ndarray, counts: np.ndarray) -> Moments:
            mass = counts.clip(0)[..., None]
            rows = mass / weight[:, None, None]
            smoothed = smooth(rows, mass, centres, Nesting.flat(len(centres)), mixture)
            reference = mixture @ mass[..., 0]
            with_unseen = [np.dstack([seen, 0 * seen]) for seen in (mass, smoothed)]
            cells = Cells(
                centres,
                with_unseen[0],
                with_unseen[1],
                np.c_[weight, weight],
                reference,
                fixed,
                group_size,
            )
            # It has them only midway between two templates.
            misses = np.kron(own.pop("misses"), (4 * INNER * (1 - INNER))[:, None])
            return Moments(**own, corrections=0 * misses, misses=misses[:, None], cells=cells)

        histograms = []
        for histogram in parts["histograms"]:
            own = self._fields(histogram["fields"]["moments"])
            binned = completed(own, np.eye(own["mean"].shape[1]), own["mean"])
            histograms.append(Histogram(**self._fields(histogram, but="moments"), moments=binned))
        basis = self._decoded(parts["basis"])
        return Trained(
            coding=self._decoded(parts["coding"]),
            statistics=self._decoded(parts["statistics"]),
            ranges=np.full((2, len(self.model.spec.columns)), [[-np.inf], [np.inf]]),
            limits=np.full((2, len(basis)), [[-np.inf], [np.inf]], np.float32),
            basis=basis,
            moments=completed(moments, centres, bins["counts"]),
            histograms=histograms,
            binning=binning,
            strides=[0.0 for morph in self.model.morphs for _ in morph.inner],
            trends=[],
        )

    def _fixed(self, moments: dict[str, Any]) -> np.ndarray:
        """1 for a process whose total was taken to be exact, and else 0."""
        noise = np.zeros(len(self.model.templates))
        for templates, own in zip(moments["families"], moments["noise"], strict=True):
            noise[templates] = own[:, 0].reshape(len(templates), -1).diagonal()
        is_exact = noise < 1e-12 * moments["mean"][:, 0] ** 2
        return is_exact[: len(self.model.processes)].astype(float)

    def _fields(self, encoded: dict[str, Any], but: str = "") -> dict[str, Any]:
        return {key: self._decoded(own) for key, own in encoded["fields"].items() if key != but}

    def _decoded(self, encoded: Any) -> Any:
        return saving.decode(encoded, self.arrays, self.loss, CLASSES)
