"""The way from a network's output z to its log ratio as a table, which needs no code to apply."""

from dataclasses import dataclass

import numpy as np
import torch

from lrbench.methods.crossfit import MAX_LOG_RATIO
from lrbench.methods.losses import Loss

# The table is even in asinh(z / FINEST), which resolves a link's poles and its tails alike.
FINEST = 1e-9
WIDEST = 1e40
POINTS = 2**17 + 1
REACH = float(np.arcsinh(WIDEST / FINEST))
GRID = FINEST * np.sinh(np.linspace(-REACH, REACH, POINTS))


@dataclass(frozen=True)
class TabulatedLink:
    """It stands in for a loss once training is over. `table` has the log ratio at `GRID`."""

    table: np.ndarray

    @classmethod
    def of(cls, loss: "Loss | TabulatedLink") -> "TabulatedLink":
        table = loss.log_ratio(torch.from_numpy(GRID)).numpy()
        table = table.clip(-2 * MAX_LOG_RATIO, 2 * MAX_LOG_RATIO)
        is_known = ~np.isnan(table)  # far out, a user's formula may overflow
        return cls(np.interp(GRID, GRID[is_known], table[is_known]))

    def log_ratio(self, z: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(np.interp(z.numpy(), GRID, self.table))
