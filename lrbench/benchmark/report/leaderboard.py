"""The leaderboard: each method's error beside the best one's, on every hard task and size."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lrbench.benchmark.report import answers, coverage
from lrbench.benchmark.report.cells import Cell, ScoreCell, aligned
from lrbench.benchmark.report.figures.overview import error_against_cost
from lrbench.benchmark.report.palette import family, order
from lrbench.benchmark.report.statistics import member_table
from lrbench.benchmark.results.result import Result
from lrbench.render.document import Block, Bold, Heading, Page, Paragraph, Picture, TableBlock

CLEAR = 3  # standard errors
OURS = "auto"
YARDSTICK = "lightgbm"
FELT = {
    "histogram_bias": "the bias of reweighted histograms, as a share of a bin's content",
    "relative_size": "the effective sample size over that of the true weights",
    **answers.MEANINGS,
}
OWN_FAMILY = "far"  # these tasks' log ratio is quadratic, and so one of auto's formulas


class Board:
    """One row of `scores` for each task, size, draw and method. Errors come from the draws.

    It has only the draws that all of a task's methods have been run on.
    """

    def __init__(self, results: list[Result]) -> None:
        cell = ["task", "method", "samples", "seed"]
        first_members = member_table(results).drop_duplicates(cell)
        is_kept = first_members.columns.isin([*cell, "status", "log_rmse", "cpu_seconds", *FELT])
        scores = first_members.loc[:, is_kept]
        methods = scores.groupby(["task", "samples"]).method.transform("nunique")
        reached = scores.groupby(["task", "samples", "seed"]).method.transform("size")
        self.scores = scores[reached == methods]
        self.methods = sorted(set(self.scores.method), key=order)
        self.sizes = sorted(set(self.scores.samples))

    def logs(self, samples: int) -> dict[str, pd.DataFrame]:
        """For each task, ln(log RMSE) by draw and method, with NaN for a failure."""
        tables = {}
        for task, scores in self.scores[self.scores.samples == samples].groupby("task", sort=False):
            table = scores.pivot(index="seed", columns="method", values="log_rmse")
            if len(table.dropna(axis=1).columns):
                tables[task] = np.log(table.clip(lower=1e-12))
        return tables

    def relative(self, samples: int) -> pd.DataFrame:
        """By task and method, the mean of ln(error / the best method's); NaN if any draw failed."""
        means = pd.DataFrame(
            {task: table.mean(skipna=False) for task, table in self.logs(samples).items()}
        ).T
        return means.sub(means.min(axis=1), axis=0).reindex(columns=self.methods)

    def log_seconds(self, samples: int) -> pd.DataFrame:
        """By task and method, the mean of ln(CPU seconds) over the fits that ended well."""
        done = self.scores.query("samples == @samples and status == 'done'")
        logs = np.log(done.cpu_seconds.astype(float).clip(lower=1e-3))
        return logs.groupby([done.task, done.method]).mean().unstack().reindex(columns=self.methods)

    def failures(self, samples: int, task: str, method: str) -> str:
        cell = self.scores.query("samples == @samples and task == @task and method == @method")
        counts = cell.status[cell.status != "done"].value_counts()
        return ", ".join(f"{status} {count} of {len(cell)}" for status, count in counts.items())

    def overall(self, samples: int) -> pd.DataFrame:
        """By method, geometric means over the tasks that no method refused or has yet to run."""
        relative = self.relative(samples)
        scores = self.scores[self.scores.samples == samples]
        is_open = scores.groupby("task").agg(
            taken=("status", lambda status: "refused" not in set(status)),
            methods=("method", "nunique"),
        )
        tasks = relative.index.intersection(
            is_open.index[is_open.taken & (is_open.methods == scores.method.nunique())]
        )
        scores = scores[scores.task.isin(tasks)]
        seconds = np.log(scores.cpu_seconds.astype(float).clip(lower=1e-3))
        by_task = scores.groupby(["method", "task"])[list(answers.ANSWERS)].median()
        return pd.DataFrame(
            {
                "error": np.exp(relative.loc[tasks].mean(skipna=False)),
                "seconds": np.exp(seconds.groupby(scores.method).mean()),
                "wins": (relative == 0).sum(),
                "tasks": len(tasks),
                "all_tasks": len(relative),
                **by_task.groupby("method").median(),
            }
        ).reindex(self.methods)


def separation(logs: pd.DataFrame) -> float:
    """How many standard errors the median method lies behind the best, paired by draw."""
    ranked = logs.dropna(axis=1).mean().sort_values().index
    gaps = logs[ranked[len(ranked) // 2]] - logs[ranked[0]]
    return float(gaps.mean() / gaps.sem()) if gaps.sem() > 0 else np.nan


def summary(results: list[Result]) -> Iterator[Block]:
    """What the report's first page says of it."""
    yield Heading("The hard suite")
    yield overall_table(Board(in_no_family(results)))
    yield Page("leaderboard", "The leaderboard, task by task", list(page(results)))


def in_no_family(results: list[Result]) -> list[Result]:
    """Without the tasks that a method can express exactly, unless there are no others."""
    return [result for result in results if family(result.settings.task) != OWN_FAMILY] or results


def page(results: list[Result]) -> Iterator[Block]:
    fair = in_no_family(results)
    board = Board(fair)
    yield Heading("Overall")
    yield overall_table(board)
    if {OURS, YARDSTICK} <= set(board.methods):
        yield _against_peers(board)
    yield Picture(
        "costs",
        "Relative error against the CPU seconds of one fit, as geometric means over those tasks. "
        "The line is the Pareto front: no method is both faster and better than one on it. "
        "A method that diverged on a task has no mean, and is not drawn.",
        error_against_cost,
        (
            {
                f"N = {samples:,}": board.overall(samples)[["error", "seconds"]]
                for samples in board.sizes
            },
        ),
    )
    yield from answers.predictors("predictors", fair)
    if len(fair) < len(results):
        apart = [result for result in results if family(result.settings.task) == OWN_FAMILY]
        yield Heading("Tasks in a method's own family")
        yield Paragraph(
            f"The log ratio of the {OWN_FAMILY} tasks is quadratic, which is one of {OURS}'s "
            "formulas. That flatters it, so they are left out of the figures above."
        )
        yield overall_table(Board(apart), "own-family")
    board = Board(results)
    for samples in board.sizes:
        yield Heading(f"With {samples:,} rows")
        yield _errors(board, samples)
        for score, meaning in FELT.items():
            if board.scores.query("samples == @samples")[score].notna().any():
                yield _felt(board, samples, score, meaning)
        of_size = [result for result in results if result.settings.samples == samples]
        yield from coverage.by_task(f"coverage-{samples}", of_size)


def overall_table(board: Board, name: str = "leaderboard") -> TableBlock:
    rows = []
    shown = [score for score in answers.ANSWERS if board.scores[score].notna().any()]
    for samples in board.sizes:
        table = board.overall(samples)
        for method, own in table.iterrows():
            text = (
                Bold(f"{own.error:.2f}") if own.error == table.error.min() else f"{own.error:.2f}"
            )
            if np.isnan(own.error):
                text = "diverged on some" if own.tasks and own.seconds > 0 else "not run"
            time = f"{own.seconds:.1f}" if own.seconds > 0 else "-"
            wins = f"{own.wins:.0f} of {own.all_tasks:.0f}" if own.seconds > 0 else "-"
            cells = [answers.cell(score, own[score]) for score in shown]
            rows.append([f"{samples:,}", method, text, time, wins, *cells])
    caption = (
        "A relative error of 2 means twice the RMSE of the log ratio that a task's best method "
        "has. It and the time of one fit are geometric means over the tasks that all methods take."
    )
    if shown:
        caption += f" The last columns are medians over those tasks. {answers.explained(shown)}"
    columns = ["Rows", "Method", "Relative error", "CPU seconds", "Tasks won"]
    return TableBlock(name, caption, columns + [answers.ANSWERS[score] for score in shown], rows)


def _against_peers(board: Board) -> TableBlock:
    rows = []
    for samples in board.sizes:
        relative = board.relative(samples).dropna(subset=OURS)
        peer = relative[OURS] - relative.drop(columns=OURS).min(axis=1)
        error, time = (
            table[OURS] - table[YARDSTICK] for table in (relative, board.log_seconds(samples))
        )
        if error.notna().any():
            means = (f"{np.exp(logs.mean()):.2f}" for logs in (error, peer, time))
            worst = (f"{np.exp(logs.max()):.2f} on {logs.idxmax()}" for logs in (peer, time))
            rows.append([f"{samples:,}", *means, *worst])
    return TableBlock(
        "against-peers",
        f"The error and time of {OURS} over those of {YARDSTICK}, and its error over that of the "
        "best other method on each task. The cells are geometric means over the tasks, and the "
        "last two name the task on which it does worst.",
        [
            "N",
            f"Error / {YARDSTICK}'s",
            "Error / best peer's",
            f"Time / {YARDSTICK}'s",
            "Worst error / best peer's",
            "Worst time",
        ],
        rows,
    )


def _errors(board: Board, samples: int) -> TableBlock:
    rows: list[list[Cell]] = []
    clear = 0
    tables = board.logs(samples)
    for task, logs in tables.items():
        best = logs.mean(skipna=False).idxmin()
        cells = []
        for method in board.methods:
            gaps = logs.get(method, pd.Series(np.nan, logs.index)) - logs[best]
            ratio = np.exp(gaps.mean(skipna=False))
            error = gaps.sem()
            text = f"{ratio:.2f}" + (f" ± {ratio * error:.2f}" if len(gaps) > 1 else "")
            if np.isnan(ratio):
                text = board.failures(samples, task, method) or "not run"
            cells.append(Bold("1.00") if method == best else text)
        gap = separation(logs)
        clear += gap > CLEAR
        least = ScoreCell(np.exp(logs[best].mean()))
        rows.append([task, str(len(logs)), least, *cells, "n/a" if np.isnan(gap) else f"{gap:.1f}"])
    repeated = sum(len(logs) > 1 for logs in tables.values())
    scores = board.scores[board.scores.samples == samples]
    return TableBlock(
        f"errors-{samples}",
        "The RMSE of the log ratio relative to the best method's, with the standard error over "
        "data draws. The last column is the median method's distance from the best in standard "
        f"errors, which is over {CLEAR} on {clear} of the {repeated} tasks with several draws. "
        "A method that takes no negative weights refuses them.",
        ["Task", "Draws", "Best log RMSE", *board.methods, "Median behind"],
        aligned(rows),
        scores.astype(object).where(scores.notna(), None).to_dict("records"),
    )


def _felt(board: Board, samples: int, score: str, meaning: str) -> TableBlock:
    rows = []
    for task, scores in board.scores[board.scores.samples == samples].groupby("task", sort=False):
        means = scores.groupby("method")[score].mean()
        cells = [
            board.failures(samples, task, method)
            or (answers.cell(score, means[method]) if method in means else "not run")
            for method in board.methods
        ]
        rows.append([task, *cells])
    return TableBlock(
        f"{score}-{samples}",
        f"A cell is {meaning}. It is a mean over the draws.",
        ["Task", *board.methods],
        rows,
    )
