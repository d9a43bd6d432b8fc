"""`weigh` beside R's `survey`, on the random designs that both can express."""

import json
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lrbench
from bench.weigh_generator import draw_survey
from bench.weigh_random import real_tables

Case = tuple[dict[str, pd.DataFrame], dict[str, Any]]

PROGRAM = """
suppressMessages(library(survey))
for (path in commandArgs(TRUE)) {
  rows <- read.csv(path)
  fpc <- if ("size" %in% names(rows)) ~size
  design <- svydesign(~cluster, NULL, ~stratum, weights = ~w, fpc = fpc, nest = TRUE, data = rows)
  terms <- grep("^term", names(rows), value = TRUE)
  if (length(terms)) {
    totals <- unlist(read.csv(paste0(path, ".totals")))
    design <- calibrate(
      design, reformulate(terms, intercept = FALSE), totals, calfun = "raking", epsilon = 1e-12
    )
  }
  found <- c()
  for (level in c(NA, sort(unique(rows$level)))) {
    part <- if (is.na(level)) design else design[rows$level == level, ]
    for (estimate in list(svymean(~y, part, na.rm = TRUE), svytotal(~y, part, na.rm = TRUE))) {
      found <- c(found, coef(estimate), SE(estimate))
    }
  }
  cat("[", paste(sprintf("%.12g", found), collapse = ","), "]\\n")
}
"""


def case(seed: int) -> Case | None:
    """The tables and the options, unless `survey` has no such analysis."""
    survey = draw_survey(seed, real_tables())
    options = survey.options
    if survey.traits["target"] in ("rows", "cells") or {"trim", "tolerance"} & {*options}:
        return None
    tables = survey.tables(np.random.default_rng([seed, 1]))
    rows = _for_r(tables, options)[0]
    has_lone_clusters = rows.groupby("stratum").cluster.nunique().min() < 2
    lacks_levels = not rows.filter(like="term").any().all()
    lacks_answers = "level" in rows and not rows.groupby("level").y.count().all()
    return None if has_lone_clusters or lacks_levels or lacks_answers else (tables, options)


def _for_r(tables: dict[str, pd.DataFrame], options: dict) -> tuple[pd.DataFrame, dict[str, float]]:
    """The rows with a term for each margin, and the terms' totals."""
    sample = tables["sample"].reset_index(drop=True)
    defaults = {"stratum": 0, "cluster": sample.index, "w": 1}
    rows = sample.assign(**{name: own for name, own in defaults.items() if name not in sample})
    if "by" in options:
        rows["level"] = sample[options["by"]]
    totals = {}
    if "margins" in tables:
        margins = tables["margins"]
        size = margins.value[margins.column == "sex"].sum()
        rows["w"] *= size / rows.w.sum()  # or `calibrate` overshoots
        is_crossed = (margins.column == "region:sex").any()
        sample = sample.assign(**{"region:sex": sample.region + ":" + sample.sex})
        for place, (column, level, value) in enumerate(margins.to_numpy()):
            if level == "m" or (is_crossed and column in ("region", "sex")):
                continue  # the others imply it
            is_number = level in ("mean", "total")
            rows[f"term{place}"] = sample[column] if is_number else 1 * (sample[column] == level)
            totals[f"term{place}"] = value * size if level == "mean" else value
    return rows, totals


def by_survey(cases: list[Case]) -> list[list[float]]:
    """For everyone and each subgroup: the mean, its error, the total and its error."""
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "program.R")
        program.write_text(PROGRAM)
        paths = [f"{folder}/{place}.csv" for place in range(len(cases))]
        for path, own in zip(paths, cases, strict=True):
            rows, totals = _for_r(*own)
            rows.to_csv(path, index=False)
            pd.DataFrame([totals]).to_csv(f"{path}.totals", index=False)
        printed = subprocess.check_output(["Rscript", program, *paths], text=True)
    return [*map(json.loads, printed.splitlines())]


def by_weigh(tables: dict[str, pd.DataFrame], options: dict) -> list[Any]:
    """The estimates of everyone and of each subgroup."""
    with warnings.catch_warnings(action="ignore"):
        outcome = lrbench.weigh(**tables, **options).outcomes["y"]
    return [outcome, *outcome.get("by", {}).values()]


def _comparisons(own: Case, theirs: list[float]) -> Iterator[dict]:
    tables, options = own
    for ours, (mean, error, total, total_error) in zip(
        by_weigh(tables, options), np.reshape(theirs, (-1, 4)), strict=True
    ):
        if error < 1e-9 * max(abs(mean), 1) or not ours.get("passed", True):
            continue
        yield {
            "weights": "raked" if "margins" in tables else "of the design",
            "value": max(abs(ours["mean"] / mean - 1), abs(ours.total / total - 1)),
            "uncorrected error": ours.uncorrected_error / error,
            "error": ours.error / error,
            "total's error": ours.total_error / total_error,
        }


def agreement(designs: int = 100, first_seed: int = 0) -> list[dict]:
    """The largest relative difference of the values, and the errors' ratios to `survey`'s."""
    cases = [*islice(filter(None, map(case, count(first_seed))), designs)]
    pairs = zip(cases, by_survey(cases), strict=True)
    table = pd.DataFrame([row for pair in pairs for row in _comparisons(*pair)])
    found = []
    for weights, part in table.groupby("weights"):
        row = {"weights": weights, "estimates": len(part), "value": f"{part.value.max():.0e}"}
        for name in ("uncorrected error", "error", "total's error"):
            least, median, most = part[name].quantile([0, 0.5, 1])
            row[name] = f"{median:.3f} ({least:.3f} to {most:.3f})"
        found.append(row)
    return found
