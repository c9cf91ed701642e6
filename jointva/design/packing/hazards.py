"""Lays out the integrand's nodes for the kernels, at any level of refinement in time.

They come in blocks: each event, each marker that has densities, and the brackets of an interval-censored event.
The kernel's gamma has each event's z, each such marker's beta, and then the families' own parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...data import checks
from ...data.runs import starts_of_runs
from ...kernels.records import CENSORING_INTERVALS, HAZARD, LANES, Hazards, density_kind, zero_packs
from ..episodes import AT_RISK, BEFORE_ENTRY, CENSORING_INTERVAL
from ..hazard_scaling import HazardScaling
from ..hazards import Hazard
from ..info import DesignInfo
from .responses import Responses
from .slots import Slots, find_slots


def nodes_by_subject(hazard: Hazard, level: int) -> np.ndarray:
    """(phases, subjects)"""
    segments, n_subjects = hazard.segments, len(hazard.cohort)
    counts = hazard.rule.counts(segments.start, segments.stop, level)
    places = segments.subject + n_subjects * segments.phase.astype(np.intp)
    return np.bincount(places, counts, 3 * n_subjects).reshape(3, -1).astype(np.int64)


@dataclass(frozen=True)
class Observed:
    """What does not depend on the nodes."""

    blocks: np.ndarray  # the kernels' table of events
    kinds: np.ndarray
    constant_z: np.ndarray
    z: np.ndarray
    phi: np.ndarray
    offset: np.ndarray  # by subject: summed over observed events


def _block_tables(design_info: DesignInfo) -> tuple[np.ndarray, np.ndarray]:
    specs = design_info.specs
    markers = [marker for marker in specs.markers if marker.has_densities]
    sizes = [
        (len(scaling.phi.kept), len(columns.constant.names), columns.n_varying, HAZARD, 0)
        for columns, scaling in zip(specs.hazards, design_info.hazards, strict=True)
    ]
    for marker in markers:
        n_own = 1 if marker.reader.is_gaussian else len(marker.family_terms)
        sizes.append(
            (
                len(marker.random.names),
                0,
                len(marker.fixed.names),
                density_kind(marker.family, marker.reader.options.link),
                n_own,
            )
        )
    n_phi, n_constant, n_varying, kind, n_kappa = np.array(sizes, dtype=np.int64).reshape(-1, 5).T
    n_z = n_constant + n_varying
    blocks = np.column_stack([np.cumsum(n_phi) - n_phi, n_phi, np.cumsum(n_z) - n_z, n_constant, n_varying])
    kinds = np.column_stack([kind, np.cumsum(n_kappa) - n_kappa, n_kappa])
    bracketed = [e for e, event in enumerate(specs.events) if event.is_interval_censored]
    return np.vstack([blocks, blocks[bracketed]]), np.vstack([kinds, *([[CENSORING_INTERVALS, 0, 0]] * len(bracketed))])


def _in_lanes(by_position: np.ndarray) -> np.ndarray:
    """(columns, positions) as (groups, columns, lanes)."""
    n_columns, n_groups = len(by_position), by_position.shape[1] // LANES
    packs = zero_packs(n_groups, n_columns)
    packs[:] = by_position.reshape(n_columns, n_groups, LANES).transpose(1, 0, 2)
    return packs


def pack_observed(design_info: DesignInfo, hazards: Sequence[Hazard], position: np.ndarray, n_groups: int) -> Observed:
    blocks, kinds = _block_tables(design_info)
    n_gamma = blocks[:, 2:].sum(axis=1).max(initial=0) + kinds[:, 2].sum()
    constant_z, z = np.zeros((2, n_gamma, n_groups * LANES))
    phi, offset = np.zeros((len(design_info.links.constant), n_groups * LANES)), np.zeros(len(position))
    for hazard, scaling, (x_start, _, z_start, n_constant, _) in zip(
        hazards, design_info.hazards, blocks, strict=False
    ):
        transform = scaling.z_transform.T
        white = transform[:n_constant, :n_constant] @ hazard.constant_z
        constant_z[z_start : z_start + n_constant, position[hazard.rows.subject]] = white
        for _, points in hazard.observed.blocks():
            with checks.in_part("event", hazard.event.name):
                raw_z, candidates, own_offset = hazard.columns_at(points, " at the event time")
            first = np.flatnonzero(starts_of_runs(len(points.t), [points.subject]))
            subject = points.subject[first]
            z[z_start : z_start + len(transform), position[subject]] += transform @ np.add.reduceat(
                raw_z, first, axis=1
            )
            white = scaling.phi.transform.T @ np.add.reduceat(candidates[scaling.phi.kept], first, axis=1)
            phi[x_start : x_start + len(white), position[subject]] += white
            offset[subject] += np.add.reduceat(own_offset, first)
    return Observed(blocks, kinds, _in_lanes(constant_z), _in_lanes(z), _in_lanes(phi), offset)


@dataclass(frozen=True)
class PackedHazards:
    follow_up: Hazards
    before_entry: Hazards | None  # the same nodes, seen as the events of the entry term
    entry_x: np.ndarray  # the entries of x that those events have


def _fill(rows: np.ndarray, hazard: Hazard, scaling: HazardScaling, slots: Slots, level: int) -> None:
    """The weights, phi and the varying z. Padding repeats a node, with no weight."""
    segments, n_phi = hazard.segments, len(scaling.phi.kept)
    segment, clock, weight = hazard.rule.nodes(segments.start, segments.stop, level)
    node, padded_weight = np.zeros(rows.shape[1], dtype=np.intp), np.zeros(rows.shape[1])
    node[slots.of_nodes], padded_weight[slots.of_nodes] = np.arange(len(clock)), weight
    for own, points in hazard.points(segments.row[segment[node]], clock[node], padded_weight).blocks():
        z, candidates, offset = hazard.columns_at(points)
        rows[0, own] = points.weight * np.exp(offset) if hazard.event.offsets.names else points.weight
        np.matmul(scaling.phi.transform.T, candidates[scaling.phi.kept], out=rows[1 : 1 + n_phi, own])
        np.matmul(scaling.z_transform.T[len(hazard.columns.constant.names) :], z, out=rows[1 + n_phi :, own])


def _spans(
    starts: Sequence[np.ndarray], lengths: Sequence[int], in_use: Sequence[np.ndarray], n_groups: int
) -> np.ndarray:
    spans = np.zeros((n_groups, len(starts), 4), dtype=np.int64)
    for block, own in enumerate(zip(starts, lengths, in_use, strict=True)):
        spans[:, block, 0], spans[:, block, 1], spans[:, block, 2] = own
    spans[..., 3] = np.cumsum(spans[..., 2], axis=1) - spans[..., 2]
    return spans


def pack_hazards(
    design_info: DesignInfo,
    hazards: Sequence[Hazard],
    observed: Observed,
    responses: Sequence[Responses],
    position: np.ndarray,
    level: int,
) -> PackedHazards:
    """Each block has one long row for the weights and for each column; a group reads a stretch of every row."""
    blocks, n_groups = observed.blocks, len(observed.z)
    slots = [
        find_slots(position[own.subject], own.phase, hazard.rule.counts(own.start, own.stop, level), n_groups)
        for hazard in hazards
        for own in [hazard.segments]
    ]
    totals = [*(own.by_phase.sum(axis=0) for own in slots), *(own.counts for own in responses)]
    lengths = [int(total.sum()) for total in totals]
    heights = [*(1 + blocks[: len(hazards), [1, 4]].sum(axis=1)).tolist(), *(len(own.rows) for own in responses)]
    ends = np.cumsum([0, *np.multiply(heights, lengths)]).astype(np.int64)
    nodes = zero_packs(int(ends[-1]) + max(lengths, default=0))  # the last group's view of the rows overhangs
    rows = [nodes[a:b].reshape(height, -1) for a, b, height in zip(ends, ends[1:], heights, strict=False)]
    for own_rows, hazard, scaling, own in zip(rows, hazards, design_info.hazards, slots, strict=False):
        with checks.in_part("event", hazard.event.name):
            _fill(own_rows, hazard, scaling, own, level)
    for own_rows, response in zip(rows[len(hazards) :], responses, strict=True):
        own_rows[:] = response.rows

    starts = [end + np.cumsum(total) - total for end, total in zip(ends, totals, strict=False)]
    in_use = [*(own.by_phase[BEFORE_ENTRY] + own.by_phase[AT_RISK] for own in slots), *totals[len(slots) :]]
    for e in (e for e, hazard in enumerate(hazards) if hazard.event.is_interval_censored):
        starts, lengths, in_use = (
            [*starts, starts[e] + in_use[e]],
            [*lengths, lengths[e]],
            [*in_use, slots[e].by_phase[CENSORING_INTERVAL]],
        )
    spans = _spans(starts, lengths, in_use, n_groups)
    follow_up = Hazards(nodes, spans, blocks, observed.constant_z, observed.z, observed.phi)
    if not (chosen := design_info.conditioned):
        return PackedHazards(follow_up, None, np.empty(0, dtype=np.intp))

    early = [slots[e].by_phase[BEFORE_ENTRY] for e in chosen]
    spans, events = _spans([starts[e] for e in chosen], [lengths[e] for e in chosen], early, n_groups), blocks[chosen]
    entry_x = np.concatenate([np.arange(start, start + size) for start, size in events[:, :2]])
    events[:, 0] = np.cumsum(events[:, 1]) - events[:, 1]
    no_z, no_phi = zero_packs(*observed.z.shape[:2]), zero_packs(n_groups, len(entry_x))
    return PackedHazards(follow_up, Hazards(nodes, spans, events, observed.constant_z, no_z, no_phi), entry_x)
