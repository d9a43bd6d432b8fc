"""The main comparison: every method on every task, beside the published figures."""

import math
from collections.abc import Iterator

from scipy import stats

from lrbench._utils.digests import digest
from lrbench._utils.names import slug
from lrbench.benchmark.report import figures
from lrbench.benchmark.report.cells import Cell, ScoreCell, aligned
from lrbench.benchmark.report.palette import family, order
from lrbench.benchmark.report.statistics import Summary, best, grouped, protocol_changes, summaries
from lrbench.benchmark.results import published
from lrbench.benchmark.results.collection import Record
from lrbench.benchmark.results.result import Result
from lrbench.render.document import Block, Heading, Paragraph, Picture, TableBlock

LOSSES = ("bce", "mse", "mlc", "sqr")
CHANCE = 0.01  # that a figure is listed as different, though it is not
TEST_DRAW_TASKS = {
    "hyperbola": "its population MAE is infinite",
    "beta": "its ratio has infinite variance",
}


def mae_cell(summary: Summary, winner: Summary | None, note: str = "") -> ScoreCell:
    if summary["failed"]:
        note += f" ({summary['failed']} diverged)"
    return ScoreCell(summary["mae"], summary["mae_sem"], note, is_best=summary is winner)


def matrix(name: str, caption: str, corner: str, rows: dict[str, list[Summary]]) -> TableBlock:
    """A row for each group and a column for each method, with the row's best in bold."""
    methods = sorted({summary["method"] for row in rows.values() for summary in row}, key=order)
    body: list[list[Cell]] = []
    for title, row in rows.items():
        cells = {own["method"]: mae_cell(own, best(row), f" [{own['models']}]") for own in row}
        body.append([title, *(cells.get(method, "") for method in methods)])
    records = [summary for row in rows.values() for summary in row]
    caption += (
        " A cell has a method's mean MAE, its standard error and, in square brackets, the number "
        "of models. The best of a row is in bold."
    )
    return TableBlock(name, caption, [corner, *methods], aligned(body), records)


def by_dataset(results: list[Result]) -> dict[str, list[Result]]:
    """Results under a title that names the task, the size and any change to the protocol."""

    # Trees and their like have no protocol, so they join the networks if those all share one.
    kinds = {protocol_changes(result) for result in results if result.settings.protocol}
    common = kinds.pop() if len(kinds) == 1 else ""

    def title(result: Result) -> str:
        settings = result.settings
        return f"{settings.task}, N = {settings.samples:,}{common or protocol_changes(result)}"

    return grouped(results, title)


def by_draws(groups: dict[str, list[Result]]) -> dict[str, list[Result]]:
    """Split further where methods ran on different data draws, which must not share a table."""
    split: dict[str, list[Result]] = {}
    for title, results in groups.items():
        methods = grouped(results, lambda result: result.settings.method).values()
        draws = grouped(
            methods, lambda of_method: tuple(sorted(result.settings.seed for result in of_method))
        )
        for seeds, ensembles in draws.items():
            named = f"{title}, seed {' '.join(map(str, seeds))}" if len(draws) > 1 else title
            split[named] = [result for of_method in ensembles for result in of_method]
    return split


def comparison(
    results: list[Result], searches: list[Record], notes: dict[str, str]
) -> Iterator[Block]:
    groups = by_draws(by_dataset(results))
    scores = {title: summaries(ensembles) for title, ensembles in groups.items()}
    yield Heading("Losses and links")
    yield Picture(
        "comparison",
        "Mean MAE of the members, with its standard error. Arrows mark values beyond the axis.",
        figures.comparison,
        (scores,),
    )
    yield Paragraph(
        "In each task's table, the MAE is a mean over the models, with its standard error, and the "
        "spread is its standard deviation between them. The next column scores the average of "
        "several models' ratios, and counts them in square brackets. The log RMSE is the error of "
        "the log ratio. The lowest MAE is in bold, passing over methods that diverged and "
        "searches' winners with fewer models than the rest. The published MAEs are for "
        f"N = {published.SAMPLES:,}."
    )
    names: set[str] = set()
    for title, ensembles in groups.items():
        task = ensembles[0].settings.task
        name = slug(task) if slug(task) not in names else f"{slug(title)}-{digest(title)[:4]}"
        names.add(name)
        yield Heading(title, 3)
        if task in notes:
            yield Paragraph(notes[task])
        if task in TEST_DRAW_TASKS:
            yield Paragraph(
                f"The MAE hangs on the test draw, as {TEST_DRAW_TASKS[task]}: prefer log RMSE."
            )
        found = {
            record["method"]: "the scan's best" if record["grid"] else "our optimum"
            for record in searches
            if record["task"] == task
        }
        yield _task_table(name, scores[title], found)
        first_seed = min(result.settings.seed for result in ensembles)
        drawn = [
            result for result in ensembles if result.fit and result.settings.seed == first_seed
        ]
        yield from _fit_pictures(name, sorted(drawn, key=lambda r: order(r.settings.method)))


def _rivals(scores: list[Summary], searched: dict[str, str]) -> list[Summary]:
    """Leave out a search's winner that has fewer models than the rest: its seeds may be lucky."""
    fewest = min((row["models"] for row in scores if row["method"] not in searched), default=0)
    return [row for row in scores if row["models"] >= fewest]


def _task_table(name: str, scores: list[Summary], searched: dict[str, str]) -> TableBlock:
    winner = best(_rivals(scores, searched))
    records = []
    rows: list[list[Cell]] = []
    for summary in scores:
        method = summary["method"]
        theirs = published.figures().get((summary["task"], method), {})
        note = "; ".join(
            filter(None, [theirs.get("note"), theirs.get("source", "").replace("paper", "")])
        )
        rows.append(
            [
                f"{method} ({searched[method]})" if method in searched else method,
                mae_cell(summary, winner),
                ScoreCell(summary["mae_std"]),
                ScoreCell(summary["ensemble_mae"], note=f" [{summary['averaged']}]"),
                ScoreCell(summary["log_rmse"]),
                str(summary["models"])
                + (f" x {summary['draws']} draws" if summary["draws"] > 1 else ""),
                f"{float(theirs['mae']):.4f}" if theirs.get("mae") else "",
                note,
            ]
        )
        records.append({**summary, "published_mae": published.mae(summary["task"], method)})
    columns = [
        "Method",
        "MAE",
        "Spread",
        "MAE of the mean ratio",
        "Log RMSE",
        "Models",
        "Published",
        "Note",
    ]
    caption = f"Every method on {scores[0]['task']}."
    return TableBlock(f"losses-{name}", caption, columns, aligned(rows), records)


def _fit_pictures(name: str, results: list[Result]) -> Iterator[Picture]:
    if not results or results[0].fit is None:
        return
    if results[0].fit.shape == "map":
        caption = "The true ratio and each ensemble's mean ratio. Blue favours the numerator."
        yield Picture(f"ratio-{name}", caption, figures.maps, (results, False))
        caption = "The absolute error of each ensemble's mean ratio."
        yield Picture(f"error-{name}", caption, figures.maps, (results, True))
        return
    groups = {"": results}
    if len(results) > 6:
        wanted = {
            "naive links": lambda method: method in published.NAIVE_METHODS,
            **{
                loss.upper(): lambda method, loss=loss: method.startswith(f"{loss}-")
                for loss in LOSSES
            },
            "optimised": lambda method: (
                method in published.BEST_LINKS or family(method)[:3] not in LOSSES
            ),
        }
        groups = {
            title: [r for r in results if test(r.settings.method)] for title, test in wanted.items()
        }
    caption = "Each ensemble's mean ratio, with a band of the members' standard deviation."
    yield Picture(f"fit-{name}", caption, figures.curves, ({k: v for k, v in groups.items() if v},))


def differences(results: list[Result], controls: list[Result]) -> Iterator[Block]:
    """Published figures that lie further from ours than the data draws and seeds would put them."""
    repeated = {
        (summary["task"], summary["method"]): summary
        for summary in summaries(controls)
        if summary["samples"] == published.SAMPLES and summary["draws"] > 2 and summary["mae_sem"]
    }
    # All of it, the seeds' part too: a few draws cannot say how much of it is theirs alone.
    spreads = {
        task: (summary["mae_sem"] * math.sqrt(summary["draws"]) / summary["mae"], summary["draws"])
        for (task, method), summary in repeated.items()
        if method == "bce-sigmoid"
    }
    rows: list[list[Cell]] = []
    compared = 0
    for single in summaries(results):
        task = single["task"]
        method = single["method"]
        if task == "jets" or single["samples"] != published.SAMPLES or task not in spreads:
            continue
        measured = repeated.get((task, method), single)
        theirs = published.mae(task, method)
        if theirs and measured["mae"]:
            compared += 1
            # An error over draws already holds our draws' part; the paper's one draw always counts.
            (spread, draws) = spreads[task]
            unseen = 1 if measured["draws"] > 1 else 2
            sigma = math.hypot(
                math.sqrt(unseen) * spread, (measured["mae_sem"] or 0) / measured["mae"]
            )
            if abs(math.log(measured["mae"] / theirs)) > stats.t.isf(CHANCE / 2, draws - 1) * sigma:
                count = (
                    f"{measured['draws']} draws" if measured["draws"] > 1 else measured["models"]
                )
                cells: list[Cell] = [
                    mae_cell(measured, None, f" [{count}]"),
                    f"{theirs:.4f}",
                    f"{measured['mae'] / theirs:.2f}",
                    f"{spread:.0%}",
                ]
                rows.append([task, method, *cells, published.figures()[task, method]["note"]])
    if compared:
        yield Heading("Where we differ from the paper")
        yield Paragraph(
            f"We differ from {len(rows)} of {compared} published figures, by a t-test that lists "
            f"an equal one {CHANCE:.0%} of the time. It joins our standard error and the spread "
            "between data draws, which is bce-sigmoid's on the task. Other methods may vary more "
            "between draws, and a few draws leave the test weak, so a figure that is not listed "
            "may differ too. The jets are left out, since their flows are not the paper's. "
            "lrbench's docs/report.md says what is known of the causes."
        )
    if rows:
        columns = [
            "Task",
            "Method",
            "Ours",
            "Published",
            "Ratio",
            "Spread of draws",
            "Note",
        ]
        caption = (
            "The MAEs that the data draw does not explain. Ours has its standard error and the "
            "number of models or draws. The ratio is ours over the published one."
        )
        yield TableBlock("differences", caption, columns, sorted(aligned(rows)))
