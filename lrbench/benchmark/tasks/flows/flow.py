"""A flow that samples and scores rows like a scipy distribution: its training and its file."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from nflows import transforms
from nflows.nn.nets import ResidualNet
from nflows.transforms import Transform
from torch import Tensor

from lrbench._utils import names, storage
from lrbench._utils.threads import one_thread
from lrbench.benchmark.tasks.flows.columns import Normaliser
from lrbench.core.rows import Rows
from lrbench.errors import InputError

SIDES = ("numerator", "denominator")
FLOWS_FILE = "flows.safetensors"
CHUNK = 4096
SPLINE = {"num_bins": 8, "tails": "linear", "tail_bound": 5.0}

BATCH = 1024
CHECKPOINTS = 40  # in one training


class Mixing(transforms.LULinear):
    """nflows' linear layer, whose own inverse calls a solver that torch is removing."""

    def inverse_no_cache(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        outputs = (inputs - self.bias) @ torch.linalg.inv(self.weight()).T
        return outputs, -self.logabsdet().expand(len(inputs))


def affine(dimension: int) -> list[transforms.Transform]:
    """The paper's flow."""
    return [
        layer
        for _ in range(5)
        for layer in (
            transforms.ReversePermutation(dimension),
            transforms.MaskedAffineAutoregressiveTransform(dimension, hidden_features=8),
        )
    ]


def spline(dimension: int) -> list[transforms.Transform]:
    """Coupling layers, which unlike autoregressive ones sample in a single pass."""
    if dimension == 1:
        return [transforms.PiecewiseRationalQuadraticCDF([1], identity_init=True, **SPLINE)]

    def conditioner(inputs: int, outputs: int) -> ResidualNet:
        network = ResidualNet(inputs, outputs, hidden_features=48, num_blocks=1)
        torch.nn.init.zeros_(network.final_layer.weight)
        return network

    layers = []
    for index in range(min(2 * dimension, 8)):
        mask = (torch.arange(dimension) + index) % 2
        layers += [
            transforms.PiecewiseRationalQuadraticCouplingTransform(mask, conditioner, **SPLINE),
            Mixing(dimension, identity_init=True),
        ]
    return layers


ARCHITECTURES = {"spline": spline, "affine": affine}


def build(architecture: str, dimension: int) -> transforms.Transform:
    """An untrained map from normalised rows to unit-normal noise."""
    if architecture not in ARCHITECTURES:
        raise names.unknown("flow", architecture, ARCHITECTURES)
    return transforms.CompositeTransform(ARCHITECTURES[architecture](dimension))


def log_density(transform: transforms.Transform, U: Tensor) -> Tensor:
    noise, log_jacobian = transform(U)
    return log_jacobian - (noise**2 + math.log(2 * math.pi)).sum(dim=1) / 2


class Flow:
    """A flow cut to its columns' ranges. `acceptance` is the share of its mass inside them.

    It works in float64, where nflows' spline inverses do not fail on rounding, and on one thread,
    since more only wait for each other while workers are training.
    """

    def __init__(
        self, transform: transforms.Transform, normaliser: Normaliser, acceptance: float = 1.0
    ) -> None:
        self.transform = copy.deepcopy(transform).double().eval()
        self.normaliser = normaliser
        self.acceptance = acceptance

    @one_thread()
    @torch.no_grad()
    def propose(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Those of `size` draws that fall inside the ranges."""
        noise = torch.from_numpy(rng.standard_normal((size, len(self.normaliser.x))))
        U = torch.cat([self.transform.inverse(block)[0] for block in noise.split(CHUNK)])
        return self.normaliser.inverse(U.numpy())

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        parts = []
        missing = size
        while missing > 0:
            parts.append(self.propose(missing + 64, random_state))
            missing -= len(parts[-1])
        return np.concatenate(parts)[:size]

    @one_thread()
    @torch.no_grad()
    def logpdf(self, X: np.ndarray) -> np.ndarray:
        U, log_jacobian = self.normaliser.forward(np.reshape(X, (len(X), -1)))
        blocks = [log_density(self.transform, block) for block in torch.from_numpy(U).split(CHUNK)]
        return torch.cat(blocks).numpy() + log_jacobian - math.log(self.acceptance)


def save_flows(folder: Path, architecture: str, flows: list[Flow]) -> None:
    """The numerator's and the denominator's flow, which share one normaliser."""
    normaliser = flows[0].normaliser
    knots = enumerate(zip(normaliser.x, normaliser.u, strict=True))
    arrays = {f"knots.{index}": np.stack(pair) for index, pair in knots}
    for side, flow in zip(SIDES, flows, strict=True):
        state = copy.deepcopy(flow.transform).float().state_dict()  # as it was trained
        arrays |= {f"{side}.{name}": value.numpy() for name, value in state.items()}
    header = {
        "architecture": architecture,
        "dimension": len(normaliser.x),
        "acceptances": [flow.acceptance for flow in flows],
    }
    storage.write_arrays(folder / FLOWS_FILE, "flow", header, arrays)


def load_flows(folder: Path) -> list[Flow]:
    if not (folder / FLOWS_FILE).is_file():
        raise InputError(f"{folder} is no surrogate's or tilt's folder: it has no {FLOWS_FILE}")
    header, arrays = storage.read_arrays(folder / FLOWS_FILE, "flow")
    knots = [arrays[f"knots.{index}"] for index in range(header["dimension"])]
    normaliser = Normaliser([pair[0] for pair in knots], [pair[1] for pair in knots])
    with torch.random.fork_rng(devices=[]):
        transform = build(header["architecture"], header["dimension"])
    flows = []
    for side, acceptance in zip(SIDES, header["acceptances"], strict=True):
        state = {name: torch.tensor(arrays[f"{side}.{name}"]) for name in transform.state_dict()}
        transform.load_state_dict(state)
        flows.append(Flow(transform, normaliser, acceptance))
    return flows


@dataclass(frozen=True)
class Checkpoint:
    step: int
    loss: float
    transform: Transform


def train_flow(
    start: Transform,
    training: Rows,
    validation: Rows,
    steps: int,
    rate: float,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> list[Checkpoint]:
    """Checkpoints in the order they were taken, beginning with the starting point.

    It never stops early: the loss often rises while the rate is high, and falls as it decays.
    """
    transform = copy.deepcopy(start)
    validation = validation[:20_000]
    rows, held_out = (torch.tensor(part.X, dtype=torch.float32) for part in (training, validation))
    size = min(BATCH, len(rows))
    shares = np.cumsum(training.weights()) / training.weights().sum()

    def pick() -> np.ndarray:
        if training.weight is None:
            return rng.integers(len(rows), size=size)
        return np.searchsorted(shares[:-1], rng.random(size))

    optimiser = torch.optim.AdamW(transform.parameters(), rate, weight_decay=0.01, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)

    @torch.no_grad()
    def checkpoint(step: int) -> Checkpoint:
        loss = -float(np.average(log_density(transform, held_out), weights=validation.weight))
        return Checkpoint(step, loss, copy.deepcopy(transform))

    checkpoints = [checkpoint(0)]
    interval = max(1, steps // CHECKPOINTS)
    for step in range(1, steps + 1):
        optimiser.zero_grad()
        (-log_density(transform, rows[pick()]).mean()).backward()
        if not torch.nn.utils.clip_grad_norm_(transform.parameters(), 2.0).isfinite():
            raise InputError(f"the flow diverged at step {step}; try the other architecture")
        optimiser.step()
        schedule.step()
        advance(1)
        if step % interval == 0:
            checkpoints.append(checkpoint(step))
    return checkpoints
