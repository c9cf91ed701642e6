"""The nodes in time for a recurrent event on gap time, whose expected number solves a renewal equation.

Its hazard depends on the time of the latest event, and after the landmark that time is unknown. So a subject's future
is cut into short cells, and the kernel carries the probability that the latest event lies before the landmark or in
each cell. It needs the hazard under each of those cases.
"""

from typing import NamedTuple

import numpy as np

from ..data.cohort import LAST_EVENT
from ..data.runs import ragged_ranges
from ..design.hazards import Hazard, HazardPoints
from ..kernels.prediction.records import Mesh
from ..quadrature.time_nodes import MAX_TIME_LEVEL, Subintervals, TimeRule, cut_at

N_CELLS = 8  # over a subject's whole future, at the first stage
CELL_GROWTH = 1.6  # in their number, from one stage to the next


class SlottedPoints(NamedTuple):
    """The points at which a future hazard is needed. The kernel sums weight times hazard within each slot."""

    points: HazardPoints
    slots: np.ndarray  # for each point, the sum that it adds to, counted within its subject


def cut_into_cells(pieces: Subintervals, future_lengths: np.ndarray, stage: int) -> Subintervals:
    """Cuts each piece of time into equal cells. ``future_lengths`` is each subject's time from landmark to horizon.

    Every piece gets more cells at each stage. Otherwise two stages could agree without being accurate.
    """
    widths = pieces.stop - pieces.start
    at_first_stage = np.maximum(N_CELLS * widths / future_lengths[pieces.owner], 0.7)
    n_cells = np.ceil(at_first_stage * CELL_GROWTH**stage + 0.3 * stage)

    piece, rank = ragged_ranges(n_cells.astype(np.intp))
    start = pieces.start[piece] + widths[piece] * rank / n_cells[piece]
    stop = pieces.start[piece] + widths[piece] * (rank + 1) / n_cells[piece]
    is_last = rank + 1 == n_cells[piece]
    return Subintervals(pieces.owner[piece], start, np.where(is_last, pieces.stop[piece], stop))


def _nodes_over_gaps(
    rule: TimeRule, low: np.ndarray, high: np.ndarray, stage: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places quadrature nodes on ranges of the gap time, and returns each node's range, gap time and weight.

    The coarsest rule will do for something as short as a cell, except near a gap of zero.
    """
    pieces = cut_at(low, high, rule.knots)
    is_near_zero = pieces.start < pieces.stop - pieces.start
    groups = []
    for is_in_group, level in ((is_near_zero, min(stage + 1, MAX_TIME_LEVEL)), (~is_near_zero, 0)):
        piece, gap, weight = rule.nodes(pieces.start[is_in_group], pieces.stop[is_in_group], level)
        groups.append((pieces.owner[is_in_group][piece], gap, weight))

    owner, gap, weight = (np.concatenate(arrays) for arrays in zip(*groups, strict=True))
    order = np.argsort(owner, kind="stable")
    return owner[order], gap[order], weight[order]


def renewal_cumulative_points(hazard: Hazard, cells: Subintervals, first_cell: np.ndarray, stage: int) -> SlottedPoints:
    """Returns the points for each cell's cumulative hazard, under each case for the time of the latest event.

    Case 0 is the last known event, and case j is an event in the middle of the subject's j-th cell, up to the cell
    itself. ``first_cell`` is the position of each subject's first cell.
    """
    rank = np.arange(len(cells.owner)) - first_cell[cells.owner]
    cell, case = ragged_ranges(rank + 2)
    subject = cells.owner[cell]
    middles = 0.5 * (cells.start + cells.stop)
    latest_event = np.where(case == 0, hazard.rows.frame[LAST_EVENT][subject], middles[first_cell[subject] + case - 1])

    # ``pair`` is each node's pair of a cell and a case.
    pair, gap, weight = _nodes_over_gaps(
        hazard.rule, np.maximum(cells.start[cell] - latest_event, 0), cells.stop[cell] - latest_event, stage
    )
    first_slot = rank * (rank + 3) // 2  # the earlier cells have 2, 3, ..., rank + 1 cases
    slots = first_slot[cell] + case
    points = HazardPoints(subject[pair], subject[pair], latest_event[pair] + gap, gap, weight)
    return SlottedPoints(points, slots[pair])


def renewal_rate_points(
    hazard: Hazard, after_known_event: SlottedPoints, cells: Subintervals, mesh: Mesh, stage: int
) -> SlottedPoints:
    """Returns the points for the hazard at each time asked for, under each case for the time of the latest event.

    ``after_known_event`` has case 0, the last known event, with the position of each time as its slot. This adds a
    case for each earlier cell: the hazard averaged over a latest event anywhere in that cell.
    """
    subject = after_known_event.points.subject
    t = after_known_event.points.t
    time_position = after_known_event.slots
    n_cases = np.diff(mesh.first_subinterval)[subject] + 1
    first_slot = time_position * n_cases

    # ``pair`` is each node's pair of a point and an earlier cell.
    point, rank = ragged_ranges(mesh.subintervals_before[subject, time_position])
    cell = mesh.first_subinterval[subject[point]] + rank
    pair, gap, weight = _nodes_over_gaps(hazard.rule, t[point] - cells.stop[cell], t[point] - cells.start[cell], stage)
    point_of_node = point[pair]
    weight = weight / (cells.stop - cells.start)[cell[pair]]
    added = HazardPoints(subject[point_of_node], subject[point_of_node], t[point_of_node], gap, weight)

    order = np.argsort(np.append(subject, added.subject), kind="stable")
    fields = (np.append(first, second)[order] for first, second in zip(after_known_event.points, added, strict=True))
    slots = np.append(first_slot, first_slot[point_of_node] + 1 + rank[pair])
    return SlottedPoints(HazardPoints(*fields), slots[order])
