import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lrbench.benchmark.report import coverage, overview
from lrbench.benchmark.report.figures.overview import pareto_front
from lrbench.benchmark.report.leaderboard import Board, page, separation
from lrbench.benchmark.results import metrics
from lrbench.benchmark.results.result import Member, Provenance, Result, Settings
from lrbench.render.document import TableBlock

ERRORS = {
    "a": [0.1, 0.2, 0.3],
    "b": [0.21, 0.38, 0.63],
    "c": [0.9, 0.9, 0.9],
    "d": [0.01, 0.01, None],
}


def result(method, seed, error, task="t", **facts):
    facts |= dict.fromkeys(["version", "engine", "device", "environment"], "")
    facts |= dict.fromkeys(
        ["index", "seed", "epochs", "train_seconds", "reference_seconds", "cpu_seconds"], 1
    )
    return Result(
        settings=Settings(task=task, method=method, samples=100, seed=seed, protocol=None),
        provenance=Provenance(data="", code=""),
        members=[Member(status="done" if error else "diverged", log_rmse=error, **facts)],
        **{"key": "", "updated": "", "truth_mean": 1, "truth_mean_sem": 0, "fit": None},
    )


def test_errors_are_paired_by_draw_and_a_method_that_failed_once_never_wins():
    results = [result(m, *pair) for m, errors in ERRORS.items() for pair in enumerate(errors)]
    (row,) = next(
        b for b in page(results) if isinstance(b, TableBlock) and b.name == "errors-100"
    ).rows
    assert (row[3], row[4][:4], row[6]) == (
        "1.00",
        f"{stats.gmean([2.1, 1.9, 2.1]):.2f}",
        "diverged 1 of 3",
    )
    paired = stats.ttest_rel(np.log(ERRORS["b"]), np.log(ERRORS["a"])).statistic
    assert separation(Board(results).logs(100)["t"]) == pytest.approx(paired)


def test_the_front_leaves_out_what_is_slower_and_worse():
    table = pd.DataFrame({"seconds": [1, 2, 3, 9], "error": [2, 3, 1.5, np.nan]}, list("abcd"))
    assert list(pareto_front(table).index) == ["a", "c"]


def test_auto_is_set_against_lightgbm_and_against_each_tasks_best_peer():
    results = [result(m, 0, e) for m, e in {"auto": 0.1, "lightgbm": 0.4, "mlp": 0.2}.items()]
    (row,) = next(b for b in page(results) if getattr(b, "name", "") == "against-peers").rows
    assert row[1:5] == ["0.25", "0.50", "1.00", "0.50 on t"]


@pytest.mark.parametrize("width", [0.5, 1])
def test_the_coverage_of_normal_errors_is_the_normal_distributions(width):
    rng, X, results = np.random.default_rng(0), np.arange(500.0)[:, None], []
    for draw in range(60):
        estimate, *noise = rng.normal(0, 0.1, (201, 500))
        scores = metrics.coverage(
            np.zeros(500), estimate, estimate + width * np.array(noise), X, X[:, 0] < 400
        )
        results.append(result("a", draw, 0.1, coverage=scores))
    (found,) = next(coverage.by_task("", results)).records
    for prefix, tolerance in (("", 0.02), ("bin_", 0.08)):
        assert [
            found[prefix + name] for name in ("coverage_68", "coverage_95", "width")
        ] == pytest.approx([*(2 * stats.norm.cdf([width, 1.96 * width]) - 1), width], abs=tolerance)


@pytest.mark.parametrize(
    ("errors", "lead"),
    [((0.5, 0.55, 0.45), "Use auto."), ((0.5, 1.2, 0.9), "auto leads, but not surely.")],
)
def test_the_first_screen_judges_the_lead_without_the_leaders_own_family(errors, lead):
    ours = dict(zip(["a", "b", "c", "far:nats=2"], [*errors, 0.001], strict=True))
    results = [result("auto", 0, error, task) for task, error in ours.items()]
    results += [result("bdt", 0, 1 + 9 * (task == "a"), task) for task in ours]
    results += [result("mlp", 0, 1 + 9 * (task != "a"), task) for task in ours]
    advice, caveat, picture = overview.section(results)
    assert "auto was tuned on tasks like these" in caveat.text
    assert advice.lead == lead
    assert f"is {stats.gmean(errors):.2f} (" in advice.text
    rows = picture.draw(*picture.arguments).axes[0].get_yticklabels()
    assert [row.get_text() for row in rows] == ["auto", "bdt", "mlp"]


def test_the_first_screen_says_what_few_rows_cost_a_measurement():
    results = []
    for samples, width, covered in ((100, 1.3, 0.7), (1000, 1.01, 0.94)):
        for method, error in (("auto", 0.1), ("bdt", 0.2)):
            scores = {"interval_width": width, "plug_in_coverage": covered, "means_error": 1}
            own = result(method, 0, error, **scores)
            settings = own.settings.model_copy(update={"samples": samples})
            results.append(own.model_copy(update={"settings": settings}))
    _, _, consequence, _ = overview.section(results)
    assert "At 1,000 rows, measure's interval is 1.0% wider" in consequence.text
    assert "At 100 rows, that likelihood covers 70%" in consequence.text
    assert "30% wider" in consequence.text
