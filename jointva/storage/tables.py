"""The fitted tables, cut down to the columns that the model reads. Simulation and some predictions return to them."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.by_subject import SubjectValues
from ..data.cohort import Cohort
from ..data.reading import CheckedData, Readers
from ..data.subjects import SubjectIndex
from ..data.tables import Table
from ..errors import DataError
from ..formula.labels import Labels


@dataclass(frozen=True)
class SavedTable:
    parts: list[str]
    index: pd.Index
    subject: np.ndarray  # each row's place among the ids; -1 without one
    columns: dict[str, Any]  # arrays, or Labels, which are declared unless the column was text


@dataclass(frozen=True)
class SavedCheckedData:
    cohort: Cohort
    n_dropped: dict[str, int]
    tables: list[SavedTable]
    ids: pd.Index
    takes_part: np.ndarray


def _columns_read(readers: Readers) -> list[str]:
    outcomes = [own for marker in readers.markers for own in marker.responses]
    outcomes += [own for event in readers.events for own in (event.start, event.stop, event.status) if own is not None]
    covariates = [own.covariates for own in readers.markers] + [own.covariates for own in readers.events]
    limits = [limit for own in readers.markers if isinstance(limit := own.options.detection_limit, str)]
    previous = [event.options.previous for event in readers.events if event.options.previous is not None]
    columns = [label for outcome in outcomes for label in outcome.columns]
    columns += [label for part in covariates for label in part.columns]
    return [readers.options.time, *limits, *previous, *columns]


def _plain_columns(table: Table, wanted: list[str]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for label in (label for label in table.columns if label in wanted):
        with suppress(DataError):  # another table's column of this name is the one that the model reads
            values, series = table[label], table.series(label)
            if isinstance(values, Labels):
                is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
                columns[label] = Labels(values.codes, values.levels, values.declared or is_categorical)
            elif isinstance(series.dtype, np.dtype) and series.dtype != object:
                columns[label] = series.to_numpy()
            elif table.frame([label], np.arange(0))[label].dtype == bool:
                columns[label] = Labels(np.nan_to_num(values, nan=-1).astype(np.intp), (False, True), declared=False)
            else:
                columns[label] = values
    return columns


def _restored(values: Any) -> Any:
    if not isinstance(values, Labels):
        return values
    return pd.Categorical.from_codes(values.codes, list(values.levels)) if values.declared else values.objects()


def to_saved_data(checked_data: CheckedData, readers: Readers) -> SavedCheckedData:
    (subject_index, takes_part), wanted = checked_data.by_subject, _columns_read(readers)
    tables = [
        SavedTable(
            [part for part, index in checked_data.indexes.items() if index is table.index],
            table.index,
            subject,
            _plain_columns(table, wanted),
        )
        for table, subject in subject_index.of_rows.items()
    ]
    return SavedCheckedData(checked_data.cohort, checked_data.n_dropped, tables, subject_index.ids, takes_part)


def from_saved_data(saved: SavedCheckedData) -> CheckedData:
    of_rows: dict[Table, np.ndarray] = {}
    indexes: dict[str, pd.Index] = {}
    for own in saved.tables:
        table = Table(pd.DataFrame({label: _restored(values) for label, values in own.columns.items()}, own.index))
        of_rows[table] = own.subject
        indexes |= dict.fromkeys(own.parts, table.index)
    return CheckedData(
        saved.cohort, saved.n_dropped, indexes, SubjectValues(SubjectIndex(saved.ids, of_rows), saved.takes_part)
    )
