"""Particle-level Z+jet events from Pythia 8, stored in the layout of the paper's Zenodo files."""

from typing import Any

import numpy as np

from lrbench.errors import require

RADIUS = 0.4
MIN_Z_PT = 200.0
JETS_PER_CHUNK = 5_000

PROCESS = (
    "Beams:eCM = 14000",
    "WeakBosonAndParton:qg2gmZq = on",
    "WeakBosonAndParton:qqbar2gmZg = on",
    "WeakZ0:gmZmode = 2",
    "23:onMode = off",
    "23:onIfAny = 12 14 16",
    # Well below the cut on the Z, because showers push softer events over it.
    "PhaseSpace:pTHatMin = 160",
    # Vincia is ten times slower with multi-parton interactions, so neither sample has them.
    "PartonLevel:MPI = off",
    "Print:quiet = on",
    "Random:setSeed = on",
)
SHOWERS = {"numerator": "PartonShowers:model = 2", "denominator": "Tune:pp = 21"}


def simulate(side: str, jets: int, seed: int = 0, workers: int = 1) -> dict[str, np.ndarray]:
    """Simulate one sample. Chunks have their own seeds, so `workers` does not change it."""
    from joblib import Parallel, delayed

    starts = range(0, jets, JETS_PER_CHUNK)
    seeds = np.random.default_rng([seed, list(SHOWERS).index(side)]).integers(
        1, 9 * 10**8, len(starts)
    )
    chunks = Parallel(workers)(
        delayed(_simulate_chunk)(side, min(JETS_PER_CHUNK, jets - start), int(chunk_seed))
        for start, chunk_seed in zip(starts, seeds, strict=True)
    )
    return {key: np.concatenate([chunk[key] for chunk in chunks]) for key in chunks[0]}


def _simulate_chunk(side: str, count: int, seed: int) -> dict[str, np.ndarray]:
    pythia8 = require("pythia8mc", extra="jets")
    pythia = pythia8.Pythia("", False)
    for setting in (SHOWERS[side], *PROCESS, f"Random:seed = {seed}"):
        pythia.readString(setting)
    if not pythia.init():
        raise RuntimeError("Pythia did not initialise")

    # Anti-kt on visible particles, with pT > 10 GeV and |eta| < 5.
    finder = pythia8.SlowJet(-1, RADIUS, 10.0, 5.0, 2, 2)
    kinematics: list[tuple[float, ...]] = []
    constituents = []
    while len(kinematics) < count:
        if not pythia.next() or _z_pt(pythia.event) <= MIN_Z_PT:
            continue
        finder.analyze(pythia.event)
        if finder.sizeJet() == 0:
            continue
        kinematics.append((finder.pT(0), finder.y(0), finder.phi(0), finder.m(0)))
        particles = (pythia.event[index] for index in finder.constituents(0))
        constituents.append(
            [{"px": p.px(), "py": p.py(), "pz": p.pz(), "E": p.e()} for p in particles]
        )
    return {"gen_jets": np.array(kinematics, np.float32), **substructure(constituents)}


def _z_pt(event: Any) -> float:
    hard_z = 5  # Pythia lists the system, two beams and two incoming partons first
    return event[event[hard_z].iBotCopyId()].pT()


def substructure(constituents: list[list[dict[str, float]]]) -> dict[str, np.ndarray]:
    """Multiplicity, width (tau1), tau2 and soft-drop mass of jets given as four-momenta."""
    fastjet = require("fastjet", extra="jets")
    awkward = require("awkward", extra="jets")
    # A wide radius puts all of a jet's particles back into one Cambridge/Aachen tree.
    trees = fastjet.ClusterSequence(
        awkward.Array(constituents), fastjet.JetDefinition(fastjet.cambridge_algorithm, 1.5)
    )
    taus = np.asarray(trees.njettiness(njets=[1, 2], beta=1.0, R0=RADIUS), np.float32)
    groomed = trees.exclusive_jets_softdrop_grooming(beta=0.0, symmetry_cut=0.1, R0=RADIUS)
    return {
        "gen_mults": np.array([len(jet) for jet in constituents], np.int16),
        "gen_widths": taus[:, 0],
        "gen_tau2s": taus[:, 1],
        "gen_sdms": np.asarray(groomed.msoftdrop, np.float32),
    }
