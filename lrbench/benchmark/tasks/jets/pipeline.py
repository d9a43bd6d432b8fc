"""The slow stages behind the `jets` tasks: simulate or download the samples, and fit their flows.

The paper's jets are Zenodo record 3548091 (Andreassen et al., arXiv:1911.09107).
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pooch
import requests

from lrbench._utils import storage, writing
from lrbench.benchmark.tasks.flows.flow import FLOWS_FILE, SIDES
from lrbench.benchmark.tasks.flows.pair import fit_surrogate, recipe
from lrbench.benchmark.tasks.jets import TASK_COLUMNS
from lrbench.benchmark.tasks.jets.observables import DESCRIPTIONS, read_jets
from lrbench.benchmark.tasks.jets.simulate import simulate
from lrbench.core.two_sample import two_samples
from lrbench.errors import InputError

URL = "https://zenodo.org/record/3548091/files"
GENERATORS = {"numerator": "Herwig", "denominator": "Pythia21"}
SHA256 = {
    "numerator": "d63f08cb9c15a7ff1b34981c524f9c274015c91a9bbd683d68f43511dfccd37f",
    "denominator": "f5913b3973273fc943f3782d603231b5adbe74e2c9004e07c7db8961c93739f3",
}


def write_samples(folder: Path, jets: int, seed: int, workers: int) -> None:
    for side in SIDES:
        arrays: dict[str, Any] = simulate(side, jets, seed, workers)
        with writing.atomic(folder / f"{side}.npz") as temporary, temporary.open("wb") as file:
            np.savez_compressed(file, **arrays)


def read_samples(source: str, data: Path) -> list[dict[str, np.ndarray]]:
    if source == "zenodo":
        return [read_jets(shards(side, data / "zenodo"), "sim") for side in SIDES]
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


def shards(side: str, folder: Path, url: str = URL) -> list[Path]:
    """One sample's shards in a folder. If it has none, shard 0 is downloaded and checked."""
    stem = f"{GENERATORS[side]}_Zjet_pTZ-200GeV_"
    present = sorted(folder.glob(f"{stem}*.npz"))
    if present:
        return present
    name = f"{stem}0.npz"
    pooch.get_logger().setLevel("WARNING")
    try:
        # Pooch downloads to a temporary file, and moves it into place only if the hash is right.
        pooch.retrieve(f"{url}/{name}?download=1", f"sha256:{SHA256[side]}", name, folder)
    except requests.RequestException as error:
        raise InputError(f"the download of {name} failed or was cut off: {error}") from error
    except ValueError as error:
        raise InputError(f"{name} came with the wrong SHA-256 hash and was deleted") from error
    return [folder / name]
