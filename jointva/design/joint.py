"""The whole model's design: its parts, checked against each other and arranged for the kernels."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .. import limits
from ..kernels.records import LANES, zero_packs
from . import checks
from .checks import Rows
from .events import EventDesign
from .hazards import Hazard
from .markers import MarkerDesign
from .pack_hazards import PackedHazards, lay_out, nodes_by_subject, pack_hazards, pack_observed
from .pack_visits import Schedule, find_visits, pack_visits
from .structure import free_random_covariances, link_hazards


@dataclass(frozen=True)
class ModelOptions:
    time: str
    id: str | None
    origin: float
    missing: str
    cov_resid: str
    cov_re: str
    association: str


def available_memory() -> float:
    """The machine's memory, or the container's limit where that is lower."""
    try:
        sizes = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    except (AttributeError, ValueError, OSError):
        return np.inf
    with suppress(ValueError, OSError):
        sizes.append(float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def _check_across_parts(
    markers: list[MarkerDesign], events: list[EventDesign], schedule: Schedule, ids: pd.Index
) -> None:
    for marker in markers if events else ():
        with checks.in_part("marker", marker.name):
            checks.times_follow_origin(marker.source.time, marker.t, marker.source.origin, Rows(ids, marker.subject))
    measured = np.bincount(schedule.subject, minlength=len(ids)) > 0
    ended, last = np.full((2, len(ids)), -np.inf)
    for event in events:
        rows = event.follow_up
        if event.options.delayed_entry:  # a later transition has rows only for those who reach it
            absent = measured & (np.bincount(rows.subject, minlength=len(ids)) == 0)
            checks.subjects_have_event_rows(event.name, Rows(ids, np.flatnonzero(absent)))
        if not event.options.recurrent:
            np.maximum.at(last, rows.subject, rows.stop)
            np.maximum.at(ended, rows.subject[rows.status], rows.stop[rows.status])
    end = np.where((ended == last) & (ended > -np.inf), ended, np.inf)[schedule.subject]
    checks.measurements_precede_the_end(Rows(ids, schedule.subject[schedule.t > end + 1e-6 * np.abs(end)]))


class JointDesign:
    def __init__(
        self, markers: list[MarkerDesign], events: list[EventDesign], ids: pd.Index, options: ModelOptions
    ) -> None:
        self.markers, self.events, self.options = markers, events, options
        self.parts: list[MarkerDesign | EventDesign] = [*markers, *events]
        self.mean_association = options.association == "mean" and any(event.associations for event in events)
        self.random_free = free_random_covariances(markers, events, options.cov_re)
        checks.within_limit("random effects a subject", len(self.random_free), limits.MAX_RANDOM_EFFECTS)
        schedule = find_visits(markers)
        _check_across_parts(markers, events, schedule, ids)
        seen = schedule.seen.astype(np.float32)
        wanted = np.eye(len(markers), dtype=bool) | (options.cov_resid == "full")
        self.resid_free = wanted & (seen.T @ seen > 0)
        self.never_together = np.argwhere(np.triu(wanted & ~self.resid_free)).tolist()
        n_coefficients = sum(len(part.fixed.names) for part in self.parts)
        n_coefficients += sum(len(event.associations) for event in events)
        self.n_parameters = int(n_coefficients + np.tril(self.random_free).sum() + np.tril(self.resid_free).sum())
        checks.within_limit("parameters", self.n_parameters, limits.MAX_PARAMETERS)

        self.hazards = []
        for event in events:
            with checks.in_part("event", event.name):
                self.hazards.append(Hazard(event, markers, self.mean_association))
        n_nodes = sum((nodes_by_subject(hazard, len(ids), 0) for hazard in self.hazards), np.zeros((2, len(ids))))
        checks.within_limit("time nodes for one subject", n_nodes.sum(axis=0).max(), limits.MAX_NODES_PER_SUBJECT)
        self._check_memory(level=1)

        # Subjects of like size share a group, so that little of it is padding.
        n_visits = np.bincount(schedule.subject, minlength=len(ids))
        takes_part = n_visits > 0
        for event in events:
            takes_part[event.follow_up.subject] = True
        self.subjects = np.flatnonzero(takes_part)
        self.ids = ids[self.subjects]
        order = self.subjects[np.lexsort([key[self.subjects] for key in (n_visits, n_nodes[1] // 3, n_nodes[0] // 3)])]
        self.position = np.zeros(len(ids), dtype=np.intp)
        self.position[order] = np.arange(len(order))
        self.n_groups = -(-len(order) // LANES)

        self.resid_pairs = np.argwhere(np.tril(self.resid_free))
        resid_index = np.full(self.resid_free.shape, -1)
        resid_index[tuple(self.resid_pairs.T)] = np.arange(len(self.resid_pairs))
        self.visits = pack_visits(markers, schedule, self.position, self.n_groups, resid_index)

        grids, self.scalings = [lay_out(hazard, self.position, self.n_groups, 0) for hazard in self.hazards], []
        for hazard, grid in zip(self.hazards, grids, strict=True):
            with checks.in_part("event", hazard.event.name):
                self.scalings.append(hazard.whiten(grid.points, grid.at_risk))
        self.links = link_hazards(markers, self.hazards, self.scalings)
        advice = " Use fewer spline terms among the random effects, or fewer kinds of association."
        checks.within_limit(
            "functions of time in its hazards' random part", len(self.links.constant), limits.MAX_TIME_FUNCTIONS, advice
        )
        self.observed = pack_observed(self.hazards, self.scalings, self.position, self.n_groups)
        self._coarsest = pack_hazards(self.hazards, self.scalings, self.observed, grids)

    def memory_needed(self, level: int) -> float:
        """Bytes for the nodes, the measurements and a few matrices the size of the Hessian."""
        numbers = 16.0 * self.n_parameters**2
        numbers += sum(3.0 * len(marker.t) * (1 + len(marker.x) + len(marker.m)) for marker in self.markers)
        for hazard in self.hazards:
            n_nodes = hazard.rule.counts(hazard.segments.start, hazard.segments.stop, level).sum()
            numbers += 1.7 * n_nodes * (8 + hazard.n_varying)
        return 8 * numbers

    def _check_memory(self, level: int) -> None:
        checks.fits_in_memory(self.memory_needed(level), available_memory())

    def packed_hazards(self, level: int) -> PackedHazards:
        if level == 0:
            return self._coarsest
        grids = [lay_out(hazard, self.position, self.n_groups, level) for hazard in self.hazards]
        return pack_hazards(self.hazards, self.scalings, self.observed, grids)

    def in_roster(self, by_subject: np.ndarray) -> np.ndarray:
        """Values for ``ids`` at the subjects' numbers in the parts, which also count those who take no part."""
        spread = np.zeros(len(self.position), dtype=by_subject.dtype)
        spread[self.subjects] = by_subject
        return spread

    def in_lanes(self, by_subject: np.ndarray) -> np.ndarray:
        """One number for each subject of ``ids``, as packs."""
        packs = zero_packs(self.n_groups)
        packs.reshape(-1)[self.position[self.subjects]] = by_subject
        return packs

    def by_subject(self, packs: np.ndarray) -> np.ndarray:
        """(groups, ..., lanes) as (subjects, ...), in the order of ``ids``."""
        group, lane = np.divmod(self.position[self.subjects], LANES)
        return packs[group, ..., lane]
