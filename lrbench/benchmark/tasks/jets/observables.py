"""The jet observables, from files in the Zenodo record's layout."""

import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lrbench._utils.names import listed
from lrbench.errors import InputError

KEYS = ("jets", "mults", "widths", "tau2s", "sdms")
MIN_LN_RHO = -20
DESCRIPTIONS = {
    "simulated": "Particle-level Pythia 8 jets, Vincia shower over tune 21: "
    "not the paper's Herwig and Delphes samples.",
    "zenodo": "The paper's jets after Delphes, Herwig over Pythia tune 21 "
    "(Zenodo record 3548091, arXiv:1911.09107).",
}


def read_jets(files: Sequence[Path], level: str) -> dict[str, np.ndarray]:
    """The observables at level "sim" (detector) or "gen" (particle); undefined ones cut."""
    shards = [_read_shard(file, level) for file in files]
    jets, mults, widths, tau2s, sdms = map(np.concatenate, zip(*shards, strict=True))
    pT, y, phi, m = jets.T
    with np.errstate(divide="ignore", invalid="ignore"):
        ln_rho = np.log(sdms**2 / pT**2)
        tau21 = tau2s / widths
    observables = {
        **{"m": m, "M": mults, "w": widths, "ln_rho": ln_rho, "tau21": tau21},
        **{"pT": pT, "y": y, "phi": phi},
    }
    keep = (ln_rho > MIN_LN_RHO) & (widths > 0) & (m > 0)
    keep &= np.isfinite(list(observables.values())).all(axis=0)
    return {name: values[keep] for name, values in observables.items()}


def _read_shard(file: Path, level: str) -> list[np.ndarray]:
    try:
        with file.open("rb") as stream, np.load(stream) as shard:
            missing = [f"{level}_{key}" for key in KEYS if f"{level}_{key}" not in shard]
            arrays = [] if missing else [shard[f"{level}_{key}"].astype(float) for key in KEYS]
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read the jets in {file}: {error}") from error
    if missing:
        raise InputError(f"{file} lacks the {listed('key', missing)}")
    if [array.shape for array in arrays] != [(len(arrays[1]), 4), *4 * [(len(arrays[1]),)]]:
        raise InputError(f"{file}: {level}_jets must be (N, 4), and the other arrays (N,)")
    return arrays
