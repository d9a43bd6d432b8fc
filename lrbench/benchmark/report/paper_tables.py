"""The paper's tables in its own layout, with our figures beside its figures."""

from collections.abc import Iterator

from lrbench._utils import names
from lrbench.benchmark.report.statistics import Summary, summaries
from lrbench.benchmark.results import published
from lrbench.benchmark.results.collection import Record
from lrbench.benchmark.results.result import Result
from lrbench.render.document import Block, Bold, Heading, TableBlock

TASKS = ("jets", "gauss", "gamma", "beta")  # on which the paper has a figure for every link
# The table's halves: the links, the losses, and the tuned loss with the link that it has.
HALVES = (
    (("sigmoid", "probit", "arctan"), ("bce", "mse"), ("p*", "p*-MSE", "sigmoid")),
    (("relu", "square", "exp"), ("mlc", "sqr"), ("r*", "r*-SQR", "exp")),
)
Figure = tuple[float | None, float | None]  # an MAE and its standard error


def section(results: list[Result], searches: list[Record]) -> Iterator[Block]:
    scores = {(summary["task"], summary["method"]): summary for summary in summaries(results)}
    tables = [_links(task, scores) for task in TASKS if any(task == run for run, _ in scores)]
    exponents = (search for search in searches if search["family"] in ("p", "r"))
    found = [search for search in exponents if search["task"] in published.NINE_TASKS]
    if found:
        tables.append(_optima(found))
    if tables:
        yield Heading("The paper's tables, beside ours")
        yield from tables


def _links(task: str, scores: dict[tuple[str, str], Summary]) -> TableBlock:
    def theirs(method: str) -> Figure:
        error = published.figures().get((task, method), {}).get("error")
        return published.mae(task, method), float(error) if error else None

    def ours(method: str) -> Figure:
        summary = scores.get((task, method), {})
        return summary.get("mae"), summary.get("mae_sem")

    rows: list[list[str]] = []
    for links, losses, (optimum, title, own_link) in HALVES:
        rows.append(list(map(Bold, ["Loss", "Source"])))
        rows[-1] += [Bold(text) for link in links for text in (link, "Error")]
        methods = {loss.upper(): [f"{loss}-{link}" for link in links] for loss in losses}
        methods[title] = [published.resolve(task, optimum) * (link == own_link) for link in links]
        for loss, own in methods.items():
            for source, figure in (("paper", theirs), ("ours", ours)):
                rows.append([loss, source, *_cells(list(map(figure, own)))])
    own_scores = [summary for (run, _), summary in scores.items() if run == task]
    caption = (
        f"{task}: the MAE of each loss with each link, as a mean over the models, and that mean's "
        "standard error. A row's lowest is in bold, and a dash stands for no figure. The paper has "
        f"100 models of {published.SAMPLES:,} rows. We have at least "
        f"{min(summary['models'] for summary in own_scores)} of {own_scores[0]['samples']:,}."
    )
    if task == "jets":
        caption += " Our jets are not the paper's, so compare only the order of the methods."
    return TableBlock(f"paper-{task}", caption, rows[0], rows[1:])


def _cells(figures: list[Figure]) -> list[str]:
    least = min((mae for mae, _ in figures if mae is not None), default=None)
    cells: list[str] = []
    for mae, error in figures:
        text, its_error = ("-" if part is None else f"{part:.4f}" for part in (mae, error))
        cells += [Bold(text) if mae is not None and mae == least else text, its_error]
    return cells


def _optima(searches: list[Record]) -> TableBlock:
    """A scan is the paper's method, so it is shown apart from Optuna's search."""
    found = {(s["task"], s["family"], bool(s["grid"])): f"{s['best']:.3f}" for s in searches}
    rows = []
    for task in (task for task in published.NINE_TASKS if any(task == key[0] for key in found)):
        rows.append([task])
        for letter in "pr":
            theirs = names.parse(published.resolve(task, f"{letter}*"))[1][letter]
            ours = (found.get((task, letter, is_scan), "-") for is_scan in (True, False))
            rows[-1] += [f"{theirs:.3f}", *ours]
    sources = ("paper", "our scan", "our search")
    return TableBlock(
        "paper-optima",
        "The exponent with the lowest MAE on each task: the paper's, that of our scan along its "
        "grid, and that of our Optuna search. The MAE is flat near its minimum, so distant "
        "exponents can do equally well.",
        ["Case", *(f"{letter}*, {source}" for letter in "pr" for source in sources)],
        rows,
    )
