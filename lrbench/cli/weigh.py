"""`lrbench weigh`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from lrbench.cli import options
from lrbench.cli.display import note
from lrbench.cli.ending import Ending, Finished
from lrbench.cli.options import with_shared_options
from lrbench.cli.sample_options import (
    FILES,
    FileOptions,
    Text,
    Texts,
    all_cuts,
    listed,
    single_weight,
)
from lrbench.errors import InputError

if TYPE_CHECKING:
    from lrbench.weighting.request import Request

PRINTED_TERMS = 12


def _columns(text: str) -> Any:
    return Option(metavar="A,B", help=text)


@with_shared_options
def weigh(
    context: Context,
    ending: Ending,
    text: FileOptions,
    sample: Annotated[str, Argument(help=f"The rows to weigh. {FILES}.")],
    out: Annotated[
        Path, Option(metavar="FILE", help="The sample with new_weight. The page goes to FILE.html.")
    ],
    target: Annotated[Text, Option(metavar="FILE", help="The rows or cells to be matched.")] = None,
    margins: Annotated[
        Text, Option(metavar="FILE", help="Or else a table of column, level and value.")
    ] = None,
    columns: Annotated[Texts, _columns("What to weigh by; by default all that both have.")] = None,
    exclude: Annotated[Texts, _columns("Columns not to weigh by.")] = None,
    define: Annotated[
        Texts, Option(metavar="NAME=EXPR", help="A derived column; repeatable.")
    ] = None,
    cut: Annotated[
        Texts, Option(metavar="EXPR", help="Use only the rows that pass; repeatable.")
    ] = None,
    margins_after_cut: Annotated[
        bool, Option("--margins-after-cut", help="The margins are of the rows that pass the cut.")
    ] = False,
    categorical: Annotated[Texts, _columns("Numbers that are categories.")] = None,
    weight: Annotated[
        Texts, Option(metavar="EXPR", help="The design weights, of the target too if it has them.")
    ] = None,
    group: Annotated[Texts, Option(metavar="COL", help="The clusters.")] = None,
    strata: Annotated[
        Texts, Option(metavar="COL", help="The strata, within which clusters are numbered.")
    ] = None,
    population_size: Annotated[
        Text, Option(metavar="EXPR", help="The population's clusters, or else rows, in a stratum.")
    ] = None,
    target_weight: Annotated[
        Texts, Option(metavar="EXPR", help="The target's weights, if they are others, or 1.")
    ] = None,
    target_counts: Annotated[
        Texts, Option(metavar="EXPR", help="The rows that each of its cells stands for.")
    ] = None,
    target_group: Annotated[
        Texts, Option(metavar="COL", help="The target's clusters, if they are others, or none.")
    ] = None,
    balance: Annotated[
        Texts, _columns("Whose means must agree; by default all, or '' for none.")
    ] = None,
    tolerance: Annotated[float, Option(help="The standardised difference that may remain.")] = 0.0,
    trim: Annotated[
        float | None, Option(metavar="R", help="Hold weights to R times their mean.")
    ] = None,
    within: Annotated[Texts, _columns("Match inside these, whose distribution stays.")] = None,
    total: Annotated[float | None, Option(metavar="T", help="What the weights sum to.")] = None,
    outcome: Annotated[Texts, _columns("Estimate these columns' means and totals.")] = None,
    histogram: Annotated[
        Texts, Option(metavar="COL", help="Estimate this column's distribution.")
    ] = None,
    by: Annotated[
        Texts, Option(metavar="COL", help="Estimate the outcomes at each of its levels too.")
    ] = None,
    quantiles: Annotated[
        Texts, Option(metavar="P,Q", help="Estimate the outcomes' quantiles, such as 0.5.")
    ] = None,
    estimand: Annotated[str, Option(help="att, or ate or overlap to weigh both sides.")] = "att",
    target_out: Annotated[
        Path | None, Option(metavar="FILE", help="With those, the target with its weights.")
    ] = None,
    replicas: Annotated[
        int, Option(min=0, max=1000, metavar="K", help="Add new_weight_0 and so on.")
    ] = 0,
    keep_missing: Annotated[
        bool, Option("--keep-missing", help="Learn from missing values.")
    ] = False,
    drop_bad_rows: Annotated[
        bool, Option("--drop-bad-rows", help="Give no weight to rows with NaN or text.")
    ] = False,
    method: Annotated[str, Option(help="How the ratio is learned.")] = "auto",
    prefix: options.Prefix = "",
    seed: options.Seed = 0,
) -> None:
    """Weigh a sample so that it stands for a target, and estimate means with their errors."""
    import numpy as np

    from lrbench._utils import writing
    from lrbench.methods.learners import check_method
    from lrbench.render.bars import stage_bar
    from lrbench.tables.opening import Stamp
    from lrbench.tables.output import check_extension, check_output, write_again
    from lrbench.weighting import page
    from lrbench.weighting.inputs import read_inputs
    from lrbench.weighting.replicas import replicate_weights
    from lrbench.weighting.summary import summarise
    from lrbench.weighting.weights import find_weights

    if by and len(listed(by)) > 1:
        raise InputError('--by takes one column; cross two with an expression, as in "10 * a + b"')
    if target_out and (estimand == "att" or target_out.resolve() == out.resolve()):
        raise InputError("--target-out needs --estimand ate or overlap, and a file of its own")
    check_method(method)
    request = _request(context.params)
    tables = text.open(sample)
    others = text.open(target) if target else []
    known = text.open(margins) if margins else []
    report = Path(f"{out}.html")
    added = [f"{prefix}new_weight", *(f"{prefix}new_weight_{k}" for k in range(replicas))]
    sources = [table.path for table in (*tables, *others, *known)]
    stamps = list(map(Stamp.of, sources))
    request.check_target(bool(target), bool(margins))
    check_output(report, sources, "HTML")
    for path, own in ((out, tables), (target_out, others)):
        if path:
            check_output(path, sources)
            check_extension(own[0], path, added)
    inputs = read_inputs(request, tables, others, known)
    weighed_by = ", ".join(inputs.X.columns[:50]) or "the design alone"
    note(f"weighing {inputs.is_sample.sum():,} rows by {weighed_by}")
    with stage_bar():
        weights = find_weights(request, inputs)
        found = summarise(weights)
    summary = found.record

    def in_place(values: np.ndarray, rows: slice, kept: np.ndarray) -> list[np.ndarray]:
        block = np.full((len(values), len(kept)), np.nan)
        block[:, kept] = values[:, rows]
        return list(block)

    named = [Path(own).name for own in (sample, target, margins) if own]
    title = f"lrbench weigh: {' to '.join(named)}"
    outputs = zip(weights.sides, (out, target_out), (inputs.sample, inputs.target), strict=False)
    with writing.together():
        for side, path, read in outputs:
            if path and read:
                values = np.array([weights.of(side), *replicate_weights(weights, side)])
                write_again(read.readers, read.kept, partial(in_place, values), path, added)
        writing.write_text(report, page.weights_page(title, summary, weights.of(weights.sides[0])))
    found.verdict.warn()
    note(f"wrote {out} and {report}")
    balanced = page.balance_table(page.worst_first(summary)[:PRINTED_TERMS])
    printed = [balanced, page.size_table(summary), *page.outcome_tables(summary)]
    ending.conclude(context, Finished(summary, printed, stamps, [report]))


def _request(given: dict[str, Any]) -> "Request":
    """An option that may be repeated comes as a list, which becomes what Python would be given."""
    from lrbench.weighting.request import LISTS, make_request

    plain = {name: listed(given[name]) for name in (*LISTS, "quantiles")}
    single = {
        name: single_weight(given[name], f"--{name.replace('_', '-')}")
        for name in ("weight", "target_weight", "target_counts")
    }
    others = {
        "balance": listed(given["balance"]) if given["balance"] else None,
        "by": given["by"][0] if given["by"] else None,
        "cut": all_cuts(given["cut"]),
        "definitions": list(given["define"] or ()),
    }
    return make_request(given | plain | single | others)
