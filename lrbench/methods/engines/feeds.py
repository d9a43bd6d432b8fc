"""Rows as a training takes them: in shuffled batches, and where the engine computes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrbench.core.rows import Rows
from lrbench.methods.engines.base import generator_on

LONG_SHUFFLE = 20_000  # rows

Places = Any  # the indices (K, n) of some rows, as an array or a tensor
Classes = Tensor | bool  # one bool for all rows saves computing the loss's other term


class Feed:
    """On the CPU, where NumPy picks rows faster than torch does."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    def batches(self, size: int, rngs: Sequence[np.random.Generator]) -> Iterator[Places]:
        """One epoch's, with a row of places for each network."""
        for batches in zip(*(_deal(len(self.rows), size, rng) for rng in rngs), strict=True):
            yield np.stack(batches)

    def take(self, places: Places) -> tuple[Tensor, Classes, Tensor | None]:
        rows = self.rows
        x = torch.from_numpy(rows.X.take(places, axis=0))
        weight = None if rows.weight is None else torch.from_numpy(rows.weight[places]).float()
        return x, _classes(rows.y.take(places)), weight

    def part(self, part: slice) -> tuple[Tensor, Classes]:
        return torch.from_numpy(self.rows.X[part]), _classes(self.rows.y[part])


class DeviceFeed(Feed):
    """The rows go to an accelerator once and are shuffled there, so no step waits for the CPU."""

    def __init__(self, rows: Rows, device: str) -> None:
        super().__init__(rows)
        self.device = device
        self.X = torch.from_numpy(rows.X).to(device)
        self.y = torch.from_numpy(rows.y).to(device)
        self.weight = None if rows.weight is None else torch.tensor(rows.weight).float().to(device)

    def batches(self, size: int, rngs: Sequence[np.random.Generator]) -> Iterator[Places]:
        generators = [generator_on(self.device, rng) for rng in rngs]
        orders = [torch.randperm(len(self.X), generator=g, device=self.device) for g in generators]
        return iter(torch.stack(orders).split(size, dim=1))

    def take(self, places: Places) -> tuple[Tensor, Classes, Tensor | None]:
        return self.X[places], self.y[places], None if self.weight is None else self.weight[places]

    def part(self, part: slice) -> tuple[Tensor, Classes]:
        return self.X[part], self.y[part]


def feed_of(rows: Rows, device: str) -> Feed:
    return Feed(rows) if device == "cpu" else DeviceFeed(rows, device)


def _deal(rows: int, size: int, rng: np.random.Generator) -> list[np.ndarray]:
    """A uniformly random split into batches, whose rows mostly ascend and so are quick to read.

    A long shuffle is slow. Each row draws its batch instead, and then the batches that are too
    full pass a random surplus on to the others.
    """
    if rows < LONG_SHUFFLE:
        return np.split(rng.permutation(rows), range(size, rows, size))
    sizes = np.diff([*range(0, rows, size), rows])
    drawn = rng.integers(rows, size=rows, dtype=np.uint32) // np.uint32(size)
    drawn = drawn.astype(np.min_scalar_type(len(sizes)))
    batches = []
    surplus = []
    for number, wanted in enumerate(sizes):
        batch = np.flatnonzero(drawn == number)
        leaving = rng.choice(len(batch), max(0, len(batch) - wanted), replace=False)
        surplus.append(batch[leaving])
        batches.append(np.delete(batch, leaving))
    gaps = sizes - [len(batch) for batch in batches]
    arriving = np.split(rng.permutation(np.concatenate(surplus)), gaps.cumsum()[:-1])
    return [np.concatenate(parts) for parts in zip(batches, arriving, strict=True)]


def _classes(y: np.ndarray) -> Classes:
    numerators = np.count_nonzero(y)
    return torch.from_numpy(y) if 0 < numerators < y.size else bool(numerators)
