"""MLflow's experiment for each study."""

from lrbench.tracking.experiments import Experiment

DESCRIPTIONS = {
    "": "Ensembles and searches, each scored against its task's true ratio.",
    "losses": "The paper's main comparison: an ensemble for each loss and link on each task.",
    "experiment": "The exponents and the protocol that params.yaml chooses, beside cross-entropy.",
    "controls": "Networks, trees, auto and the oracle, on several draws of the data.",
    "claims": "Further draws of the data, which test the paper's conclusions.",
    "leaderboard": "Single fits of every method on the hard tasks.",
    "answers": "The paper's losses, scored by the measurements and the means that they give.",
    "learned": "Searched splines and adapted exponents, against a tuned scale.",
    "trees": "The network against boosted trees, by dimension and sample size.",
    "scale": "The exponent r against a plain scale on the network's output.",
    "sample-size": "The losses from small samples to large ones.",
    "exponents": "Optuna's searches of p and r, with their trials and their winners' ensembles.",
    "scans": "The paper's grids of p and r, with their trials and their winners' ensembles.",
    "landscapes": "The loss and the MAE of a two-parameter model, by quadrature.",
    "flows": "The flows that stand for real samples, and how well they match them.",
}


def experiment_of(folder: str, study: str = "") -> Experiment:
    """For a study in a folder of results."""
    study = study if study in DESCRIPTIONS else ""
    return Experiment(f"{folder}/{study}" if study else folder, DESCRIPTIONS[study])
