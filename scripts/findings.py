"""The README's findings and the counts of models, from the published report and results."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from lrbench.report import claims
from lrbench.results import Result, published
from lrbench.results.collection import Collection

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?<=<!-- findings: written by `make docs` -->\n).*(?=<!-- end -->)", re.S)
COUNTS = re.compile(r"(?<=<!-- )(losses|winners) -->.*?(?=<!-- /\1 -->)")
PAGES = (ROOT / "README.md", ROOT / "docs/studies.md")


def rows(name: str) -> list[dict[str, str]]:
    with (ROOT / f"reports/paper/tables/{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def relative(name: str, method: str) -> str:
    return next(row["Relative MAE"] for row in rows(name) if row["Method"] == method)


def findings() -> str:
    maes = {(row["task"], row["method"]): float(row["mae"]) for row in rows("controls")}
    table = "\n".join(
        f"| `{task}` | {published.mae(task, 'bce-sigmoid'):#.2g} | "
        + " | ".join(f"{maes[task, method]:#.2g}" for method in ("bce-sigmoid", "auto", "oracle"))
        + " |"
        for task in ("gauss", "gamma", "circle", "checker")
    )
    board = (ROOT / "reports/paper/tables/leaderboard.md").read_text(encoding="utf-8")
    verdicts = Counter(row["Verdict"] for row in rows("claims"))
    kinds = (claims.HOLDS, claims.FAILS, claims.OUR_JETS, claims.OPEN)
    tally = "; ".join(f"{kind}: {verdicts[kind]}" for kind in kinds)
    return f"""
On [twelve hard tasks](docs/leaderboard.md), this is each method's RMSE of the log ratio relative to
a task's best, and its CPU seconds. Both are geometric means over the tasks without
negative weights.

{board}
On the paper's tasks, this is the mean absolute error (MAE) of the ratio at N = 10^6, over five data
draws. The paper's figures and our reproduction are of the usual cross-entropy classifier. `auto` is
our recipe, and the oracle is told the task's true family.

| Task | The paper | Our reproduction | `auto` | Oracle |
|---|---|---|---|---|
{table}

![The MAE of networks, trees, auto and the oracle on nine tasks](reports/paper/figures/controls.png)

The [full report](reports/paper/index.md) has every figure, with its error and number of models.
Relative to the usual classifier, as geometric means over its tasks with 95% intervals:

- `auto` has {relative("ranking", "auto")} of the MAE.
- The paper's advice, the `rsqr` loss with r = 0.1, gives {relative("ranking", "rsqr:r=0.1")}.
  Cross-entropy with its output scaled by 0.1 gives {relative("ranking", "bce-sigmoid:scale=0.1")},
  so that gain seems to come from the scale and not the loss.
- A bad link costs more than a good one gains:
  `sqr-square` gives {relative("ranking-losses", "sqr-square")}.

[The paper's conclusions](reports/paper/index.md#the-papers-claims), by verdict: {tally}.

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
