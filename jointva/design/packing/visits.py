"""Lays out the Gaussian measurements for the kernels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...data.cohort import Cohort
from ...data.runs import rank_in_runs, sort_order, starts_of_runs
from ...kernels.records import LANES, PackedVisits, zero_packs
from ..info import DesignInfo
from ..markers import MarkerSpec
from ..schedule import VisitSchedule


def _as_bits(seen: np.ndarray) -> np.ndarray:
    return seen @ (1 << np.arange(seen.shape[1], dtype=np.int64))


def _from_bits(bits: np.ndarray, n_markers: int) -> np.ndarray:
    return (bits[:, None] >> np.arange(n_markers)) & 1 == 1


def _layouts(present: np.ndarray, markers: list[MarkerSpec]) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Any]]:
    """For sets of markers: the kernel's two tables, each row's place in each set, and each marker's rows."""
    sizes = [[1] * len(markers), [len(own.fixed.names) for own in markers], [len(own.random.names) for own in markers]]
    owners = [np.repeat(np.arange(len(markers)), size) for size in sizes]
    owner, index = np.concatenate(owners), np.concatenate([np.arange(len(own)) for own in owners])
    index[: len(markers)] = np.cumsum([marker.reader.is_gaussian for marker in markers]) - 1
    has_row = present[:, owner]
    layout, row = np.nonzero(has_row)
    rows = np.column_stack([index[row], (np.cumsum(present, axis=1) - 1)[layout, owner[row]]])
    totals = has_row.sum(axis=1)
    layouts = np.column_stack(
        [np.cumsum(totals) - totals, *(present @ np.array(size, dtype=np.int64) for size in sizes)]
    )
    return layouts, rows, np.cumsum(has_row, axis=1) - 1, [np.flatnonzero(owner == k) for k in range(len(markers))]


def pack_visits(
    design_info: DesignInfo,
    cohort: Cohort,
    values: Sequence[np.ndarray],
    schedule: VisitSchedule,
    position: np.ndarray,
    n_groups: int,
) -> PackedVisits:
    """A batch is a subject's visits with one pattern of seen markers. The k-th batches of a group form a run."""
    markers, free = design_info.specs.markers, np.tril(design_info.resid_free)
    resid_index = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)
    patterns, pattern, frequency = np.unique(_as_bits(schedule.seen), return_inverse=True, return_counts=True)
    commonest_first = np.argsort(np.argsort(-frequency, kind="stable"))[pattern]
    order = sort_order(schedule.subject, commonest_first)
    opens = starts_of_runs(len(order), [schedule.subject[order], pattern[order]])
    batch, slot = np.empty_like(order), np.empty_like(order)
    batch[order], slot[order] = np.cumsum(opens) - 1, rank_in_runs(opens)
    n_visits, bits, subject = np.bincount(batch), patterns[pattern[order][opens]], schedule.subject[order][opens]
    group, lane = np.divmod(position[subject], LANES)
    rank = rank_in_runs(starts_of_runs(len(subject), [subject]))

    runs_in_group = np.zeros(n_groups, dtype=np.int64)
    np.maximum.at(runs_in_group, group, rank + 1)
    first_run = np.append(0, np.cumsum(runs_in_group))
    run = first_run[group] + rank
    run_bits, run_length = np.zeros((2, first_run[-1]), dtype=np.int64)
    np.bitwise_or.at(run_bits, run, bits)
    np.maximum.at(run_length, run, n_visits)
    distinct, layout = np.unique(run_bits, return_inverse=True)
    layouts, rows, places, rows_of_marker = _layouts(_from_bits(distinct, len(markers)), markers)
    n_y = layouts[layout, 1]
    sizes = n_y + run_length * layouts[layout, 1:].sum(axis=1)
    start = np.cumsum(sizes) - sizes

    data = zero_packs(int(sizes.sum()))
    flat = data.reshape(-1)
    for k, (own, visit) in enumerate(zip(values, schedule.of_measurements, strict=True)):
        own_batch = batch[visit]
        own_run, own_lane = run[own_batch], lane[own_batch]
        own_places = places[:, rows_of_marker[k]].T.take(layout[own_run], axis=1)
        flat[(start[own_run] + own_places[0]) * LANES + own_lane] = n_visits[own_batch]
        corner = ((start + n_y)[own_run] + slot[visit]) * LANES + own_lane
        flat[corner + own_places * (run_length[own_run] * LANES)] = (
            own[:, cohort.markers[k].visit >= 0] if markers[k].has_densities else own
        )
    runs = np.column_stack([start, run_length, layout])
    return PackedVisits(
        data, *(np.ascontiguousarray(table, dtype=np.int64) for table in (first_run, runs, layouts, rows, resid_index))
    )


def no_visits(n_groups: int) -> PackedVisits:
    tables = (np.zeros(shape, dtype=np.int64) for shape in (n_groups + 1, (0, 3), (0, 4), (0, 2), (0, 0)))
    return PackedVisits(zero_packs(0), *tables)
