"""Lays out the integrand's nodes for the kernels, at any level of refinement in time.

One array of packs holds the block of each event, and then that of each marker with density terms. An event's block is a
matrix whose rows are the nodes' weights, the functions phi, and the varying columns of z. Each group reads its own span
of every row. Within that, the nodes before entry come first, then those at risk, and then those in censoring intervals.

So the same numbers serve three sums, which differ only in their spans:

- the cumulative hazard takes the nodes before entry and those at risk;
- the block of an event's censoring intervals takes the last phase of that event's rows;
- the entry term takes the first phase.

Under a non-linear association, each observed event is one more node at risk, with a weight of minus one. The blocks of
the arguments have the same spans as their event.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from ...kernels.placing import scatter_nodes
from ...kernels.records import ARGUMENT, HAZARD, Families, Hazards, zero_packs
from ..episodes import AT_RISK, BEFORE_ENTRY, CENSORING_INTERVAL
from ..hazard_nodes import NodeBatch
from ..hazard_scaling import HazardScaling
from ..hazards import Hazard
from ..info import DesignInfo
from ..predictor_columns import PredictorColumns
from ..shard_columns import ShardColumns
from .blocks import KIND, N_KAPPA, N_PHI, N_VARYING, X_START, starts_of
from .densities import DensityBlock
from .links import pack_families
from .observed import Observed
from .slots import Slots, find_slots


@dataclass(frozen=True)
class PackedHazards:
    """A shard's nodes, as the main integral and the entry term see them. The two share their array of nodes."""

    follow_up: Hazards  # all blocks, with the observed events
    before_entry: Hazards | None  # the events in the entry term, up to entry; None if there is no such term
    entry_x: np.ndarray  # the entries of x that those events have
    families: Families | None  # what the blocks of the follow-up are; None if all are log-linear hazards
    entry_families: Families | None  # likewise before entry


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


def _event_slots(hazard: Hazard, n_nodes: np.ndarray, position: np.ndarray, n_groups: int) -> Slots:
    """Returns the slots of an event's segments, and then those of its observed events if they are nodes too."""
    subject = hazard.segments.subject
    phase = hazard.segments.phase
    if not hazard.columns.arguments:
        return find_slots(position[subject], phase, n_nodes, n_groups)

    n_observed = len(hazard.observed.subject)
    subject = np.append(subject, hazard.observed.subject)
    phase = np.append(phase, np.full(n_observed, AT_RISK))
    n_nodes = np.append(n_nodes, np.ones(n_observed, dtype=np.int64))
    order = np.lexsort([phase, subject])
    in_order = find_slots(position[subject[order]], phase[order], n_nodes[order], n_groups)
    return in_order._replace(of_segments=in_order.of_segments[np.argsort(order)])


def _events_as_nodes(columns: ShardColumns, event: int) -> Iterator[NodeBatch]:
    """Yields the observed events of a non-linear hazard, each as a segment of one node that follows the others."""
    hazard = columns.hazards[event]
    n_constant = len(hazard.columns.constant.names)
    start = len(hazard.segments.subject)
    for points, (z, random_columns, _) in columns.at_events(event) if hazard.columns.arguments else ():
        n_events = len(points.t)
        yield NodeBatch(
            segments=slice(start, start + n_events),
            first_node=np.arange(n_events, dtype=np.int64),
            n_nodes=np.ones(n_events, dtype=np.int64),
            constant_z=z[:n_constant],
            weight=np.full(n_events, -1.0),
            columns=PredictorColumns(z[n_constant:], random_columns, np.zeros(n_events)),
        )
        start += n_events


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
    of_arguments = []
    of_intervals = []
    for e, hazard in enumerate(hazards):
        start, row_length, _ = whole_spans[e]
        n_packs = slots[e].n_packs
        n_survived = n_packs[BEFORE_ENTRY] + n_packs[AT_RISK]
        of_events.append(_BlockSpans(start, row_length, n_survived))
        of_arguments += [of_events[-1]] * len(hazard.columns.arguments)
        if hazard.event.is_interval_censored:
            of_intervals.append(_BlockSpans(start + n_survived, row_length, n_packs[CENSORING_INTERVAL]))
    of_densities = whole_spans[len(hazards) :]
    return [*of_events, *of_densities, *of_arguments, *of_intervals]


def _entry_blocks(design_info: DesignInfo, kinds: np.ndarray) -> dict[int, int]:
    """Returns, by each block that the entry term has, the event whose nodes it takes."""
    events = design_info.events_in_entry_term
    of_arguments = [e for e, columns in enumerate(design_info.specs.hazards) for _ in columns.arguments]
    arguments = zip(np.flatnonzero(kinds[:, KIND] == ARGUMENT).tolist(), of_arguments, strict=True)
    return {e: e for e in events} | {block: e for block, e in arguments if e in events}


def _entry_term(
    nodes: np.ndarray,
    observed: Observed,
    event_of: dict[int, int],
    slots: Sequence[Slots],
    whole_spans: Sequence[_BlockSpans],
) -> tuple[Hazards, np.ndarray]:
    """Returns the `_entry_blocks` before entry, where no event is observed, and the entries of x that they use."""
    n_groups, n_gamma, _ = observed.z.shape
    spans = [whole_spans[e]._replace(n_packs=slots[e].n_packs[BEFORE_ENTRY]) for e in event_of.values()]

    # The entry term integrates over these blocks' entries of x alone, so they are numbered anew.
    blocks = observed.blocks[list(event_of)]  # a copy
    entry_x = np.concatenate([np.arange(block[X_START], block[X_START] + block[N_PHI]) for block in blocks])
    blocks[:, X_START] = starts_of(blocks[:, N_PHI])

    no_observed_z = zero_packs(n_groups, n_gamma)
    no_observed_phi = zero_packs(n_groups, len(entry_x))
    hazards = Hazards(nodes, _span_table(spans, n_groups), blocks, observed.constant_z, no_observed_z, no_observed_phi)
    return hazards, entry_x


def _families(design_info: DesignInfo, kinds: np.ndarray, blocks: Iterable[int]) -> Families | None:
    """Describes some of the blocks to the kernels, unless they are all log-linear hazards."""
    blocks = list(blocks)
    if (kinds[blocks, KIND] == HAZARD).all():
        return None
    hazards = design_info.specs.hazards
    n_arguments = [len(hazards[block].arguments) for block in blocks if block < len(hazards)]
    return pack_families(kinds[blocks], int(kinds[:, N_KAPPA].sum()), n_arguments, design_info.link_functions)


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
    slots = [_event_slots(hazard, n, position, n_groups) for hazard, n in zip(hazards, node_counts, strict=True)]

    n_rows = [int(1 + block[N_PHI] + block[N_VARYING]) for block in observed.blocks[:n_events]]
    n_rows += [len(density.rows) for density in densities]
    packs_by_group = [event_slots.n_packs.sum(axis=0) for event_slots in slots]
    packs_by_group += [density.n_packs for density in densities]
    nodes, matrices, whole_spans = _allocate_blocks(n_rows, packs_by_group)

    for e, hazard in enumerate(hazards):
        batches = chain(columns.at_nodes(e, level, node_counts[e]), _events_as_nodes(columns, e))
        _fill_event_block(matrices[e], hazard, design_info.hazards[e], slots[e], batches)
    for matrix, density in zip(matrices[n_events:], densities, strict=True):
        matrix[:] = density.rows

    spans = _span_table(_follow_up_spans(hazards, slots, whole_spans), n_groups)
    follow_up = Hazards(nodes, spans, observed.blocks, observed.constant_z, observed.z, observed.phi)
    families = _families(design_info, observed.kinds, range(len(observed.kinds)))
    if not design_info.events_in_entry_term:
        return PackedHazards(follow_up, None, np.empty(0, dtype=np.intp), families, None)
    event_of = _entry_blocks(design_info, observed.kinds)
    before_entry, entry_x = _entry_term(nodes, observed, event_of, slots, whole_spans)
    return PackedHazards(follow_up, before_entry, entry_x, families, _families(design_info, observed.kinds, event_of))
