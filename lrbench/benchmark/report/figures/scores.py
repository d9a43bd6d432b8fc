"""Scores against the method, the exponent, the sample size and the output scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lrbench._utils import names
from lrbench.benchmark.report.palette import colour, family, order
from lrbench.benchmark.results import published
from lrbench.benchmark.results.result import Result, trial_results
from lrbench.methods.losses import get_loss
from lrbench.methods.weightings import weighting
from lrbench.render.style import literal, log_axis, panels, shared_legend

Summary = dict[str, Any]
SCORE_LABELS = {"mae": "MAE", "mean_ratio": "mean ratio", "null_statistic": "null statistic"}

USUAL = ("bce-sigmoid", "pmse:p=1.25", "rsqr:r=0.1")
LOG_RATIOS = np.linspace(-4, 4, 161)


def comparison(groups: dict[str, list[Summary]]) -> Figure:
    """A panel for each task: every method's MAE and its standard error, beside the paper's."""
    height = 0.9 + 0.17 * max(map(len, groups.values()))
    figure, axes = panels(len(groups), 3, (3.6, height))
    for panel, (title, summaries) in zip(axes, groups.items(), strict=True):
        crosses = []
        for row, summary in enumerate(summaries):
            if summary["mae"] is not None:
                style = {"fmt": "o", "color": colour(summary["method"]), "markersize": 4.5}
                panel.errorbar(summary["mae"], row, xerr=summary["mae_sem"], **style)
            theirs = published.mae(summary["task"], summary["method"])
            if theirs and summary["samples"] == published.SAMPLES and summary["task"] != "jets":
                panel.plot(theirs, row, "x", color="black", markersize=4, label="published")
                crosses.append(theirs)
        labels = [literal(summary["method"]) for summary in summaries]
        panel.set_yticks(range(len(labels)), labels)
        panel.set(title=literal(title), xlabel="MAE", ylim=(len(labels) - 0.4, -0.6))
        panel.grid(axis="y", color="0.92")
        _tame(panel, "x", [(summary["mae"], row) for row, summary in enumerate(summaries)], crosses)
    if any(panel.get_legend_handles_labels()[0] for panel in axes):
        shared_legend(figure)
    return figure


def _tame(
    axes: Axes, which: str, points: Sequence[tuple[float | None, float]], also: Sequence[float] = ()
) -> None:
    """A log axis that ends near the bulk of the (value, place) points; outliers become arrows.

    The axis makes room for the values in `also`, unless they are outliers too.
    """
    known = [(value, place) for value, place in points if value]
    if not known:
        return
    values = np.array([*(value for value, _ in known), *also])
    edge = 1.4 * values[values <= 8 * np.median(values)].max()
    axes.set(**{f"{which}lim": (values.min() / 1.4, edge)})
    log_axis(axes, which)
    for value, place in known:
        if value > edge:
            at = (edge, place) if which == "x" else (place, edge)
            axes.plot(*at, ">" if which == "x" else "^", color="0.4", markersize=4, clip_on=False)
            if which == "x":
                axes.annotate(f"{value:.2g}  ", at, ha="right", va="bottom", fontsize="x-small")


def exponents(
    records: list[dict[str, Any]], results: dict[str, Result], score: str = "mae"
) -> Figure:
    """A panel for each task and family: every trial, with the default and the optimum marked."""
    groups: dict[tuple[str, str, int], list[dict[str, Any]]] = {}
    for record in records:
        groups.setdefault((record["task"], record["family"], record["samples"]), []).append(record)
    figure, axes = panels(len(groups), 4 if len(groups) > 4 else 2, (3.0, 2.4))
    for panel, ((task, letter, samples), searches) in zip(axes, groups.items(), strict=True):
        loss, default = ("pmse", 2) if letter == "p" else ("rsqr", 1)
        points = [point for each in searches for point in _trials(panel, each, results, score)]
        theirs = names.parse(published.optimum(task, loss))[1][letter]
        panel.axvline(default, color="0.5", linestyle=":", label="default")
        panel.axvline(theirs, color="0.5", linestyle="--", label="the paper's choice")
        panel.axvline(searches[-1]["best"], color="black", linewidth=0.8, label="our optimum")
        panel.set(
            title=literal(f"{task}, N = {samples:,}"), xlabel=letter, ylabel=SCORE_LABELS[score]
        )
        if letter == "p":
            panel.axvspan(0, 1, color="0.92", label="excluded")
        else:
            panel.set_xscale("symlog", linthresh=0.01, linscale=0.5)
            ticks = [-1, -0.1, 0, 0.1, 1]
            panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            panel.set_xlim(-3, 3)
        if score != "mean_ratio":
            _tame(panel, "y", points)
    shared_legend(figure, 4)
    return figure


def _trials(
    axes: Axes, search: dict[str, Any], results: dict[str, Result], score: str
) -> list[tuple[float, float]]:
    """Draw a search's trials, and return each one's score and exponent."""
    shade = colour("pmse" if search["family"] == "p" else "rsqr")
    points = []
    for trial in search["history"]:
        values = np.concatenate([[], *(r.scores(score) for r in trial_results(trial, results))])
        if len(values):
            axes.errorbar(
                trial["exponent"],
                values.mean(),
                values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else None,
                fmt="s" if search["grid"] else "o",
                markersize=3.5,
                alpha=0.45 if search["grid"] else 1,
                color=shade,
                markerfacecolor=shade if trial["state"] == "complete" else "white",
            )
            points.append((values.mean(), trial["exponent"]))
    return points


def against_size(groups: dict[str, list[Summary]]) -> Figure:
    """A panel for each group: MAE against N, with a band of one standard deviation."""
    figure, axes = panels(len(groups), 3, (3.6, 2.8))
    for panel, (title, summaries) in zip(axes, groups.items(), strict=True):
        for method in sorted({summary["method"] for summary in summaries}, key=order):
            chosen = [summary for summary in summaries if summary["method"] == method]
            _line(panel, [(summary["samples"], summary) for summary in chosen], method, "mae_std")
        panel.set(title=literal(title), xlabel="N", ylabel="MAE", xscale="log")
        _fit_limits(panel, summaries)
    shared_legend(figure, 5)
    return figure


def against_scale(groups: dict[str, list[Summary]]) -> Figure:
    """A panel for each group: MAE against r or `scale`, with a band of one standard error."""
    figure, axes = panels(len(groups), 2, (3.9, 2.8))
    for panel, (title, summaries) in zip(axes, groups.items(), strict=True):
        for loss in sorted({family(summary["method"]) for summary in summaries}, key=order):
            chosen = [summary for summary in summaries if family(summary["method"]) == loss]
            _line(panel, [(output_scale(each["method"]), each) for each in chosen], loss, "mae_sem")
        panel.set(title=literal(title), xlabel="r, or the output's scale", ylabel="MAE")
        log_axis(panel, "x")
        _fit_limits(panel, summaries)
    shared_legend(figure)
    return figure


def output_scale(method: str) -> float:
    options = names.parse(method)[1]
    return options.get("r", 1) * options.get("scale", 1)


def _line(axes: Axes, points: list[tuple[float, Summary]], method: str, spread: str) -> None:
    points = sorted((point for point in points if point[1]["mae"]), key=lambda point: point[0])
    x = [place for place, _ in points]
    mae, error = (np.array([summary[key] or 0 for _, summary in points]) for key in ("mae", spread))
    axes.plot(x, mae, "o-", markersize=3.5, color=colour(method), label=literal(method))
    low = np.maximum(mae - error, mae / 100)
    axes.fill_between(x, low, mae + error, color=colour(method), alpha=0.18, linewidth=0)


def _fit_limits(axes: Axes, summaries: list[Summary]) -> None:
    maes = [summary["mae"] for summary in summaries if summary["mae"]] or [1]
    axes.set_ylim(min(maes) / 1.6, min(max(maes), 300 * min(maes)) * 1.6)
    log_axis(axes, "y")


def weightings(groups: dict[str, list[str]]) -> Figure:
    """A panel for each group of methods, with the usual loss of each family that it lacks."""
    figure, axes = panels(len(groups), 2, (4.4, 3.3))
    for panel, (title, methods) in zip(axes, groups.items(), strict=True):
        for name, method in {family(method): method for method in (*USUAL, *methods)}.items():
            scale = names.parse(method)[1].get("scale", 1)
            label = f"spline, scale {scale:g}" if name == "spline" else method
            values = weighting(get_loss(method), LOG_RATIOS)
            panel.plot(LOG_RATIOS, values, color=colour(method), label=literal(label))
        panel.set(title=literal(title), xlabel="log ratio", ylabel="weight", ylim=(0.01, 300))
        log_axis(panel, "y")
        panel.legend(fontsize="x-small", ncols=2, loc="upper center")
    return figure
