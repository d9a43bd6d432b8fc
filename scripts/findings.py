"""The README's findings and picture, and the counts of models, from what is published."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from matplotlib.figure import Figure

from lrbench.benchmark.report import claims
from lrbench.benchmark.results import published
from lrbench.benchmark.results.collection import Collection
from lrbench.benchmark.results.result import Result
from lrbench.methods.recipe import SMOOTH
from lrbench.render import style

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?<=<!-- findings: written by `make docs` -->\n).*(?=<!-- end -->)", re.S)
COUNTS = re.compile(r"(?<=<!-- )(losses|winners) -->.*?(?=<!-- /\1 -->)")
PAGES = (ROOT / "README.md", ROOT / "docs/report.md")
TASKS = {
    "gauss": "Two shifted normals",
    "gamma": "Two gamma distributions",
    "circle": "Two widths, in a plane",
}
METHODS = {
    "bdt": "boosted trees",
    "bce-sigmoid": "the usual network",
    "rsqr:r=0.1": "with the paper's loss",
    "smooth": "with our training",
    "auto": "lrbench's own method",
    "oracle": "knowing the formula",
}


def rows(name: str) -> list[dict[str, str]]:
    with (ROOT / f"reports/paper/tables/{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def relative(name: str, method: str) -> float:
    """A method's MAE over that of the usual classifier, in one of the report's rankings."""
    cell = next(row["Relative MAE"] for row in rows(name) if row["Method"] == method)
    return float(cell.split()[0])


def runner_up(size: str) -> float:
    """On the hard tasks, the second best method's error over the best one's."""
    cells = [row["Relative error"] for row in rows("leaderboard") if row["Rows"] == size]
    best, second, *_ = sorted(float(cell) for cell in cells if cell[0].isdigit())
    return second / best


def findings() -> str:
    verdicts = Counter(row["Verdict"] for row in rows("claims"))
    advised = 1 - relative("ranking", "rsqr:r=0.1")
    scaled = 1 - relative("ranking", "bce-sigmoid:scale=0.1")
    smooth = float(rows("smooth")[-1]["All tasks"].split()[0])
    return f"""
- On [hard tasks](docs/leaderboard.md) that resemble real data, the next best method has \
{runner_up("100,000"):.1f} times the error of our own, [`auto`](docs/auto.md), at 100,000 rows, \
but only {runner_up("1,000"):.1f} times at 1,000. `auto` was tuned on tasks like these.
- On the paper's nine tasks, the usual classifier has {1 / relative("ranking", "auto"):.0f} times \
the error of `auto`, which can express six of them exactly.
- At a million rows, [a better way to train](docs/training.md) the paper's network has \
{smooth:.2f} times the error of the paper's advice.
- The loss that the paper recommends lowers the usual error by {advised:.0%}, but merely scaling \
the network's output lowers it by {scaled:.0%}.
- Of [the paper's {verdicts.total()} conclusions](reports/paper/index.md#the-papers-claims), we \
confirm {verdicts[claims.HOLDS]} and refute {verdicts[claims.FAILS] or "none"}; the others hang \
on the jets or are not settled.

"""


def picture() -> Figure:
    maes = {(row["task"], row["method"]): float(row["mae"]) for row in rows("controls")}
    figure, axes = style.panels(len(TASKS), len(TASKS), (2.7, 1.9), sharey=True)
    colours = ["#b2182b" if method == "auto" else "0.6" for method in METHODS]
    for panel, (task, title) in zip(axes, TASKS.items(), strict=True):
        errors = [maes[task, method] for method in METHODS]
        bars = panel.barh(list(METHODS.values()), errors, color=colours)
        panel.bar_label(bars, fmt="%.4f", padding=2, fontsize=8)
        panel.set(title=title, xlabel="mean absolute error", xlim=(0, 1.3 * max(errors)))
    axes[0].invert_yaxis()
    return figure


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
    papers = [own for own in collection.study("losses") if own.settings.method != SMOOTH]
    return {"losses": _sizes(papers), "winners": _sizes(winners)}


def current(page: Path) -> str:
    """The page as it should be."""
    text = BLOCK.sub(lambda match: findings(), page.read_text(encoding="utf-8"))
    return COUNTS.sub(lambda match: f"{match[1]} -->{model_counts()[match[1]]}", text)


if __name__ == "__main__":
    (ROOT / "docs/images/errors.png").write_bytes(style.png(picture))
    for page in PAGES:
        page.write_text(current(page), encoding="utf-8")
