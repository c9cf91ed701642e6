"""Matches ids across tables, and numbers the subjects in the order of their ids."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, compress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..errors import DataError, name_some
from ..formula.labels import plain_value, sorted_texts
from . import checks
from .runs import first_rows, is_sorted
from .side_by_side import side_by_side
from .tables import Table, as_printed, decoded, factorize, read_only, stored_dtype

# Texts that mean a missing id. Taken as an id, any of them would join all the rows without one into a subject.
_MISSING_ID_TEXTS = {"", ".", "nan", "NaN", "NA", "N/A", "n/a", "<NA>", "None", "NULL", "null"}


@dataclass(frozen=True)
class SubjectIndex:
    """The subjects of some tables. Everywhere else, a subject is a position in ``ids``."""

    ids: pd.Index  # named after the id column; without that column, the table's row labels
    of_rows: dict[Table, np.ndarray]  # by table, each row's subject; -1 for a row without an id


def _ids_from_floats(column: str, values: np.ndarray) -> np.ndarray:
    """Returns ids that are stored as floats: as integers if all are whole, and otherwise as Python numbers."""
    checks.ids_are_exact(column, values)
    if (values == np.round(values)).all():
        return values.astype(np.int64)
    return np.fromiter(map(plain_value, as_printed(values)), dtype=object)


def _ids_from_objects(column: str, values: list[Any]) -> np.ndarray:
    """Returns ids as plain Python texts and numbers. If any is of another type, all become text."""
    checks.ids_are_exact(column, np.array([value for value in values if isinstance(value, float)]))
    ids = [value if isinstance(value, str) else plain_value(value) for value in values]
    if not all(isinstance(value, str | int | float) for value in ids):
        ids = [str(value) for value in ids]
    return np.fromiter(ids, dtype=object)


def _means_missing(value: object) -> bool:
    """Returns whether a value in the id column is a text, such as "NA", that stands for no id."""
    return isinstance(value, str) and value.strip() in _MISSING_ID_TEXTS


def _distinct_ids(table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Returns each row's position among the table's distinct ids, or -1 for none, and those ids.

    The ids are 64-bit integers if the column holds whole numbers, and otherwise exact Python objects.
    """
    series = table.series(column)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "i":
        values = series.to_numpy()
        if is_sorted(values):
            starts = np.flatnonzero(first_rows(values))
            counts = np.diff(starts, append=len(values))
            return np.repeat(np.arange(len(starts)), counts), values[starts].astype(np.int64, copy=False)

    codes, distinct = factorize(column, series)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    if distinct.dtype.kind == "i":
        return codes, np.asarray(distinct, dtype=np.int64)

    if distinct.dtype.kind == "f":
        floats = np.asarray(distinct, dtype=stored_dtype(distinct.dtype))
        is_id = ~np.isnan(floats)  # Arrow tells NaN from null, so NaN can be among the distinct values
        ids = _ids_from_floats(column, floats[is_id])
    elif infer_dtype(distinct) == "string":
        texts = distinct.to_numpy(dtype=object)
        is_id = np.array([text.strip() not in _MISSING_ID_TEXTS for text in texts], dtype=bool)
        ids = texts[is_id]
    else:
        objects = [decoded(value) for value in distinct.tolist()]
        is_id = np.array([not _means_missing(value) for value in objects], dtype=bool)
        ids = _ids_from_objects(column, list(compress(objects, is_id)))
    new_codes = np.where(is_id, np.cumsum(is_id) - 1, -1)
    return _recode(codes, new_codes), ids


def _recode(codes: np.ndarray, new_codes: np.ndarray) -> np.ndarray:
    """Returns ``new_codes[codes]``, except that the code -1, for a missing value, stays -1."""
    if np.array_equal(new_codes, np.arange(len(new_codes))):
        return codes
    return np.append(new_codes, -1)[codes]


def _match_integers(column: str, ids_by_table: Sequence[np.ndarray]) -> tuple[pd.Index, list[np.ndarray]]:
    """Returns all the ids in order, and for each table the positions of its ids among them."""
    orders = [np.arange(len(ids)) if is_sorted(ids) else np.argsort(ids) for ids in ids_by_table]
    sorted_by_table = [ids[order] for ids, order in zip(ids_by_table, orders, strict=True)]
    with_repeats = np.sort(np.concatenate(sorted_by_table), kind="stable")  # this kind merges sorted runs
    all_ids = with_repeats[first_rows(with_repeats)]

    positions_by_table = []
    for ids, order in zip(sorted_by_table, orders, strict=True):
        has_everyone = len(ids) == len(all_ids)
        positions = np.empty(len(ids), dtype=np.intp)
        positions[order] = np.arange(len(ids)) if has_everyone else np.searchsorted(all_ids, ids)
        positions_by_table.append(positions)
    return pd.Index(all_ids, name=column), positions_by_table


def _match_objects(column: str, ids_by_table: Sequence[np.ndarray]) -> tuple[pd.Index, list[np.ndarray]]:
    """Does as `_match_integers`, for ids of any type. If any id is text, all are compared as text."""
    id_lists: list[list[Any]] = [ids.tolist() for ids in ids_by_table]
    all_ids: list[Any]
    if any(isinstance(value, str) for ids in id_lists for value in ids):
        id_lists = [list(map(str, ids)) for ids in id_lists]
        checks.ids_match_as_written(column, id_lists)
        all_ids = sorted_texts(list(dict.fromkeys(chain(*id_lists))))
    else:
        all_ids = sorted(set(chain(*id_lists)))

    position_of = dict(zip(all_ids, range(len(all_ids)), strict=True))
    positions = [np.fromiter(map(position_of.__getitem__, ids), np.intp, len(ids)) for ids in id_lists]
    return pd.Index(all_ids, name=column), positions


def _refuse_unmatched_table(
    column: str, ids_by_table: Sequence[np.ndarray], subjects_by_table: Sequence[np.ndarray], n_subjects: int
) -> None:
    """Refuses a table that shares no subject with any other, as its ids are then most likely in another form."""
    n_tables_of_subject = np.zeros(n_subjects, dtype=np.intp)
    for subjects in subjects_by_table:
        n_tables_of_subject[subjects] += 1  # once, even for a subject who is listed twice
    for ids, subjects in zip(ids_by_table, subjects_by_table, strict=True):
        others = [other_ids for other_ids in ids_by_table if other_ids is not ids and len(other_ids)]
        if others and len(subjects) and (n_tables_of_subject[subjects] == 1).all():
            raise DataError(
                f"No {column!r} of one table is found in another: one has {name_some(ids)}, and another has "
                f"{name_some(others[0])}. Give the ids in the same form."
            )


def match_subjects(tables: Sequence[Table], column: str | None, n_threads: int = 1) -> SubjectIndex:
    """Numbers the subjects of distinct tables by their ids in ``column``. Without a column, each row is a subject."""
    if column is None:
        if len(tables) > 1:
            raise DataError("The events have different tables, so name the subject's column with id=.")
        table = tables[0]
        return SubjectIndex(table.index, {table: table.all_rows})

    by_table = side_by_side([partial(_distinct_ids, table, column) for table in tables], n_threads)
    codes_by_table = [codes for codes, _ in by_table]
    ids_by_table = [ids for _, ids in by_table]

    if all(ids.dtype == np.int64 for ids in ids_by_table):
        all_ids, subjects_by_table = _match_integers(column, ids_by_table)
    else:
        all_ids, subjects_by_table = _match_objects(column, ids_by_table)
    _refuse_unmatched_table(column, ids_by_table, subjects_by_table, len(all_ids))

    of_rows = {
        table: read_only(_recode(codes, subjects))
        for table, codes, subjects in zip(tables, codes_by_table, subjects_by_table, strict=True)
    }
    return SubjectIndex(all_ids, of_rows)
