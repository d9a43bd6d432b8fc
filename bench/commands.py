"""Times each command as a whole process, with its Python call and its peers."""

import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from lrbench.weighting.outcomes import MAX_HISTOGRAM_CELLS

NARROW, WIDE = 7, 50
CATEGORIES = {"region": 12, "age": 6, "sex": 2}
ANALYSIS = """
columns: [{columns}]
measure: [mu]
parameters: {{mu: {{nominal: 1}}, rate: {{nominal: 1, error: 0.1}}}}
samples:
  signal: {{file: top.csv, count: {signal}, times: mu}}
  background: {{file: bottom.csv, count: {background}, times: rate}}
"""
# A process inherits its parent's peak memory, so a small one stands in between.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:])
seconds = time.perf_counter() - start
print("\\n", seconds, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
sys.exit(status)
"""
# It prints the time of the call alone. The command's includes imports, reading and writing.
PYTHON = """
import time, warnings, lrbench, numpy as np, pandas as pd
warnings.simplefilter("ignore")
top, bottom, margins = (pd.read_csv(f"{{name}}.csv") for name in ("top", "bottom", "margins"))
top, X, y = top[{0}], pd.concat([top, bottom])[{0}], np.arange(2 * len(top)) < len(top)
lrbench.RatioEstimator, lrbench.weigh, lrbench.Analysis
start = time.perf_counter()
{1}
print(time.perf_counter() - start)
"""
LIGHTGBM = """
import lightgbm, pandas as pd
top, bottom = (pd.read_csv(f"{{name}}.csv")[{0}] for name in ("top", "bottom"))
X, y = pd.concat([top, bottom]), len(top) * [1] + len(bottom) * [0]
lightgbm.train({{"objective": "binary", "verbose": -1}}, lightgbm.Dataset(X, y)).save_model("m.txt")
"""
LIGHTGBM_PREDICT = """
import lightgbm, pandas as pd
rows = pd.read_csv("bottom.csv")
rows.assign(z=lightgbm.Booster(model_file="m.txt").predict(rows[{0}])).to_csv("z.csv", index=False)
"""
PYHF = """
import json, numpy, pyhf
workspace = pyhf.Workspace(json.load(open("result/workspace.json")))
model = workspace.model()
pyhf.infer.mle.fit(workspace.data(model), model)
pyhf.infer.hypotest(0, workspace.data(model), model, test_stat="q0")
pyhf.infer.intervals.upper_limits.upper_limit(workspace.data(model), model, numpy.linspace(0, 3, 9))
"""
SURVEY = """
suppressMessages(library(survey))
rows <- read.csv("bottom.csv", stringsAsFactors = TRUE)
given <- read.csv("margins.csv")
names <- unique(given$column)
goals <- lapply(names, function(n) setNames(given[given$column == n, 2:3], c(n, "Freq")))
design <- svydesign(~1, data = rows, weights = rep(1, nrow(rows)))
design <- rake(design, lapply(names, reformulate), goals)
print(svymean(~outcome, design))
write.csv(cbind(rows, new_weight = weights(design)), "raked.csv", row.names = FALSE)
"""


@dataclass(frozen=True)
class Job:
    """A `command` of lrbench, the same as a `call` in Python, and a `peer` that does that job."""

    name: str
    command: str
    call: str = ""
    peer: tuple[str, ...] = ()
    stale: str = ""  # a folder that would spare it the work


def jobs(features: list[str]) -> list[Job]:
    listed = ",".join(features)
    measure = "measure analysis.yaml bottom.csv --out result --no-strict"
    analysis = "lrbench.Analysis.train('analysis.yaml', 'result').measure(bottom).summary()"
    weigh = "weigh bottom.csv --outcome outcome --out weighted.csv --no-strict"
    return [
        Job(
            "fit",
            f"fit top.csv bottom.csv --columns {listed} --out model.lrb --no-strict",
            "lrbench.RatioEstimator(random_state=0).fit(X, y)",
            ("LightGBM", sys.executable, "-c", LIGHTGBM.format(features)),
        ),
        Job(
            "predict",
            "predict model.lrb bottom.csv --out predicted.csv",
            "lrbench.RatioEstimator.load('model.lrb').log_ratio(top, return_std=True)",
            ("LightGBM", sys.executable, "-c", LIGHTGBM_PREDICT.format(features)),
        ),
        Job(
            "weigh --margins",
            f"{weigh} --margins margins.csv",
            "lrbench.weigh(bottom, margins=margins, outcome='outcome')",
            ("survey", "Rscript", "-e", SURVEY),
        ),
        Job(
            "weigh --target",
            f"{weigh} --target top.csv --columns {listed}",
            "lrbench.weigh(bottom, top, outcome='outcome')",
        ),
        Job("measure", measure, analysis, stale="result"),
        Job("measure, reused", measure, analysis, ("pyhf", sys.executable, "-c", PYHF)),
    ]


def write_inputs(folder: Path, rows: int, width: int, categories: dict[str, int]) -> list[str]:
    """Two samples of so many `rows`, margins and an analysis. Returns the features' names."""
    rng = np.random.default_rng([rows, width])
    features = [f"x{k}" for k in range(width)]
    for name, shift in (("top", 0.4), ("bottom", 0.0)):
        X = rng.normal(shift / np.arange(1, width + 1), 1, (rows, width)).round(4)
        table = pd.DataFrame(X, columns=features)
        for column, count in categories.items():
            table[column] = np.char.add("level", rng.integers(count, size=rows).astype(str))
        outcome = (table.x0 + rng.normal(size=rows)).round(4)
        table.assign(outcome=outcome).to_csv(folder / f"{name}.csv", index=False)
    margins = []
    for column, count in categories.items():
        shares = rng.uniform(1, 2, count)
        margins += [(column, f"level{k}", 1e7 * s / shares.sum()) for k, s in enumerate(shares)]
    table = pd.DataFrame(margins, columns=["column", "level", "value"])
    table.to_csv(folder / "margins.csv", index=False)
    analysis = ANALYSIS.format(columns=", ".join(features), signal=rows / 20, background=rows)
    (folder / "analysis.yaml").write_text(analysis)
    return features


def timed(command: list[str], folder: Path) -> tuple[float, int, str]:
    """Its seconds, the peak memory of its largest process in MB, and what it printed."""
    launched = [sys.executable, "-I", "-S", "-c", LAUNCHER, *command]
    process = subprocess.run(launched, cwd=folder, capture_output=True, text=True)
    if process.returncode:
        raise RuntimeError(f"{command[:5]} failed: {process.stderr[-2000:]}")
    seconds, kilobytes = process.stderr.split()[-2:]
    return float(seconds), round(int(kilobytes) / 1024), process.stdout


def measured(job: Job, features: list[str], folder: Path, repeats: int, before: str) -> dict:
    """The least of some `repeats`, taken in turns with the Python `before`, if one is given."""

    def afresh(command: list[str]) -> tuple[float, int, str]:
        for name in job.stale.split():
            shutil.rmtree(folder / name, ignore_errors=True)
        return timed(command, folder)

    ours, theirs = [], []
    for _ in range(repeats):
        if before:
            line = job.command.replace("--out result", "--out earlier").replace(".lrb", ".old")
            if job.stale:
                shutil.rmtree(folder / "earlier", ignore_errors=True)
            line = line.replace("--no-strict", "")
            theirs.append(afresh([before, "-I", "-m", "lrbench", *line.split()])[0])
        ours.append(afresh([sys.executable, "-m", "lrbench", *job.command.split()]))
    seconds, memory, _ = min(ours)
    row = {"command": job.name, "seconds": seconds, "MB": memory, "in Python": None, "peer": None}
    if before:
        row["of earlier"] = seconds / min(theirs)
    if job.call:
        row["in Python"] = float(
            afresh([sys.executable, "-c", PYTHON.format(features, job.call)])[2]
        )
    if job.peer and shutil.which(job.peer[1]):
        row["peer"] = f"{job.peer[0]} {timed([*job.peer[1:]], folder)[0]:.3g}"
    return row


def commands(
    sizes: str = "1e3,1e5,1e6", widths: str = f"{NARROW},{WIDE}", before: str = ""
) -> list:
    """Each of the `sizes` is that of one sample. `before` is the Python of another release."""
    found = []
    for width in map(int, widths.split(",")):
        for rows in (int(float(size)) for size in sizes.split(",")):
            with tempfile.TemporaryDirectory() as name:
                features = write_inputs(Path(name), rows, width, CATEGORIES)
                own = jobs(features) + (runs(rows) if rows <= 1000 and width == NARROW else [])
                for job in own:
                    row = measured(job, features, Path(name), 3 if rows <= 1000 else 1, before)
                    found.append({"columns": width, "rows": rows, **row})
                    print(found[-1], file=sys.stderr)
    return found


def runs(rows: int) -> list[Job]:
    line = f"run gauss --method bce-sigmoid --models 1 --samples {rows}"
    return [
        Job("run", f"{line} --no-track", stale="results"),
        Job("run, tracked", line, stale="results"),
    ]


def areas(rows: str = "1e6", count: str = "3000") -> list[dict]:
    """Raking to many levels, and where that is allowed with a histogram of them too."""
    line = "weigh bottom.csv --margins margins.csv --outcome outcome --out w.csv --no-strict"
    found = []
    with tempfile.TemporaryDirectory() as name:
        write_inputs(Path(name), int(float(rows)), NARROW, {**CATEGORIES, "region": int(count)})
        for options in (
            ["", "--histogram region"] if float(rows) * int(count) <= MAX_HISTOGRAM_CELLS else [""]
        ):
            command = [sys.executable, "-m", "lrbench", *f"{line} {options}".split()]
            seconds, memory, _ = timed(command, Path(name))
            found.append({"options": options, "seconds": seconds, "MB": memory})
    return found
