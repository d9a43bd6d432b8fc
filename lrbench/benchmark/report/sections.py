"""The report's section for each further study."""

from collections.abc import Iterator

import numpy as np

from lrbench._utils.names import counted, slug
from lrbench.benchmark.report import figures
from lrbench.benchmark.report.cells import Cell, ScoreCell, aligned
from lrbench.benchmark.report.comparison import by_dataset, by_draws, matrix
from lrbench.benchmark.report.figures.scores import SCORE_LABELS, output_scale
from lrbench.benchmark.report.palette import family, order
from lrbench.benchmark.report.statistics import grouped, paired_ratio, seed_ratio, summaries
from lrbench.benchmark.results import published
from lrbench.benchmark.results.collection import Record
from lrbench.benchmark.results.result import Result, composition
from lrbench.render.document import Block, Heading, Paragraph, Picture, TableBlock


def _on_shared_draws(results: list[Result]) -> list[Result]:
    """Leave out the draws that some method has not reached yet, so that rows compare like."""
    methods = grouped(results, lambda result: result.settings.method).values()
    shared = set.intersection(
        *({result.settings.seed for result in ensembles} for ensembles in methods)
    )
    return [result for result in results if result.settings.seed in shared] or results


def controls(results: list[Result]) -> Iterator[Block]:
    groups = by_draws(
        {title: _on_shared_draws(ensembles) for title, ensembles in by_dataset(results).items()}
    )
    scores = {title: summaries(ensembles) for title, ensembles in groups.items()}
    yield Heading("Several data draws")
    yield Paragraph(
        "A row uses the data draws that all its methods have been run on. With several, its errors "
        "come from their spread, which a single ensemble's error bar leaves out. The oracle is a "
        "logistic fit of the task's true family to the same rows: it shows what the data allow, "
        "and never counts as the best. Tasks made of flows have none."
    )
    titled = {
        f"{title}, {counted(max(s['draws'] for s in listed), 'draw')}": listed
        for title, listed in scores.items()
    }
    caption = "These are means over the draws, and the models are counted on the draw with fewest."
    yield matrix("controls", caption, "Task", titled)
    yield Picture("controls", "MAE, with its standard error.", figures.comparison, (scores,))

    rows: list[list[Cell]] = []
    for title, ensembles in groups.items():
        maes: dict[str, dict[int, float]] = {}
        for result in ensembles:
            if len(result.scores()):
                maes.setdefault(result.settings.method, {})[result.settings.seed] = (
                    result.scores().mean()
                )
        baseline = min(maes, key=order, default="")
        for summary in scores[title]:
            mine = maes.get(summary["method"], {})
            theirs = maes.get(baseline, {})
            ratios = [mine[seed] / theirs[seed] for seed in mine if seed in theirs]
            is_paired = ratios and mine is not theirs
            paired: list[Cell] = [paired_ratio(ratios), baseline] if is_paired else ["", ""]
            parts = [ScoreCell(summary.get(key)) for key in ("mae", "mae_seed_std", "mae_data_std")]
            rows.append([title, summary["method"], *parts, *paired])
    yield TableBlock(
        "spread",
        "How much the MAE varies, as a standard deviation: between seeds on one dataset, and "
        "between datasets. Telling them apart needs two models on each. The relative MAE is the "
        "method's over the baseline's on the same datasets, with a 95% interval.",
        ["Task", "Method", "MAE", "Between seeds", "Between datasets", "Relative MAE", "Baseline"],
        aligned(rows),
    )


def exponents(searches: list[Record], results: dict[str, Result]) -> Iterator[Block]:
    searches = sorted(
        searches, key=lambda search: (search["task"], search["family"], -search["grid"])
    )
    yield Heading("Exponents")
    rows = aligned(
        [
            search["task"],
            f"{'grid' if search['grid'] else 'Optuna'}, by {search['objective']}",
            _winner(search, results),
            published.optimum(search["task"], family(search["method"]))
            if _is_exponent(search)
            else "",
            ScoreCell(search["mae"], search["mae_sem"], f" [{search['fresh_models']}]"),
            ScoreCell(search["default_mae"]),
            f"{search['samples']:,}",
            " to ".join(
                map(str, dict.fromkeys([search["fresh_seeds"][0], search["fresh_seeds"][-1]]))
            ),
            f"{search['trials']} ({search['trial_models']})",
        ]
        for search in searches
    )
    yield TableBlock(
        "exponents",
        "The mean MAE of each search's winner, with its standard error and number of models, and "
        "that of the default, such as p = 2 or r = 1. Both are on data that the search did not "
        "see. Compare two rows only if their data seeds are the same.",
        [
            "Task",
            "Search",
            "Winner",
            "The paper's",
            "MAE [models]",
            "Default's MAE",
            "N",
            "Data seeds",
            "Trials (models)",
        ],
        rows,
        [
            {k: v for k, v in search.items() if not isinstance(v, list | dict)}
            for search in searches
        ],
    )
    searches = list(filter(_is_exponent, searches))
    trials = {key for search in searches for trial in search["history"] for key in trial["results"]}
    needed = {key: result for key, result in results.items() if key in trials}
    for score, label in SCORE_LABELS.items() if searches else ():
        caption = (
            f"Each trial's {label} with its standard error. Pale squares are the paper's grid, on "
            "one data draw. Circles are Optuna's trials; any hollow ones were pruned, and so "
            "average fewer draws than the rest. A triangle marks a value beyond the axis."
        )
        if score != "mean_ratio" and any(search["task"] == "hyperbola" for search in searches):
            caption += (
                " The searches use other draws than the tables, and on hyperbola a draw's few test "
                "rows of largest ratio set this score, so its level there is not the tables'."
            )
        yield Picture(f"exponents-{score}", caption, figures.exponents, (searches, needed, score))


def _is_exponent(search: Record) -> bool:
    return search["family"] in ("p", "r")


def _winner(search: Record, results: dict[str, Result]) -> str:
    labels = (results[key].label for key in search["fresh_results"] if key in results)
    return next(labels, None) or search["method"]


def intervals(record: Record) -> Iterator[Block]:
    yield Heading("The intervals of measure and weigh")
    yield TableBlock(
        "intervals",
        "The mean error that each command states on a small simulated case, and how often its "
        "intervals hold the truth. The cases are a signal's rate and the mean of a selected "
        "sample. Each repeat is one training, and few repeats leave the shares rough.",
        ["Command", "Repeats", "Stated error", "Covered at 68%", "Covered at 95%"],
        [
            [command, str(len(own["errors"])), f"{np.mean(own['errors']):.3f}"]
            + [f"{np.mean(own[f'covered_{level}']):.0%}" for level in (68, 95)]
            for command, own in record.items()
        ],
    )


def scale(results: list[Result]) -> Iterator[Block]:
    def title(result: Result) -> str:
        dropout = "without" if "dropout=0" in result.settings.method else "with"
        return f"{result.settings.task}, N = {result.settings.samples:,}, {dropout} dropout"

    groups = grouped(results, title)
    scores = {name: summaries(ensembles) for name, ensembles in groups.items()}
    yield Heading("Is r only an output scale")
    yield Paragraph(
        "With s = rz the rsqr loss is the same function of s for every r, so r can only act as a "
        "scale on the network's output. Here BCE and MLC are given the same scale. If r's gain "
        "belongs to the loss, rsqr must beat them at equal scale."
    )
    yield Picture(
        "scale", "MAE with a band of one standard error.", figures.against_scale, (scores,)
    )
    rows: list[list[Cell]] = []
    for name, ensembles in groups.items():
        cells = {
            (family(r.settings.method), output_scale(r.settings.method)): r
            for r in ensembles
            if len(r.scores())
        }
        small = min((value for _, value in cells), default=1)
        for (loss, value), result in cells.items():
            if value == small and (loss, 1) in cells and ("rsqr", small) in cells:
                gain = seed_ratio([(result, cells[loss, 1])])
                left = seed_ratio([(cells["rsqr", small], result)])
                verdict = (
                    "yes" if left.high < 1 else "no" if left.low > 0.9 else "too close to call"
                )
                rest: list[Cell] = ["", ""] if loss == "rsqr" else [left, verdict]
                fewest = min(len(r.members) for r in (result, cells[loss, 1], cells["rsqr", small]))
                rows.append([name, loss, f"{small:g}", str(fewest), gain, *rest])
    yield TableBlock(
        "scale",
        "A loss's MAE at the smallest scale over its MAE without scaling, and rsqr's MAE over this "
        "loss's at that scale. The 95% intervals are over seeds, and the models are those of the "
        "row's smallest ensemble. A gain is left if rsqr is surely better, and not if it is "
        "surely less than 10% better.",
        ["Task", "Loss", "Scale", "Models", "Scaled / unscaled", "rsqr / this loss", "Gain left"],
        aligned(rows),
        [summary for listed in scores.values() for summary in listed],
    )


def sample_size(results: list[Result]) -> Iterator[Block]:
    yield Heading("Sample size")
    for task, listed in grouped(summaries(results), lambda summary: summary["task"]).items():
        groups = {
            f"{task}: naive links": [s for s in listed if s["method"] in published.NAIVE_METHODS],
            f"{task}: optimised": [s for s in listed if not s["method"].endswith("-relu")],
        }
        caption = "MAE against N, with a band of one standard deviation."
        yield Picture(f"sample-size-{slug(task)}", caption, figures.against_size, (groups,))
        rows = grouped(sorted(listed, key=lambda s: s["samples"]), lambda s: f"{s['samples']:,}")
        yield matrix(f"sample-size-{slug(task)}", f"The error on {task} at each size.", "N", rows)


def trees(results: list[Result]) -> Iterator[Block]:
    by_task = grouped(results, lambda result: result.settings.task)
    scores = {task: summaries(ensembles) for task, ensembles in by_task.items()}
    yield Heading("Networks and trees")
    yield Paragraph(
        "bdt is scikit-learn's histogram boosting, as classic boosting is impractical at ten "
        "million rows. Its members differ by which quarter of the rows validates."
    )
    yield Picture(
        "trees",
        "MAE against N, with a band of one standard deviation.",
        figures.against_size,
        (scores,),
    )
    ordered = [
        summary
        for listed in scores.values()
        for summary in sorted(listed, key=lambda s: s["samples"])
    ]
    rows = grouped(ordered, lambda summary: f"{summary['task']}, N = {summary['samples']:,}")
    yield matrix("trees", "The network against the trees.", "Task", rows)


def landscapes(record: Record) -> Iterator[Block]:
    yield Heading("Landscapes")
    caption = (
        "The rsqr loss and the MAE of f = exp(ax + b) on gauss. A star marks the least loss, or "
        "an arrow if that lies beyond the edge."
    )
    yield Picture("landscapes", caption, figures.landscapes, (record,))
    yield TableBlock(
        "landscapes",
        "For each r, where the loss is least, and the share of the plane on which it is nearly as "
        f"low. The loss is integrated on a grid of step {record['step']:g}, and the last column is "
        "its largest distance from the closed form. That has its minimum at (0.2/r, 0), which is "
        "beyond the edge of the plane for r below 0.2.",
        [
            "r",
            "Least on the plane, at (a, b)",
            "Plane within 0.02 of it",
            "Largest error of the loss",
        ],
        [
            [
                f"{surface['r']:.2f}",
                "({:.3f}, {:.3f})".format(*surface["least_at"]),
                f"{surface['near_optimal_share']:.1%}",
                f"{surface['closed_form_error']:.1e}",
            ]
            for surface in record["surfaces"]
        ],
    )


def flows(records: dict[str, Record], results: list[Result]) -> Iterator[Block]:
    yield Heading("Flows as ground truth")
    for description, tasks in grouped(records, lambda task: records[task]["description"]).items():
        if description:
            yield Paragraph(description, lead=f"{', '.join(tasks)}:")
    rows: list[list[Cell]] = []
    for task, record in records.items():
        keys = ("numerator", "denominator", "between_samples", "between_flows")
        aucs = [ScoreCell(record[key]["auc"], record[key]["auc_error"]) for key in keys]
        scored = [
            result for result in results if result.settings.task == task and len(result.scores())
        ]
        if scored:
            result = min(
                scored,
                key=lambda r: (-r.settings.samples, r.settings.seed, order(r.settings.method)),
            )
            share = f"{result.scores('tail_share').mean():.1%} ({result.settings.method})"
            rows.append([task, *aucs, ScoreCell(result.truth_mean, result.truth_mean_sem), share])
    yield TableBlock(
        "flows",
        "How well boosted trees tell two sets of rows apart, as the area under the ROC curve on "
        "rows that the flows never saw. Against its own sample, a perfect flow has 0.5. The true "
        "ratio's mean over denominator rows should be 1. The last column is the share of the MAE "
        "that comes from the 0.1% of test rows with the largest true ratio.",
        [
            "Task",
            "Numerator : flow",
            "Denominator : flow",
            "Sample : sample",
            "Flow : flow",
            "Mean true ratio",
            "Tail's share",
        ],
        aligned(rows),
    )
    for task, record in records.items():
        caption = f"{task}: the samples and their flows. Contours hold 50% and 90% of the rows. "
        yield Picture(
            f"corner-{slug(task)}", caption + record["description"], figures.corner, (record,)
        )


def provenance(results: list[Result], planned: int, filled: int) -> Iterator[Block]:
    yield Heading("What made these results")
    if planned:
        yield Paragraph(
            f"The studies' plans ask for {planned:,} models besides the searches, and {filled:,} "
            "of those have been trained. Each table states its own numbers."
        )
    origins = composition(member for result in results for member in result.members)
    mixed = sum(len({member.engine for member in result.members}) > 1 for result in results)
    yield TableBlock(
        "provenance",
        f"Each model keeps the engine and the environment that trained it. Of {len(results):,} "
        f"ensembles, {mixed:,} have models of several engines. The CSV file says what each one is "
        "made of.",
        ["Models", "Engine", "Device", "lrbench version", "Environment"],
        [[f"{origin.pop('models'):,}", *origin.values()] for origin in origins],
        [
            result.settings.model_dump(exclude={"protocol"})
            | result.provenance.model_dump(exclude={"sketch"})
            | origin
            for result in results
            for origin in composition(result.members)
        ],
    )
