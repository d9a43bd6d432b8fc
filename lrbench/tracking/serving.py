"""A ratio model as MLflow's `pyfunc`, which `mlflow models serve` can serve."""

from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lrbench.estimation.predictions import Predictor, PredictRequest
from lrbench.estimation.saving import read_model
from lrbench.tables.formats.arrow import frame_table

DISTRIBUTION = "likelihood-ratio-bench"


class ServedRatio:
    """Gives a table's rows the columns that `lrbench predict --only-new` writes."""

    def __init__(self, path: Path) -> None:
        self.model = read_model(path)

    def predict(self, rows: Any, params: dict[str, Any] | None = None) -> pd.DataFrame:
        if isinstance(rows, np.ndarray):
            rows = pd.DataFrame(rows.reshape(len(rows), -1), columns=self.model.description.names)
        predictor = Predictor(self.model, PredictRequest(only_new=True))
        frame = pd.DataFrame(rows)
        added = predictor.frame(frame_table(frame))
        predictor.warn()
        return added.set_index(frame.index)


def save_served(model: Path, folder: Path) -> None:
    """MLflow's folder holds the model's file and a copy of this package, and no pickle.

    The package is on no index, where anyone could supply one of its name. So it is no requirement.
    """
    from mlflow import pyfunc

    extra = "tabm" if read_model(model).description.method.startswith("tabm") else ""
    pyfunc.save_model(
        str(folder),
        loader_module=__name__,
        data_path=str(model),
        code_paths=[str(Path(__file__).parents[1])],
        pip_requirements=list(_requirements(extra)),
    )


def _requirements(extra: str) -> Iterator[str]:
    for line in metadata.requires(DISTRIBUTION) or ():
        requirement, _, condition = line.partition("; ")
        if condition in ("", f'extra == "{extra}"'):
            yield requirement


def _load_pyfunc(path: str) -> ServedRatio:
    """MLflow calls this by name. Logged models name this module, so it must stay importable."""
    return ServedRatio(Path(path))
