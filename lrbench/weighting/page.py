"""The page that `lrbench weigh` writes, and the tables that it prints."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lrbench.render.document import Block, Heading, Paragraph, Picture, Table, number
from lrbench.render.style import literal, page_with_figures, panels

Summary = dict[str, Any]
BEFORE, AFTER = "#2166ac", "#b2182b"
DRAWN_TERMS, USUAL_LIMIT = 40, 0.1


def worst_first(summary: Summary) -> list[Summary]:
    return sorted(
        summary["balance"], key=lambda term: (-round(abs(term["after"]), 3), -abs(term["before"]))
    )


def balance_table(terms: Sequence[Summary]) -> Table:
    rows = [[term["name"], *(f"{term[key]:z.3f}" for key in ("before", "after"))] for term in terms]
    caption = "The sample's mean less the target's, in standard deviations."
    return Table("balance", caption, ["standardised difference", "before", "after"], rows)


def size_table(summary: Summary) -> Table:
    sizes = {
        "rows": summary["rows"],
        "effective size before": summary["effective_size_before"],
        "effective size after": summary["effective_size"],
        "the target's effective size": summary.get("target_effective_size"),
    }
    rows = [[name, f"{size:,.0f}"] for name, size in sizes.items() if size]
    if trim := summary.get("trim"):
        rows += [
            ["effective size without trimming", f"{trim['effective_size_untrimmed']:,.0f}"],
            ["rows trimmed", f"{trim['rows']:,}"],
            ["weight moved by trimming", f"{trim['weight_moved']:.1%}"],
        ]
    caption = "The effective size is the number of unweighted rows that would be as precise."
    return Table("sizes", caption, ["the weights", "value"], rows)


def outcome_tables(summary: Summary) -> list[Table]:
    def row(name: str, found: Summary) -> list[str]:
        def rounded(key: str, place: int | None = None) -> str:
            value = found[key] if place is None else found[key][place]
            return number(value, found["error"]).partition(" ±")[0]

        untrimmed = (
            f" ({rounded(key)} untrimmed)" if (key := "weighted_mean_untrimmed") in found else ""
        )
        return [
            name,
            rounded("unweighted_mean"),
            rounded("weighted_mean") + untrimmed,
            number(found["mean"], found["error"]),
            f"{rounded('interval_95', 0)} to {rounded('interval_95', 1)}",
            number(found["difference"], found["difference_error"])
            if "difference" in found
            else "-",
        ]

    caption = (
        "The best estimate corrects the weighted mean by a model of the outcome. Its error "
        "includes the fitting of the weights."
    )
    columns = [
        "outcome",
        "before",
        "weighted",
        "best estimate",
        "95% interval",
        "target - sample",
    ]
    rows = [row(*named) for named in summary["outcomes"].items()]
    shown = None if any("difference" in found for found in summary["outcomes"].values()) else -1
    table = Table("outcomes", caption, columns[:shown], [own[:shown] for own in rows])
    tables = [table] * bool(rows)
    for name, found in summary["histograms"].items():
        bins = found.get("levels") or [f"{a:.4g} to {b:.4g}" for a, b in pairwise(found["edges"])]
        shares = map(number, found["shares"], found["errors"])
        rows = [[str(label), share] for label, share in zip(bins, shares, strict=True)]
        tables.append(Table("histogram", "Each bin's estimated share.", [name, "share"], rows))
    return tables


def weights_page(title: str, summary: Summary, weights: np.ndarray) -> str:
    terms, verdict = worst_first(summary), summary["verdict"]
    blocks: list[Block] = [
        Heading("Verdict"),
        Paragraph(
            "Balance on these columns says nothing of unmeasured ones. If the sample differs from "
            "the target in another way that matters to an outcome, its mean stays biased.",
            lead=f"{verdict[0].upper()}{verdict[1:]}.",
        ),
        *(
            Paragraph(f"{found['message']}.", lead=f"{found['kind']}:")
            for found in summary["warnings"]
        ),
    ]
    if tables := outcome_tables(summary):
        blocks += [Heading("Outcomes"), *tables]
    love = (
        f"A Love plot. Differences within the grey band, {USUAL_LIMIT}, are usually called small."
    )
    blocks += [
        Heading("Balance"),
        Picture("love", love, love_plot, (terms[:DRAWN_TERMS],)),
        balance_table(terms),
        Heading("Weights"),
        size_table(summary),
        Picture("weights", "The new weights, over their mean.", weight_histogram, (weights,)),
    ]
    return page_with_figures(title, blocks)


def love_plot(terms: Sequence[Summary]) -> Figure:
    figure, (axes,) = panels(1, 1, (5.4, 0.8 + 0.22 * len(terms)))
    places = -np.arange(len(terms))
    axes.axvspan(-USUAL_LIMIT, USUAL_LIMIT, color="0.9")
    axes.axvline(0, color="black", linewidth=0.6)
    axes.plot(
        [term["before"] for term in terms],
        places,
        "o",
        color=BEFORE,
        fillstyle="none",
        label="before",
    )
    axes.plot([term["after"] for term in terms], places, "o", color=AFTER, label="after")
    axes.set_yticks(places, [literal(term["name"][:40]) for term in terms])
    axes.set(xlabel="standardised difference", ylim=(0.3 - len(terms), 0.7))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def weight_histogram(weights: np.ndarray) -> Figure:
    figure, (axes,) = panels(1, 1, (5.4, 2.4))
    relative = weights / weights.mean()
    axes.hist(
        relative, 50, range=(min(0, relative.min()), 1.02 * relative.max()), color=AFTER, log=True
    )
    axes.set(xlabel="weight / mean weight", ylabel="rows")
    return figure
