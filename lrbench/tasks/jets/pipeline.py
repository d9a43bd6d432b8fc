"""The two slow stages behind the `jets` tasks: simulate the samples, and fit their flows."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lrbench._utils import storage, writing
from lrbench.stats.two_sample import two_samples
from lrbench.tasks.flows.flow import FLOWS_FILE, SIDES
from lrbench.tasks.flows.pair import fit_surrogate, recipe
from lrbench.tasks.jets import TASK_COLUMNS, zenodo
from lrbench.tasks.jets.observables import DESCRIPTIONS, read_jets
from lrbench.tasks.jets.simulate import simulate


def write_samples(folder: Path, jets: int, seed: int, workers: int) -> None:
    for side in SIDES:
        arrays: dict[str, Any] = simulate(side, jets, seed, workers)
        with writing.atomic(folder / f"{side}.npz") as temporary, temporary.open("wb") as file:
            np.savez_compressed(file, **arrays)


def read_samples(source: str, data: Path) -> list[dict[str, np.ndarray]]:
    if source == "zenodo":
        return [read_jets(zenodo.shards(side, data / "zenodo"), "sim") for side in SIDES]
    return [read_jets([data / "jets" / f"{side}.npz"], "gen") for side in SIDES]


def fit_flows(
    task: str,
    source: str,
    data: Path,
    folder: Path,
    advance: Callable[[int], None],
    **settings: Any,
) -> dict[str, Any]:
    """Fit one task's flows, unless the folder holds those of the same jets and settings."""
    columns = TASK_COLUMNS[task]
    samples = [
        np.stack([sample[name] for name in columns], 1) for sample in read_samples(source, data)
    ]
    if (folder / "surrogate.json").exists() and (folder / FLOWS_FILE).exists():
        record = storage.read_json(folder / "surrogate.json", "surrogate")
        if record["settings"] == recipe(samples, **settings):
            return record
    return fit_surrogate(
        two_samples(*samples),
        columns,
        folder,
        description=DESCRIPTIONS[source],
        advance=advance,
        **settings,
    )
