"""Finds which Gaussian measurements share a visit, and so have correlated errors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..kernels.rows import merge_visits
from .cohort import Measurements
from .runs import only
from .tables import Table


class _GaussianRows(NamedTuple):
    """Where and when a marker's Gaussian measurements were made."""

    table: Table
    table_rows: np.ndarray
    subject: np.ndarray
    t: np.ndarray

    def are_those_of(self, other: "_GaussianRows") -> bool:
        return self.table is other.table and np.array_equal(self.table_rows, other.table_rows)


def _visit_numbers(markers: Sequence[_GaussianRows]) -> list[np.ndarray]:
    """Returns, by marker, each measurement's visit, counted from zero within its subject."""
    counts = np.array([len(rows.t) for rows in markers], dtype=np.int64)
    ends = np.cumsum(counts)
    starts = ends - counts
    subject = np.concatenate([rows.subject for rows in markers], dtype=np.int64)
    t = np.concatenate([rows.t for rows in markers], dtype=float)

    # The rows are numbered as if the distinct tables were stacked.
    tables = list(dict.fromkeys(rows.table for rows in markers))
    row_offset = dict(zip(tables, np.cumsum([0, *map(len, tables[:-1])]), strict=True))
    table_row = np.concatenate([rows.table_rows for rows in markers], dtype=np.int64)
    for rows, start, end in zip(markers, starts, ends, strict=True):
        table_row[start:end] += row_offset[rows.table]

    visit = np.empty(len(subject), dtype=np.int64)
    merge_visits(subject, t, table_row, starts.copy(), ends, np.empty_like(ends), visit)
    return [visit[start:end] for start, end in zip(starts, ends, strict=True)]


def number_visits(markers: Sequence[Measurements], tables: Sequence[Table]) -> list[Measurements]:
    """Returns the markers' measurements with their visits numbered. ``tables`` has each marker's table.

    A subject's measurements at one time share a visit. Where a marker has replicates at that time, only those in one
    row of a table do. A density term belongs to no visit, and keeps its -1.
    """
    if not markers:
        return []

    # Markers that were measured in the same rows have the same visits, so one of them stands for all.
    distinct: list[_GaussianRows] = []
    stand_ins = []
    gaussian_masks = [rows.visit >= 0 for rows in markers]
    for rows, mask, table in zip(markers, gaussian_masks, tables, strict=True):
        gaussian = _GaussianRows(table, only(rows.table_rows, mask), only(rows.subject, mask), only(rows.t, mask))
        stand_in = next((k for k, other in enumerate(distinct) if gaussian.are_those_of(other)), len(distinct))
        if stand_in == len(distinct):
            distinct.append(gaussian)
        stand_ins.append(stand_in)
    visit_numbers = _visit_numbers(distinct)

    numbered = []
    for rows, mask, stand_in in zip(markers, gaussian_masks, stand_ins, strict=True):
        visit = rows.visit.copy()
        visit[mask] = visit_numbers[stand_in]
        numbered.append(replace(rows, visit=visit))
    return numbered
