"""Any library's data frame as a plain pandas one, and its columns as numbers."""

from typing import Any

import narwhals
import numpy as np
import pandas as pd
import pyarrow as pa

from lrbench.errors import InputError

EPOCH = pd.Timestamp(0).as_unit("s")
SECONDS_A_DAY = 86_400
EXACT_INTEGERS = 2**53  # a float holds every whole number up to this
MAX_MERGED = 1e-3  # share of a column's values; nanoseconds may now and then round to one float


def to_pandas(table: Any) -> Any:
    """A polars or Arrow table or column as pandas', with plain types. All else is left as it is."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        table = pa.chunked_array([table]) if isinstance(table, pa.Array) else table
        wrapped = narwhals.from_native(table, pass_through=True, allow_series=True)
        if isinstance(wrapped, narwhals.LazyFrame):
            wrapped = wrapped.collect()
        if isinstance(wrapped, narwhals.Series):
            column = _from_arrow(wrapped.to_arrow())
            # An older polars does not tell Arrow that its levels have an order.
            return column.cat.as_ordered() if wrapped.dtype == narwhals.Enum else column
        if isinstance(wrapped, narwhals.DataFrame):
            arrow = wrapped.to_arrow()
            return pd.DataFrame({name: _from_arrow(arrow[name]) for name in arrow.column_names})
        return table
    if isinstance(table, pd.Series):
        return _plain(table)
    table = table.copy(deep=False)
    for place, kind in enumerate(table.dtypes):
        if isinstance(kind, pd.ArrowDtype | pd.PeriodDtype):
            table.isetitem(place, _plain(table.iloc[:, place]).array)
    return table


def _plain(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, pd.ArrowDtype):
        return _from_arrow(pa.array(column)).set_axis(column.index)
    return column


def _from_arrow(cells: Any) -> pd.Series:
    if pa.types.is_dictionary(cells.type):  # pandas takes neither unsigned codes nor string views
        kind = cells.type.value_type
        kind = pa.large_string() if kind == pa.string_view() else kind
        cells = cells.cast(pa.dictionary(pa.int32(), kind, cells.type.ordered))
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    # Among gaps, whole numbers would otherwise be rounded to floats.
    mapper = nullable.get if cells.null_count else None
    return _plain(cells.to_pandas(date_as_object=False, types_mapper=mapper))


def is_date(column: pd.Series) -> bool:
    is_object = column.dtype == object and pd.api.types.infer_dtype(column) in ("date", "datetime")
    return is_object or column.dtype.kind == "M"


def days(column: pd.Series) -> np.ndarray:
    """Dates as days since 1970, and durations as days."""
    if column.dtype.kind == "M":
        column = (column.dt.tz_convert(None) if column.dt.tz else column) - EPOCH
    return column.dt.total_seconds().to_numpy(float, na_value=np.nan) / SECONDS_A_DAY


def numbers(name: object, column: pd.Series) -> np.ndarray:
    """A column's numbers, dates or times as floats, with NaN where one is missing."""
    if is_date(column):
        column = pd.to_datetime(column.to_numpy(), utc=True).to_series()
    elif column.dtype == object and pd.api.types.infer_dtype(column) == "time":
        column = pd.to_timedelta(column.map(str, na_action="ignore"))
    if column.dtype.kind in "mM":
        return days(column)
    try:
        return column.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"column {name!r} held numbers in the fit, but {error}") from error


def check_exact(name: object, cells: pd.Series, floats: np.ndarray) -> None:
    """Refuse whole numbers, such as long codes, that became equal as `floats`."""
    large = np.abs(floats) >= EXACT_INTEGERS
    if cells.dtype.kind in "fmM" or not large.any():
        return
    given = cells[large].nunique()
    if given - len(np.unique(floats[large])) > MAX_MERGED * given:
        raise InputError(
            f"column {name!r} has whole numbers beyond 2^53 that differ only in digits which a "
            "feature cannot hold; make it a category, subtract its offset, or leave it out"
        )
