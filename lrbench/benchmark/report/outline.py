"""Which sections a collection's report has, in which order."""

from collections.abc import Iterator

from lrbench.benchmark.report import (
    answers,
    causes,
    coverage,
    leaderboard,
    learned,
    overview,
    paper_tables,
    recipe,
    sections,
)
from lrbench.benchmark.report.advice import Ranking, advise
from lrbench.benchmark.report.claims import claims_table
from lrbench.benchmark.report.comparison import comparison, differences
from lrbench.benchmark.report.statistics import grouped, labelled
from lrbench.benchmark.results import published
from lrbench.benchmark.results.collection import Collection
from lrbench.benchmark.results.result import Result, Settings
from lrbench.render.document import Block, Heading, Paragraph, TableBlock


def outline(collection: Collection) -> Iterator[Block]:
    studies = {name: labelled(collection.study(name)) for name in collection.plans}
    if not studies:  # written by `run` and `search`
        loose = labelled(collection.unplanned())
        draws = grouped(loose, lambda result: result.settings.model_copy(update={"seed": 0}))
        repeated = [
            result for ensembles in draws.values() if len(ensembles) > 1 for result in ensembles
        ]
        studies = {"losses": loose, "controls": repeated}
    main = studies.get("losses", [])
    controls = studies.get("controls", [])
    everything = list(
        {result.key: result for results in studies.values() for result in results}.values()
    )
    searches = list(
        {
            (s["task"], s["family"], s["samples"], s["objective"], bool(s["grid"])): s
            for s in collection.planned_searches
        }.values()
    )
    winners = labelled(
        collection.results[key]
        for s in searches
        for key in s["fresh_results"]
        if key in collection.results
    )

    board = studies.get("leaderboard", [])
    first_screen = list(overview.section(board)) if board else []
    rankings = list(_rankings(main, controls, planned=bool(collection.plans)))
    trained = studies.get("smooth", [])
    if collection.splits:
        yield from causes.opening(collection.splits, trained)
    yield Heading("Which method to use")
    yield from first_screen or rankings
    if not first_screen and not any(isinstance(block, TableBlock) for block in rankings):
        yield Paragraph("No two methods have been run on the same data yet.")
    if board:
        yield from leaderboard.summary(board)
    if first_screen and rankings:
        yield Heading("The paper's tasks")
        yield from rankings
    yield from causes.section(collection.splits, collection.sampling, trained)
    if trained:
        yield from recipe.section(trained)
    if studies.get("answers"):
        yield from answers.section(studies["answers"])
    if collection.intervals:
        yield from sections.intervals(collection.intervals)
    yield from coverage.summary([*controls, *board])
    notes = {
        task: record["description"]
        for task, record in collection.surrogates.items()
        if record["description"]
    }
    caveats = [Paragraph(text, lead="The jets:") for text in dict.fromkeys(notes.values())]
    yield from caveats
    if collection.plans:
        yield Heading("The paper's claims")
        yield claims_table(everything, collection.landscapes)
        yield from paper_tables.section(main, searches)
    yield from differences(main, controls)
    if main:
        yield from comparison(
            main + [result for result in winners if result.key not in {one.key for one in main}],
            searches,
            notes,
        )
    if controls:
        yield from sections.controls(controls)
    if searches:
        yield from sections.exponents(searches, collection.results)
        yield from learned.pictures("searched-weightings", searches)
    compared = collection.searches_of("learned")
    if compared:
        latest = {(search["task"], search["family"]): search for search in compared}
        yield from learned.section(list(latest.values()), studies["learned"], collection.results)
    further = {
        "scale": sections.scale,
        "sample-size": sections.sample_size,
        "trees": sections.trees,
    }
    for name, section in further.items():
        if studies.get(name):
            yield from section(studies[name])
            yield from (
                caveats if any(result.settings.task in notes for result in studies[name]) else []
            )
    if collection.landscapes and collection.landscapes["surfaces"]:
        yield from sections.landscapes(collection.landscapes)
    if collection.surrogates:
        yield from sections.flows(collection.surrogates, everything)
    trials = [key for search in searches for trial in search["history"] for key in trial["results"]]
    shown = {result.key for result in (*everything, *winners)}.union(trials)
    made = [result for key, result in collection.results.items() if key in shown]
    yield from sections.provenance(made, *_completion(collection, everything))


def _rankings(main: list[Result], controls: list[Result], planned: bool) -> Iterator[Block]:
    if planned:
        if any(result.settings.method == "auto" for result in controls):
            yield Paragraph(
                "Six of the paper's nine tasks, gauss and the two-dimensional ones, have a log "
                "ratio that auto can express exactly. That flatters it in the next table, and the "
                "hard suite is the fairer test."
            )
        yield from advise(Ranking(controls), "ranking", "Of networks, trees and auto")
        yield from advise(
            Ranking(main, pool_optima=True), "ranking-losses", "With the paper's network"
        )
    else:
        yield from advise(Ranking(main), "ranking", "Of the methods that were run")
    if main and max(result.settings.samples for result in main) < published.SAMPLES:
        yield Paragraph(
            f"These datasets are smaller than the paper's {published.SAMPLES:,} rows, and the "
            "order of the methods changes with N."
        )


def _completion(collection: Collection, results: list[Result]) -> tuple[int, int]:
    """How many models the plans ask for, and how many of those exist."""
    wanted: dict[Settings, int] = {}
    for cell in (cell for cells in collection.plans.values() for cell in cells):
        wanted[Settings(**cell)] = max(cell["models"], wanted.get(Settings(**cell), 0))
    have = {result.settings: len(result.members) for result in results}
    return sum(wanted.values()), sum(
        min(count, have.get(settings, 0)) for settings, count in wanted.items()
    )
