"""Matches ids across tables, and numbers the subjects in the order of their ids."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, name_some
from ..formula.labels import level_order, plain_value
from . import checks
from .tables import Table, as_printed, decoded, factorize, stored_dtype

# Taken as an id, any of these would join all the rows without one into a subject.
_NO_ID = {"", ".", "nan", "NaN", "NA", "N/A", "n/a", "<NA>", "None", "NULL", "null"}


@dataclass(frozen=True)
class SubjectIndex:
    ids: pd.Index
    of_rows: dict[Table, np.ndarray]  # each row's subject; -1 without an id


def _from_floats(column: str, values: np.ndarray) -> np.ndarray:
    checks.ids_are_exact(column, values)
    if (values == np.round(values)).all():
        return values.astype(np.int64)
    return np.fromiter(map(plain_value, as_printed(values)), dtype=object)


def _from_objects(column: str, values: list[Any]) -> np.ndarray:
    checks.ids_are_exact(column, np.array([value for value in values if isinstance(value, float)]))
    ids = [value if isinstance(value, str) else plain_value(value) for value in values]
    if not all(isinstance(value, str | int | float) for value in ids):
        ids = [str(value) for value in ids]
    return np.fromiter(ids, dtype=object)


def _distinct_ids(table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Codes, and the ids as integers where they all are, else as exact Python objects."""
    codes, distinct = factorize(column, table.series(column))
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    if distinct.dtype.kind == "i":
        return codes, np.asarray(distinct, dtype=np.int64)
    if distinct.dtype.kind == "f":
        floats = np.asarray(distinct, dtype=stored_dtype(distinct.dtype))
        known = ~np.isnan(floats)  # Arrow tells NaN from null
        ids = _from_floats(column, floats[known])
    else:
        values = [decoded(value) for value in distinct.tolist()]
        known = np.array([not (isinstance(value, str) and value.strip() in _NO_ID) for value in values], dtype=bool)
        ids = _from_objects(column, list(compress(values, known)))
    return np.append(np.where(known, np.cumsum(known) - 1, -1), -1)[codes], ids


def _match_objects(column: str, by_table: list[np.ndarray]) -> tuple[pd.Index, list[np.ndarray]]:
    lists: list[list[Any]] = [ids.tolist() for ids in by_table]
    if any(isinstance(value, str) for ids in lists for value in ids):
        lists = [[str(value) for value in ids] for ids in lists]
        checks.ids_match_as_written(column, lists)
    everyone = sorted({value for ids in lists for value in ids}, key=level_order)
    places = {value: place for place, value in enumerate(everyone)}
    return pd.Index(everyone, name=column), [np.array([places[value] for value in ids], dtype=np.intp) for ids in lists]


def match_subjects(tables: Sequence[Table], column: str | None) -> SubjectIndex:
    if column is None:
        if len(tables) > 1:
            raise DataError("The events have different tables, so name the subject's column with id=.")
        return SubjectIndex(tables[0].index, {tables[0]: np.arange(len(tables[0]))})
    codes, by_table = zip(*(_distinct_ids(table, column) for table in tables), strict=True)
    if all(ids.dtype == np.int64 for ids in by_table):
        everyone = np.sort(pd.unique(np.concatenate(by_table)))
        index, places = pd.Index(everyone, name=column), [np.searchsorted(everyone, ids) for ids in by_table]
    else:
        index, places = _match_objects(column, list(by_table))
    seen_in = np.bincount(np.concatenate([pd.unique(own) for own in places]), minlength=len(index))
    for ids, own in zip(by_table, places, strict=True):
        other = next((candidate for candidate in by_table if candidate is not ids and len(candidate)), None)
        if other is not None and len(own) and (seen_in[own] == 1).all():
            raise DataError(
                f"No {column!r} of one table is found in another: one has {name_some(ids)}, and another has {name_some(other)}. "
                "Give the ids in the same form."
            )
    of_rows = {table: np.append(own, -1)[code] for table, own, code in zip(tables, places, codes, strict=True)}
    return SubjectIndex(index, of_rows)
