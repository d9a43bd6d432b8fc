"""The paper's jets: Zenodo record 3548091 (Andreassen et al., arXiv:1911.09107)."""

from pathlib import Path

import pooch
import requests

from lrbench.errors import InputError

URL = "https://zenodo.org/record/3548091/files"
GENERATORS = {"numerator": "Herwig", "denominator": "Pythia21"}
SHA256 = {
    "numerator": "d63f08cb9c15a7ff1b34981c524f9c274015c91a9bbd683d68f43511dfccd37f",
    "denominator": "f5913b3973273fc943f3782d603231b5adbe74e2c9004e07c7db8961c93739f3",
}


def shards(side: str, folder: Path, url: str = URL) -> list[Path]:
    """One sample's shards in a folder. If it has none, shard 0 is downloaded and checked."""
    stem = f"{GENERATORS[side]}_Zjet_pTZ-200GeV_"
    if present := sorted(folder.glob(f"{stem}*.npz")):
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
