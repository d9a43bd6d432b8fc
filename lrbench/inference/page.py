"""The page that `lrbench measure` writes, and the tables that it prints."""

import math
from collections.abc import Sequence
from itertools import cycle

import numpy as np

from lrbench.inference.goodness import Fitted
from lrbench.inference.measurement import Measurement
from lrbench.inference.summary import pulls, scan
from lrbench.render.charts import BLACK, COLOURS, LINE, PALE, RED, Panel, chart
from lrbench.render.document import (
    Block,
    Heading,
    Paragraph,
    Picture,
    TableBlock,
    number,
    page_with_charts,
    verdict_blocks,
)
from lrbench.render.scales import Axis


def parameter_table(summary: dict) -> TableBlock:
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
    return TableBlock(
        "parameters", caption, ["parameter", "value", "68% interval", "95% interval"], rows
    )


def measured_table(summary: dict) -> TableBlock:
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
        "95% upper limit if it is 0" if summary["expected"] else "95% upper limit",
    ]
    return TableBlock("measured", caption, columns, rows)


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
    caveat = (
        f"{source} The goodness of fit is p = {result.goodness_of_fit:.2g}. No check can tell "
        "whether the simulation is right in a way that a parameter would imitate."
    )
    blocks: list[Block] = [
        Heading("Result"),
        *verdict_blocks(summary, caveat),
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
            ({name: scan(result, name) for name in measured},),
        ),
    ]
    histograms = result.solution.histograms()
    if histograms:
        caption = (
            "Events in bins whose upper edges the axis gives. The band is the error of the "
            "simulation. A share is the learned chance that an event comes from that process."
        )
        blocks += [
            Heading("Data and model"),
            Picture("histograms", caption, data_and_model, (histograms,)),
        ]
    nuisances = pulls(result)
    if nuisances:
        caption = (
            "Left: each nuisance's estimate less its nominal value, in units of its constraint, or "
            "of its own error if it is free. Right: how far a measured parameter moves when the "
            "nuisance rises by its error."
        )
        impacts = {
            name: {
                other: result.correlations[name][other] * result.errors[name] for other in nuisances
            }
            for name in measured
        }
        blocks += [
            Heading("Nuisances"),
            Picture("pulls", caption, pulls_and_impacts, (nuisances, impacts)),
        ]
    if len(result.values) > 1:
        rows = [
            [name, *(f"{c:.2f}" for c in own.values())] for name, own in result.correlations.items()
        ]
        table = TableBlock("correlations", "Of the estimates.", ["", *result.values], rows)
        blocks += [Heading("Correlations"), table]
    return page_with_charts(title, blocks)


def scans(found: dict[str, tuple[np.ndarray, np.ndarray]]) -> str:
    cells = []
    for name, (values, significance) in found.items():
        panel = Panel(Axis(name), Axis("squared significance", (0, 7)), 250)
        for height in (1, 1.96**2):
            panel.guide(values[[0, -1]], height)
        panel.line(values, significance**2, RED)
        cells.append([panel])
    return chart(cells, 3, 340)


def data_and_model(histograms: Sequence[Fitted]) -> str:
    cells = []
    for found in histograms:
        edges = np.arange(len(found.observed) + 1)
        ticks = dict(zip(edges[1:-1].tolist(), found.labels, strict=True))
        x = Axis(f"{found.name[:30]} (p = {found.p_value:.2g})", (0, edges[-1]), ticks)
        panel = Panel(x, Axis("events"), 230)
        total = np.sum(list(found.processes.values()), axis=0)
        panel.points([np.nan], 0, BLACK)  # so that the axis starts at 0
        panel.band(edges, total - found.error, total + found.error, RED)
        for (name, counts), colour in zip(found.processes.items(), cycle(COLOURS)):
            panel.steps(edges, counts, colour, name)
        panel.steps(edges, total, RED, "fitted model")
        panel.errors(edges[1:] - 0.5, found.observed, BLACK, 0, np.sqrt(found.observed.clip(0)))
        panel.points(edges[1:] - 0.5, found.observed, BLACK, "data")
        cells.append([panel])
    return chart(cells, 3, 300)


def pulls_and_impacts(
    pulls: dict[str, tuple[float, float]], impacts: dict[str, dict[str, float]]
) -> str:
    first = next(iter(impacts.values()))
    order = sorted(pulls, key=lambda name: abs(first[name]))
    places = np.arange(len(order))
    ends = (-0.7, len(order) - 0.3)
    y = Axis("", ends, {place: name[:30] for place, name in enumerate(order)})
    height = 20 + (LINE + 6) * len(order)
    values, errors = np.array([pulls[name] for name in order]).T
    reach = max(2.5, math.ceil(np.abs(values).max() + 1))
    left = Panel(Axis("pull", (-reach, reach)), y, height)
    left.band([-1, 1], *ends, PALE)
    left.errors(values, places, BLACK, errors, 0)
    left.points(values, places, BLACK)
    cells = [[left]]
    for name, own in impacts.items():
        panel = Panel(Axis(f"impact on {name}"), y, height)
        for place, other in enumerate(order):
            panel.band([0, own[other]], place - 0.3, place + 0.3, RED)
        panel.guide(0, ends)
        cells.append([panel])
    return chart(cells, 3, 280)
