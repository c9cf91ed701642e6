"""Warns where the way in which subjects enter the study is likely to make the answer wrong.

The checks speak for the whole cohort, however it is sharded. Those that need rows look at a bounded number of subjects.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ...data import checks
from ...data.cohort import Cohort, Measurements
from ...data.histories import join_columns
from ...data.states import later_state_entries
from ..events import EventSpec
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
    """Every so many subjects."""
    return cohort if step == 1 else cohort.of_subjects(np.arange(len(cohort)) % step == 0)


def _samples(design_info: DesignInfo, cohorts: Shards[Cohort]) -> list[Cohort]:
    return cohorts.collect(partial(_spaced_sample, -(-design_info.data_summary.n_subjects // _MOST_SUBJECTS)))


def _entries(events: list[int], cohort: Cohort) -> np.ndarray:
    """By subject, when their follow-up for these events starts; infinity without any."""
    entry = np.full(len(cohort), np.inf)
    for rows in (cohort.events[e] for e in events):
        np.minimum.at(entry, rows.subject, rows.entry)
    return entry


def _earliest_entry(cohort: Cohort) -> float:
    """To any event, since no origin may come after it."""
    return min(float(rows.entry.min(initial=np.inf)) for rows in cohort.events)


def _pooled_measurements(samples: list[Cohort], marker: int) -> Measurements:
    """With the subjects numbered through all the samples."""
    sizes = [len(cohort) for cohort in samples]
    parts = [
        replace(cohort.markers[marker], subject=cohort.markers[marker].subject + first)
        for cohort, first in zip(samples, np.cumsum(sizes) - sizes, strict=True)
    ]
    parts = [rows for rows in parts if len(rows)] or parts[:1]
    frame = {column: join_columns([rows.frame[column] for rows in parts]) for column in parts[0].frame}
    arrays = {name: np.concatenate([vars(rows)[name] for rows in parts]) for name in vars(parts[0]).keys() - {"frame"}}
    return Measurements(frame=frame, **arrays)


def _term_from_entry(specs: ModelSpec, place: int, rows: Measurements, entry: np.ndarray) -> str | None:
    """A term that counts from entry, in the part of a marker's curve that the hazards see."""
    marker = specs.markers[place]
    parts = (marker.random, marker.fixed) if specs.mean_association else (marker.random,)
    return next(filter(None, (term_tied_to_entry(columns, rows, entry) for columns in parts)), None)


def _sign_of_time_on_study(design_info: DesignInfo, place: int, rows: Measurements, entry: np.ndarray) -> str | None:
    """Why a marker's curve seems to run from each subject's entry, if it does."""
    specs = design_info.specs
    marker = specs.markers[place]
    if term := _term_from_entry(specs, place, rows, entry):
        return f"its formula has {term}, which counts from entry"
    has_slopes = marker.reader.is_gaussian and specs.options.time in marker.random.variables and len(rows)
    if has_slopes and slopes_start_at_entry(marker, design_info.markers[place], rows):
        return (
            "subjects differ far less at their first visits than they would if their slopes had lasted since before "
            f"entry. To model that, write the curve in I({specs.options.time} - entry), with a column for the entry"
        )
    return None


def _random_part_moves(specs: ModelSpec, event: EventSpec) -> bool:
    """Whether the random part of the log hazard changes with time."""
    time = specs.options.time
    return time in event.multipliers.variables or any(
        link.order < 0 or time in specs.markers[link.marker].random.variables for link in event.associations
    )


def _check_conditioning(design_info: DesignInfo, cohorts: Shards[Cohort]) -> None:
    """Conditioning on entry needs the hazards from the origin on. Without random effects it cancels."""
    specs = design_info.specs
    data_summary = design_info.data_summary
    origin = specs.options.origin
    conditioned = [e for e in design_info.conditioned if specs.hazards[e].n_random_columns]
    if not conditioned:
        return
    events = [specs.events[e] for e in conditioned]
    names = [event.name for event in events]
    samples = _samples(design_info, cohorts)
    entry = np.concatenate([_entries(conditioned, cohort) for cohort in samples])
    entered = entry[np.isfinite(entry)]
    if not len(entered):
        return
    earliest = min(cohorts.collect(_earliest_entry))
    end = max(event.end for event in events)

    mean_follow_up = max(data_summary.events[e].time_at_risk / data_summary.events[e].n_subjects for e in conditioned)
    if entered.mean() - origin > _SHORT_DELAY * mean_follow_up:
        for place in sorted({link.marker for event in events for link in event.associations}):
            if sign := _sign_of_time_on_study(design_info, place, _pooled_measurements(samples, place), entry):
                checks.marker_reaches_back_to_origin(names, specs.markers[place].name, sign, origin, earliest, end)
                return

    has_slopes = any(_random_part_moves(specs, event) for event in events)
    longest_lead = (_LEAD_WITH_SLOPES if has_slopes else _LEAD_WITH_LEVELS) * (end - earliest)
    most_enter = float(np.quantile(entered, _FEW_ENTRANTS, method="higher"))
    if most_enter - earliest > end - most_enter:
        checks.origin_is_near_most_entries(names, origin, most_enter, end)
    elif earliest - origin > longest_lead:
        first_seen = min([earliest, *(marker.first_time for marker in data_summary.markers)])
        is_near = earliest - first_seen < 0.2 * longest_lead  # then the origin can precede the measurements too
        checks.origin_is_near_first_entry(names, origin, earliest, first_seen if is_near else earliest, end)


def _warn_of_area_before_entry(design_info: DesignInfo, cohorts: Shards[Cohort]) -> bool:
    """An area runs from the origin, whether or not entry is conditioned on. Returns whether that deserved a warning."""
    specs = design_info.specs
    for e, (event, data_summary) in enumerate(zip(specs.events, design_info.data_summary.events, strict=True)):
        areas = [link for link in event.associations if link.order < 0 and data_summary.n_late_entries]
        if not areas:
            continue
        samples = _samples(design_info, cohorts)
        entry = np.concatenate([_entries([e], cohort) for cohort in samples])
        for link in areas:
            if term := _term_from_entry(specs, link.marker, _pooled_measurements(samples, link.marker), entry):
                checks.area_reaches_back_to_origin(event.name, link.name, term, specs.options.origin)
                return True
    return False


def _check_first_gaps(design_info: DesignInfo) -> None:
    """The clock's start matters unless nothing in the hazard depends on the clock, or hardly anyone enters late."""
    specs = design_info.specs
    for event, data_summary in zip(specs.events, design_info.data_summary.events, strict=True):
        options = event.reader.options
        many_are_late = data_summary.n_late_entries > _FEW_ENTRANTS * data_summary.n_subjects
        if options.gap_time and options.previous is None and many_are_late and event.reader.start is not None:
            parts = (event.fixed, event.offsets, event.multipliers)
            if any(specs.options.time in columns.variables for columns in parts):
                checks.first_gap_is_known(
                    event.name, data_summary.n_late_entries, specs.options.origin, event.reader.start.label
                )


def _late_entrants_in_later_states(specs: ModelSpec, cohort: Cohort) -> list:
    entry = later_state_entries(specs.readers.events, cohort.events, len(cohort))
    return cohort.ids[np.isfinite(entry) & (entry > specs.options.origin) & (cohort.weights > 0)].tolist()


def _check_later_states(design_info: DesignInfo, cohorts: Shards[Cohort]) -> None:
    """The entry term is the chance of staying in the first state, so it cannot serve those who have left it."""
    specs = design_info.specs
    if any(columns.n_random_columns and columns.event.reader.options.transition for columns in specs.hazards):
        by_shard = cohorts.collect(partial(_late_entrants_in_later_states, specs))
        checks.subjects_enter_in_first_state(specs.options.id or "row", [who for ids in by_shard for who in ids])


def check_entry(design_info: DesignInfo, cohorts: Shards[Cohort]) -> None:
    if not _warn_of_area_before_entry(design_info, cohorts):  # whose remedy also removes the conditioning
        _check_conditioning(design_info, cohorts)
    _check_first_gaps(design_info)
    _check_later_states(design_info, cohorts)
