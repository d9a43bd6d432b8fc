"""MLflow's experiments, and links to their pages."""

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
USERS = "Your own runs of fit, weigh and measure, with their options, verdicts and pages."


@dataclass(frozen=True)
class Experiment:
    name: str
    description: str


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
