"""One shard's design: first in the user's units, and then packed for the kernels."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data import checks
from ..data.cohort import Cohort
from ..kernels.records import LANES, zero_packs
from .hazard_scaling import HazardMoments, hazard_moments
from .hazards import Hazard
from .info import DesignInfo, ModelSpec
from .markers import MarkerMoments, marker_moments, standardised
from .packing.hazards import PackedHazards, nodes_by_subject, pack_hazards, pack_observed
from .packing.responses import pack_responses
from .packing.visits import pack_visits
from .schedule import find_schedule


class ShardMoments(NamedTuple):
    markers: list[MarkerMoments]
    hazards: list[HazardMoments]
    most_nodes: int  # of any subject


class ShardDesign:
    def __init__(self, specs: ModelSpec, cohort: Cohort) -> None:
        self.specs, self.cohort, self.hazards = specs, cohort, []
        for columns, rows in zip(specs.hazards, cohort.events, strict=True):
            with checks.in_part("event", columns.event.name):
                self.hazards.append(Hazard(columns, cohort, rows, specs.options.origin))

    @cached_property
    def node_counts(self) -> np.ndarray:
        """(phases, subjects), at the coarsest level."""
        return sum((nodes_by_subject(hazard, 0) for hazard in self.hazards), np.zeros((3, len(self.cohort)), dtype=int))

    def moments(self) -> ShardMoments:
        markers, hazards = [], []
        for marker, rows in zip(self.specs.markers, self.cohort.markers, strict=True):
            with checks.in_part("marker", marker.name):
                markers.append(marker_moments(marker, rows, self.cohort))
        for hazard in self.hazards:
            with checks.in_part("event", hazard.event.name):
                hazards.append(hazard_moments(hazard))
        return ShardMoments(markers, hazards, int(self.node_counts.sum(axis=0).max(initial=0)))


class PackedShard:
    def __init__(self, design_info: DesignInfo, shard: ShardDesign) -> None:
        self.design_info, self.shard, self.cohort = design_info, shard, shard.cohort
        specs, cohort, schedule = design_info.specs, shard.cohort, find_schedule(shard.cohort)
        # Subjects of like size share a group, so that little of it is padding.
        sizes = sum(
            (np.bincount(rows.subject, minlength=len(cohort)) for rows in cohort.markers), np.zeros(len(cohort))
        )
        self.position = np.argsort(np.lexsort([sizes, *(shard.node_counts[::-1] // 3)]))
        self.n_groups = -(-len(cohort) // LANES)

        values = []
        for marker, scaling, rows in zip(specs.markers, design_info.markers, cohort.markers, strict=True):
            with checks.in_part("marker", marker.name):
                values.append(standardised(marker, scaling, rows, cohort))
        self.visits = pack_visits(design_info, cohort, values, schedule, self.position, self.n_groups)
        self._responses = pack_responses(specs.markers, cohort, values, self.position, self.n_groups)
        self.observed = pack_observed(design_info, shard.hazards, self.position, self.n_groups)
        self._last: tuple[int, PackedHazards] | None = None

    def hazards(self, level: int) -> PackedHazards:
        last = self._last
        if last is None or last[0] != level:
            self._last = last = None  # frees the memory first
            packed = pack_hazards(
                self.design_info, self.shard.hazards, self.observed, self._responses, self.position, level
            )
            self._last = last = level, packed
        return last[1]

    def in_lanes(self, by_subject: np.ndarray) -> np.ndarray:
        """One number for each subject, as packs."""
        packs = zero_packs(self.n_groups)
        packs.reshape(-1)[self.position] = by_subject
        return packs

    def by_subject(self, packs: np.ndarray) -> np.ndarray:
        """(groups, ..., lanes) as (subjects, ...)."""
        group, lane = np.divmod(self.position, LANES)
        return packs[group, ..., lane]
