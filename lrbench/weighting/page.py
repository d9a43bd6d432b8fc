"""The page that `lrbench weigh` writes, and the tables that it prints."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from lrbench.render.charts import BLUE, LINE, PALE, RED, Panel, chart
from lrbench.render.document import (
    Block,
    Heading,
    Picture,
    TableBlock,
    page_with_charts,
    verdict_blocks,
)
from lrbench.render.scales import Axis

Summary = dict[str, Any]
SHOWN_CONTRASTS = 45  # those of ten subgroups; more are in the JSON alone
DRAWN_TERMS = 40
USUAL_LIMIT = 0.1


def worst_first(summary: Summary) -> list[Summary]:
    return sorted(
        summary["balance"], key=lambda term: (-round(abs(term["after"]), 3), -abs(term["before"]))
    )


def balance_table(terms: Sequence[Summary]) -> TableBlock:
    rows = [[term["name"], *(f"{term[key]:z.3f}" for key in ("before", "after"))] for term in terms]
    caption = "The sample's mean less the target's, in standard deviations."
    return TableBlock("balance", caption, ["standardised difference", "before", "after"], rows)


def size_table(summary: Summary) -> TableBlock:
    sizes = {
        "rows": summary["rows"],
        "effective size before": summary["effective_size_before"],
        "effective size after": summary["effective_size"],
        "the target's effective size": summary.get("target_effective_size"),
    }
    rows = [[name, f"{size:,.0f}"] for name, size in sizes.items() if size]
    trim = summary.get("trim")
    if trim:
        rows += [
            ["effective size without trimming", f"{trim['effective_size_untrimmed']:,.0f}"],
            ["rows trimmed", f"{trim['rows']:,}"],
            ["weight moved by trimming", f"{trim['weight_moved']:.1%}"],
        ]
    caption = "The effective size is the number of unweighted rows that would be as precise."
    return TableBlock("sizes", caption, ["the weights", "value"], rows)


def outcome_tables(summary: Summary) -> list[TableBlock]:
    outcomes = summary["outcomes"]
    # Each outcome, followed by its subgroups.
    parts = {}
    for name, found in outcomes.items():
        parts[name] = found
        parts |= {f"{name}: {level}": own for level, own in found.get("by", {}).items()}
    tables = [
        _mean_table(parts),
        _contrast_table(outcomes),
        _total_table(parts),
        _quantile_table(parts),
        *(_histogram_table(name, found) for name, found in summary["histograms"].items()),
    ]
    return [table for table in tables if table.rows]


def _mean_table(parts: dict[str, Summary]) -> TableBlock:
    rows = []
    for name, found in parts.items():
        error = found["error"]
        weighted = _rounded(found.get("weighted_mean"), error)
        if "weighted_mean_untrimmed" in found:
            weighted += f" ({_rounded(found['weighted_mean_untrimmed'], error)} untrimmed)"
        difference = "-"
        if "difference" in found:
            difference = _with_error(found["difference"], found["difference_error"])
        rows.append(
            [
                name if found.get("passed", True) else f"{name} (too few)",
                _rounded(found.get("unweighted_mean"), error),
                weighted,
                _with_error(found["mean"], error),
                _span(found["interval_95"], error),
                difference,
            ]
        )
    caption = (
        "Means. The best estimate corrects the weighted one for all that is known of the target. "
        "Its error includes the fitting of the weights."
    )
    columns = ["outcome", "before", "weighted", "best estimate", "95% interval", "target - sample"]
    shown = None if any("difference" in found for found in parts.values()) else -1
    return TableBlock("outcomes", caption, columns[:shown], [own[:shown] for own in rows])


def _contrast_table(outcomes: dict[str, Summary]) -> TableBlock:
    rows = [
        [
            f"{name}: {own['levels'][0]} less {own['levels'][1]}",
            _with_error(own["difference"], own["error"]),
            _span(own["interval_95"], own["error"]),
        ]
        for name, found in outcomes.items()
        if len(found.get("contrasts", ())) <= SHOWN_CONTRASTS
        for own in found.get("contrasts", ())
    ]
    caption = "Differences between subgroups. Each interval holds for its own pair."
    return TableBlock("contrasts", caption, ["outcome", "difference", "95% interval"], rows)


def _total_table(parts: dict[str, Summary]) -> TableBlock:
    rows = [
        [
            name,
            f"{own['population']:,.0f}",
            _with_error(own["total"], own["total_error"]),
            _span(own["total_interval_95"], own["total_error"]),
        ]
        for name, own in parts.items()
        if "total" in own
    ]
    caption = "Totals, and the size of the population that each is over."
    return TableBlock("totals", caption, ["outcome", "population", "total", "95% interval"], rows)


def _quantile_table(parts: dict[str, Summary]) -> TableBlock:
    rows = [
        [
            name,
            share,
            _rounded(own["value"], found["error"]),
            _span(own["interval_95"], found["error"]),
        ]
        for name, found in parts.items()
        for share, own in found.get("quantiles", {}).items()
    ]
    return TableBlock(
        "quantiles", "Quantiles.", ["outcome", "share", "quantile", "95% interval"], rows
    )


def _histogram_table(name: str, found: Summary) -> TableBlock:
    bins = found.get("levels") or [f"{a:.4g} to {b:.4g}" for a, b in pairwise(found["edges"])]
    parts = zip(bins, found["shares"], found["errors"], found["intervals_95"], strict=True)
    rows = [
        [str(label), _with_error(share, error), _span(interval, error)]
        for label, share, error, interval in parts
    ]
    return TableBlock(
        "histogram", "Each bin's estimated share.", [name, "share", "95% interval"], rows
    )


def _rounded(value: float | None, error: float) -> str:
    """To the two leading digits of its error."""
    if value is None:
        return "-"
    if error <= 1e-9 * max(abs(value), 1e-3):
        return f"{value:z,.6g}"
    places = 1 - math.floor(math.log10(error))
    return f"{round(value, places):z,.{max(places, 0)}f}"


def _with_error(value: float, error: float) -> str:
    shown = error if error > 1e-9 * max(abs(value), 1e-3) else 0
    return f"{_rounded(value, error)} ± {_rounded(shown, shown)}"


def _span(interval: Sequence[float | None], error: float) -> str:
    low, high = interval
    if low is not None and high is not None:
        error = max(error, (high - low) / 8)
    return " to ".join("open" if end is None else _rounded(end, error) for end in interval)


def weights_page(title: str, summary: Summary, weights: np.ndarray) -> str:
    terms = worst_first(summary)
    caveat = (
        "Balance on these columns says nothing of unmeasured ones. If the sample differs from "
        "the target in another way that matters to an outcome, its mean stays biased."
    )
    blocks: list[Block] = [Heading("Verdict"), *verdict_blocks(summary, caveat)]
    tables = outcome_tables(summary)
    if tables:
        blocks += [Heading("Outcomes"), *tables]
    love = (
        f"A Love plot. Differences within the grey band, {USUAL_LIMIT}, are usually called small."
    )
    if terms:
        picture = Picture("love", love, love_plot, (terms[:DRAWN_TERMS],))
        blocks += [Heading("Balance"), picture, balance_table(terms)]
    blocks += [
        Heading("Weights"),
        size_table(summary),
        Picture("weights", "The new weights, over their mean.", weight_histogram, (weights,)),
    ]
    return page_with_charts(title, blocks)


def love_plot(terms: Sequence[Summary]) -> str:
    places = -np.arange(len(terms))
    names = {float(place): term["name"][:40] for place, term in zip(places, terms, strict=True)}
    ends = (0.3 - len(terms), 0.7)
    panel = Panel(Axis("standardised difference"), Axis("", ends, names), 20 + LINE * len(terms))
    panel.band([-USUAL_LIMIT, USUAL_LIMIT], *ends, PALE)
    panel.guide(0, ends)
    panel.points([term["before"] for term in terms], places, BLUE, "before", "rings")
    panel.points([term["after"] for term in terms], places, RED, "after")
    return chart([[panel]], 1, 480)


def weight_histogram(weights: np.ndarray) -> str:
    relative = weights / weights.mean()
    counts, edges = np.histogram(relative, 50, (min(0, relative.min()), 1.02 * relative.max()))
    panel = Panel(Axis("weight / mean weight"), Axis("rows", is_log=True), 220)
    panel.band(edges, 0, counts, RED)
    panel.steps(edges, counts, RED)
    return chart([[panel]], 1, 520)
