"""The peak memory of `predict` on large files: `python -m bench.streaming [ROWS]`."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from lrbench.cli.display import print_table
from lrbench.tables.formats.writers import writer_for
from lrbench.tables.table import Table

NAMES, BATCH = [f"x{number}" for number in range(20)], 1_000_000


def batches(rows: int, shift: float = 0) -> Iterator[pa.RecordBatch]:
    rng = np.random.default_rng([rows, int(shift > 0)])
    for start in range(0, rows, BATCH):
        values = rng.normal(shift, 1, (len(NAMES), min(BATCH, rows - start))).round(4)
        yield pa.record_batch(list(values), NAMES)


def write(path: Path, rows: int, shift: float = 0) -> None:
    schema = next(batches(1)).schema
    writer_for(path).write(path, Table(path, NAMES, read=None), schema, batches(rows, shift))


def command(folder: Path, line: str) -> dict:
    start = time.perf_counter()
    # Through a small process, since a child's peak starts from its parent's size.
    report = "; import resource; print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    program = "import subprocess, sys; subprocess.run(sys.argv[1:], check=True)" + report
    arguments = [sys.executable, "-c", program, sys.executable, "-m", "lrbench", *line.split()]
    printed = subprocess.check_output(arguments, cwd=folder, text=True)
    return {
        "peak_mb": int(printed.split()[-1]) // 1000,
        "seconds": round(time.perf_counter() - start),
    }


if __name__ == "__main__":
    count, table = int(float(sys.argv[1])) if sys.argv[1:] else 10**7, []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write(folder / "a.parquet", 5000, shift=0.1), write(folder / "b.parquet", 5000)
        command(folder, "fit a.parquet b.parquet --out model")
        for ending in ("parquet", "root", "h5", "csv"):
            write(folder / f"in.{ending}", count)
            table.append(
                {
                    "format": ending,
                    **command(folder, f"predict model in.{ending} --out out.{ending}"),
                }
            )
            for stem in ("in", "out"):
                (folder / f"{stem}.{ending}").unlink()
    print_table(table)
