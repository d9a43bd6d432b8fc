import csv
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import lrbench
from lrbench.benchmark.report import claims, figures, learned, paper_tables, sections
from lrbench.benchmark.report.advice import Ranking, advise
from lrbench.benchmark.report.comparison import CHANCE, comparison, differences
from lrbench.benchmark.report.statistics import (
    Ratio,
    best,
    paired_ratio,
    pooled_ratio,
    seed_ratio,
    summaries,
)
from lrbench.benchmark.results import published
from lrbench.benchmark.results.result import Member, Provenance, Result, Settings
from lrbench.render.document import Bold, TableBlock, csv_table


def result(task, method, mae, spread=0.01, samples=10**6, models=8, seed=0, failed=0):
    maes = [*(mae * (1 + spread * np.linspace(-1, 1, models))), *[None] * failed]
    common = {"seed": 0, "version": "0", "epochs": 1, "train_seconds": 1, "reference_seconds": 1}
    common |= {"engine": "torch", "device": "cpu", "environment": ""}
    scores = ("mae", "ensemble_mae", "log_rmse", "mean_ratio", "null_statistic", "tail_share")
    return Result(
        settings=Settings(task=task, method=method, samples=samples, seed=seed, protocol=None),
        provenance=Provenance(data="", code=""),
        members=[
            Member(
                index=k,
                status="done" if item else "diverged",
                **common,
                **dict.fromkeys(scores, item),
            )
            for k, item in enumerate(maes)
        ],
        **{
            "key": f"{task}{method}{samples}{seed}",
            "updated": "",
            "truth_mean": 1,
            "truth_mean_sem": 0,
            "fit": None,
        },
    )


def verdict(start, results):
    (row,) = (row for row in claims.claims_table(results, None).rows if row[0].startswith(start))
    return row[1]


@pytest.mark.parametrize(
    ("relu", "expected"),
    [
        ({"mae": 0.5}, claims.HOLDS),
        ({"mae": 1.5}, claims.OPEN),
        ({"mae": 0.95, "spread": 0.5}, claims.OPEN),
        ({"mae": 0.5, "models": 1}, claims.OPEN),
        ({"mae": 0.5, "samples": 1000}, claims.NOT_RUN),
    ],
)
def test_a_verdict_follows_the_results(relu, expected):
    samples = relu.get("samples", 10**6)
    others = [
        result("gamma", item, mae, samples=samples)
        for item, mae in (("mlc-exp", 1), ("mlc-square", 3))
    ]
    assert verdict("ReLU", [result("gamma", "mlc-relu", **relu), *others]) == expected


@pytest.mark.parametrize(("mae", "expected"), [(0.6, claims.HOLDS), (0.8, claims.OPEN)])
def test_a_saving_is_judged_against_its_threshold_on_every_task(mae, expected):
    results = [result(task, "mlc-exp", 1) for task in ("circle", "checker")]
    results += [result("circle", "rsqr:r=-0.1", 0.5), result("checker", "rsqr:r=-0.1", mae)]
    assert verdict("Tuned exponents save", results) == expected
    assert verdict("Tuned exponents save", results[:-1]) == claims.NOT_RUN


def test_only_several_draws_of_the_papers_own_task_refute_a_claim():
    def draws(task, first, second):
        return [
            result(task, method, mae * (1 + seed * mae / 50), seed=seed)
            for seed in range(3)
            for method, mae in ((first, 2), *((name, 1) for name in second))
        ]

    assert verdict("ReLU", draws("gamma", "mlc-relu", ["mlc-exp", "mlc-square"])) == claims.FAILS
    assert verdict("Trees beat", draws("jets:d=1", "bdt", ["bce-sigmoid"])) == claims.OUR_JETS


def test_a_claim_about_each_task_falls_with_one_and_names_it():
    def claim(upset):
        results = [
            result(task, f"{loss}-{link}", mae * (1 + seed * mae / 50), seed=seed)
            for task in claims.NINE
            for seed in range(3)
            for loss in ("mlc", "sqr")
            for link, usual in (("exp", 1), ("relu", 2), ("square", 3))
            for mae in [0.5 if (task, f"{loss}-{link}") == (upset, "mlc-relu") else usual]
        ]
        (row,) = (row for row in claims.claims_table(results, None).rows if row[0][:3] == "Exp")
        return row[1], row[5]

    assert claim("gamma") == (claims.HOLDS, "")  # the paper's own exception
    assert claim("circle") == (claims.FAILS, "mlc-exp / mlc-relu is 2.02 on circle (3 of 3 draws)")


def with_maes(maes, task="a", method="x", **more):
    base = result(task, method, 1, models=len(maes), **more)
    members = [
        member.model_copy(update={"mae": mae})
        for member, mae in zip(base.members, maes, strict=True)
    ]
    return base.model_copy(update={"members": members})


def test_intervals_agree_with_a_paired_t_test():
    rng = np.random.default_rng(0)
    first, second = rng.lognormal(0, 0.03, 8) * rng.lognormal([[0], [0.1]], 0.01, (2, 8))
    paired = stats.ttest_rel(np.log(first), np.log(second)).confidence_interval()
    ratio = seed_ratio([(with_maes(first), with_maes([*second, 9.0]))])
    assert np.log([ratio.low, ratio.high]) == pytest.approx(tuple(paired), abs=1e-3)


def test_an_interval_shows_on_which_side_of_one_it_ends():
    assert str(Ratio(0.9974, 0.9951, 0.9997)) == "0.9974 (0.9951 to 0.9997)"
    assert str(Ratio(0.76, 0.58, 1.003)) == "0.760 (0.580 to 1.003)"
    assert str(Ratio(0.74, 0.57, 0.97)) == "0.74 (0.57 to 0.97)"
    assert str(Ratio(1, 1, 1)) == "1.00 (1.00 to 1.00)"


@pytest.mark.parametrize(("tasks", "models"), [(1, 3), (1, 20), (5, 5)])
def test_equal_methods_differ_no_more_often_than_is_stated(tasks, models):
    """Members are skewed. A seed's luck reaches both methods, and a method's luck all its tasks."""
    rng, trials, differing = np.random.default_rng(0), 600, 0
    for _ in range(trials):
        shapes = [(1, 1, models), (1, 2, models), (tasks, 2, models)]
        maes = np.exp(sum(rng.normal(0, 0.25, shape) for shape in shapes))
        ratio = seed_ratio([(with_maes(first), with_maes(second)) for first, second in maes])
        differing += not ratio.low < 1 < ratio.high
    assert stats.binomtest(differing, trials, 0.05, "greater").pvalue > 0.01
    assert differing > 0.02 * trials


def test_an_equal_published_figure_is_listed_no_more_often_than_is_stated(monkeypatch):
    rng, trials, listed = np.random.default_rng(0), 500, 0
    monkeypatch.setattr(published, "mae", lambda *cell: rng.lognormal(0, 0.2))
    for _ in range(trials):
        maes = rng.lognormal(0, 0.2, (5, 1)) * rng.lognormal(0, 0.1, (5, 2))
        controls = [with_maes(pair, "gauss", "bce-sigmoid", seed=k) for k, pair in enumerate(maes)]
        listed += any(
            isinstance(block, TableBlock) for block in differences(controls[:1], controls)
        )
    assert stats.binomtest(listed, trials, CHANCE, "greater").pvalue > 0.01


def test_tasks_that_share_their_noise_count_once():
    maes = dict.fromkeys(["vertical", "slant", "circle", "hyperbola", "checker"], 0.5) | {
        "gauss": 0.6
    }
    results = [
        result(task, *cell)
        for task, mae in maes.items()
        for cell in (("new", mae), ("bce-sigmoid", 1))
    ]
    assert str(Ranking(results).ratio("new", "bce-sigmoid")) == str(paired_ratio([0.6, 0.5]))


def test_other_protocols_are_ranked_apart(cli):
    for epochs in (1, 2):
        protocol = lrbench.Protocol(max_epochs=epochs)
        lrbench.run("gauss", "mlc-exp", samples=200, models=1, workers=1, protocol=protocol)
    cli("report")
    assert Path("reports/runs/tables/ranking.csv").read_text().count("mlc-exp, max_epochs") == 2


@pytest.mark.parametrize(
    ("maes", "lead"),
    [((0.5, 0.52, 0.5), "X: use new."), ((0.5, 1.5, 0.9), "X: new leads, but not surely.")],
)
def test_the_advice_says_how_sure_it_is(maes, lead):
    results = [result(task, "bce-sigmoid", 1) for task in "abc"] + [result("a", "oracle", 0.01)]
    results += [result(task, "new", mae) for task, mae in zip("abc", maes, strict=True)]
    assert next(advise(Ranking(results), "ranking", "X")).lead == lead


def test_neither_the_oracle_nor_a_method_with_failures_is_best():
    results = [
        result("a", "oracle", 0.1),
        result("a", "lucky", 0.2, failed=1),
        result("a", "sound", 1),
    ]
    assert best(summaries(results))["method"] == "sound"


@pytest.mark.parametrize(
    ("models", "bold"), [(2, "bce-sigmoid"), (8, "rsqr:r=0.2 (the scan's best)")]
)
def test_a_searchs_winner_is_named_and_is_best_only_with_as_many_models(models, bold):
    results = [
        result("gauss", "bce-sigmoid", 0.3),
        result("gauss", "rsqr:r=0.1", 0.2, models=models),
        result("gauss", "rsqr:r=0.2", 0.1, models=models),
    ]
    searches = [
        {"task": "gauss", "method": "rsqr:r=0.1", "grid": 0},
        {"task": "gauss", "method": "rsqr:r=0.2", "grid": 4},
    ]
    (table,) = [
        block for block in comparison(results, searches, {}) if isinstance(block, TableBlock)
    ]
    assert "rsqr:r=0.1 (our optimum)" in [row[0] for row in table.rows]
    assert [row[0] for row in table.rows if isinstance(row[1], Bold)] == [bold]


def test_one_large_ensemble_does_not_count_for_every_draw():
    sizes = enumerate([25, 2, 3])
    draws = [result("gauss", "bce-sigmoid", 0.008, models=size, seed=k) for k, size in sizes]
    table = next(block for block in sections.controls(draws) if isinstance(block, TableBlock))
    assert "[2]" in str(table.rows[0][1])


def test_differences_are_those_that_draws_do_not_explain():
    controls = [result("gauss", "bce-sigmoid", 0.008 + k / 2000, seed=k) for k in range(5)]
    ours = [result("gauss", "bce-sigmoid", 0.009), result("gauss", "mlc-exp", 0.03)]
    (table,) = (block for block in differences(ours, controls) if isinstance(block, TableBlock))
    assert [row[1] for row in table.rows] == ["mlc-exp"]


def test_a_spread_between_draws_that_cannot_be_estimated_is_unknown_and_not_zero():
    maes = [0.0084, 0.016, 0.010, 0.015, 0.013]  # the paper has 0.0081, and 0.0083 for mlc-exp
    controls = [
        result("gauss", "bce-sigmoid", mae, spread=0.5, models=2, seed=k)
        for k, mae in enumerate(maes)
    ]
    assert summaries(controls)[0]["mae_data_std"] is None
    ours = [controls[0], result("gauss", "mlc-exp", 0.012)]
    assert not any(isinstance(block, TableBlock) for block in differences(ours, controls))


def test_only_results_on_the_same_data_are_ranked(cli):
    for method, shift in (("mlc-exp", 1), ("bdt", 0.1), ("sqr-exp", 0.1)):
        task = lrbench.Task("mine", stats.norm(shift), stats.norm())
        lrbench.run(task, method, samples=200, models=1, workers=1)
    lrbench.run("gamma", "bce-sigmoid", samples=200, models=1, workers=1)
    assert "earlier definition of mine" in cli("report").err
    with Path("reports/runs/tables/ranking.csv").open() as file:
        assert {row["Method"] for row in csv.DictReader(file)} == {"bdt", "sqr-exp"}


def test_a_users_names_stay_text(cli):
    name = r"=1|<script>$\frac$ ../x_%"
    task = lrbench.Task(name, stats.norm(0.2), stats.norm())
    lrbench.run(task, ["bdt", "mlc-exp"], samples=200, models=2, workers=1)
    assert cli("report").status == 0
    report = Path("reports/runs")
    assert "<script>" not in (report / "index.html").read_text()
    assert r"=1\|\<script\>\$\\frac\$" in (report / "index.md").read_text()
    with next(report.glob("tables/losses-*.csv")).open() as file:
        assert next(csv.DictReader(file))["task"] == f"'{name}"
    assert r"\textbf{" in next(report.glob("tables/losses-*.tex")).read_text()
    assert sorted(path.name for path in Path().iterdir()) == ["reports", "results"]


def test_controls_compare_only_draws_that_every_method_has():
    results = [result("gauss", "bdt", 2), result("gauss", "auto", 1)]
    results.append(result("gauss", "auto", 9, seed=1))
    table = next(item for item in sections.controls(results) if isinstance(item, TableBlock))
    ((title, trees, auto),) = table.rows
    assert title.endswith("1 draw")
    assert (float(trees.split()[0]), float(auto.split()[0])) == (2, 1)


def test_a_published_figure_below_ours_stays_on_the_axis():
    figure = figures.comparison({"gauss": summaries([result("gauss", "rsqr:r=0.018", 0.008)])})
    assert figure.axes[0].get_xlim()[0] < 0.0034


def test_a_users_page_is_not_overwritten(cli):
    cli("run gauss --method oracle --samples 200 --models 1 --workers 1 --no-track")
    Path("reports/runs").mkdir(parents=True)
    Path("reports/runs/index.md").write_text("mine")
    assert cli("report").status == 2
    assert Path("reports/runs/index.md").read_text() == "mine"


def test_a_column_has_one_number_of_decimals_whatever_the_sizes():
    maes = {"bce-sigmoid": 0.008, "mlc-square": 0.07, "sqr-square": 0.7, "sqr-relu": 6e19}
    results = [result("gauss", *cell) for cell in maes.items()]
    (table,) = [block for block in comparison(results, [], {}) if isinstance(block, TableBlock)]
    assert [row[1].split(" ±")[0] for row in table.rows] == [
        "0.00800",
        "0.07000",
        "over 1000",
        "0.70000",
    ]


def test_the_papers_table_has_its_figures_and_ours_under_the_same_link():
    maes = {"mlc-relu": 0.07, "mlc-exp": 0.06, "rsqr:r=1.1": 0.05}
    search = {"task": "circle", "family": "r", "grid": 0, "best": 0.2}
    results = [result("jets", *cell, spread=0) for cell in maes.items()]
    _, jets, optima = paper_tables.section(results, [search])
    assert csv_table(jets).splitlines()[7:] == [
        "Loss,Source,relu,Error,square,Error,exp,Error",
        "MLC,paper,0.4656,0.0006,0.5351,0.0153,0.4287,0.0002",
        "MLC,ours,0.0700,0.0000,-,-,0.0600,0.0000",
        "SQR,paper,0.5086,0.0082,0.8896,0.0262,0.4294,0.0002",
        "SQR,ours,-,-,-,-,-,-",
        "r*-SQR,paper,-,-,-,-,0.4291,0.0002",
        "r*-SQR,ours,-,-,-,-,0.0500,0.0000",
    ]
    assert [cell for cell in jets.rows[7] if isinstance(cell, Bold)] == ["0.4287"]
    assert optima.rows == [["circle", "1.280", "-", "-", "-0.100", "-", "0.200"]]


def test_the_interval_over_fixed_tasks_covers_their_mean():
    rng, means, spreads = np.random.default_rng(0), np.array([0.3, -0.3, 0]), (0.1, 0.15, 0.2)
    ratios = [pooled_ratio(np.exp(rng.normal(means, spreads, (8, 3))).T) for _ in range(1500)]
    assert np.mean([one.low < 1 < one.high for one in ratios]) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(
    ("gain", "lead"),
    [(0.5, "A tuned scale is beaten by pmse:p=auto."), (0.99, "No learned loss is surely better")],
)
def test_a_learned_loss_is_judged_against_the_tuned_scale_on_common_draws(gain, lead):
    scaled = [result("gauss", "bce-sigmoid:scale=0.1", 1 + seed, seed=seed) for seed in range(3)]
    adapted = [
        result("gauss", "pmse:p=auto", (1 + seed) * gain * luck, seed=seed)
        for seed, luck in enumerate([0.9, 1, 1 / 0.9, 100])
    ]
    results = {one.key: one for one in scaled}
    search = {"task": "gauss", "family": "scale", "samples": 10, "method": "", "trial_models": 4}
    _, found, _ = learned.section([search | {"fresh_results": [*results]}], adapted, results)
    assert found.lead.startswith(lead)
    assert f"mean is {gain:.2f} (" in found.text
