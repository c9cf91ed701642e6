"""Lays out the integrand's nodes for the kernels, at any level of refinement in time.

One array of packs holds the block of each event, and then that of each marker with density terms. An event's block is a
matrix whose rows are the nodes' weights, the functions phi, and the varying columns of z. Each group reads its own span
of every row. Within that, the nodes before entry come first, then those at risk, and then those in censoring intervals.

So the same numbers serve three sums, which differ only in their spans:

- the cumulative hazard takes the nodes before entry and those at risk;
- the block of an event's censoring intervals takes the last phase of that event's rows;
- the entry term takes the first phase.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...kernels.placing import scatter_nodes
from ...kernels.records import Hazards, zero_packs
from ..episodes import AT_RISK, BEFORE_ENTRY, CENSORING_INTERVAL
from ..hazard_nodes import NodeBatch
from ..hazard_scaling import HazardScaling
from ..hazards import Hazard
from ..info import DesignInfo
from ..shard_columns import ShardColumns
from .blocks import N_PHI, N_VARYING, X_START, starts_of
from .densities import DensityBlock
from .observed import Observed
from .slots import Slots, find_slots


@dataclass(frozen=True)
class PackedHazards:
    """A shard's nodes, as the main integral and the entry term see them. The two share their array of nodes."""

    follow_up: Hazards  # all blocks, with the observed events
    before_entry: Hazards | None  # the events in the entry term, up to entry; None if there is no such term
    entry_x: np.ndarray  # the entries of x that those events have


class _BlockSpans(NamedTuple):
    """The spans of all groups in one block, in packs."""

    start: np.ndarray  # (groups,): where the span starts in the block's first row, counted in the array of all nodes
    row_length: int  # the distance from there to the span in the next row
    n_packs: np.ndarray  # (groups,): the span's length


def _allocate_blocks(
    n_rows: Sequence[int], packs_by_group: Sequence[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray], list[_BlockSpans]]:
    """Makes room for blocks with these numbers of rows, and these numbers of packs in a row for each group.

    Returns the (packs, lanes) array of all nodes, a (rows, slots) view of it for each block, and each block's spans,
    which cover all phases.
    """
    row_lengths = [int(n_packs.sum()) for n_packs in packs_by_group]
    bounds = np.cumsum([0, *np.multiply(n_rows, row_lengths)]).astype(np.int64)
    # A kernel views whole rows from the start of its group's span, so the view overhangs the block by up to one row.
    nodes = zero_packs(int(bounds[-1]) + max(row_lengths, default=0))

    matrices = []
    spans = []
    for block, (start, stop) in enumerate(pairwise(bounds)):
        matrices.append(nodes[start:stop].reshape(n_rows[block], -1))
        n_packs = packs_by_group[block]
        spans.append(_BlockSpans(start + starts_of(n_packs), row_lengths[block], n_packs))
    return nodes, matrices, spans


def _fill_event_block(
    matrix: np.ndarray, hazard: Hazard, scaling: HazardScaling, slots: Slots, batches: Iterable[NodeBatch]
) -> None:
    """Writes the weights times exp(offset), phi and the varying z into an event's (rows, slots) matrix of zeros."""
    n_phi = len(scaling.phi.kept)
    n_constant = len(hazard.columns.constant.names)
    whiten_phi = scaling.phi.transform.T
    # Whitening mixes the constant columns into the varying ones. Their share is the same all through a segment.
    whiten_varying = scaling.z_transform[n_constant:, n_constant:].T
    share_of_constant = scaling.z_transform[:n_constant, n_constant:].T

    for batch in batches:
        varying_z, random_columns, offset = batch.columns
        values = np.empty((len(matrix), len(batch.weight)))
        values[0] = batch.weight * np.exp(offset) if hazard.event.offsets.names else batch.weight
        np.matmul(whiten_phi, random_columns[scaling.phi.kept], out=values[1 : 1 + n_phi])
        np.matmul(whiten_varying, varying_z, out=values[1 + n_phi :])
        shifts = share_of_constant @ batch.constant_z
        scatter_nodes(values, shifts, batch.first_node, batch.n_nodes, slots.of_segments[batch.segments], matrix)


def _span_table(blocks: Sequence[_BlockSpans], n_groups: int) -> np.ndarray:
    """Returns the kernels' (groups, blocks, 4) table: the start, row length and length of each span.

    The fourth number is the length of the group's spans in earlier blocks. It locates the block in the vectors, with
    one entry a node, that the kernels make for a group.
    """
    table = np.zeros((n_groups, len(blocks), 4), dtype=np.int64)
    for block, spans in enumerate(blocks):
        table[:, block, 0] = spans.start
        table[:, block, 1] = spans.row_length
        table[:, block, 2] = spans.n_packs
    table[..., 3] = np.cumsum(table[..., 2], axis=1) - table[..., 2]
    return table


def _follow_up_spans(
    hazards: Sequence[Hazard], slots: Sequence[Slots], whole_spans: Sequence[_BlockSpans]
) -> list[_BlockSpans]:
    """Returns the spans of the main integral, in the order of blocks.py, from those that cover all phases."""
    of_events = []
    of_intervals = []
    for e, hazard in enumerate(hazards):
        start, row_length, _ = whole_spans[e]
        n_packs = slots[e].n_packs
        n_survived = n_packs[BEFORE_ENTRY] + n_packs[AT_RISK]
        of_events.append(_BlockSpans(start, row_length, n_survived))
        if hazard.event.is_interval_censored:
            of_intervals.append(_BlockSpans(start + n_survived, row_length, n_packs[CENSORING_INTERVAL]))
    of_densities = whole_spans[len(hazards) :]
    return [*of_events, *of_densities, *of_intervals]


def _entry_term(
    nodes: np.ndarray, observed: Observed, events: list[int], slots: Sequence[Slots], whole_spans: Sequence[_BlockSpans]
) -> tuple[Hazards, np.ndarray]:
    """Returns these events' hazards before entry, where no event is observed, and the entries of x that they use."""
    n_groups, n_gamma, _ = observed.z.shape
    spans = [whole_spans[e]._replace(n_packs=slots[e].n_packs[BEFORE_ENTRY]) for e in events]

    # The entry term integrates over these events' entries of x alone, so they are numbered anew.
    blocks = observed.blocks[events]  # a copy
    entry_x = np.concatenate([np.arange(block[X_START], block[X_START] + block[N_PHI]) for block in blocks])
    blocks[:, X_START] = starts_of(blocks[:, N_PHI])

    no_observed_z = zero_packs(n_groups, n_gamma)
    no_observed_phi = zero_packs(n_groups, len(entry_x))
    hazards = Hazards(nodes, _span_table(spans, n_groups), blocks, observed.constant_z, no_observed_z, no_observed_phi)
    return hazards, entry_x


def pack_hazards(
    design_info: DesignInfo,
    columns: ShardColumns,
    observed: Observed,
    densities: Sequence[DensityBlock],
    position: np.ndarray,
    level: int,
) -> PackedHazards:
    """Evaluates a shard's hazards at the nodes of one level of refinement, and lays them out with the density terms."""
    n_groups = len(observed.z)
    hazards = columns.hazards
    n_events = len(hazards)
    node_counts = [columns.node_counts(e, level) for e in range(n_events)]
    slots = [
        find_slots(position[hazard.segments.subject], hazard.segments.phase, counts, n_groups)
        for hazard, counts in zip(hazards, node_counts, strict=True)
    ]

    n_rows = [int(1 + block[N_PHI] + block[N_VARYING]) for block in observed.blocks[:n_events]]
    n_rows += [len(density.rows) for density in densities]
    packs_by_group = [event_slots.n_packs.sum(axis=0) for event_slots in slots]
    packs_by_group += [density.n_packs for density in densities]
    nodes, matrices, whole_spans = _allocate_blocks(n_rows, packs_by_group)

    for e, hazard in enumerate(hazards):
        _fill_event_block(
            matrices[e], hazard, design_info.hazards[e], slots[e], columns.at_nodes(e, level, node_counts[e])
        )
    for matrix, density in zip(matrices[n_events:], densities, strict=True):
        matrix[:] = density.rows

    spans = _span_table(_follow_up_spans(hazards, slots, whole_spans), n_groups)
    follow_up = Hazards(nodes, spans, observed.blocks, observed.constant_z, observed.z, observed.phi)
    if not design_info.events_in_entry_term:
        return PackedHazards(follow_up, None, np.empty(0, dtype=np.intp))
    before_entry, entry_x = _entry_term(nodes, observed, design_info.events_in_entry_term, slots, whole_spans)
    return PackedHazards(follow_up, before_entry, entry_x)
