"""MLflow's experiments: one for each study, with a description and a link to its scores."""

import json
import os
from dataclasses import dataclass

LOCAL_PAGE = "http://127.0.0.1:5000"
VIEW = "lrbench-scores"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"
COLUMNS = (
    "metrics.`mae`",
    "metrics.`mae_sem`",
    "metrics.`models`",
    "params.`task`",
    "params.`method`",
)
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
USERS = "Your own runs of fit, weigh and measure, with their options, verdicts and pages."


@dataclass(frozen=True)
class Experiment:
    name: str
    description: str

    @classmethod
    def of(cls, folder: str, study: str = "") -> "Experiment":
        """For a study in a folder of results."""
        study = study if study in DESCRIPTIONS else ""
        return cls(f"{folder}/{study}" if study else folder, DESCRIPTIONS[study])


def scores_view(models: int = 0) -> str:
    """The ensembles of at least so many `models`, best first, as MLflow's "Share" stores a view."""
    view = {
        "searchFilter": f"metrics.models >= {models}" if models else "",
        "orderByKey": COLUMNS[0],
        "orderByAsc": True,
        "selectedColumns": COLUMNS,
    }
    return json.dumps(view)


def link(view: str) -> str:
    server = os.environ.get("MLFLOW_TRACKING_URI", "")
    # A password in the address stays out of the terminal.
    scheme, _, place = server.rstrip("/").partition("://")
    page = f"{scheme}://{place.rpartition('@')[2]}" if scheme.startswith("http") else LOCAL_PAGE
    return f"{page}/{view}"
