"""Lays out the events' time nodes for the kernels, at any level of refinement."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..kernels.records import LANES, Hazards, zero_packs
from . import checks
from .hazards import Hazard, Points, Scaling
from .rows import starts_of_runs


class Grid(NamedTuple):
    """An event's nodes, padded so that the subjects of a group have equally many before entry and after."""

    points: Points  # in the kernel's order; padding repeats a node, with no weight
    at_risk: np.ndarray
    early: np.ndarray  # by group: the nodes before entry
    total: np.ndarray


def nodes_by_subject(hazard: Hazard, n_subjects: int, level: int) -> np.ndarray:
    """(2, subjects): how many come before entry, and after."""
    segments = hazard.segments
    counts = hazard.rule.counts(segments.start, segments.stop, level)
    return (
        np.bincount(segments.subject + n_subjects * ~segments.before_entry, counts, 2 * n_subjects)
        .reshape(2, -1)
        .astype(np.int64)
    )


def lay_out(hazard: Hazard, position: np.ndarray, n_groups: int, level: int) -> Grid:
    segments = hazard.segments
    segment, t, weight = hazard.rule.nodes(segments.start, segments.stop, level)
    counts, after = np.bincount(segment), ~segments.before_entry
    place = position[segments.subject]
    by_lane = np.bincount(place + n_groups * LANES * after, counts, 2 * n_groups * LANES)
    early, late = by_lane.reshape(2, n_groups, LANES).max(axis=2).astype(np.int64)
    total = early + late

    first_node = np.cumsum(counts) - counts
    opens = starts_of_runs(len(place), [place, after])
    group, lane = np.divmod(place, LANES)
    shift = (np.cumsum(total) - total)[group] + after * early[group] - first_node[opens][np.cumsum(opens) - 1]
    target = (shift * LANES + lane)[segment] + LANES * np.arange(len(t))
    size = int(total.sum()) * LANES
    padded_segment, padded_t, padded_weight = np.zeros(size, dtype=np.intp), np.full(size, t[0]), np.zeros(size)
    padded_segment[target], padded_t[target], padded_weight[target] = segment, t, weight
    points = Points(segments.subject[padded_segment], segments.row[padded_segment], padded_t, padded_weight)
    return Grid(points, after[padded_segment], early, total)


@dataclass(frozen=True)
class Observed:
    """What does not depend on the nodes."""

    events: np.ndarray
    constant_z: np.ndarray
    z: np.ndarray
    phi: np.ndarray
    offset: np.ndarray  # by subject: summed over observed events


def _in_lanes(by_position: np.ndarray) -> np.ndarray:
    """(columns, positions) as (groups, columns, lanes)."""
    n_columns, n_groups = len(by_position), by_position.shape[1] // LANES
    packs = zero_packs(n_groups, n_columns)
    packs[:] = by_position.reshape(n_columns, n_groups, LANES).transpose(1, 0, 2)
    return packs


def pack_observed(hazards: list[Hazard], scalings: list[Scaling], position: np.ndarray, n_groups: int) -> Observed:
    sizes = np.array(
        [(len(s.phi.kept), len(h.constant.names), h.n_varying) for h, s in zip(hazards, scalings, strict=True)],
        dtype=np.int64,
    )
    n_phi, n_constant, n_varying = sizes.reshape(-1, 3).T
    n_z, n_places = n_constant + n_varying, n_groups * LANES
    events = np.column_stack([np.cumsum(n_phi) - n_phi, n_phi, np.cumsum(n_z) - n_z, n_constant, n_varying])
    constant_z, z = np.zeros((2, n_z.sum(), n_places))
    phi, offset = np.zeros((n_phi.sum(), n_places)), np.zeros(len(position))
    for hazard, scaling, (x_start, _, z_start, constants, _) in zip(hazards, scalings, events, strict=True):
        follow_up, transform = hazard.event.follow_up, scaling.z_transform.T
        white = transform[:constants, :constants] @ hazard.constant_z
        constant_z[z_start : z_start + constants, position[follow_up.subject]] = white[:, hazard.event.frame_row]
        for _, points in hazard.observed.blocks():
            raw_z, candidates, own_offset = hazard.raw(points, " at the event time")
            first = np.flatnonzero(starts_of_runs(len(points.t), [points.subject]))
            subject = points.subject[first]
            z[z_start : z_start + len(transform), position[subject]] += transform @ np.add.reduceat(
                raw_z, first, axis=1
            )
            white = scaling.phi.transform.T @ np.add.reduceat(candidates[scaling.phi.kept], first, axis=1)
            phi[x_start : x_start + len(white), position[subject]] += white
            offset[subject] += np.add.reduceat(own_offset, first)
    return Observed(events, _in_lanes(constant_z), _in_lanes(z), _in_lanes(phi), offset)


@dataclass(frozen=True)
class PackedHazards:
    follow_up: Hazards
    before_entry: Hazards | None  # the same nodes, seen as the events of the entry term
    entry_x: np.ndarray  # the entries of x that those events have


def pack_hazards(
    hazards: list[Hazard], scalings: list[Scaling], observed: Observed, grids: list[Grid]
) -> PackedHazards:
    """Each event has one long row for the weights and for each column; a group reads a stretch of every row."""
    events, n_groups = observed.events, len(observed.z)
    lengths = [int(grid.total.sum()) for grid in grids]
    heights = (1 + events[:, 1] + events[:, 4]).tolist()
    ends = np.cumsum([0, *np.multiply(heights, lengths)]).astype(np.int64)
    nodes = zero_packs(int(ends[-1]) + max(lengths, default=0))  # the last group's view of the rows overhangs
    spans = np.zeros((n_groups, len(hazards), 4), dtype=np.int64)
    for e, (hazard, scaling, grid) in enumerate(zip(hazards, scalings, grids, strict=True)):
        rows, n_phi = nodes[ends[e] : ends[e + 1]].reshape(heights[e], -1), events[e, 1]
        with checks.in_part("event", hazard.event.name):
            for own, points in grid.points.blocks():
                z, candidates, offset = hazard.raw(points)
                rows[0, own] = points.weight * np.exp(offset) if hazard.event.offsets.names else points.weight
                np.matmul(scaling.phi.transform.T, candidates[scaling.phi.kept], out=rows[1 : 1 + n_phi, own])
                np.matmul(scaling.z_transform.T[events[e, 3] :], z, out=rows[1 + n_phi :, own])
        spans[:, e, 0], spans[:, e, 1], spans[:, e, 2] = (
            ends[e] + np.cumsum(grid.total) - grid.total,
            lengths[e],
            grid.total,
        )
    spans[..., 3] = np.cumsum(spans[..., 2], axis=1) - spans[..., 2]
    follow_up = Hazards(nodes, spans, events, observed.constant_z, observed.z, observed.phi)

    conditioned = [e for e, hazard in enumerate(hazards) if hazard.event.is_conditioned]
    if not conditioned:
        return PackedHazards(follow_up, None, np.empty(0, dtype=np.intp))
    spans, events = np.ascontiguousarray(spans[:, conditioned]), events[conditioned]
    entry_x = np.concatenate([np.arange(start, start + size) for start, size in events[:, :2]])
    spans[..., 2] = np.column_stack([grids[e].early for e in conditioned])
    spans[..., 3] = np.cumsum(spans[..., 2], axis=1) - spans[..., 2]
    events[:, 0] = np.cumsum(events[:, 1]) - events[:, 1]
    no_z, no_phi = zero_packs(*observed.z.shape[:2]), zero_packs(n_groups, len(entry_x))
    return PackedHazards(follow_up, Hazards(nodes, spans, events, observed.constant_z, no_z, no_phi), entry_x)
