"""The fitted tables, cut down to the columns that the model reads. Simulation and some predictions return to them."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..data.by_subject import SubjectValues
from ..data.cohort import Cohort
from ..data.planning import Readers
from ..data.reading import CheckedData
from ..data.subjects import SubjectIndex
from ..data.tables import Table
from ..errors import DataError
from ..formula.labels import Labels


@dataclass(frozen=True)
class SavedTable:
    """One of the user's tables, in plain arrays."""

    parts: list[str]  # the names of the markers and events that read it
    index: pd.Index
    subject: np.ndarray  # each row's position among the ids; -1 without one
    columns: dict[str, np.ndarray | Labels]  # labels count as declared unless the column was text


@dataclass(frozen=True)
class SavedCheckedData:
    """`CheckedData` without the user's own table objects."""

    cohort: Cohort
    n_dropped: dict[str, int]
    tables: list[SavedTable]
    ids: pd.Index  # of everyone in the tables
    takes_part: np.ndarray  # whether each of them is in the cohort


def _columns_read(readers: Readers) -> set[str]:
    """The names of all the columns that the model uses, besides the ids."""
    columns = {readers.options.time}
    for marker in readers.markers:
        columns.update(marker.covariates.columns)
        for response in marker.responses:
            columns.update(response.columns)
        columns.update(marker.options.limit_columns)
    for event in readers.events:
        columns.update(event.covariates.columns)
        for outcome in (event.start, event.stop, event.status):
            if outcome is not None:
                columns.update(outcome.columns)
        if event.options.previous is not None:
            columns.add(event.options.previous)
        if event.formula.cluster is not None:
            columns.add(event.formula.cluster)
    return columns


def _plain_column(table: Table, name: str) -> np.ndarray | Labels:
    """A column in a form that needs no pandas type, and from which the same values are read again.

    Of dates it keeps only which are missing, as no more of them is read.
    """
    values = table.frame([name], table.all_rows)[name]
    dtype = table.series(name).dtype
    if isinstance(values, Labels):
        return Labels(values.codes, values.levels, values.declared or isinstance(dtype, pd.CategoricalDtype))
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return table.series(name).to_numpy()
    if table.is_logical(name):  # with missing values, which no array of booleans can hold
        return Labels(np.nan_to_num(table[name], nan=-1).astype(np.intp), (False, True), declared=False)
    return values


def _restored_column(values: np.ndarray | Labels) -> np.ndarray | pd.Categorical:
    """The inverse of `_plain_column`."""
    if not isinstance(values, Labels):
        return values
    return pd.Categorical.from_codes(values.codes, list(values.levels)) if values.declared else values.objects()


def to_saved_data(checked_data: CheckedData, readers: Readers) -> SavedCheckedData:
    """Keeps the cohort, and of each table the columns that the model reads."""
    subject_index, takes_part = checked_data.by_subject
    wanted = _columns_read(readers)
    tables = []
    for table, subject in subject_index.of_rows.items():
        columns = {}
        for name in table.columns:
            if name in wanted:
                with suppress(DataError):  # then the model reads another table's column of this name
                    columns[name] = _plain_column(table, name)
        parts = [part for part, index in checked_data.indexes.items() if index is table.index]
        tables.append(SavedTable(parts, table.index, subject, columns))
    return SavedCheckedData(checked_data.cohort, checked_data.n_dropped, tables, subject_index.ids, takes_part)


def from_saved_data(saved: SavedCheckedData) -> CheckedData:
    """The inverse of `to_saved_data`, with pandas tables."""
    subjects_by_table: dict[Table, np.ndarray] = {}
    indexes: dict[str, pd.Index] = {}
    for saved_table in saved.tables:
        columns = {name: _restored_column(values) for name, values in saved_table.columns.items()}
        table = Table(pd.DataFrame(columns, saved_table.index))
        subjects_by_table[table] = saved_table.subject
        indexes |= dict.fromkeys(saved_table.parts, table.index)
    by_subject = SubjectValues(SubjectIndex(saved.ids, subjects_by_table), saved.takes_part)
    return CheckedData(saved.cohort, saved.n_dropped, indexes, by_subject)
