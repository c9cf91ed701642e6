"""Reads any kind of table, a column at a time, without changing it."""

import datetime
import sys
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..errors import DataError, did_you_mean, name_some
from ..formula.expressions import Frame
from ..formula.functions import is_missing
from ..formula.labels import Labels, level_order, plain_value

_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)
_BLANKS = {"", "nan", "<NA>"}  # an empty cell, and what astype(str) makes of a missing value
_MOST_PLAIN_LEVELS = 20
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def stored_dtype(dtype: Any) -> Any:
    """The numpy type behind a nullable, Arrow-backed or sparse one."""
    return getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))


def as_printed(values: np.ndarray) -> np.ndarray:
    """Doubles. A float32 0.1 must equal the 0.1 of a formula or of another table, and a cast leaves it larger."""
    if values.dtype.itemsize >= 8:
        return values.astype(float)
    distinct, places = np.unique(values, return_inverse=True)
    return distinct.astype(str).astype(float)[places]


def decoded(value: Any) -> Any:
    """Databases give numbers as decimals, and SAS files give text as bytes."""
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and value == int(value) else float(value)
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else value


def factorize(label: str, series: pd.Series) -> tuple[np.ndarray, pd.Index]:
    try:
        return pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(f"the column {label!r} holds neither numbers nor text.") from None


def _from_series(column: Any) -> Any:
    """A narwhals column as one that pandas takes."""
    import narwhals.stable.v1 as nw

    if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
        return column.to_numpy()
    values = column.to_list()
    # An Arrow dictionary has an order only if it says so; otherwise its order is an accident of storage.
    if isinstance(column.dtype, nw.Enum) or _is_ordered_dictionary(getattr(nw.to_native(column), "type", None)):
        return pd.Categorical(values, column.cat.get_categories().to_list())
    if isinstance(column.dtype, nw.Categorical):
        return pd.Categorical(values, sorted(set(values) - {None}, key=level_order))
    return np.fromiter(values, dtype=object)


def _is_ordered_dictionary(arrow_type: Any) -> bool:
    return getattr(arrow_type, "ordered", False)


def is_dask_table(table: Any) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(table, module.DataFrame)


def _from_narwhals(table: Any) -> pd.DataFrame:
    """Column by column, since a whole-table conversion needs pyarrow and rounds large ids that have gaps."""
    if is_dask_table(table):
        raise DataError("A Dask DataFrame can only be fitted. Here, call its .compute() first.")
    import narwhals.stable.v1 as nw

    try:
        frame = nw.from_native(table)
    except TypeError:
        raise DataError(
            f"A table must be a pandas, polars or Arrow table, or a dict of columns, not {type(table).__name__}."
        ) from None
    if isinstance(frame, nw.LazyFrame):
        raise DataError("The table is lazy. Collect it first.")
    return pd.DataFrame({label: _from_series(frame[label]) for label in frame.columns})


def _loose_column(values: Any) -> Any:
    if isinstance(values, pd.Series):
        return values.array
    if isinstance(values, list | tuple):
        return np.fromiter(values, dtype=object)  # pandas would round large ids that have gaps
    if type(values).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return values
    import narwhals.stable.v1 as nw

    column = nw.from_native(values, series_only=True, pass_through=True)
    return _from_series(column) if isinstance(column, nw.Series) else _loose_column(values.to_pylist())


def _from_dict(columns: Mapping[Any, Any]) -> pd.DataFrame:
    indexes = {label: values.index for label, values in columns.items() if isinstance(values, pd.Series)}
    first, index = next(iter(indexes.items()), (None, None))
    for label, own in indexes.items():
        if not own.equals(index):
            raise DataError(
                f"The Series {first!r} and {label!r} have different indexes, so their rows could be paired by label "
                "or by position. Make a DataFrame of them first."
            )
    try:
        return pd.DataFrame({label: _loose_column(values) for label, values in columns.items()}, index)
    except (ValueError, TypeError) as error:
        raise DataError(f"The dict of columns is not a table: {error}.") from None


def _as_pandas(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        # Some columns are read only at the fit, and the caller may have sorted or edited the table by then.
        return table.copy(deep=not _COPIES_ON_WRITE)
    return _from_dict(table) if isinstance(table, Mapping) else _from_narwhals(table)


def _labels(codes: np.ndarray, distinct: pd.Index) -> Labels:
    """Without blank levels, and with one level for values that differ only in how they are stored."""
    read = [plain_value(decoded(value)) for value in distinct.tolist()]
    levels = tuple(level for level in dict.fromkeys(read) if not (isinstance(level, str) and level.strip() in _BLANKS))
    return Labels(Labels(codes, tuple(read)).positions(levels), levels)


def _categories(column: pd.Categorical) -> Labels:
    """Readers make categories of any text, so many levels that are not codes may yet be misread numbers."""
    labels = _labels(column.codes, column.categories)
    words = any(isinstance(level, str) and not level.isdigit() for level in labels.levels)
    return Labels(labels.codes, labels.levels, declared=len(labels.levels) <= _MOST_PLAIN_LEVELS or not words)


class Table:
    def __init__(self, source: Any) -> None:
        self._frame = _as_pandas(source)
        self.columns = dict.fromkeys(label for label in self._frame.columns.tolist() if isinstance(label, str))
        self.index = self._frame.index
        self._values: dict[str, Any] = {}
        self._logical: set[str] = set()

    def __len__(self) -> int:
        return len(self.index)

    def series(self, label: str) -> pd.Series:
        if label not in self.columns:
            in_index = " It is in the index; use reset_index()." if label in self.index.names else ""
            raise DataError(f"there is no column {label!r}.{in_index or did_you_mean(label, self.columns)}")
        series = self._frame[label]
        if isinstance(series, pd.DataFrame):
            raise DataError(f"the table has {series.shape[1]} columns named {label!r}. Keep one.")
        return series

    def __getitem__(self, label: str) -> Any:
        """Floats with NaN where missing, or labels."""
        if label not in self._values:
            self._values[label] = self._convert(label, self.series(label))
        return self._values[label]

    def _convert(self, label: str, series: pd.Series) -> Any:
        if _is_ordered_dictionary(getattr(series.dtype, "pyarrow_dtype", None)):
            return _categories(_loose_column(series.array.__arrow_array__()))
        if isinstance(series.dtype, pd.CategoricalDtype):
            return _categories(series.array)
        kind = series.dtype.kind
        if kind == "f":
            return as_printed(series.to_numpy(dtype=stored_dtype(series.dtype), na_value=np.nan))
        inferred = infer_dtype(series, skipna=True) if kind == "O" else None
        if kind in "biu" or inferred in _NUMBERS:
            if kind == "b" or inferred == "boolean":
                self._logical.add(label)
            return np.array(series.to_numpy(dtype=float, na_value=np.nan))
        labels = _labels(*factorize(label, series))
        levels = labels.levels
        if kind in "mM" or any(isinstance(level, _TIMES) for level in levels):
            raise DataError(
                f"the column {label!r} holds dates or durations. Turn it into a number first, as in "
                f"(df[{label!r}] - df['start_date']).dt.days / 365.25, or df[{label!r}].dt.days for a duration."
            )
        if odd := [level for level in levels if not isinstance(level, str | int | float)]:
            raise DataError(f"the column {label!r} holds neither numbers nor text: {name_some(odd)}.")
        if not any(isinstance(level, str) for level in levels):  # numbers among blanks
            if all(isinstance(level, bool) for level in levels):
                self._logical.add(label)
            return np.array([*levels, np.nan], dtype=float)[labels.codes]
        levels = tuple(sorted(levels, key=level_order))
        return Labels(labels.positions(levels), levels, declared=False)

    def take(self, rows: np.ndarray) -> pd.DataFrame:
        return self._frame.iloc[rows]

    def missing(self, labels: Iterable[str]) -> np.ndarray:
        """The rows where any of the columns is missing."""
        absent = np.zeros(len(self), dtype=bool)
        for label in labels:
            absent |= is_missing(self[label])
        return absent

    def frame(self, labels: Iterable[str], rows: np.ndarray) -> Frame:
        frame = {label: self[label][rows] for label in labels}
        for label in self._logical.intersection(frame):
            if not np.isnan(frame[label]).any():
                frame[label] = frame[label] != 0
        return frame
