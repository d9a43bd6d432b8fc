"""The README's findings, from the tables of the published report."""

import csv
import re
from collections import Counter
from pathlib import Path

from lrbench.report import claims
from lrbench.results import published

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?<=<!-- findings: written by `make docs` -->\n).*(?=<!-- end -->)", re.S)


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

![The MAE of six methods on nine tasks](reports/paper/figures/controls.png)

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


def readme() -> str:
    """The README as it should be."""
    return BLOCK.sub(lambda match: findings(), (ROOT / "README.md").read_text(encoding="utf-8"))


if __name__ == "__main__":
    (ROOT / "README.md").write_text(readme(), encoding="utf-8")
