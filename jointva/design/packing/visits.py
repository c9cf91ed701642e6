"""Lays out the Gaussian measurements for the kernels, in runs.

A visit's pattern is the set of markers that were seen at it. Visits with one pattern have one error covariance, which
the kernels then factorise once. So each subject's visits are sorted into series, one for each pattern that they have,
with the shard's commonest pattern first. The first series of a group's subjects form the group's first run, their
second series its second run, and so on.

The subjects of a run may differ in their patterns. The run has room for every marker that any of them has, and for as
many visits as the longest series. What a subject lacks stays zero. The data of a run are, as packs:

1. for each of its markers, the number of visits with that marker;
2. a matrix with one column a visit. Its rows are each marker's y, then the columns of each marker's X, and then the
   columns of each marker's M.

A layout says what those rows are. Runs with the same markers share one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...data.cohort import Cohort
from ...data.runs import first_rows, rank_in_runs, sort_order, starts_of_runs
from ...kernels.records import LANES, PackedVisits, zero_packs
from ..info import DesignInfo
from ..markers import MarkerSpec
from ..schedule import VisitSchedule


def _as_bits(seen: np.ndarray) -> np.ndarray:
    """Turns (sets, markers) booleans into one integer a set, whose bit k says whether it has marker k."""
    return seen @ (1 << np.arange(seen.shape[1], dtype=np.int64))


def _from_bits(bits: np.ndarray, n_markers: int) -> np.ndarray:
    """Undoes `_as_bits`."""
    return (bits[:, None] >> np.arange(n_markers)) & 1 == 1


class _Series(NamedTuple):
    """All series of a shard, in order of subject. A series is the visits of one subject that have one pattern."""

    subject: np.ndarray  # (series,)
    pattern: np.ndarray  # (series,): as bits
    n_visits: np.ndarray  # (series,)
    of_visits: np.ndarray  # (visits,): each visit's series
    rank_of_visits: np.ndarray  # (visits,): each visit's rank in its series, which is its column in the run


def _find_series(schedule: VisitSchedule) -> _Series:
    """Sorts each subject's visits by pattern, with the commonest first, so that a run's subjects tend to agree."""
    patterns, pattern_of_visit, frequency = np.unique(_as_bits(schedule.seen), return_inverse=True, return_counts=True)
    rank_by_frequency = np.argsort(np.argsort(-frequency, kind="stable"))
    order = sort_order(schedule.subject, rank_by_frequency[pattern_of_visit])
    sorted_subject = schedule.subject[order]
    sorted_pattern = pattern_of_visit[order]
    starts_series = starts_of_runs(len(order), [sorted_subject, sorted_pattern])

    of_visits = np.empty_like(order)
    of_visits[order] = np.cumsum(starts_series) - 1
    rank_of_visits = np.empty_like(order)
    rank_of_visits[order] = rank_in_runs(starts_series)
    return _Series(
        subject=sorted_subject[starts_series],
        pattern=patterns[sorted_pattern[starts_series]],
        n_visits=np.bincount(of_visits),
        of_visits=of_visits,
        rank_of_visits=rank_of_visits,
    )


class _Runs(NamedTuple):
    """All runs of a shard, in order of group."""

    first_of_groups: np.ndarray  # (groups + 1,): each group's first run, and then the number of runs
    markers: np.ndarray  # (runs,): as bits, the markers that any of the run's series has
    n_visits: np.ndarray  # (runs,): those of its longest series
    of_series: np.ndarray  # (series,): each series' run


def _find_runs(series: _Series, group: np.ndarray, n_groups: int) -> _Runs:
    """Puts the k-th series of all subjects in a group into one run. ``group`` has an entry for each series."""
    rank_in_subject = rank_in_runs(first_rows(series.subject))
    runs_in_group = np.zeros(n_groups, dtype=np.int64)
    np.maximum.at(runs_in_group, group, rank_in_subject + 1)
    first_of_groups = np.append(0, np.cumsum(runs_in_group))
    of_series = first_of_groups[group] + rank_in_subject

    n_runs = first_of_groups[-1]
    markers = np.zeros(n_runs, dtype=np.int64)
    np.bitwise_or.at(markers, of_series, series.pattern)
    n_visits = np.zeros(n_runs, dtype=np.int64)
    np.maximum.at(n_visits, of_series, series.n_visits)
    return _Runs(first_of_groups, markers, n_visits, of_series)


class _Layouts(NamedTuple):
    """What the rows of a run's matrix are, for each set of markers that some run has."""

    table: np.ndarray  # (layouts, 4): the start in `rows`, and the numbers of rows of y, X and M
    rows: np.ndarray  # (rows of all layouts, 2): the row's index in Sigma, beta or O; its marker's index in the run
    rows_of_markers: list[np.ndarray]  # for each marker, (its y, X and M, layouts): their rows, where a layout has it


def _find_layouts(has_marker: np.ndarray, markers: list[MarkerSpec]) -> _Layouts:
    """Returns a layout for each row of the (layouts, markers) booleans ``has_marker``."""
    n_markers = len(markers)
    # (3, markers): how many rows each marker has in y, X and M
    n_rows = np.array(
        [
            [1] * n_markers,
            [len(marker.fixed.names) for marker in markers],
            [len(marker.random.names) for marker in markers],
        ],
        dtype=np.int64,
    )

    # First the rows that a run of all the markers would have. Only the Gaussian markers count towards Sigma.
    marker_of_row = np.concatenate([np.repeat(np.arange(n_markers), counts) for counts in n_rows])
    index_of_row = np.concatenate([np.arange(counts.sum()) for counts in n_rows])
    index_of_row[:n_markers] = np.cumsum([marker.reader.is_gaussian for marker in markers]) - 1

    # Each layout keeps those of its markers.
    has_row = has_marker[:, marker_of_row]
    layout, row = np.nonzero(has_row)
    marker_in_run = np.cumsum(has_marker, axis=1) - 1
    rows = np.column_stack([index_of_row[row], marker_in_run[layout, marker_of_row[row]]])

    rows_in_layout = has_row.sum(axis=1)
    table = np.column_stack([np.cumsum(rows_in_layout) - rows_in_layout, has_marker @ n_rows.T])
    row_in_run = np.cumsum(has_row, axis=1) - 1
    return _Layouts(table, rows, [row_in_run[:, marker_of_row == k].T for k in range(n_markers)])


def _number_free_entries(resid_free: np.ndarray) -> np.ndarray:
    """Numbers the free entries in the lower triangle of Sigma, row by row. All other entries get -1."""
    is_free = np.tril(resid_free)
    return np.where(is_free, np.cumsum(is_free).reshape(is_free.shape) - 1, -1)


def _as_table(integers: np.ndarray) -> np.ndarray:
    """Returns the integers in the one type and order in memory for which the kernels are compiled."""
    return np.ascontiguousarray(integers, dtype=np.int64)


def pack_visits(
    design_info: DesignInfo,
    cohort: Cohort,
    standardised: Sequence[np.ndarray],
    schedule: VisitSchedule,
    position: np.ndarray,
    n_groups: int,
) -> PackedVisits:
    """Lays out a shard's Gaussian measurements. ``standardised`` has every marker's `standardised_rows`."""
    markers = design_info.specs.markers
    series = _find_series(schedule)
    group_of_series, lane_of_series = np.divmod(position[series.subject], LANES)
    runs = _find_runs(series, group_of_series, n_groups)
    marker_sets, layout_of_run = np.unique(runs.markers, return_inverse=True)
    layouts = _find_layouts(_from_bits(marker_sets, len(markers)), markers)

    # Where each run lies in the data, in packs: its markers' numbers of visits, and then its matrix.
    n_markers_in_run = layouts.table[layout_of_run, 1]
    run_size = n_markers_in_run + runs.n_visits * layouts.table[layout_of_run, 1:].sum(axis=1)
    run_start = np.cumsum(run_size) - run_size
    matrix_start = run_start + n_markers_in_run

    data = zero_packs(int(run_size.sum()))
    slots = data.reshape(-1)  # a view, indexed by pack * LANES + lane
    for k, (values, visit) in enumerate(zip(standardised, schedule.of_measurements, strict=True)):
        # These have one entry for each of the marker's Gaussian measurements, along their last axis.
        of_series = series.of_visits[visit]
        run = runs.of_series[of_series]
        lane = lane_of_series[of_series]
        row = layouts.rows_of_markers[k].take(layout_of_run[run], axis=1)

        # The marker's row of y is also its index among the run's markers.
        slots[(run_start[run] + row[0]) * LANES + lane] = series.n_visits[of_series]

        slot_in_first_row = (matrix_start[run] + series.rank_of_visits[visit]) * LANES + lane
        if markers[k].has_densities:
            values = values[:, cohort.markers[k].visit >= 0]
        slots[slot_in_first_row + row * (runs.n_visits[run] * LANES)] = values

    return PackedVisits(
        data,
        _as_table(runs.first_of_groups),
        _as_table(np.column_stack([run_start, runs.n_visits, layout_of_run])),
        _as_table(layouts.table),
        _as_table(layouts.rows),
        _as_table(_number_free_entries(design_info.resid_free)),
    )


def no_visits(n_groups: int) -> PackedVisits:
    """Returns the visits of groups that have no measurements, as in the entry term."""
    first_run = np.zeros(n_groups + 1, dtype=np.int64)
    runs = np.zeros((0, 3), dtype=np.int64)
    layouts = np.zeros((0, 4), dtype=np.int64)
    rows = np.zeros((0, 2), dtype=np.int64)
    resid_index = np.zeros((0, 0), dtype=np.int64)
    return PackedVisits(zero_packs(0), first_run, runs, layouts, rows, resid_index)
