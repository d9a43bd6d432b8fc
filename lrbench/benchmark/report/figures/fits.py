"""Estimated ratios over the true one: curves, maps, and the loss landscapes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lrbench.benchmark.report.palette import colour, family
from lrbench.benchmark.results.result import MeanRatio, Result
from lrbench.render.style import encode, literal, log_axis, panels, theme

GAUSS_SLOPE = 0.2  # of its log ratio, which r times a must equal


def curves(groups: dict[str, list[Result]]) -> Figure:
    """A panel for each group: mean fits over the truth, and below them their ratio to it."""
    columns = min(3, len(groups))
    rows = -(-len(groups) // columns)
    figure = Figure(figsize=(3.6 * columns + 0.4, 3.7 * rows), layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[2, 1] * rows)
    for index, (title, results) in enumerate(groups.items()):
        row, column = divmod(index, columns)
        top = figure.add_subplot(grid[2 * row, column], title=literal(title))
        _draw_curves(top, figure.add_subplot(grid[2 * row + 1, column], sharex=top), results)
        _corner_legend(top)
    return figure


def _corner_legend(axes: Axes) -> None:
    """A long legend takes two columns, since one would reach down to the curves."""
    axes.legend(
        ncols=2 if len(axes.lines) > 6 else 1,
        fontsize="x-small",
        loc="upper left",
        frameon=False,
        labelspacing=0.15,
        columnspacing=0.8,
    )


def _draw_curves(top: Axes, bottom: Axes, results: list[Result]) -> None:
    fits = {result.settings.method: result.fit for result in results if result.fit}
    first = next(iter(fits.values()))
    truth = np.array(first.truth)
    x = np.array(first.axes[0]) if first.shape == "curve" else truth
    divisor = np.where(truth > 0, truth, np.nan)
    top.plot(x, truth, color="black", linestyle="--", label="truth", zorder=3)
    bottom.axhline(1, color="black", linestyle="--", linewidth=0.8)
    for place, (method, fit) in enumerate(fits.items()):
        relatives = sum(family(other) == family(method) for other in list(fits)[:place])
        line: dict[str, Any] = {
            "color": colour(method),
            "linestyle": ("-", ":", "-.")[relatives % 3],
        }
        mean = np.array(fit.mean)
        std = np.array(fit.std or 0)
        for axes, scale in ((top, 1), (bottom, divisor)):
            axes.plot(x, mean / scale, label=literal(method), **line)
            band = (mean - std) / scale, (mean + std) / scale
            axes.fill_between(x, *band, color=colour(method), alpha=0.2, linewidth=0)
    # Limits follow the truth and the best fit, so that a failed one cannot flatten the rest.
    misses = [np.nanquantile(np.abs(fit.mean / divisor - 1), 0.85) for fit in fits.values()]
    reach = float(np.clip(3 * min(misses), 0.03, 0.8))
    top.set(ylim=(0, 1.15 * truth.max()), ylabel="likelihood ratio")
    top.tick_params(labelbottom=False)
    label = "x" if first.shape == "curve" else "true ratio (bins of test rows)"
    bottom.set(ylim=(1 - reach, 1 + reach), ylabel="fit / truth", xlabel=label)
    if truth.min() > 0 and (first.shape == "profile" or truth.max() > 200 * truth.min()):
        top.set_ylim(truth.min() / 1.5, truth.max() * 1.5)
        log_axis(top, "y")
        if first.shape == "profile":
            log_axis(bottom, "x")


def maps(results: list[Result], error: bool) -> Figure:
    """The truth and each method's mean ratio on the plane, or that mean's absolute error."""
    fits = {result.settings.method: result.fit for result in results if result.fit}
    first = next(iter(fits.values()))
    truth = np.array(first.truth)
    if error:
        layers = {method: np.abs(fit.mean - truth) for method, fit in fits.items()}
        high = 4 * np.median([np.quantile(values, 0.95) for values in layers.values()])
        style = {"cmap": "rocket_r", "norm": LogNorm(high / 100, high, clip=True)}
    else:
        layers = {"truth": truth} | {method: np.array(fit.mean) for method, fit in fits.items()}
        style = _ratio_style(truth)
    columns = min((5, 6, 4), key=lambda count: -len(layers) % count)  # with the fewest gaps
    figure, axes = panels(len(layers), columns, (1.95, 2.05), sharex=True, sharey=True)
    for panel, (title, values) in zip(axes, layers.items(), strict=True):
        image = _draw_map(panel, first, values, style)
        panel.set_title(literal(title))
    figure.supxlabel("$x_1$", fontsize="medium")
    figure.supylabel("$x_2$", fontsize="medium")
    label = "|mean fit - truth|" if error else "likelihood ratio"
    _colour_bar(figure, image, label, ax=axes, shrink=0.7, extend="both")
    return figure


def _ratio_style(truth: np.ndarray) -> dict[str, Any]:
    reach = max(np.abs(np.log(truth[truth > 0])).max(), 0.01)
    return {"cmap": "RdBu", "norm": LogNorm(np.exp(-reach), np.exp(reach), clip=True)}


def _draw_map(axes: Axes, fit: MeanRatio, values: np.ndarray, style: dict[str, Any]) -> Any:
    x, y = fit.axes
    grid = values.reshape(len(y), len(x)).clip(1e-30)
    extent = (x[0], x[-1], y[0], y[-1])
    is_square = np.isclose(np.ptp(x), np.ptp(y))  # a user's two columns may have other units
    axes.set_box_aspect(1)
    if is_square:
        axes.locator_params(nbins=4, steps=[1, 2, 5])
    return axes.imshow(grid, extent=extent, origin="lower", aspect="auto", **style)


def _colour_bar(figure: Figure, image: Any, label: str, **place: Any) -> None:
    bar = figure.colorbar(image, label=label, **place)
    if isinstance(image.norm, LogNorm):
        ticks = np.geomspace(image.norm.vmin or 1, image.norm.vmax or 1, 5)
        bar.set_ticks(list(ticks), labels=[f"{tick:.2g}" for tick in ticks])
        bar.minorticks_off()


def thumbnail(result: Result) -> bytes:
    """One ensemble's fit as a PNG. Its layout is fixed, since thousands are drawn for MLflow."""
    fit = result.fit
    settings = result.settings
    assert fit is not None
    with theme():
        figure = Figure(figsize=(6, 3.8))
        figure.suptitle(literal(f"{settings.task}: {settings.method}, N = {settings.samples:,}"))
        if fit.shape == "map":
            truth = np.array(fit.truth)
            for left, title, values in (
                (0.07, "truth", truth),
                (0.48, "mean fit", np.array(fit.mean)),
            ):
                axes = figure.add_axes((left, 0.17, 0.35, 0.6), title=title, xlabel="x1")
                axes.locator_params(nbins=2)
                image = _draw_map(axes, fit, values, _ratio_style(truth))
            _colour_bar(figure, image, "ratio", cax=figure.add_axes((0.86, 0.17, 0.02, 0.6)))
        else:
            top = figure.add_axes((0.12, 0.4, 0.84, 0.5))
            _draw_curves(top, figure.add_axes((0.12, 0.13, 0.84, 0.22), sharex=top), [result])
            top.minorticks_off()
            top.legend(frameon=False, loc="upper left")
        return encode(figure, dpi=100)


def landscapes(record: dict[str, Any]) -> Figure:
    """The loss (top) and the MAE (bottom) over the two parameters, for each r."""
    surfaces = record["surfaces"]
    axis = record["axis"]
    figure, axes = panels(2 * len(surfaces), len(surfaces), (2.5, 2.5), sharex=True, sharey=True)
    for row, (key, label) in enumerate((("loss", "loss"), ("mae", "MAE"))):
        in_row = axes[row * len(surfaces) : (row + 1) * len(surfaces)]
        values = np.array([surface[key] for surface in surfaces])
        levels = MaxNLocator(30).tick_values(values.min(), np.quantile(values, 0.99))
        for panel, surface in zip(in_row, surfaces, strict=True):
            style: dict[str, Any] = {
                "cmap": "mako_r",
                "norm": Normalize(levels[0], levels[-1]),
                "extend": "max",
            }
            image = panel.contourf(axis, axis, surface[key], levels, **style)
            panel.contour(axis, axis, surface[key], levels, colors="black", linewidths=0.2)
            _mark_least(panel, surface, axis[-1])
            panel.set(title=f"r = {surface['r']:g}" if row == 0 else "", xlabel="a" if row else "")
        in_row[0].set_ylabel("b")
        figure.colorbar(image, ax=in_row, label=label)
    return figure


def _mark_least(axes: Axes, surface: dict[str, Any], edge: float) -> None:
    a, b = surface["least_at"]
    style: dict[str, Any] = {"color": "#d1182f", "clip_on": False}
    slope = GAUSS_SLOPE / surface["r"]
    if abs(slope) <= edge:
        axes.plot(a, b, "*", markersize=9, **style)
        return
    axes.plot(a, b, ">" if slope > 0 else "<", markersize=6, **style)
    side = "right" if slope > 0 else "left"
    axes.text(
        0.92 * a, b, f"least at a = {slope:g}", ha=side, va="center", fontsize="small", **style
    )
