"""Warns where the way in which subjects enter the study is likely to make the answer wrong.

The checks speak for the whole cohort, however it is sharded. Those that need rows look at a bounded number of subjects.
"""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from ...data import checks
from ...data.cohort import Cohort, Measurements
from ...data.histories import join_columns
from ...data.states import later_state_entries
from ..events import EventSpec
from ..features import Feature
from ..info import DesignInfo, ModelSpec
from ..shards import Shards
from .time_on_study import slopes_start_at_entry, term_tied_to_entry

_MOST_SUBJECTS = 2_000  # that are looked at
_FEW_ENTRANTS = 0.01  # a share of the subjects that is too small to shape a hazard
_SHORT_DELAY = 0.1  # of the time at risk; with less time before entry, conditioning changes little
# How long the time from the origin to the first entry may be, as a share of the range of the follow-up:
_LEAD_WITH_SLOPES = 0.15  # if the hazard's random part changes with time, so that its error grows with the distance
_LEAD_WITH_LEVELS = 1.5  # if it is constant, and only the baseline is extrapolated


def _spaced_sample(step: int, cohort: Cohort) -> Cohort:
    """Returns one subject in every ``step``."""
    return cohort if step == 1 else cohort.of_subjects(np.arange(len(cohort)) % step == 0)


def _samples(design_info: DesignInfo, cohorts: Shards[Cohort]) -> list[Cohort]:
    """Returns a sample of each shard, with no more than about `_MOST_SUBJECTS` in all."""
    step = math.ceil(design_info.data_summary.n_subjects / _MOST_SUBJECTS)
    return cohorts.collect(partial(_spaced_sample, step))


def _pooled_entries(samples: list[Cohort], events: list[int]) -> np.ndarray:
    """Returns when each sampled subject's follow-up for these events starts, or infinity if they have none."""
    entries = []
    for cohort in samples:
        entry = np.full(len(cohort), np.inf)
        for e in events:
            np.minimum.at(entry, cohort.events[e].subject, cohort.events[e].entry)
        entries.append(entry)
    return np.concatenate(entries)


def _pooled_measurements(samples: list[Cohort], marker: int) -> Measurements:
    """Joins the samples' measurements of a marker, with the subjects numbered through all the samples."""
    sizes = [len(cohort) for cohort in samples]
    by_sample = []
    for cohort, first_subject in zip(samples, np.cumsum(sizes) - sizes, strict=True):
        rows = cohort.markers[marker]
        by_sample.append(replace(rows, subject=rows.subject + first_subject))
    by_sample = [rows for rows in by_sample if len(rows)] or by_sample[:1]

    frame = {name: join_columns([rows.frame[name] for rows in by_sample]) for name in by_sample[0].frame}
    array_fields = vars(by_sample[0]).keys() - {"frame"}
    arrays = {name: np.concatenate([getattr(rows, name) for rows in by_sample]) for name in array_fields}
    return Measurements(frame=frame, **arrays)


def _earliest_entry(cohort: Cohort) -> float:
    """Returns the earliest entry to any event, since no origin may come after it."""
    return min(float(rows.entry.min(initial=np.inf)) for rows in cohort.events)


def _term_from_entry(specs: ModelSpec, marker_index: int, rows: Measurements, entry: np.ndarray) -> str | None:
    """Returns a term that counts from entry, in the part of a marker's curve that the hazards see."""
    marker = specs.markers[marker_index]
    term = term_tied_to_entry(marker.random, rows, entry)
    if not term and specs.mean_association:
        term = term_tied_to_entry(marker.fixed, rows, entry)
    return term


def _slopes_are_from_entry(design_info: DesignInfo, marker_index: int, rows: Measurements) -> bool:
    """Returns whether a marker's measurements show that its random slopes start at each subject's entry."""
    specs = design_info.specs
    marker = specs.markers[marker_index]
    has_slopes = marker.reader.is_gaussian and specs.options.time in marker.random.variables and len(rows) > 0
    return has_slopes and slopes_start_at_entry(marker, design_info.markers[marker_index], rows)


def _accumulates(feature: Feature) -> bool:
    """Returns whether a feature is an area or a change since the origin."""
    return feature.kind in ("area", "change") and not np.isfinite(feature.window)


def _random_part_moves(specs: ModelSpec, event: EventSpec) -> bool:
    """Returns whether the random part of the log hazard changes with time."""
    time = specs.options.time
    if time in event.multipliers.variables:
        return True
    return any(
        _accumulates(feature) or time in specs.markers[feature.part].random.variables
        for feature in event.features
        if feature.follows_curve
    )


def _check_distance_from_origin(
    design_info: DesignInfo, events: list[EventSpec], entry_times: np.ndarray, earliest_entry: float, end: float
) -> None:
    """Warns if the events' hazards must be extrapolated far back, from the times with data to the origin."""
    specs = design_info.specs
    origin = specs.options.origin
    names = [event.name for event in events]
    has_slopes = any(_random_part_moves(specs, event) for event in events)
    longest_lead = (_LEAD_WITH_SLOPES if has_slopes else _LEAD_WITH_LEVELS) * (end - earliest_entry)

    start_of_most = float(np.quantile(entry_times, _FEW_ENTRANTS, method="higher"))  # all but a few enter from then on
    if start_of_most - earliest_entry > end - start_of_most:
        checks.origin_is_near_most_entries(names, origin, start_of_most, end)
    elif earliest_entry - origin > longest_lead:
        first_seen = min([earliest_entry, *(marker.first_time for marker in design_info.data_summary.markers)])
        is_near = earliest_entry - first_seen < 0.2 * longest_lead  # then the origin can precede the measurements too
        better_origin = first_seen if is_near else earliest_entry
        checks.origin_is_near_first_entry(names, origin, earliest_entry, better_origin, end)


def _check_conditioning(design_info: DesignInfo, cohorts: Shards[Cohort]) -> None:
    """Warns if the model is doubtful before entry, where conditioning on entry needs the hazards.

    The conditioning cancels for an event without random effects, so such events are left out.
    """
    specs = design_info.specs
    origin = specs.options.origin
    conditioned = [e for e in design_info.events_in_entry_term if specs.hazards[e].n_random_columns]
    if not conditioned:
        return
    samples = _samples(design_info, cohorts)
    entry = _pooled_entries(samples, conditioned)
    entry_times = entry[np.isfinite(entry)]
    if not len(entry_times):
        return

    events = [specs.events[e] for e in conditioned]
    summaries = [design_info.data_summary.events[e] for e in conditioned]
    earliest_entry = min(cohorts.collect(_earliest_entry))
    end = max(event.end for event in events)
    mean_follow_up = max(summary.time_at_risk / summary.n_subjects for summary in summaries)

    if entry_times.mean() - origin > _SHORT_DELAY * mean_follow_up:
        linked_markers = {marker for event in events for marker in event.linked_curves}
        for k in sorted(linked_markers):
            rows = _pooled_measurements(samples, k)
            term = _term_from_entry(specs, k, rows, entry)
            if term or _slopes_are_from_entry(design_info, k, rows):
                names = [event.name for event in events]
                checks.marker_reaches_back_to_origin(
                    names, specs.markers[k].name, term, specs.options.time, origin, earliest_entry, end
                )
                return
    _check_distance_from_origin(design_info, events, entry_times, earliest_entry, end)


def _warn_of_area_before_entry(design_info: DesignInfo, cohorts: Shards[Cohort]) -> bool:
    """Warns of the area under a curve that counts from a late entry, and returns whether it did.

    An area runs from the origin, whether or not entry is conditioned on.
    """
    specs = design_info.specs
    for e, (event, summary) in enumerate(zip(specs.events, design_info.data_summary.events, strict=True)):
        areas = [(each.name, f.part) for each in event.associations for f in each.features if _accumulates(f)]
        if not areas or not summary.n_late_entries:
            continue
        samples = _samples(design_info, cohorts)
        entry = _pooled_entries(samples, [e])
        for name, marker in areas:
            term = _term_from_entry(specs, marker, _pooled_measurements(samples, marker), entry)
            if term:
                checks.area_reaches_back_to_origin(event.name, name, term, specs.options.origin)
                return True
    return False


def _check_first_gaps(design_info: DesignInfo) -> None:
    """Warns of an event in gap time where the time of a late entrant's previous event is not given.

    The clock's start matters unless nothing in the hazard depends on the clock, or hardly anyone enters late.
    """
    specs = design_info.specs
    for event, summary in zip(specs.events, design_info.data_summary.events, strict=True):
        reader = event.reader
        if not reader.options.gap_time or reader.options.previous is not None or reader.start is None:
            continue
        many_are_late = summary.n_late_entries > _FEW_ENTRANTS * summary.n_subjects
        variables = event.fixed.variables | event.offsets.variables | event.multipliers.variables
        if many_are_late and specs.options.time in variables:
            checks.first_gap_is_known(event.name, summary.n_late_entries, specs.options.origin, reader.start.label)


def _late_entrants_in_later_states(specs: ModelSpec, cohort: Cohort) -> list[Hashable]:
    """Returns the ids of the subjects, of positive weight, who enter after the origin and not in the first state."""
    entry = later_state_entries(specs.readers.events, cohort.events, len(cohort))
    return cohort.ids[np.isfinite(entry) & (entry > specs.options.origin) & (cohort.weights > 0)].tolist()


def _check_later_states(design_info: DesignInfo, cohorts: Shards[Cohort]) -> None:
    """Warns of subjects who enter in a later state. The entry term is the chance of staying in the first one."""
    specs = design_info.specs
    if any(columns.n_random_columns and columns.event.reader.options.transition for columns in specs.hazards):
        by_shard = cohorts.collect(partial(_late_entrants_in_later_states, specs))
        ids = [subject_id for shard_ids in by_shard for subject_id in shard_ids]
        checks.subjects_enter_in_first_state(specs.options.id or "row", ids)


def check_entry(design_info: DesignInfo, cohorts: Shards[Cohort]) -> None:
    """Runs all the checks of delayed entry."""
    warned_of_area = _warn_of_area_before_entry(design_info, cohorts)
    if not warned_of_area:  # the remedy for that also removes the conditioning
        _check_conditioning(design_info, cohorts)
    _check_first_gaps(design_info)
    _check_later_states(design_info, cohorts)
