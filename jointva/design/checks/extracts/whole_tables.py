"""Gives the checks the columns of the user's tables that no formula reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ....data.cohort import Cohort
from ....data.tables import Table


class WholeRows(NamedTuple):
    """Some of a marker's measurements, in order of subject and time, and the table that has the rest of their rows."""

    subject: np.ndarray
    t: np.ndarray
    y: np.ndarray
    table: Table
    table_rows: np.ndarray

    def column(self, name: str, n_rows: int | None = None) -> Any:
        """Returns a column as pandas stores it, at these measurements or the first ``n_rows`` of them."""
        series = self.table.series(name)
        values = series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array
        return values.take(self.table_rows[:n_rows])


class WholeTables(Protocol):
    """The user's tables. Parts are given by their position among the markers and then the events."""

    def parts_beside(self, part: int) -> list[int]:
        """Returns the parts that have the same table as this one, itself included."""

    def columns(self, part: int) -> list[str]:
        """Returns the names of all the columns of a part's table."""

    def rows(self, marker: int, ids: pd.Index, columns: Sequence[str]) -> WholeRows | None:
        """Returns the measurements of these subjects, who are the first of a shard, with at least these columns.

        It returns None if the marker's own table is not enough to give them.
        """


@dataclass(frozen=True)
class LocalTables:
    """The `WholeTables` of a cohort that is in memory."""

    tables: Sequence[Table]  # by part
    cohort: Cohort

    def parts_beside(self, part: int) -> list[int]:
        return [other for other, table in enumerate(self.tables) if table is self.tables[part]]

    def columns(self, part: int) -> list[str]:
        return list(self.tables[part].columns)

    def rows(self, marker: int, ids: pd.Index, columns: Sequence[str]) -> WholeRows:
        rows = self.cohort.markers[marker]
        end = np.searchsorted(rows.subject, len(ids))
        return WholeRows(rows.subject[:end], rows.t[:end], rows.y[:end], self.tables[marker], rows.table_rows[:end])
