"""Matches ids across tables, and numbers the subjects in the order of their ids."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, some
from ..formula.labels import level_order, plain
from . import checks
from .tables import Table


@dataclass(frozen=True)
class Roster:
    ids: pd.Index
    of_rows: dict[Table, np.ndarray]  # each row's subject; -1 without an id


def _distinct_ids(table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Codes, and the ids as integers where they all are, else as exact Python objects."""
    series = table.series(column)
    codes, distinct = pd.factorize(series)
    if series.dtype.kind == "f":
        values = np.asarray(distinct, dtype=getattr(series.dtype, "numpy_dtype", series.dtype))
        checks.ids_are_exact(column, values)
        if (values == np.round(values)).all():
            return codes, values.astype(np.int64)
    if series.dtype.kind == "i":
        return codes, np.asarray(distinct, dtype=np.int64)
    ids = [plain(value) for value in distinct.tolist()]
    if odd := [value for value in ids if not isinstance(value, str | int | float)]:
        ids = [str(value) for value in ids] if len(odd) == len(ids) else ids
    blank = np.array([isinstance(value, str) and not value.strip() for value in ids] + [True])
    return np.where(blank[codes], -1, codes), np.fromiter(ids, dtype=object)


def _match_objects(column: str, by_table: list[np.ndarray]) -> tuple[pd.Index, list[np.ndarray]]:
    lists: list[list[Any]] = [ids.tolist() for ids in by_table]
    if any(isinstance(value, str) for ids in lists for value in ids):
        lists = [[str(value) for value in ids] for ids in lists]
        checks.ids_match_as_written(column, lists)
    everyone = sorted({value for ids in lists for value in ids}, key=level_order)
    places = {value: place for place, value in enumerate(everyone)}
    return pd.Index(everyone, name=column), [np.array([places[value] for value in ids], dtype=np.intp) for ids in lists]


def match_subjects(tables: Sequence[Table], column: str | None) -> Roster:
    if column is None:
        if len(tables) > 1:
            raise DataError("The events have different tables, so name the subject's column with id=.")
        return Roster(tables[0].index, {tables[0]: np.arange(len(tables[0]))})
    codes, by_table = zip(*(_distinct_ids(table, column) for table in tables), strict=True)
    if all(ids.dtype == np.int64 for ids in by_table):
        everyone = np.sort(pd.unique(np.concatenate(by_table)))
        index, places = pd.Index(everyone, name=column), [np.searchsorted(everyone, ids) for ids in by_table]
    else:
        index, places = _match_objects(column, list(by_table))
    seen_in = np.bincount(np.concatenate(places), minlength=len(index))
    for ids, own in zip(by_table, places, strict=True):
        if len(tables) > 1 and len(own) and (seen_in[own] == 1).all():
            other = next(candidate for candidate in by_table if candidate is not ids)
            raise DataError(
                f"No {column!r} of one table is found in another: one has {some(ids)}, and another has {some(other)}. "
                "Give the ids in the same form."
            )
    of_rows = {table: np.append(own, -1)[code] for table, own, code in zip(tables, places, codes, strict=True)}
    return Roster(index, of_rows)
