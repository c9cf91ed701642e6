"""Reads any kind of table, a column at a time, without changing it."""

import datetime
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..errors import DataError, nearest, some
from ..formula.expressions import Frame
from ..formula.functions import is_missing
from ..formula.labels import Labels, level_order, plain

_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)


def _from_narwhals(table: Any) -> pd.DataFrame:
    """Column by column, since a whole-table conversion needs pyarrow and rounds large ids that have gaps."""
    import narwhals.stable.v1 as nw

    try:
        frame = nw.from_native(table)
    except TypeError:
        raise DataError(
            f"A table must be a pandas, polars or Arrow table, or a dict of columns, not {type(table).__name__}."
        ) from None
    if isinstance(frame, nw.LazyFrame):
        raise DataError("The table is lazy. Collect it first.")
    columns: dict[str, Any] = {}
    for label in frame.columns:
        column = frame[label]
        if isinstance(column.dtype, nw.Enum):
            columns[label] = pd.Categorical(column.to_list(), column.cat.get_categories().to_list())
        elif isinstance(column.dtype, nw.Categorical):
            columns[label] = _categorical(column)
        elif column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
            columns[label] = column.to_numpy()
        else:
            columns[label] = pd.Series(column.to_list(), dtype=object)
    return pd.DataFrame(columns)


def _categorical(column: Any) -> pd.Categorical:
    """An Arrow dictionary is a factor only if it is ordered; otherwise its order is an accident of storage."""
    import narwhals.stable.v1 as nw

    values = column.to_list()
    if getattr(getattr(nw.to_native(column), "type", None), "ordered", False):
        return pd.Categorical(values, column.cat.get_categories().to_list())
    return pd.Categorical(values, sorted(set(values) - {None}, key=level_order))


def _as_pandas(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    if not isinstance(table, Mapping):
        return _from_narwhals(table)
    try:
        return pd.DataFrame(dict(table))
    except (ValueError, TypeError) as error:
        raise DataError(f"The dict of columns is not a table: {error}.") from None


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
            raise DataError(f"there is no column {label!r}.{in_index or nearest(label, self.columns)}")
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
        if isinstance(series.dtype, pd.CategoricalDtype):
            levels = tuple(plain(level) for level in series.cat.categories.tolist())
            return Labels(series.cat.codes.to_numpy().astype(np.intp), levels)
        kind = series.dtype.kind
        inferred = infer_dtype(series, skipna=True) if kind == "O" else None
        if kind in "biuf" or inferred in _NUMBERS:
            if kind == "b" or inferred == "boolean":
                self._logical.add(label)
            return np.array(series.to_numpy(dtype=float, na_value=np.nan))
        try:
            codes, distinct = pd.factorize(series)
            levels = tuple(plain(level) for level in distinct.tolist())
        except (TypeError, NotImplementedError):
            raise DataError(f"the column {label!r} holds neither numbers nor text.") from None
        if kind in "mM" or any(isinstance(level, _TIMES) for level in levels):
            raise DataError(
                f"the column {label!r} holds dates or durations. Turn it into a number first, as in "
                f"(df[{label!r}] - df['start_date']).dt.days / 365.25, or df[{label!r}].dt.days for a duration."
            )
        if odd := [level for level in levels if not isinstance(level, str | int | float)]:
            raise DataError(f"the column {label!r} holds neither numbers nor text: {some(odd)}.")
        order = sorted(range(len(levels)), key=lambda place: level_order(levels[place]))
        places = np.append(np.argsort(order), -1).astype(np.intp)
        return Labels(places[codes], tuple(levels[place] for place in order), declared=False)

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
