"""Agrees on a blueprint over all the shards of a cohort."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..data import checks
from ..data.cohort import Cohort
from ..data.reading import Readers
from ..formula.expressions import Frame, take
from ..formula.samples import Sample
from .data_summary import DataSummary, summarise_data
from .events import bind_event
from .hazard_scaling import scale_hazard
from .info import DesignInfo, ModelSpec
from .markers import bind_marker, scale_marker
from .memory import MemoryEstimate
from .shard_design import PackedShard, ShardDesign
from .shards import Shards
from .structure import link_hazards

_ROWS_IN_A_PIECE = 100_000  # few enough that a piece's temporary arrays stay small
_GLIMPSE = 300  # rows of a spread sample on which expressions are tried


@dataclass(frozen=True)
class Design:
    info: DesignInfo
    shards: Shards[ShardDesign]
    memory: float  # that the pieces' machines have

    @cached_property
    def _packed(self) -> list[Shards[PackedShard]]:
        return []

    def packed(self, n_threads: int | None) -> Shards[PackedShard]:
        if not self._packed:
            self._packed.append(self.shards.with_threads(n_threads).map(partial(PackedShard, self.info)))
        return self._packed[0].with_threads(n_threads)

    @cached_property
    def _ends(self) -> np.ndarray:
        return np.cumsum(self.shards.collect(lambda shard: len(shard.cohort)))

    def by_shard(self, by_subject: np.ndarray) -> list[np.ndarray]:
        return np.split(by_subject, self._ends[:-1])

    @cached_property
    def ids(self) -> pd.Index:
        first, *others = self.shards.collect(lambda shard: shard.cohort.ids)
        return first.append(others) if others else first

    @cached_property
    def weights(self) -> np.ndarray:
        return np.concatenate(self.shards.collect(lambda shard: shard.cohort.weights))

    def __getstate__(self) -> dict[str, Any]:
        """The packed arrays are large, and can be made again."""
        return {name: value for name, value in vars(self).items() if name != "_packed"}


def split_into_shards(cohort: Cohort) -> list[Cohort]:
    n_pieces = -(-cohort.n_rows // _ROWS_IN_A_PIECE)
    return cohort.split(n_pieces + n_pieces % 2 if n_pieces > 1 else 1)


def design_for(design_info: DesignInfo, cohorts: Shards[Cohort], memory: float) -> Design:
    """Other subjects, or the same elsewhere, under a blueprint that is already agreed."""
    return Design(design_info, cohorts.split(split_into_shards).map(partial(ShardDesign, design_info.specs)), memory)


def _sample(cohorts: Shards[Cohort], frame_of: Callable[[Cohort], Frame]) -> Sample:
    if cohorts.is_local and len(cohorts) == 1:
        return Sample(frame_of(cohorts.items[0]))

    def size(frame: Frame) -> int:
        return max(map(len, frame.values()), default=0)

    def spread(function: Callable[[Frame], Any]) -> list[Any]:
        found = cohorts.collect(lambda cohort: [function(frame)] if size(frame := frame_of(cohort)) else [])
        return [result for results in found for result in results]

    return Sample(max(spread(lambda frame: take(frame, slice(_GLIMPSE))), key=size, default={}), spread)


def _check_census(readers: Readers, data_summary: DataSummary) -> None:
    for marker, own in zip(readers.markers, data_summary.markers, strict=True):
        with checks.in_part("marker", marker.name):
            checks.some_rows_remain(own.n_rows)
            if marker.options.detection_limit is not None:
                checks.some_values_are_detected(marker.name, own.n_rows, own.n_censored)
        checks.part_has_weight(marker.name, own.weight)
    for event, counts in zip(readers.events, data_summary.events, strict=True):
        with checks.in_part("event", event.name):
            checks.some_follow_up(counts.n_rows, counts.time_at_risk, counts.n_events)
        checks.part_has_weight(event.name, counts.weight)


def bind_specs(
    readers: Readers, cohorts: Shards[Cohort], scopes: Sequence[Mapping[str, Any]], data_summary: DataSummary
) -> ModelSpec:
    options, names = readers.options, [marker.name for marker in readers.markers]
    markers, events = [], []
    for k, (marker, scope) in enumerate(zip(readers.markers, scopes, strict=False)):
        with checks.in_part("marker", marker.name):
            rows = _sample(cohorts, partial(lambda k, cohort: cohort.markers[k].frame, k))
            markers.append(bind_marker(marker, rows, scope, options.time))

    def sample(e: int, frame_of: Callable[[Any], Frame]) -> Sample:
        return _sample(cohorts, lambda cohort: frame_of(cohort.events[e]))

    for e, (event, scope) in enumerate(zip(readers.events, scopes[len(names) :], strict=True)):
        with checks.in_part("event", event.name):
            events.append(bind_event(event, partial(sample, e), scope, names, options, data_summary.events[e]))
    return ModelSpec(options, markers, events)


def _estimate_memory(specs: ModelSpec, data_summary: DataSummary, shards: Shards[ShardDesign]) -> MemoryEstimate:
    """Refuses a model past a limit on its size."""
    d = len(specs.random_free)
    checks.within_limit("random effects a subject", d, limits.MAX_RANDOM_EFFECTS)
    n_parameters = int(np.tril(specs.random_free).sum() + np.tril(specs.resid_free(data_summary)).sum())
    n_parameters += sum(len(marker.fixed.names) + len(marker.family_terms) for marker in specs.markers)
    n_parameters += sum(len(event.fixed.names) + len(event.associations) for event in specs.events)
    checks.within_limit("parameters", n_parameters, limits.MAX_PARAMETERS)

    n_x = min(sum(columns.n_random_columns for columns in specs.hazards), limits.MAX_TIME_FUNCTIONS)
    n_z = sum(len(columns.constant.names) + columns.n_varying for columns in specs.hazards)
    rows = 16.0 * n_parameters**2 + data_summary.n_subjects * (4 * n_x * (n_x + 1) + 3 * n_z)
    for marker, counts in zip(specs.markers, data_summary.markers, strict=True):
        rows += counts.n_rows * (6 + 1.3 * (1 + len(marker.fixed.names) + len(marker.random.names)))
    n_nodes = np.sum(shards.collect(lambda shard: [hazard.rough_node_count() for hazard in shard.hazards]), axis=0)
    widths = [2.5 + min(columns.n_random_columns, n_x) + columns.n_varying for columns in specs.hazards]
    return MemoryEstimate(8 * rows, 8 * 1.1 * float(n_nodes @ np.array(widths)))


def build_design(
    readers: Readers, cohorts: Shards[Cohort], scopes: Sequence[Mapping[str, Any]], memory: float
) -> Design:
    """``scopes`` holds the caller's variables for each marker and then each event."""
    small = cohorts.split(split_into_shards)
    gaussian = [marker.is_gaussian for marker in readers.markers]
    terminal = [not event.options.recurrent for event in readers.events]
    data_summary = reduce(
        add, small.collect(partial(summarise_data, gaussian=gaussian, terminal=terminal, origin=readers.options.origin))
    )
    _check_census(readers, data_summary)
    specs = bind_specs(readers, cohorts, scopes, data_summary)
    shards = small.map(partial(ShardDesign, specs))
    memory_estimate = _estimate_memory(specs, data_summary, shards)
    checks.fits_in_memory(memory_estimate.at(1), memory)

    moments = shards.collect(ShardDesign.moments)
    checks.within_limit(
        "time nodes for one subject", max(own.most_nodes for own in moments), limits.MAX_NODES_PER_SUBJECT
    )
    markers, hazards = [], []
    for k, marker in enumerate(specs.markers):
        with checks.in_part("marker", marker.name):
            markers.append(scale_marker(marker, [own.markers[k] for own in moments]))
    for e, columns in enumerate(specs.hazards):
        with checks.in_part("event", columns.event.name):
            hazards.append(
                scale_hazard(columns, [own.hazards[e] for own in moments], data_summary.events[e].n_events, markers)
            )
    links = link_hazards(specs.markers, markers, specs.hazards, hazards)
    checks.within_limit(
        "dimensions to integrate over (functions of time in the hazards' random part, and random effects of markers "
        "that are not Gaussian)",
        len(links.constant),
        limits.MAX_TIME_FUNCTIONS,
        " Use fewer spline terms among the random effects, or fewer kinds of association.",
    )
    design_info = DesignInfo(specs, data_summary, markers, hazards, links, memory_estimate)
    return Design(design_info, shards, memory)
