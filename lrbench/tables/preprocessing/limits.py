"""The largest samples that are taken. Beyond them a clear refusal beats a wait without end."""

import psutil

from lrbench.errors import InputError

MAX_FEATURES = 4096  # each level of a category counts as one
MAX_COLUMNS = 16_384  # of a file, as in Excel
MAX_ROWS = 200_000_000  # of a fit; predicting has no limit
MAX_LINE = 2**20  # characters
BYTES_PER_CELL = 40  # at a fit's peak


def check_size(name: object, rows: int, features: int) -> None:
    if features > MAX_FEATURES:
        raise InputError(
            f"{name} has {features:,} features, and the limit is {MAX_FEATURES:,}; pick some with "
            "--columns, or transpose it if each column is an event"
        )
    if rows > MAX_ROWS:
        raise InputError(f"{name} has over {MAX_ROWS:,} rows, which is the limit; fit on a part")
    needed = BYTES_PER_CELL * rows * (features + 2)
    total = psutil.virtual_memory().total
    if needed > total:
        raise InputError(
            f"fitting {rows:,} rows of {features:,} features from {name} needs about "
            f"{needed / 1e9:,.0f} GB of memory, and there are {total / 1e9:,.0f}; fit on a part"
        )
