"""Places nodes in time, and copies columns into the slots from which the other kernels read them.

These use plain arrays, not packs. design/packing/__init__.py explains the layout and its words.
"""

from typing import NamedTuple

from .arguments import Floats1, Floats2, Integers1, Integers2
from .compiling import entry_point
from .lanes import LANES


@entry_point
def find_originals(start: Floats1, stop: Floats1, edges: Floats1, of_spans: Integers1, originals: Integers1) -> None:
    """Gives each interval that fills a span between edges the first that does so, and any other interval itself.

    ``of_spans`` must start as -1 for each span.
    """
    span = 0
    for i in range(len(start)):
        # A subject's intervals come in order of time, so the search goes on from the previous one's span.
        if start[i] < edges[span]:
            span = 0
        while span + 1 < len(of_spans) and edges[span + 1] <= start[i]:
            span += 1

        originals[i] = i
        if start[i] == edges[span] and stop[i] == edges[span + 1]:
            if of_spans[span] < 0:
                of_spans[span] = i
            originals[i] = of_spans[span]


@entry_point
def place_nodes(
    counts: Integers1,
    start: Floats1,
    stop: Floats1,
    unit_nodes: Floats1,
    unit_weights: Floats1,
    interval: Integers1,
    nodes: Floats1,
    weights: Floats1,
) -> None:
    """Fills in each node's interval, place and weight, for rules with ``counts`` nodes from a `legendre_table`."""
    node = 0
    for i in range(len(counts)):
        width = stop[i] - start[i]
        first_in_table = counts[i] * (counts[i] - 1) // 2
        for in_table in range(first_in_table, first_in_table + counts[i]):
            interval[node] = i
            nodes[node] = start[i] + width * unit_nodes[in_table]
            weights[node] = width * unit_weights[in_table]
            node += 1


@entry_point
def assign_slots(
    position: Integers1,
    phase: Integers1,
    n_nodes: Integers1,
    first_slot: Integers1,
    n_packs: Integers2,
    first_pack: Integers2,
) -> None:
    """Fills in each segment's first slot, and for (phases, groups) the number of packs and the first of them.

    The segments come in order of subject and phase. ``n_packs`` must start as zeros.
    """
    # First count the packs from the start of the group's phase.
    n_earlier = 0
    for s in range(len(position)):
        if s > 0 and (position[s] != position[s - 1] or phase[s] != phase[s - 1]):
            n_earlier = 0
        first_slot[s] = n_earlier * LANES + position[s] % LANES
        n_earlier += n_nodes[s]
        group = position[s] // LANES
        n_packs[phase[s], group] = max(n_packs[phase[s], group], n_earlier)

    # A row runs through the groups, and within a group through the phases.
    n_earlier = 0
    for group in range(n_packs.shape[1]):
        for p in range(len(n_packs)):
            first_pack[p, group] = n_earlier
            n_earlier += n_packs[p, group]
    for s in range(len(position)):
        first_slot[s] += first_pack[phase[s], position[s] // LANES] * LANES


@entry_point
def scatter_nodes(
    values: Floats2, shifts: Floats2, first_node: Integers1, n_nodes: Integers1, first_slot: Integers1, matrix: Floats2
) -> None:
    """Copies each segment's nodes from the (rows, nodes) values into its lane of a (rows, slots) matrix.

    The (rows, segments) shifts are added to the last rows, of which they may cover fewer than all.
    """
    n_unshifted = len(values) - len(shifts)
    for row in range(len(values)):
        for s in range(len(n_nodes)):
            shift = shifts[row - n_unshifted, s] if row >= n_unshifted else 0.0
            node = first_node[s]
            slot = first_slot[s]
            for k in range(n_nodes[s]):
                matrix[row, slot + k * LANES] = values[row, node + k] + shift


class SeriesSlots(NamedTuple):
    """Where each series of visits lies among the slots of the packed visits. Every field has one entry a series."""

    counts: Integers1  # the slot of its first marker's number of visits
    first: Integers1  # the slot of its first visit in its run's first row
    row_stride: Integers1  # the slots from one row to the next
    layout: Integers1  # its run's


@entry_point
def scatter_measurements(
    values: Floats2, series: Integers1, rank: Integers1, where: SeriesSlots, rows: Integers2, slots: Floats1
) -> None:
    """Copies one marker's (y, X and M, measurements) values into the packed visits, and counts its visits there.

    Each measurement has a series, and a rank in that. ``rows`` is (layouts, y, X and M): the marker's rows in a run.
    """
    for i in range(len(series)):
        s = series[i]
        layout = where.layout[s]
        row_stride = where.row_stride[s]
        slot_in_first_row = where.first[s] + rank[i] * LANES
        for k in range(len(values)):
            slots[slot_in_first_row + rows[layout, k] * row_stride] = values[k, i]
        # The marker's row of y is also its index among the run's markers.
        slots[where.counts[s] + rows[layout, 0] * LANES] += 1.0
