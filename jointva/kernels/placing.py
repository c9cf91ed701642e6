"""Places nodes in time, and copies columns into the slots from which the other kernels read them.

These use plain arrays, not packs. design/packing/__init__.py explains the layout and its words.
"""

from .arguments import Floats1, Floats2, Integers1, Integers2
from .compiling import entry_point
from .lanes import LANES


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
