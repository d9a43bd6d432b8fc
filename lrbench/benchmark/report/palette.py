"""One colour and one place for each method, in every table and figure."""

import zlib
from typing import Any

import seaborn as sns

COLOURS = {
    "bce-sigmoid": "#0b4f9e",
    "bce-probit": "#3f9fe0",
    "bce-arctan": "#8ad3e0",
    "mse-sigmoid": "#d95f02",
    "mse-probit": "#f5a31a",
    "mse-arctan": "#e3cf57",
    "mlc-relu": "#9bcf5f",
    "mlc-square": "#3fb8a0",
    "mlc-exp": "#14702f",
    "sqr-relu": "#b79be0",
    "sqr-square": "#ef8fc5",
    "sqr-exp": "#5e2a9a",
    "pmse": "#8c5a2b",
    "rsqr": "#d1182f",
    "lpop": "#c51b8a",
    "spline": "#000000",
    "smooth": "#00a651",
    "bdt": "#85851c",
    "lightgbm": "#e7298a",
    "hep-ml": "#e6ab02",
    "ulsif": "#7570b3",
    "mlp": "#a6461d",
    "catboost": "#66a61e",
    "tabm": "#1f78b4",
    "spline-logistic": "#fb9a99",
    "auto": "#008b8b",
    "oracle": "#777777",
}
RANKS = {name: rank for rank, name in enumerate(COLOURS)}


def family(method: str) -> str:
    return method.partition(":")[0]


def colour(method: str) -> Any:
    """A method keeps its colour whatever its exponent or scale."""
    spare = sns.color_palette("husl", 12)
    return COLOURS.get(family(method), spare[zlib.crc32(method.encode()) % len(spare)])


def order(method: str) -> tuple[int, str]:
    return RANKS.get(family(method), len(RANKS)), method
