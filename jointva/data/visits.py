"""Finds which Gaussian measurements share a visit, and so have correlated errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .cohort import Measurements
from .runs import latest_in_runs, sort_order, starts_of_runs
from .tables import Table


def _visit_numbers(subject: np.ndarray, t: np.ndarray, marker: np.ndarray, rows: np.ndarray) -> np.ndarray:
    order = sort_order(subject, t)
    starts = starts_of_runs(len(order), [subject[order], t[order]])
    repeated = ~starts & ~starts_of_runs(len(order), [marker[order]])
    if repeated.any():
        moment = np.cumsum(starts) - 1
        rows = np.where(np.isin(moment, moment[repeated]), rows[order], 0)
        within = sort_order(moment, rows)
        order, starts = order[within], starts_of_runs(len(order), [moment[within], rows[within]])
    running, visit = np.cumsum(starts), np.empty(len(order), dtype=np.int32)
    visit[order] = running - running[latest_in_runs(starts_of_runs(len(order), [subject[order]]))]
    return visit


def number_visits(markers: Sequence[Measurements], tables: Sequence[Table]) -> list[Measurements]:
    """Measurements of a subject at one time share a visit. Where a marker has replicates, only a table's row does."""
    if not markers:
        return []
    distinct = list(dict.fromkeys(tables))
    first_row = dict(zip(distinct, np.cumsum([0, *map(len, distinct)]), strict=False))
    masks = [rows.visit >= 0 for rows in markers]
    sizes = [np.count_nonzero(mask) for mask in masks]
    own = list(zip(markers, masks, tables, strict=True))
    numbers = _visit_numbers(
        np.concatenate([rows.subject[mask] for rows, mask, _ in own]),
        np.concatenate([rows.t[mask] for rows, mask, _ in own]),
        np.repeat(np.arange(len(markers), dtype=np.int8), sizes),
        np.concatenate([first_row[table] + rows.table_rows[mask] for rows, mask, table in own]),
    )
    numbered = []
    for rows, mask, values in zip(markers, masks, np.split(numbers, np.cumsum(sizes)[:-1]), strict=True):
        visit = rows.visit.copy()
        visit[mask] = values
        numbered.append(replace(rows, visit=visit))
    return numbered
