"""Reads a pandas, polars or Arrow table, or a dict of columns, one column at a time and without changing it."""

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
from ..formula.spelling import quoted
from .runs import only

# What pandas may infer for a column of objects that is to be read as numbers.
_NUMERIC_KINDS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)
_BLANKS = {"", "nan", "<NA>"}  # an empty cell, and what astype(str) makes of a missing value
_A_DATE = "a date"  # stands for every date in a column, of which a formula can only ask whether it is missing
_MAX_TRUSTED_LEVELS = 20  # a categorical column with no more levels is taken to be meant as one
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def stored_dtype(dtype: Any) -> Any:
    """Returns the numpy type behind a nullable, Arrow-backed or sparse type, and any other type as it is."""
    return getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))


def as_printed(values: np.ndarray) -> np.ndarray:
    """Converts floats to doubles, by way of their printed digits if they are narrower.

    A float32 0.1 must equal the 0.1 of a formula or of another table, and a cast would leave it larger.
    """
    if values.dtype.itemsize >= 8:
        return np.ascontiguousarray(values, dtype=float)
    distinct, positions = np.unique(values, return_inverse=True)
    return distinct.astype(str).astype(float)[positions]


def decoded(value: Any) -> Any:
    """Returns a decimal as an int or a float, and bytes as text. Databases give the first, and SAS files the second."""
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and value == int(value) else float(value)
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else value


def factorize(label: str, series: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Returns each row's code, which is -1 for a missing value, and the distinct values of the column ``label``."""
    try:
        return pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(f"the column {label!r} holds neither numbers nor text.") from None


def _from_narwhals_column(column: Any) -> Any:
    """Converts a polars or Arrow column, as narwhals wraps it, to an array that pandas takes."""
    import narwhals.stable.v1 as nw

    if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
        return column.to_numpy()
    values = column.to_list()
    # An Arrow dictionary has an order only if it says so; otherwise its order is an accident of storage.
    arrow_type = getattr(nw.to_native(column), "type", None)
    if isinstance(column.dtype, nw.Enum) or _is_ordered_dictionary(arrow_type):
        return pd.Categorical(values, column.cat.get_categories().to_list())
    if isinstance(column.dtype, nw.Categorical):
        return pd.Categorical(values, sorted(set(values) - {None}, key=level_order))
    return np.fromiter(values, dtype=object)


def _is_ordered_dictionary(arrow_type: object) -> bool:
    """Returns whether an Arrow type is that of categories with a declared order."""
    return getattr(arrow_type, "ordered", False)


def is_dask_table(table: object) -> bool:
    """Returns whether a table is a Dask DataFrame, without importing Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(table, module.DataFrame)


def _from_narwhals(table: Any) -> pd.DataFrame:
    """Converts a table of any library that narwhals knows, such as polars or Arrow, to pandas.

    It goes column by column, since converting the whole table needs pyarrow, and rounds large ids if some are missing.
    """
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
    return pd.DataFrame({label: _from_narwhals_column(frame[label]) for label in frame.columns})


def _as_pandas_column(values: Any) -> Any:
    """Converts one value of a dict of columns to something that pandas takes without loss, and pairs by position."""
    if isinstance(values, pd.Series):
        return values.array
    if isinstance(values, list | tuple):
        return np.fromiter(values, dtype=object)  # pandas would round large ids if some are missing
    library = type(values).__module__.partition(".")[0]
    if library not in ("polars", "pyarrow"):
        return values
    import narwhals.stable.v1 as nw

    column = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(column, nw.Series):
        return _from_narwhals_column(column)
    return _as_pandas_column(values.to_pylist())


def _from_dict(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Converts a dict of columns to pandas. Any Series among them must have the same index."""
    indexes = {label: values.index for label, values in columns.items() if isinstance(values, pd.Series)}
    first = next(iter(indexes), None)
    index = indexes.get(first)
    for label, other_index in indexes.items():
        if not other_index.equals(index):
            raise DataError(
                f"The Series {first!r} and {label!r} have different indexes, so their rows could be paired by label "
                "or by position. Make a DataFrame of them first."
            )
    try:
        return pd.DataFrame({label: _as_pandas_column(values) for label, values in columns.items()}, index)
    except (ValueError, TypeError) as error:
        raise DataError(f"The dict of columns is not a table: {error}.") from None


def _as_pandas(table: Any) -> pd.DataFrame:
    """Returns any kind of table as a pandas DataFrame that later changes to the original do not reach."""
    if isinstance(table, pd.DataFrame):
        # Some columns are read only at the fit, and the caller may have sorted or edited the table by then.
        return table.copy(deep=not _COPIES_ON_WRITE)
    return _from_dict(table) if isinstance(table, Mapping) else _from_narwhals(table)


def _is_blank(level: object) -> bool:
    """Returns whether a level is text that stands for a missing value."""
    return isinstance(level, str) and level.strip() in _BLANKS


def _clean_labels(codes: np.ndarray, distinct: pd.Index) -> Labels:
    """Returns a factorised column with its blanks missing, and one level for values that differ only in storage."""
    raw_levels = tuple(plain_value(decoded(value)) for value in distinct.tolist())
    levels = tuple(level for level in dict.fromkeys(raw_levels) if not _is_blank(level))
    return Labels(Labels(codes, raw_levels).positions(levels), levels)


def _from_categorical(column: pd.Categorical) -> Labels:
    """Returns a categorical column as labels, in the order of its categories.

    File readers make categories of any text, so a column with many levels that are not whole-number codes may yet be
    misread numbers. It does not count as declared, and is checked as plain text is.
    """
    labels = _clean_labels(column.codes, column.categories)
    are_codes = all(not isinstance(level, str) or level.isdigit() for level in labels.levels)
    return Labels(labels.codes, labels.levels, declared=len(labels.levels) <= _MAX_TRUSTED_LEVELS or are_codes)


def _dates_error(label: str) -> DataError:
    """Returns the error for a column of dates or durations whose values are asked for."""
    return DataError(
        f"the column {label!r} holds dates or durations. Turn it into a number first, as in "
        f"(df[{label!r}] - df['start_date']).dt.days / 365.25, or df[{label!r}].dt.days / 365.25 for a duration. "
        "Give all the times of visits and events the same unit and the same start. A formula can only ask whether "
        f"there is a date, as in the status !is.na({quoted(label)})."
    )


def _refuse_unreadable(label: str, levels: tuple[Any, ...]) -> None:
    """Refuses a column whose distinct values are not all numbers and text."""
    unreadable = [level for level in levels if not isinstance(level, str | int | float)]
    if unreadable:
        raise DataError(f"the column {label!r} holds neither numbers nor text: {name_some(unreadable)}.")


def read_only(values: Any) -> Any:
    """Returns an array or `Labels` after protecting it from changes, since several parts may come to share it."""
    array = values.codes if isinstance(values, Labels) else values
    array.flags.writeable = False
    return values


class Table:
    """A user's table, whose columns are converted to numbers or labels when they are first used.

    A column that the model does not use can therefore hold anything. Tables compare and hash by identity.

    Rows are given by their positions. Most parts use every row, and in the table's order. Given `all_rows` itself, the
    methods therefore return the table's own columns, which are read-only, in place of copies.
    """

    def __init__(self, source: object) -> None:
        self._frame = _as_pandas(source)
        # A formula can name only the columns whose labels are text. The dict serves as a set that keeps their order.
        self.columns = dict.fromkeys(label for label in self._frame.columns.tolist() if isinstance(label, str))
        self.index = self._frame.index
        self.all_rows: np.ndarray = read_only(np.arange(len(self.index)))
        self._series: dict[str, pd.Series] = {}  # the columns that have been asked for
        self._values: dict[str, np.ndarray | Labels] = {}  # the columns that have been converted
        self._logical: set[str] = set()  # those of them that hold true and false
        self._dates: set[str] = set()  # those of them that hold dates or durations
        self._added: set[str] = set()  # the columns that came from other tables
        self._has_missing: dict[str, bool] = {}  # for those that have been searched for missing values

    def __len__(self) -> int:
        return len(self.all_rows)

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out of a pickle the Series that would be copies of the table's columns."""
        return vars(self) | {"_series": {label: self._series[label] for label in self._added}}

    def series(self, label: str) -> pd.Series:
        """Returns a column as pandas holds it. It is an error if the table has none, or several, of that name."""
        if label in self._series:
            return self._series[label]
        if label not in self.columns:
            is_in_index = label in self.index.names
            advice = " It is in the index; use reset_index()." if is_in_index else did_you_mean(label, self.columns)
            raise DataError(f"there is no column {label!r}.{advice}")
        series = self._frame[label]
        if isinstance(series, pd.DataFrame):
            raise DataError(f"the table has {series.shape[1]} columns named {label!r}. Keep one.")
        self._series[label] = series
        return series

    def require_columns(self, labels: Iterable[str]) -> None:
        """Refuses a table that does not have exactly one column of each of these names."""
        for label in labels:
            self.series(label)

    def add_column(self, label: str, values: Any) -> None:
        """Adds a column that comes from another table, with a value for each row."""
        self._series[label] = pd.Series(values, self.index, name=label)
        self._added.add(label)
        self.columns[label] = None

    def has_own(self, label: str) -> bool:
        """Returns whether the user's table has a column, which it does not if the column was added."""
        return label in self.columns and label not in self._added

    def __getitem__(self, label: str) -> Any:
        """Returns a whole column, as floats with NaN where a value is missing, or as `Labels`. Dates are refused."""
        values = self._converted(label)
        if label in self._dates:
            raise _dates_error(label)
        return values

    def is_missing(self, label: str) -> np.ndarray:
        """Returns whether each row lacks a value in a column, which may hold dates."""
        return is_missing(self._converted(label))

    def is_logical(self, label: str) -> bool:
        """Returns whether a column holds true and false, which its floats no longer show."""
        self._converted(label)
        return label in self._logical

    def _converted(self, label: str) -> Any:
        """Returns a whole column. One of dates becomes `Labels` that only say which rows have a date."""
        if label not in self._values:
            self._values[label] = read_only(self._convert(label, self.series(label)))
        return self._values[label]

    def _convert(self, label: str, series: pd.Series) -> np.ndarray | Labels:
        """Converts a column to floats or labels, and notes if the floats stand for true and false."""
        dtype = series.dtype
        if _is_ordered_dictionary(getattr(dtype, "pyarrow_dtype", None)):
            return _from_categorical(_as_pandas_column(series.array.__arrow_array__()))
        if isinstance(dtype, pd.CategoricalDtype):
            return _from_categorical(series.array)

        # Only pandas' own types need to be told what stands for a missing value, which costs a pass over the column.
        missing_as_nan = {} if isinstance(dtype, np.dtype) and dtype.kind != "O" else {"na_value": np.nan}
        kind = dtype.kind
        if kind == "f":
            floats = as_printed(series.to_numpy(dtype=stored_dtype(dtype), **missing_as_nan))
            return floats.copy() if _COPIES_ON_WRITE else floats  # the memory may still be the user's
        inferred = infer_dtype(series, skipna=True) if kind == "O" else None
        if kind in "biu" or inferred in _NUMERIC_KINDS:
            if kind == "b" or inferred == "boolean":
                self._logical.add(label)
            return np.array(series.to_numpy(dtype=float, **missing_as_nan))
        return self._convert_objects(label, series)

    def _convert_objects(self, label: str, series: pd.Series) -> np.ndarray | Labels:
        """Converts a column of text, or of mixed types, by its distinct values."""
        if series.dtype.kind in "mM":
            return self._as_presence(label, series.isna().to_numpy())
        labels = _clean_labels(*factorize(label, series))
        if any(isinstance(level, _TIME_TYPES) for level in labels.levels):
            # Text among the dates, such as ".", may or may not stand for a missing one.
            if any(isinstance(level, str) for level in labels.levels):
                texts = [level for level in labels.levels if isinstance(level, str)]
                raise DataError(
                    f"the column {label!r} holds dates or durations, and also text: {name_some(texts)}. Make each text "
                    "a date or a missing value."
                )
            return self._as_presence(label, labels.codes < 0)
        _refuse_unreadable(label, labels.levels)
        if any(isinstance(level, str) for level in labels.levels):
            sorted_levels = tuple(sorted(labels.levels, key=level_order))
            return Labels(labels.positions(sorted_levels), sorted_levels, declared=False)

        # The only text was blanks, among numbers. A missing value has the code -1, and so takes the final NaN.
        if all(isinstance(level, bool) for level in labels.levels):
            self._logical.add(label)
        return np.array([*labels.levels, np.nan], dtype=float)[labels.codes]

    def _as_presence(self, label: str, lacks_date: np.ndarray) -> Labels:
        """Notes that a column holds dates, and returns labels that are missing where it is."""
        self._dates.add(label)
        return Labels(-lacks_date.astype(np.intp), (_A_DATE,), declared=False)

    def take(self, rows: np.ndarray) -> pd.DataFrame:
        """Returns the rows at these positions, with all their columns unconverted."""
        added = {label: self._series[label].array.take(rows) for label in self.columns if label in self._added}
        return self._frame.iloc[rows].assign(**added)

    def at(self, values: Any, rows: slice | np.ndarray) -> Any:
        """Returns ``values[rows]``, for anything with an entry for each of the table's rows."""
        return values if rows is self.all_rows else values[rows]

    def _with_missing(self, labels: Iterable[str]) -> list[str]:
        """Returns those of the columns in which some value is missing."""
        labels = list(labels)
        for label in labels:
            if label not in self._has_missing:
                self._has_missing[label] = bool(is_missing(self[label]).any())
        return [label for label in labels if self._has_missing[label]]

    def missing(self, labels: Iterable[str], rows: np.ndarray | None = None) -> np.ndarray:
        """Returns whether each of the rows, by default all, lacks a value in any of the columns."""
        if rows is None:
            rows = self.all_rows
        is_incomplete = np.zeros(len(rows), dtype=bool)
        for label in self._with_missing(labels):
            is_incomplete |= self.at(is_missing(self[label]), rows)
        return is_incomplete

    def rows_with(self, labels: Iterable[str], rows: np.ndarray | None = None) -> np.ndarray:
        """Returns those of the rows, by default all, that have a value in every one of the columns."""
        if rows is None:
            rows = self.all_rows
        with_missing = self._with_missing(labels)
        return only(rows, ~self.missing(with_missing, rows)) if with_missing else rows

    def frame(self, labels: Iterable[str], rows: np.ndarray) -> Frame:
        """Returns the columns at the rows' positions. A logical column is boolean if none of these rows lacks it.

        Of a column of dates it tells only which are missing. `ReaderPlanner` lets no formula ask for more.
        """
        frame = {label: self.at(self._converted(label), rows) for label in labels}
        for label in self._logical.intersection(frame):
            if not np.isnan(frame[label]).any():
                frame[label] = frame[label] != 0
        return frame
