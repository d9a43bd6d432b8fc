"""The README's findings and the counts of models, from the published report and results."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from lrbench.benchmark.report import claims
from lrbench.benchmark.results import published
from lrbench.benchmark.results.collection import Collection
from lrbench.benchmark.results.result import Result

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?<=<!-- findings: written by `make docs` -->\n).*(?=<!-- end -->)", re.S)
COUNTS = re.compile(r"(?<=<!-- )(losses|winners) -->.*?(?=<!-- /\1 -->)")
PAGES = (ROOT / "README.md", ROOT / "docs/report.md")


def rows(name: str) -> list[dict[str, str]]:
    with (ROOT / f"reports/paper/tables/{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def relative(name: str, method: str) -> str:
    """With two digits, unless that would hide on which side of 1 a number lies."""

    def shortened(number: re.Match[str]) -> str:
        short = f"{float(number[0]):#.2g}".rstrip(".")
        return number[0] if float(short) == 1 else short

    cell = next(row["Relative MAE"] for row in rows(name) if row["Method"] == method)
    return re.sub(r"\d+\.\d+", shortened, cell)


def quoted(heading: str, page: str = "index") -> list[str]:
    """The paragraphs with a bold opening in one of the report's sections."""
    text = (ROOT / f"reports/paper/{page}.md").read_text(encoding="utf-8")
    section = text.split(f"\n## {heading}\n")[1].partition("\n## ")[0]
    return [line for line in section.splitlines() if line.startswith("**")]


def findings() -> str:
    maes = {(row["task"], row["method"]): float(row["mae"]) for row in rows("controls")}
    table = "\n".join(
        f"| `{task}` | {published.mae(task, 'bce-sigmoid'):#.2g} | "
        + " | ".join(f"{maes[task, method]:#.2g}" for method in ("bce-sigmoid", "auto", "oracle"))
        + " |"
        for task in ("gauss", "gamma", "circle", "checker")
    )
    errors = defaultdict(list)
    for row in rows("leaderboard"):
        errors[row["Method"]].append(row["Relative error"])
    board = "\n".join(f"| `{method}` | {' | '.join(own)} |" for method, own in errors.items())
    verdicts = Counter(row["Verdict"] for row in rows("claims"))
    advice, consequence = quoted("Which method to use")
    (predictors,) = quoted("Overall", "leaderboard/index")
    (learned,) = quoted("Losses that are learned")
    return f"""
{advice}

Those [hard tasks](docs/leaderboard.md) have the traits of real data. Three more, whose ratio `auto`
can express exactly, are left out. The table gives each method's error as a multiple of the best
method's, averaged over the tasks. [The peers](docs/leaderboard.md#the-peers) are boosted trees,
networks, splines and a kernel method.

| Method | 1,000 rows | 10,000 rows | 100,000 rows |
|---|---|---|---|
{board}

{consequence}

{predictors}

### The paper's study

The table gives the mean absolute error (MAE) of the ratio on four of the paper's tasks, from a
million rows. The paper's figures and our reproduction are of the usual classifier, `bce-sigmoid`.
The oracle is a fit that knows the true ratio's formula. Ours are means over five draws of the data.

| Task | The paper | Our reproduction | `auto` | Oracle |
|---|---|---|---|---|
{table}

Over all nine tasks, with the five two-dimensional ones counted as one and 95% intervals in
brackets:

- `auto` has {relative("ranking", "auto")} times the error of the usual classifier.
- The paper's recommended loss, `rsqr:r=0.1`, has
  {relative("ranking", "rsqr:r=0.1")} times that error.
  Merely scaling the usual classifier's output gives {relative("ranking", "bce-sigmoid:scale=0.1")},
  so the gain seems to come from the scale.
- A bad output link costs more than a good one gains. The worst has
  {relative("ranking-losses", "sqr-square")} times the error.

Of [the paper's conclusions](reports/paper/index.md#the-papers-claims), we confirm \
{verdicts[claims.HOLDS]} and refute {verdicts[claims.FAILS] or "none"}.
We get another result on our own jets for {verdicts[claims.OUR_JETS]}, \
and cannot yet settle {verdicts[claims.OPEN]}.

The paper ends by asking whether the loss can be learned. We tried its two exponents, and a spline
that weights the log ratio, on 100,000 rows.

{learned}

The [full report](reports/paper/index.md) has every figure, with its error and its cost.

"""


def _sizes(results: Iterable[Result]) -> str:
    """Such as "100 on `gauss`; 5 to 6 on `beta`"."""
    sizes, tasks = defaultdict(set), defaultdict(list)
    for result in results:
        sizes[result.settings.task].add(len(result.members))
    for task in published.NINE_TASKS:
        tasks[min(sizes[task]), max(sizes[task])].append(f"`{task}`")
    return "; ".join(
        f"{least if least == most else f'{least} to {most}'} on {', '.join(names)}"
        for (least, most), names in sorted(tasks.items(), reverse=True)
    )


@cache
def model_counts() -> dict[str, str]:
    """How many models the cells of `losses` have, and the winners of Optuna's searches."""
    collection = Collection(ROOT / "results/paper")
    searches = [search for search in collection.planned_searches if not search["grid"]]
    winners = [collection.results[key] for search in searches for key in search["fresh_results"]]
    return {"losses": _sizes(collection.study("losses")), "winners": _sizes(winners)}


def current(page: Path) -> str:
    """The page as it should be."""
    text = BLOCK.sub(lambda match: findings(), page.read_text(encoding="utf-8"))
    return COUNTS.sub(lambda match: f"{match[1]} -->{model_counts()[match[1]]}", text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(current(page), encoding="utf-8")
