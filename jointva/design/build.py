"""Builds a model's design: one design info on which all shards agree, and each shard's columns under it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..data import checks
from ..data.cohort import Cohort, FollowUp
from ..data.planning import Readers
from ..data.unseen_transition import check_rivals_occur
from ..formula.expressions import Frame, take
from ..formula.samples import Sample
from .associations import LinkableParts
from .data_summary import DataSummary, summarise_data
from .events import bind_event
from .hazard_scaling import HazardScaling, scale_hazard
from .info import DesignInfo, ModelSpec
from .markers import MarkerScaling, bind_marker, scale_marker
from .memory import MemoryEstimate
from .shard_design import PackedShard, ShardDesign, ShardMoments
from .shards import Shards
from .structure import association_loadings, standardised_loadings

_ROWS_IN_A_SHARD = 100_000  # few enough that a shard's temporary arrays stay small
_TRIAL_ROWS = 300  # of data that lie in several shards, on which a formula's expressions are tried out
_BYTES_IN_A_NUMBER = 8
_LITTLE_MEMORY = 30e6  # bytes; a fit that needs fewer can afford to keep its columns between scaling and packing


@dataclass(frozen=True)
class Design:
    """A design info, and the subjects to whom it is applied."""

    info: DesignInfo
    shards: Shards[ShardDesign]
    memory: float  # the bytes that the machines which hold the shards have

    @cached_property
    def _packed(self) -> list[Shards[PackedShard]]:
        """Empty until `packed` is first called. It is a list because the record is frozen."""
        return []

    def packed(self, n_threads: int | None) -> Shards[PackedShard]:
        """Returns the shards as the kernels read them. They are packed on the first call."""
        if not self._packed:
            self._packed.append(self.shards.with_threads(n_threads).map(partial(PackedShard, self.info)))
        return self._packed[0].with_threads(n_threads)

    @cached_property
    def _shard_ends(self) -> np.ndarray:
        return np.cumsum(self.shards.collect(lambda shard: len(shard.cohort)))

    def by_shard(self, by_subject: np.ndarray) -> list[np.ndarray]:
        """Splits an array whose first axis is the subjects into one for each shard."""
        return np.split(by_subject, self._shard_ends[:-1])

    @cached_property
    def ids(self) -> pd.Index:
        """The ids of all subjects, in the shards' order."""
        ids = self.shards.collect(lambda shard: shard.cohort.ids)
        return ids[0].append(ids[1:]) if len(ids) > 1 else ids[0]

    @cached_property
    def weights(self) -> np.ndarray:
        """The weights of all subjects, in the shards' order."""
        return np.concatenate(self.shards.collect(lambda shard: shard.cohort.weights))

    def __getstate__(self) -> dict[str, Any]:
        """Leaves the packed arrays out of a pickle. They are large, and can be made again."""
        return {name: value for name, value in vars(self).items() if name != "_packed"}


def split_into_shards(cohort: Cohort) -> list[Cohort]:
    """Splits a large cohort into an even number of shards, with about equally many rows. A small one stays whole."""
    n_shards = math.ceil(cohort.n_rows / _ROWS_IN_A_SHARD)
    if n_shards <= 1:
        return [cohort]
    return cohort.split(n_shards + n_shards % 2)


def design_for(design_info: DesignInfo, cohorts: Shards[Cohort], memory: float) -> Design:
    """Applies an existing design info to other subjects, or to the same ones on other machines."""
    shards = cohorts.split(split_into_shards).map(partial(ShardDesign, design_info.specs))
    return Design(design_info, shards, memory)


def _n_rows(frame: Frame) -> int:
    """Returns the length of a frame's columns, or zero if it has none."""
    return max(map(len, frame.values()), default=0)


def _sample(cohorts: Shards[Cohort], frame_of: Callable[[Cohort], Frame]) -> Sample:
    """Returns the rows from which a formula learns its knots and levels. ``frame_of`` gives those of one cohort."""
    if cohorts.is_local and len(cohorts) == 1:
        return Sample(frame_of(cohorts.items[0]))

    def apply_to_frames(function: Callable[[Frame], Any]) -> list[Any]:
        """Returns the function's result for each cohort that has rows."""

        def apply_unless_empty(cohort: Cohort) -> list[Any]:
            frame = frame_of(cohort)
            return [function(frame)] if _n_rows(frame) else []

        return [result for results in cohorts.collect(apply_unless_empty) for result in results]

    heads = apply_to_frames(lambda frame: take(frame, slice(_TRIAL_ROWS)))
    return Sample(max(heads, key=_n_rows, default={}), apply_to_frames)


def _marker_sample(cohorts: Shards[Cohort], marker: int) -> Sample:
    """Returns the sample of a marker's covariates at its measurements."""
    return _sample(cohorts, lambda cohort: cohort.markers[marker].frame)


def _response_sample(cohorts: Shards[Cohort], marker: int, column: str) -> Sample:
    """Returns the sample of a marker's responses, as a column of this name."""
    return _sample(cohorts, lambda cohort: {column: cohort.markers[marker].y})


def _event_sample(cohorts: Shards[Cohort], event: int, frame_of: Callable[[FollowUp], Frame]) -> Sample:
    """Returns the sample of the rows that ``frame_of`` makes from an event's follow-up."""
    return _sample(cohorts, lambda cohort: frame_of(cohort.events[event]))


def _summarise(readers: Readers, cohorts: Shards[Cohort]) -> DataSummary:
    """Adds up the data summaries of all shards."""
    summarise = partial(
        summarise_data,
        is_gaussian=[marker.is_gaussian for marker in readers.markers],
        is_terminal=[not event.options.recurrent for event in readers.events],
        origin=readers.options.origin,
    )
    return reduce(add, cohorts.collect(summarise))


def _require_data_for_every_part(readers: Readers, data_summary: DataSummary) -> None:
    """Refuses a marker or an event that has nothing to be fitted to, in all shards together."""
    for marker, marker_summary in zip(readers.markers, data_summary.markers, strict=True):
        with checks.in_part("marker", marker.name):
            checks.some_rows_remain(marker_summary.n_rows)
            if marker.options.has_limits:
                checks.some_values_are_detected(
                    marker.name, marker.options.limits, marker_summary.n_rows, marker_summary.n_censored
                )
        checks.part_has_weight(marker.name, marker_summary.weight)
    summaries = data_summary.events
    check_rivals_occur(
        readers.events, [event.n_events for event in summaries], [event.n_subjects for event in summaries]
    )
    for event, event_summary in zip(readers.events, data_summary.events, strict=True):
        with checks.in_part("event", event.name):
            checks.some_follow_up(event_summary.n_rows, event_summary.time_at_risk, event_summary.n_events)
        checks.part_has_weight(event.name, event_summary.weight)


def _bind_formulas(
    readers: Readers, cohorts: Shards[Cohort], scopes: Sequence[Mapping[str, Any]], data_summary: DataSummary
) -> ModelSpec:
    """Fixes the columns of every part, with knots and levels that are learnt from all the cohorts."""
    options = readers.options
    marker_scopes = scopes[: len(readers.markers)]
    event_scopes = scopes[len(readers.markers) :]

    markers = []
    for k, (marker, scope) in enumerate(zip(readers.markers, marker_scopes, strict=True)):
        with checks.in_part("marker", marker.name):
            markers.append(bind_marker(marker, _marker_sample(cohorts, k), scope, options.time))
    event_formulas = {event.name: event.formula for event in readers.events}
    parts = LinkableParts(markers, event_formulas, partial(_response_sample, cohorts))
    events = []
    for e, (event, scope) in enumerate(zip(readers.events, event_scopes, strict=True)):
        with checks.in_part("event", event.name):
            sample = partial(_event_sample, cohorts, e)
            events.append(bind_event(event, sample, scope, parts, options, data_summary.events[e]))
    return ModelSpec(options, markers, events)


def _count_parameters(specs: ModelSpec, data_summary: DataSummary) -> int:
    """Returns the number of the model's parameters: the free covariances and all coefficients."""
    n_covariances = int(np.tril(specs.random_free).sum() + np.tril(specs.resid_free(data_summary)).sum())
    n_of_markers = sum(
        len([*marker.fixed.names, *marker.family_terms, *marker.sigma_terms]) for marker in specs.markers
    )
    n_of_events = sum(len(event.fixed.names) + len(event.associations) for event in specs.events)
    return n_covariances + n_of_markers + n_of_events


def _estimate_memory(
    specs: ModelSpec, data_summary: DataSummary, shards: Shards[ShardDesign], n_parameters: int
) -> MemoryEstimate:
    """Estimates a fit's memory before any large array is made. The factors allow for padding and working copies."""
    n_x = sum(columns.n_random_columns * (1 + len(columns.arguments)) for columns in specs.hazards)  # at most
    n_x = min(n_x, limits.MAX_TIME_FUNCTIONS)
    n_z = sum(len(columns.constant.names) + columns.n_varying for columns in specs.hazards)

    # The numbers in some matrices of the Hessian's size, in each subject's sites and z, and in the measurements
    numbers_in_rows = 16.0 * n_parameters**2 + data_summary.n_subjects * (4 * n_x * (n_x + 1) + 3 * n_z)
    for marker, summary in zip(specs.markers, data_summary.markers, strict=True):
        n_columns = 1 + len(marker.fixed.names) + len(marker.random.names)
        numbers_in_rows += summary.n_rows * (6 + 1.3 * n_columns)

    nodes_by_shard = shards.collect(lambda shard: [hazard.rough_node_count() for hazard in shard.hazards])
    nodes_by_event = np.sum(nodes_by_shard, axis=0)
    numbers_in_a_node = [2.5 + min(columns.n_random_columns, n_x) + columns.n_varying for columns in specs.hazards]
    numbers_in_nodes = float(nodes_by_event @ np.array(numbers_in_a_node))
    if specs.sums_over_paths:  # each path is a copy of its subject, whose own rows are packed too
        n_copies = 1 + sum(shards.collect(ShardDesign.count_paths)) / data_summary.n_subjects
        numbers_in_rows += (n_copies - 1) * (numbers_in_rows - 16.0 * n_parameters**2)
        numbers_in_nodes *= n_copies
    return MemoryEstimate(_BYTES_IN_A_NUMBER * numbers_in_rows, _BYTES_IN_A_NUMBER * 1.1 * numbers_in_nodes)


def _scale_parts(
    specs: ModelSpec, data_summary: DataSummary, moments: Sequence[ShardMoments]
) -> tuple[list[MarkerScaling], list[HazardScaling]]:
    """Returns the scaling of each marker and of each hazard, from the moments of all shards."""
    markers = []
    for k, marker in enumerate(specs.markers):
        with checks.in_part("marker", marker.name):
            markers.append(scale_marker(marker, [shard.markers[k] for shard in moments]))
    hazards = []
    for e, columns in enumerate(specs.hazards):
        with checks.in_part("event", columns.event.name):
            n_events = data_summary.events[e].n_events
            of_arguments = standardised_loadings(columns.of_arguments, columns, specs.events, markers)
            of_shards = [shard.hazards[e] for shard in moments]
            hazards.append(scale_hazard(columns, of_shards, n_events, markers, of_arguments))
    return markers, hazards


def build_design(
    readers: Readers, cohorts: Shards[Cohort], scopes: Sequence[Mapping[str, Any]], memory: float
) -> Design:
    """Builds the design of a model for its data. Refuses one that cannot be estimated, or is past a limit on its size.

    ``scopes`` holds the caller's variables for each marker's formula and then each event's. ``memory`` is the bytes
    that the fit may use.
    """
    small_cohorts = cohorts.split(split_into_shards)
    data_summary = _summarise(readers, small_cohorts)
    _require_data_for_every_part(readers, data_summary)
    specs = _bind_formulas(readers, cohorts, scopes, data_summary)
    return design_with_columns(specs, small_cohorts, data_summary, memory)


def design_with_columns(
    specs: ModelSpec, small_cohorts: Shards[Cohort], data_summary: DataSummary, memory: float
) -> Design:
    """Does the rest of `build_design`, once the columns are fixed and the subjects are split into shards."""
    shards = small_cohorts.map(partial(ShardDesign, specs))

    # The size is checked before any column is evaluated at the nodes.
    checks.within_limit("random effects a subject", len(specs.random_free), limits.MAX_RANDOM_EFFECTS)
    checks.within_limit(
        "markers with a random residual variance",
        sum(marker.has_random_sigma for marker in specs.markers),
        limits.MAX_RANDOM_SIGMAS,
        " Each multiplies the work by about seven. Keep (1 | id) in sigma= for those whose variability matters most.",
    )
    n_parameters = _count_parameters(specs, data_summary)
    checks.within_limit("parameters", n_parameters, limits.MAX_PARAMETERS)
    memory_estimate = _estimate_memory(specs, data_summary, shards, n_parameters)
    checks.fits_in_memory(memory_estimate.at(1), memory)

    moments = shards.collect(partial(ShardDesign.moments, keep_columns=memory_estimate.at(1) < _LITTLE_MEMORY))
    most_nodes = max(shard.most_nodes for shard in moments)
    checks.within_limit("time nodes for one subject", most_nodes, limits.MAX_NODES_PER_SUBJECT)
    marker_scalings, hazard_scalings = _scale_parts(specs, data_summary, moments)

    loadings = association_loadings(specs.markers, marker_scalings, specs.hazards, hazard_scalings)
    checks.within_limit(
        "dimensions to integrate over (functions of time in the hazards' random part, and random effects of markers "
        "that are not Gaussian)",
        len(loadings.constant),
        limits.MAX_TIME_FUNCTIONS,
        " Use fewer spline terms among the random effects, or fewer kinds of association.",
    )
    design_info = DesignInfo(specs, data_summary, marker_scalings, hazard_scalings, loadings, memory_estimate)
    return Design(design_info, shards, memory)
