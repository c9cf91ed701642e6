"""Lays out the Gaussian measurements for the kernels, in runs.

A visit's pattern is the set of markers that were seen at it. Visits with one pattern have one error covariance, which
the kernels then factorise once. So each subject's visits are sorted into series, one for each pattern that they have,
with the shard's commonest pattern first. The first series of a group's subjects form the group's first run, their
second series its second run, and so on.

The subjects of a run may differ in their patterns. The run has room for every marker that any of them has, and for as
many visits as the longest series. What a subject lacks stays zero. The data of a run are, as packs:

1. for each of its markers, the number of visits with that marker;
2. a matrix with one column a visit. Its rows are each marker's y, then the columns of each marker's X, and then the
   columns of each marker's M. Under ``sigma=``, a marker's X ends in the columns of W.

A layout says what those rows are. Runs with the same markers share one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...data.cohort import Cohort
from ...data.runs import first_rows, rank_in_runs, sort_order, starts_of_runs
from ...kernels.placing import SeriesSlots, scatter_measurements
from ...kernels.records import LANES, PackedVisits, zero_packs
from ..info import DesignInfo
from ..markers import MarkerSpec
from ..schedule import VisitSchedule


def _as_bits(seen: np.ndarray) -> np.ndarray:
    """Turns (sets, markers) booleans into one integer a set, whose bit k says whether it has marker k."""
    bits = np.zeros(len(seen), dtype=np.int64)
    for k, has_marker in enumerate(seen.T):
        bits += has_marker * np.int64(1 << k)
    return bits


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
    pattern = _as_bits(schedule.seen)
    order: np.ndarray | slice = slice(None)
    if (pattern[1:] != pattern[:-1]).any():
        patterns, frequency = np.unique(pattern, return_counts=True)
        rank_by_frequency = (-frequency).argsort(kind="stable").argsort()
        order = sort_order(schedule.subject, rank_by_frequency[patterns.searchsorted(pattern)])
    sorted_pattern = pattern[order]
    starts_series = starts_of_runs(len(pattern), [schedule.subject, sorted_pattern])  # the subjects keep their order
    first_visit = starts_series.nonzero()[0]
    sorted_series = starts_series.cumsum() - 1

    of_visits = np.empty_like(pattern)
    of_visits[order] = sorted_series
    rank_of_visits = np.empty_like(pattern)
    rank_of_visits[order] = np.arange(len(pattern)) - first_visit[sorted_series]
    return _Series(
        subject=schedule.subject[first_visit],
        pattern=sorted_pattern[first_visit],
        n_visits=np.bincount(sorted_series),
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
    rows_of_markers: list[np.ndarray]  # for each marker, (layouts, its y, X and M): their rows, where a layout has it


def _find_layouts(has_marker: np.ndarray, markers: list[MarkerSpec]) -> _Layouts:
    """Returns a layout for each row of the (layouts, markers) booleans ``has_marker``."""
    n_markers = len(markers)
    # (3, markers): how many rows each marker has in y, X and M
    n_rows = np.array(
        [
            [1] * n_markers,
            [len(marker.fixed.names) + len(marker.sigma_terms) for marker in markers],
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
    row_in_run = np.cumsum(has_row, axis=1, dtype=np.int64) - 1
    return _Layouts(table, rows, [row_in_run.compress(marker_of_row == k, axis=1) for k in range(n_markers)])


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
    marker_sets = np.unique(runs.markers)
    layout_of_run = marker_sets.searchsorted(runs.markers)
    layouts = _find_layouts(_from_bits(marker_sets, len(markers)), markers)

    # Where each run lies in the data, in packs: its markers' numbers of visits, and then its matrix.
    n_markers_in_run = layouts.table[layout_of_run, 1]
    run_size = n_markers_in_run + runs.n_visits * layouts.table[layout_of_run, 1:].sum(axis=1)
    run_start = np.cumsum(run_size) - run_size
    matrix_start = run_start + n_markers_in_run

    data = zero_packs(int(run_size.sum()))
    run = runs.of_series
    series_slots = SeriesSlots(
        counts=_as_table(run_start[run] * LANES + lane_of_series),
        first=_as_table(matrix_start[run] * LANES + lane_of_series),
        row_stride=runs.n_visits[run] * LANES,
        layout=layout_of_run[run],
    )
    for k, (values, visit) in enumerate(zip(standardised, schedule.of_measurements, strict=True)):
        if markers[k].has_densities:
            values = values.compress(cohort.markers[k].visit >= 0, axis=1)
        of_series = series.of_visits[visit]
        rank = series.rank_of_visits[visit]
        scatter_measurements(values, of_series, rank, series_slots, layouts.rows_of_markers[k], data.reshape(-1))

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
