"""Finds which Gaussian measurements share a visit, and so have correlated errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .cohort import Measurements
from .runs import first_rows, latest_in_runs, sort_order, starts_of_runs
from .tables import Table


def _visit_numbers(subject: np.ndarray, t: np.ndarray, marker: np.ndarray, table_row: np.ndarray) -> np.ndarray:
    """Returns each measurement's visit, counted from zero within its subject.

    Each argument has an entry for every measurement, in order of marker. ``table_row`` tells apart the rows of all
    the tables.
    """
    n_measurements = len(subject)
    order = sort_order(subject, t)
    starts_visit = starts_of_runs(n_measurements, [subject[order], t[order]])

    # The sort is stable, so a marker's replicates at one occasion (a subject and a time) are neighbours.
    is_replicate = ~starts_visit & ~starts_of_runs(n_measurements, [marker[order]])
    if is_replicate.any():
        # An occasion with replicates is split into one visit for each row of a table.
        occasion = np.cumsum(starts_visit) - 1
        splitting_row = np.where(np.isin(occasion, occasion[is_replicate]), table_row[order], 0)
        refinement = sort_order(occasion, splitting_row)
        order = order[refinement]
        starts_visit = starts_of_runs(n_measurements, [occasion[refinement], splitting_row[refinement]])

    # The visits are counted over all the subjects, and then from each subject's first measurement.
    visit_count = np.cumsum(starts_visit)
    visit_count -= visit_count[latest_in_runs(first_rows(subject[order]))]
    visit = np.empty(n_measurements, dtype=np.int32)
    visit[order] = visit_count
    return visit


def number_visits(markers: Sequence[Measurements], tables: Sequence[Table]) -> list[Measurements]:
    """Returns the markers' measurements with their visits numbered. ``tables`` has each marker's table.

    A subject's measurements at one time share a visit. Where a marker has replicates at that time, only those in one
    row of a table do. A density term belongs to no visit, and keeps its -1.
    """
    if not markers:
        return []

    # The rows are numbered as if the distinct tables were stacked.
    distinct_tables = list(dict.fromkeys(tables))
    table_bounds = np.cumsum([0, *map(len, distinct_tables)])
    row_offset = dict(zip(distinct_tables, table_bounds[:-1], strict=True))

    gaussian_masks = [rows.visit >= 0 for rows in markers]
    counts = [np.count_nonzero(mask) for mask in gaussian_masks]
    by_marker = list(zip(markers, gaussian_masks, tables, strict=True))
    all_visits = _visit_numbers(
        subject=np.concatenate([rows.subject[mask] for rows, mask, _ in by_marker]),
        t=np.concatenate([rows.t[mask] for rows, mask, _ in by_marker]),
        marker=np.repeat(np.arange(len(markers), dtype=np.int8), counts),
        table_row=np.concatenate([row_offset[table] + rows.table_rows[mask] for rows, mask, table in by_marker]),
    )

    numbered = []
    visits_by_marker = np.split(all_visits, np.cumsum(counts)[:-1])
    for rows, mask, gaussian_visits in zip(markers, gaussian_masks, visits_by_marker, strict=True):
        visit = rows.visit.copy()
        visit[mask] = gaussian_visits
        numbered.append(replace(rows, visit=visit))
    return numbered
