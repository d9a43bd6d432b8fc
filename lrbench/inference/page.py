"""The page that `lrbench measure` writes, and the tables that it prints."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from lrbench.inference.goodness import Fitted
from lrbench.inference.measurement import Measurement
from lrbench.render.document import Block, Heading, Paragraph, Picture, Table, number
from lrbench.render.style import literal, page_with_figures, panels, shared_legend

DATA, MODEL = "black", "#b2182b"


def parameter_table(summary: dict) -> Table:
    def ends(found: dict, key: str) -> str:
        texts = ("none" if end is None else _rounded(end, found["error"]) for end in found[key])
        return " to ".join(texts)

    rows = [
        [
            name,
            number(found["value"], found["error"]),
            ends(found, "interval_68"),
            ends(found, "interval_95"),
        ]
        for name, found in sorted(
            summary["parameters"].items(), key=lambda item: "error_parts" not in item[1]
        )
    ]
    caption = (
        "Measured parameters come first. The nuisances' intervals are from their errors alone."
    )
    return Table(
        "parameters", caption, ["parameter", "value", "68% interval", "95% interval"], rows
    )


def measured_table(summary: dict) -> Table:
    rows = [
        [
            name,
            *(number(found["error_parts"][part]) for part in ("data", "nuisances", "simulation")),
            f"{found['significance']:.2f}" if found.get("significance") is not None else "-",
            number(found["upper_limit"]) if found.get("upper_limit") is not None else "-",
        ]
        for name, found in summary["parameters"].items()
        if "error_parts" in found
    ]
    caption = (
        "The three errors add in quadrature. A rate also has its significance above 0, in standard "
        "deviations, and a 95% upper limit by CLs. Without data, that is the limit to expect if "
        "the rate is 0."
    )
    columns = [
        "measured",
        *(f"{part} error" for part in ("data", "nuisance", "simulation")),
        "significance (sigma)",
        "95% upper limit" + " if it is 0" * summary["expected"],
    ]
    return Table("measured", caption, columns, rows)


def simulation_advice(result: Measurement) -> list[str]:
    return [
        f"More simulated rows of {process} would narrow the interval of {name} by up to {gain:.0%}."
        for name, gains in result.more_simulation.items()
        for process, gain in gains.items()
    ]


def _rounded(value: float, error: float | None) -> str:
    return number(value, error).partition(" ±")[0]


def measurement_page(title: str, result: Measurement, summary: dict, workspace_note: str) -> str:
    measured = list(result.error_parts)
    source = "The data are the simulation's own expectation." if result.is_expected else ""
    blocks: list[Block] = [
        Heading("Result"),
        Paragraph(
            f"{source} The goodness of fit is p = {result.goodness_of_fit:.2g}. No check can tell "
            "whether the simulation is right in a way that a parameter would imitate.",
            lead=f"{result.verdict[0].upper()}{result.verdict[1:]}.",
        ),
        *(Paragraph(f"{found}.", lead=f"{type(found).__name__}:") for found in result.warnings),
        parameter_table(summary),
        measured_table(summary),
        *map(Paragraph, simulation_advice(result)),
        Paragraph(workspace_note),
        Heading("Scan"),
        Picture(
            "scan",
            "The squared significance with which each value is rejected, while the other "
            "parameters are free. The 68% interval lies below the lower line, and the 95% one "
            "below the upper.",
            scans,
            ({name: result.scan(name) for name in measured},),
        ),
    ]
    if histograms := result.histograms():
        caption = (
            "Events in bins whose upper edges the axis gives. The band is the error of the "
            "simulation. A share is the learned chance that an event comes from that process."
        )
        blocks += [
            Heading("Data and model"),
            Picture("histograms", caption, data_and_model, (histograms,)),
        ]
    if pulls := result.pulls():
        caption = (
            "Left: each nuisance's estimate less its nominal value, in units of its constraint, or "
            "of its own error if it is free. Right: how far a measured parameter moves when the "
            "nuisance rises by its error."
        )
        impacts = {
            name: {other: result.correlations[name][other] * result.errors[name] for other in pulls}
            for name in measured
        }
        blocks += [
            Heading("Nuisances"),
            Picture("pulls", caption, pulls_and_impacts, (pulls, impacts)),
        ]
    if len(result.values) > 1:
        rows = [
            [name, *(f"{c:.2f}" for c in own.values())] for name, own in result.correlations.items()
        ]
        table = Table("correlations", "Of the estimates.", ["", *result.values], rows)
        blocks += [Heading("Correlations"), table]
    return page_with_figures(title, blocks)


def scans(found: dict[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    figure, axes = panels(len(found), 3, (4.0, 2.9))
    for panel, (name, (values, significance)) in zip(axes, found.items(), strict=True):
        panel.plot(values, significance**2, color=MODEL)
        for height in (1, 1.96**2):
            panel.axhline(height, color="0.5", linestyle="--", linewidth=0.8)
        panel.set(xlabel=literal(name), ylabel="squared significance", ylim=(0, 7))
    return figure


def data_and_model(histograms: Sequence[Fitted]) -> Figure:
    figure, axes = panels(len(histograms), 3, (3.9, 3.0))
    for panel, found in zip(axes, histograms, strict=True):
        edges, total = (
            np.arange(len(found.observed) + 1),
            np.sum([*found.processes.values()], axis=0),
        )
        for name, counts in found.processes.items():
            panel.stairs(counts, edges, label=literal(name), baseline=None, linewidth=0.9)
        panel.stairs(total, edges, color=MODEL, label="fitted model", baseline=None, linewidth=1.6)
        band = {"baseline": total - found.error, "fill": True, "color": MODEL, "alpha": 0.25}
        panel.stairs(total + found.error, edges, **band)
        bars = np.sqrt(found.observed.clip(0))
        panel.errorbar(edges[1:] - 0.5, found.observed, bars, fmt=".", color=DATA, label="data")
        panel.set_xticks(edges[1:-1], [*map(literal, found.labels)], rotation=90)
        panel.set(xlabel=f"{literal(found.name)} (p = {found.p_value:.2g})", ylabel="events")
    shared_legend(figure)
    return figure


def pulls_and_impacts(
    pulls: dict[str, tuple[float, float]], impacts: dict[str, dict[str, float]]
) -> Figure:
    first = next(iter(impacts.values()))
    order = sorted(pulls, key=lambda name: abs(first[name]))
    figure, (left, *others) = panels(
        1 + len(impacts), 4, (3.4, 0.6 + 0.28 * len(order)), sharey=True
    )
    places, (values, errors) = np.arange(len(order)), np.array([pulls[name] for name in order]).T
    left.axvspan(-1, 1, color="0.9")
    left.errorbar(values, places, xerr=errors, fmt="o", color=DATA, markersize=4)
    left.set_yticks(places, [*map(literal, order)])
    reach = max(2.5, math.ceil(np.abs(values).max() + 1))
    left.set(xlabel="pull", xlim=(-reach, reach), ylim=(-0.7, len(order) - 0.3))
    for panel, (name, own) in zip(others, impacts.items(), strict=True):
        panel.barh(places, [own[other] for other in order], 0.6, color=MODEL)
        panel.axvline(0, color="black", linewidth=0.6)
        panel.set(xlabel=f"impact on {literal(name)}")
        panel.locator_params("x", nbins=4)
    return figure
