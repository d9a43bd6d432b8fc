"""A ratio model as MLflow's `pyfunc`, which `mlflow models serve` can serve."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lrbench._version import VERSION
from lrbench.estimation.predictions import Predictor, Request
from lrbench.estimation.saving import read_model
from lrbench.tables.formats.parquet import frame_table


class ServedRatio:
    """Gives a table's rows the columns that `lrbench predict --only-new` writes."""

    def __init__(self, path: Path) -> None:
        self.model = read_model(path)

    def predict(self, rows: Any, params: dict[str, Any] | None = None) -> pd.DataFrame:
        if isinstance(rows, np.ndarray):
            rows = pd.DataFrame(rows.reshape(len(rows), -1), columns=self.model.description.names)
        predictor = Predictor(self.model, Request(only_new=True))
        added = predictor.frame(frame_table(frame := pd.DataFrame(rows)))
        predictor.warn()
        return added.set_index(frame.index)


def save_served(model: Path, folder: Path) -> None:
    """MLflow's folder holds the model's file and this module's name, and no pickle."""
    from mlflow import pyfunc

    needs = [f"likelihood-ratio-bench>={VERSION}"]
    pyfunc.save_model(str(folder), __name__, str(model), pip_requirements=needs)


def _load_pyfunc(path: str) -> ServedRatio:
    """MLflow calls this by name. Logged models name this module, so it must stay importable."""
    return ServedRatio(Path(path))
