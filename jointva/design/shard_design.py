"""One shard's design: first in the user's units, and then scaled and packed for the kernels."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data import checks
from ..data.cohort import Cohort
from ..kernels.records import LANES, Families, Hazards, PackedVisits, zero_packs
from .episodes import N_PHASES
from .hazard_scaling import HazardMoments, hazard_moments
from .hazards import Hazard
from .info import DesignInfo, ModelSpec
from .markers import MarkerMoments, marker_moments, standardised_rows
from .packing.densities import pack_densities
from .packing.hazards import PackedHazards, pack_hazards
from .packing.observed import pack_observed
from .packing.visits import pack_visits
from .paths import Paths, cohort_of_paths, find_paths, onset_windows, with_exact_times
from .schedule import find_schedule
from .shard_columns import ShardColumns

_NODES_IN_A_SIZE_CLASS = 3  # numbers of nodes are rounded down to a multiple of this, when subjects are sorted by size


class ShardMoments(NamedTuple):
    """All that one shard contributes to the scaling of the columns."""

    markers: list[MarkerMoments]
    hazards: list[HazardMoments]
    most_nodes: int  # of any one subject, at the coarsest level


class ShardDesign:
    """A shard of subjects under a model's formulas, in the user's units."""

    def __init__(self, specs: ModelSpec, cohort: Cohort) -> None:
        self.specs = specs
        self.cohort = cohort
        self.hazards: list[Hazard] = []  # one for each event
        for columns, follow_up in zip(specs.hazards, cohort.events, strict=True):
            with checks.in_part("event", columns.event.name):
                self.hazards.append(Hazard(columns, cohort, follow_up, specs.options.origin))
        self.columns = ShardColumns(specs.markers, self.hazards, cohort)

    @cached_property
    def node_counts(self) -> np.ndarray:
        """The numbers of nodes in time at the coarsest level, summed over the events, as (phases, subjects)."""
        n_subjects = len(self.cohort)
        counts = np.zeros(N_PHASES * n_subjects)
        for e, hazard in enumerate(self.hazards):
            cell = hazard.segments.subject + n_subjects * hazard.segments.phase.astype(np.intp)
            counts += np.bincount(cell, self.columns.node_counts(e, level=0), len(counts))
        return counts.reshape(N_PHASES, n_subjects).astype(np.int64)

    def count_paths(self) -> int:
        """Returns the number of the subjects' paths at level 1 of refinement in time."""
        return len(
            find_paths(
                self.specs, dict(enumerate(self.hazards)), onset_windows(self.specs, self.cohort), level=1
            ).subject
        )

    def paths(self, level: int) -> tuple[Paths, "ShardDesign"]:
        """Returns the subjects' paths at a level of refinement in time, and a design with a subject for each path."""
        windows = onset_windows(self.specs, self.cohort)
        paths = find_paths(self.specs, dict(enumerate(self.hazards)), windows, level)
        cohort = cohort_of_paths(self.specs, self.cohort, windows, paths)
        return paths, ShardDesign(with_exact_times(self.specs), cohort)

    def moments(self, keep_columns: bool) -> ShardMoments:
        """Reduces the shard's rows to the small matrices from which the scaling is worked out.

        With ``keep_columns``, the columns that this evaluates are kept until they have been packed.
        """
        columns = self.columns
        if keep_columns:
            columns.start_keeping()
        markers = [
            marker_moments(marker, self.cohort.markers[k], columns.at_measurements(k), self.cohort)
            for k, marker in enumerate(self.specs.markers)
        ]
        hazards = [
            hazard_moments(hazard, columns.at_nodes(e, 0, columns.node_counts(e, 0)), columns.at_events(e))
            for e, hazard in enumerate(self.hazards)
        ]
        return ShardMoments(markers, hazards, int(self.node_counts.sum(axis=0).max(initial=0)))


def _positions_by_size(shard: ShardDesign) -> np.ndarray:
    """Returns each subject's position, so that subjects of like size share a group and little of it is padding.

    They are sorted by their rough number of nodes in each phase in turn, and then by their number of measurements.
    """
    n_subjects = len(shard.cohort)
    n_measurements = np.zeros(n_subjects)
    for measurements in shard.cohort.markers:
        n_measurements += np.bincount(measurements.subject, minlength=n_subjects)
    size_classes = shard.node_counts // _NODES_IN_A_SIZE_CLASS
    order = np.lexsort([n_measurements, *size_classes[::-1]])  # the last key comes first
    position = np.empty(n_subjects, dtype=np.int64)
    position[order] = np.arange(n_subjects)
    return position


class PackedPaths(NamedTuple):
    """What the kernels read of a shard's paths. Their rows are not kept, which saves memory."""

    paths: Paths
    position: np.ndarray  # (paths,): group * LANES + lane
    visits: PackedVisits
    hazards: Hazards
    families: Families | None
    offset: np.ndarray  # (paths,): summed over the path's events


class PackedShard:
    """A shard's design as the kernels read it. packing/__init__.py explains the layout."""

    def __init__(self, design_info: DesignInfo, shard: ShardDesign) -> None:
        markers = design_info.specs.markers
        cohort = shard.cohort
        self.design_info = design_info
        self.shard = shard
        self.cohort = cohort
        self.position = _positions_by_size(shard)  # (subjects,): group * LANES + lane
        self.n_groups = math.ceil(len(cohort) / LANES)

        schedule = find_schedule(cohort)
        standardised = [
            standardised_rows(
                marker, design_info.markers[k], cohort.markers[k], shard.columns.at_measurements(k), cohort
            )
            for k, marker in enumerate(markers)
        ]
        self.visits = pack_visits(design_info, cohort, standardised, schedule, self.position, self.n_groups)
        self._densities = pack_densities(markers, cohort, standardised, self.position, self.n_groups)
        self.observed = pack_observed(design_info, shard.columns, self.position, self.n_groups)
        self._latest: tuple[int, PackedHazards] | None = None  # the level last asked for, and its nodes
        self._latest_paths: tuple[int, PackedPaths] | None = None  # likewise, with its paths

    def hazards(self, level: int) -> PackedHazards:
        """Returns the nodes at a level of refinement in time. They are large, so only the latest level is kept."""
        latest = self._latest  # read once, as another thread's fit may replace it
        if latest is not None and latest[0] == level:
            return latest[1]

        # Free the other level's memory first.
        del latest
        self._latest = None
        packed = pack_hazards(
            self.design_info, self.shard.columns, self.observed, self._densities, self.position, level
        )
        self.shard.columns.stop_keeping()
        self._latest = (level, packed)
        return packed

    def paths(self, level: int) -> PackedPaths:
        """Returns the subjects' paths at a level of refinement in time. Only the latest level is kept."""
        latest = self._latest_paths
        if latest is not None and latest[0] == level:
            return latest[1]

        del latest
        self._latest_paths = None
        paths, shard = self.shard.paths(level)
        copies = PackedShard(replace(self.design_info, specs=shard.specs), shard)
        hazards = copies.hazards(level)
        packed = PackedPaths(
            paths, copies.position, copies.visits, hazards.follow_up, hazards.families, copies.observed.offset
        )
        self.shard.columns.stop_keeping()
        self._latest_paths = (level, packed)
        return packed

    def in_lanes(self, by_subject: np.ndarray) -> np.ndarray:
        """Turns one number for each subject into (groups, lanes) packs. Lanes that hold nobody get zero."""
        packs = zero_packs(self.n_groups)
        packs.reshape(-1)[self.position] = by_subject
        return packs

    def by_subject(self, packs: np.ndarray) -> np.ndarray:
        """Turns (groups, ..., lanes) packs into a (subjects, ...) array, in the cohort's order."""
        group, lane = np.divmod(self.position, LANES)
        return packs[group, ..., lane]
