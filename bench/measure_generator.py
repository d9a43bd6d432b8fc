"""Whole analyses with a known truth, whose traits are drawn independently from a seed."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy import special

Rng = np.random.Generator
Point = dict[str, float]

MIN_ROWS = 60  # that a sample is expected to have after the cut
MAX_ROWS = 100_000  # of a sample, as larger ones take most of the time and teach nothing
LATENT = np.linspace(-8, 8, 4001)  # to find a true acceptance
WITHIN_GROUP = 0.3  # the share of a column's latent variance by which an event's rows differ
# From a standard normal number to one of about unit width.
FORMS = {
    "normal": lambda z: z,
    "exponential": lambda z: -special.log_ndtr(-z) - 1,
    "skewed": lambda z: 2 * np.expm1(0.45 * z),
    "heavy": lambda z: 1.6 * np.sinh(0.55 * z),
}


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def choose(rng: Rng, *options):
    return options[rng.integers(len(options))]


@dataclass(frozen=True)
class Shape:
    """A parameter that shifts, stretches or tilts a column by `size` for each unit.

    `given_as` says how the analysis file gives its variations, which lie at the `values`.
    """

    name: str
    effect: str
    column: int
    size: float
    given_as: str
    values: tuple[float, ...]

    def expression(self, value: float) -> str:
        operation = "+" if self.effect == "shift" else "*"
        operand = self.size * value + (self.effect == "stretch")
        return f"x{self.column} {operation} ({operand!r})"


@dataclass(frozen=True)
class Process:
    """`rows` are expected before the cut, and `ratio` times as many are simulated."""

    forms: tuple[str, ...]
    centres: np.ndarray
    widths: np.ndarray
    levels: np.ndarray  # the chances of a categorical column's levels
    rows: float = 1.0
    ratio: float = 1.0
    times: str = "1"
    shapes: tuple[Shape, ...] = ()

    def table(self, latent: np.ndarray, sizes: np.ndarray, point: Point, rng: Rng) -> pd.DataFrame:
        """For events of `latent` numbers and `sizes` rows. `tilt` is the weight of the tilts."""
        event = np.repeat(np.arange(len(latent)), sizes)
        own = rng.normal(size=latent[event].shape)
        within = WITHIN_GROUP * (sizes[event, None] > 1)
        z = np.sqrt(1 - within) * latent[event] + np.sqrt(within) * own
        x = np.column_stack([FORMS[form](z[:, k]) for k, form in enumerate(self.forms)])
        x = self.centres + self.widths * x
        others = {"event": event, "tilt": np.ones(len(event))}
        for shape in self.shapes:
            change = shape.size * point[shape.name]
            if shape.effect == "shift":
                x[:, shape.column] += change
            elif shape.effect == "stretch":
                x[:, shape.column] *= 1 + change
            else:
                others[f"per_{shape.name}"] = shape.size * np.tanh(latent[event, shape.column])
                others["tilt"] *= (1 + others[f"per_{shape.name}"] * point[shape.name]).clip(0, 2)
        kinds = rng.choice([*"abc"], len(latent), p=self.levels)[event]
        return pd.DataFrame({f"x{k}": own for k, own in enumerate(x.T)} | others | {"kind": kinds})

    def share(self, low: float, high: float = np.inf) -> float:
        """Of the nominal rows whose x0 lies in a range."""
        x = self.centres[0] + self.widths[0] * FORMS[self.forms[0]](LATENT)
        return float(np.diff(special.ndtr(np.interp([low, high], x, LATENT)))[0])


@dataclass(frozen=True)
class RandomAnalysis:
    """The first process is the signal. `truth` has the true values of the free parameters."""

    traits: dict[str, str]
    processes: dict[str, Process]
    parameters: dict[str, dict]
    truth: Point
    lowest: float  # of x0, by the cut
    spread: float  # of the logarithm of uneven weights, or else the share of negative ones

    @property
    def measured(self) -> str:
        return "mass" if self.traits["measured"] == "a mass" else "mu"

    @property
    def nominal(self) -> Point:
        return {name: own["nominal"] for name, own in self.parameters.items()}

    @property
    def mean_size(self) -> float:
        """An event's rows."""
        return 2.0 if self.traits["groups"] == "yes" else 1.0

    def true_point(self, rng: Rng) -> Point:
        """A constrained parameter's true value scatters as its constraint says."""
        return self.truth | {
            name: rng.normal(own["nominal"], own["error"])
            for name, own in self.parameters.items()
            if "error" in own
        }

    def data(self, point: Point, rng: Rng) -> pd.DataFrame:
        tables = []
        for process in self.processes.values():
            most = 2 ** sum(shape.effect == "tilt" for shape in process.shapes)
            rate = max(0, eval(process.times, {}, point))
            table = self._events(
                process, rng.poisson(most * rate * process.rows / self.mean_size), point, rng
            )
            chances = rng.random(len(table))[table.event]
            tables.append(
                table[chances * most < table.tilt].assign(
                    event=lambda t: t.event * 10 + len(tables)
                )
            )
        return pd.concat(tables)[[*self.columns, "event"]]

    @property
    def columns(self) -> list[str]:
        numbers = [f"x{k}" for k in range(len(self.processes["signal"].forms))]
        return numbers + ["kind"] * (self.traits["a category"] == "yes")

    def simulated_signal(self, folder: Path) -> float:
        """The nominal events after the cut, as the files in a folder have them."""
        sample = yaml.safe_load((folder / "analysis.yaml").read_text())["samples"]["signal"]
        rows = pd.read_parquet(folder / sample["file"])
        passing = rows.w[rows.x0 > self.lowest].sum()
        before = sample.get("count_before_cut", sample.get("count", rows.w.sum()))
        return sample.get("count_after_cut", before * passing / rows.w.sum())

    def write(self, folder: Path, rng: Rng, **settings: object) -> Path:
        """The samples and the analysis file."""
        content = {
            "columns": self.columns,
            "measure": [self.measured],
            "parameters": self.parameters,
        }
        if np.isfinite(self.lowest):
            content["cut"] = f"x0 > {self.lowest!r}"
        if self.traits["groups"] == "yes":
            content["group"] = "event"
        samples = {name: self._sample(name, folder, rng) for name in self.processes}
        text = yaml.safe_dump(content | settings | {"samples": samples}, sort_keys=False)
        (folder / "analysis.yaml").write_text(text)
        return folder / "analysis.yaml"

    def _sample(self, name: str, folder: Path, rng: Rng) -> dict:
        process = self.processes[name]
        acceptance = process.share(self.lowest)
        simulated = np.clip(process.rows * process.ratio, MIN_ROWS / acceptance, MAX_ROWS)
        own_seed = rng.integers(2**31)

        def file(seed: int, **changed: float) -> str:
            table = self._simulated(
                process, simulated, self.nominal | changed, np.random.default_rng(seed)
            )
            table["event"] += seed * 10**7
            path = folder / f"{name}{len([*folder.iterdir()])}.parquet"
            table.to_parquet(path, index=False)
            return path.name

        def variation(shape: Shape, value: float) -> str | dict:
            if shape.given_as == "weights":
                return {"weight": f"w * (1 + ({value!r}) * per_{shape.name})"}
            if shape.given_as == "expressions":
                return {"define": {f"x{shape.column}": shape.expression(value)}}
            seed = own_seed if shape.given_as == "the same events" else rng.integers(2**31)
            return file(seed, **{shape.name: value})

        sample = {"file": file(own_seed), "weight": "w", "times": process.times}
        sample["vary"] = {
            shape.name: {value: variation(shape, value) for value in shape.values}
            for shape in process.shapes
        }
        match self.traits["normalised by"]:
            case "a count before any cut":
                sample["count_before_cut" if np.isfinite(self.lowest) else "count"] = process.rows
            case "a count after any cut":
                sample["count_after_cut"] = process.rows * acceptance
        return sample

    def _simulated(self, process: Process, rows: float, point: Point, rng: Rng) -> pd.DataFrame:
        """About so many rows, whose weights `w` sum to about the expected number."""
        events = rng.poisson(rows / self.mean_size)
        latent = rng.normal(size=(events, len(process.forms)))
        weight = np.ones(events)
        match self.traits["weights"]:
            case "uneven":
                weight = rng.lognormal(-(self.spread**2) / 2, self.spread, events)
            case "small in the tails" | "large in the tails" as kind:
                wider = 1 + self.spread if "small" in kind else 1 / (1 + self.spread / 6)
                latent[:, 0] *= wider
                weight = wider * np.exp(latent[:, 0] ** 2 * (wider**-2 - 1) / 2)
            case "signed":  # some rows are wider than the process, and cancel among themselves
                cancels = rng.random(events) < 2 * self.spread
                latent[cancels] *= 1.2
                weight = np.where(cancels, rng.choice([-1, 1], events), 1) / (1 - 2 * self.spread)
        table = process.table(latent, self._sizes(events, rng), point, rng)
        return table.assign(w=weight[table.event] * table.tilt * process.rows / rows)

    def _events(self, process: Process, events: int, point: Point, rng: Rng) -> pd.DataFrame:
        latent = rng.normal(size=(events, len(process.forms)))
        return process.table(latent, self._sizes(events, rng), point, rng)

    def _sizes(self, events: int, rng: Rng) -> np.ndarray:
        return 1 + rng.poisson(self.mean_size - 1, events)


def draw_analysis(seed: int) -> RandomAnalysis:
    rng = np.random.default_rng([seed, 0])
    traits = {
        "processes": choose(rng, "2", "3", "4"),
        "numbers": choose(rng, "1", "2", "3"),
        "a category": choose(rng, "no", "no", "yes"),
        "signal": choose(rng, "in the bulk", "in a tail"),
        "weights": choose(
            rng, "constant", "uneven", "small in the tails", "large in the tails", "signed"
        ),
        "normalised by": choose(rng, "weights", "a count before any cut", "a count after any cut"),
        "groups": choose(rng, "no", "no", "yes"),
        "cut": choose(rng, "no", "yes"),
        "shape nuisances": choose(rng, "0", "1", "2"),
        "rate nuisances": choose(rng, "0", "1", "2"),
        "measured": choose(rng, "a rate", "a rate", "a rate", "a rate at a free mass", "a mass"),
        "truth": choose(rng, "nominal", "off nominal"),
    }
    events = choose(rng, log_uniform(rng, 0.01, 10), *(log_uniform(rng, 10, 1e4) for _ in range(3)))
    ratio = log_uniform(rng, 0.1, 50)
    spread = rng.uniform(0.05, 0.25) if traits["weights"] == "signed" else rng.uniform(0.5, 1.5)
    lowest = rng.uniform(-0.9, -0.2) if traits["cut"] == "yes" else -np.inf
    processes = _draw_processes(traits, events, ratio, rng)
    analysis = RandomAnalysis(traits, processes, {"mu": {"nominal": 1}}, {"mu": 1}, lowest, spread)
    analysis = _with_signal(analysis, ratio, rng)
    analysis = _with_nuisances(analysis, rng)
    traits["background events"] = _band(events, 10, 300)
    traits["simulation over data"] = _band(ratio, 0.5, 5)
    return analysis


def _draw_processes(
    traits: dict[str, str], events: float, ratio: float, rng: Rng
) -> dict[str, Process]:
    columns = int(traits["numbers"])

    def draw(low: float, high: float) -> Process:
        return Process(
            forms=tuple(choose(rng, *FORMS) for _ in range(columns)),
            centres=rng.uniform(-0.5, 0.5, columns) + 0.2,
            widths=rng.uniform(low, high, columns),
            levels=rng.dirichlet([3, 3, 3]) * 0.7 + 0.1,
            ratio=float(np.clip(ratio * log_uniform(rng, 0.5, 2), 0.1, 50)),
        )

    shares = rng.dirichlet(np.full(int(traits["processes"]) - 1, 2))
    backgrounds = [replace(draw(0.8, 1.2), rows=float(events * share)) for share in shares]
    signal = draw(0.25, 0.8)
    signal.centres[0] = rng.uniform(0, 1.5)
    if traits["signal"] == "in a tail":
        depth = rng.uniform(2.3, 4.2)
        signal.centres[0] = max(
            b.centres[0] + b.widths[0] * FORMS[b.forms[0]](depth) for b in backgrounds
        )
    named = {f"background {k + 1}": own for k, own in enumerate(backgrounds)}
    return {"signal": replace(signal, times="mu"), **named}


def _with_signal(analysis: RandomAnalysis, ratio: float, rng: Rng) -> RandomAnalysis:
    """A rate lies around the analysis's reach, and a mass is measured of a peak that is seen."""
    signal, *backgrounds = analysis.processes.values()
    centre, width = signal.centres[0], float(signal.widths[0])
    window = max(centre - 1.5 * width, analysis.lowest), centre + 1.5 * width
    beneath = sum(own.rows * own.share(*window) for own in backgrounds)
    visible = 3 * analysis.mean_size + 2 * np.sqrt(analysis.mean_size * beneath * (1 + 1 / ratio))
    is_mass = analysis.measured == "mass"
    rows = float(visible * (log_uniform(rng, 3, 15) if is_mass else log_uniform(rng, 0.3, 5)))
    is_off = analysis.traits["truth"] == "off nominal"
    strength = (log_uniform(rng, 0.5, 2) if is_mass else log_uniform(rng, 0.1, 30)) if is_off else 1
    signal = replace(signal, rows=rows / strength, ratio=signal.ratio * strength)
    parameters = dict(analysis.parameters)
    truth = {"mu": strength}
    if analysis.traits["measured"] != "a rate":  # in widths of the peak
        values = (
            choose(rng, (-1, 1), (-2, -1, 1, 2))
            if not is_mass
            else choose(rng, (-2, -1, 1, 2), (-1.5, 1.5))
        )
        given_as = choose(rng, "other events", "the same events")
        signal = replace(signal, shapes=(Shape("mass", "shift", 0, width, given_as, values),))
        parameters["mass"] = {"nominal": 0} | (
            {} if is_mass else {"bounds": [min(values), max(values)]}
        )
        truth["mass"] = rng.uniform(-0.5, 0.5) * max(values) * is_off
    analysis.traits["events at the signal"] = _band((rows + beneath) / analysis.mean_size, 10, 100)
    processes = analysis.processes | {"signal": signal}
    return replace(analysis, processes=processes, parameters=parameters, truth=truth)


def _with_nuisances(analysis: RandomAnalysis, rng: Rng) -> RandomAnalysis:
    processes = dict(analysis.processes)
    parameters = dict(analysis.parameters)

    def some_processes() -> list[str]:
        return [name for name in processes if rng.random() < 0.6] or ["background 1"]

    for k in range(int(analysis.traits["shape nuisances"])):
        given_as = choose(rng, "other events", "the same events", "expressions", "weights")
        effect = "tilt" if given_as == "weights" else choose(rng, "shift", "stretch")
        size = {"tilt": 0.25, "shift": 0.15, "stretch": 0.04}[effect] * rng.uniform(0.2, 1)
        column = int(rng.integers(int(analysis.traits["numbers"])))
        shape = Shape(f"shape{k}", effect, column, size, given_as, choose(rng, (-1, 1), (-2, 2)))
        parameters[shape.name] = {"nominal": 0, "error": 1}
        analysis.traits[f"variations by {given_as}"] = "yes"
        for name in some_processes():
            processes[name] = replace(processes[name], shapes=(*processes[name].shapes, shape))
    for k in range(int(analysis.traits["rate nuisances"])):
        size = rng.uniform(0.02, 0.25)
        factor, parameters[f"rate{k}"] = choose(
            rng,
            (f"rate{k}", {"nominal": 1, "error": size}),
            (f"{1 + size!r}**rate{k}", {"nominal": 0, "error": 1}),
        )
        for name in some_processes():
            processes[name] = replace(processes[name], times=f"{processes[name].times} * {factor}")
    return replace(analysis, processes=processes, parameters=parameters)


def _band(value: float, low: float, high: float) -> str:
    return (
        f"under {low:g}"
        if value < low
        else f"{low:g} to {high:g}"
        if value < high
        else f"over {high:g}"
    )
