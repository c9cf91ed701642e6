"""Turns a cohort of subjects into one of their units, and cuts the units' follow-up at a landmark.

Given the random effects, a unit's future does not depend on the other units. So a unit can stand in for a subject, with
its own events as terminal ones that compete with the subject's. The other units only add to the history.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..data.cohort import UNIT, Cohort, FollowUp, Rows
from ..data.runs import ragged_ranges
from ..data.units import events_with_units, first_of_units, last_of_units, match_units


@dataclass(frozen=True)
class UnitCohort(Cohort):
    """A cohort whose subjects are units. Each has its own rows of the units' events, and all its subject's others."""

    fellows: dict[int, FollowUp]  # by event that has units: the rows of the subject's other units

    def of_subjects(self, subjects: slice | np.ndarray) -> "UnitCohort":
        fellows = {event: rows.of_subjects(subjects) for event, rows in self.fellows.items()}
        return UnitCohort(**vars(super().of_subjects(subjects)), fellows=fellows)


def _copy_positions(rows_subject: np.ndarray, subject: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lists the rows of each entry of ``subject``, and returns each listed row's entry and its position."""
    first_row = np.searchsorted(rows_subject, subject, side="left")
    entry, rank = ragged_ranges(np.searchsorted(rows_subject, subject, side="right") - first_row)
    return entry, first_row[entry] + rank


def cohort_of_units(cohort: Cohort, is_wanted: np.ndarray, with_fellows: bool = True) -> UnitCohort:
    """Returns the cohort of the units that a mask selects, in the order of `match_units`.

    Without ``with_fellows``, nothing is known of a unit's fellow units.
    """
    by_event = events_with_units(cohort.events)
    units = match_units(list(by_event.values()))
    wanted = np.flatnonzero(is_wanted)
    subject = units.subject[wanted]

    def copied(rows: Rows) -> Rows:
        copy, positions = _copy_positions(rows.subject, subject)
        return replace(rows[positions], subject=copy)

    events = [copied(rows) for rows in cohort.events]
    fellows = {}
    for (event, original), unit in zip(by_event.items(), units.of_rows, strict=True):
        copy, positions = _copy_positions(original.subject, subject)
        is_own = unit[positions] == wanted[copy]
        fellows[event] = events[event][~is_own & with_fellows]
        rows = events[event][is_own]
        events[event] = replace(rows, frame={label: values for label, values in rows.frame.items() if label != UNIT})
    return UnitCohort(
        ids=cohort.ids[subject],
        weights=cohort.weights[subject],
        markers=[copied(rows) for rows in cohort.markers],
        events=events,
        random_histories=[copied(rows) for rows in cohort.random_histories],
        fixed_histories=[copied(rows) for rows in cohort.fixed_histories],
        fellows=fellows,
    )


def while_unit_is_at_risk(cohort: Cohort) -> list[FollowUp]:
    """Returns each event's rows. In a cohort of units, the subject's own events are cut to the unit's follow-up."""
    if not isinstance(cohort, UnitCohort):
        return cohort.events
    entry = np.full(len(cohort), np.inf)
    end = np.full(len(cohort), -np.inf)
    for event in cohort.fellows:
        rows = cohort.events[event]
        np.minimum.at(entry, rows.subject, rows.start)
        np.maximum.at(end, rows.subject, rows.stop)

    def cut(rows: FollowUp) -> FollowUp:
        rows = rows[(rows.stop > entry[rows.subject]) & (rows.start < end[rows.subject])]
        start = np.maximum(rows.start, entry[rows.subject])
        stop = np.minimum(rows.stop, end[rows.subject])
        return replace(rows, start=start, left=stop, stop=stop, status=rows.status & (rows.stop == stop))

    return [rows if event in cohort.fellows else cut(rows) for event, rows in enumerate(cohort.events)]


def _rows_until(rows: FollowUp, end: np.ndarray) -> FollowUp:
    """Returns rows that cover each unit's time from its entry to its end, without gaps. ``end`` is by row."""
    is_kept = first_of_units(rows) | (rows.start < end)
    has_event = np.zeros(len(rows), dtype=bool)  # whether the row's unit has the event at its end
    unit = np.cumsum(first_of_units(rows)) - 1
    has_event[np.isin(unit, unit[rows.status & (rows.stop == end)])] = True

    rows = rows[is_kept]
    end = end[is_kept]
    is_last = last_of_units(rows)
    entry = np.minimum(rows.entry, end)
    start = np.where(first_of_units(rows), entry, np.maximum(rows.start, entry))
    stop = np.where(is_last, end, np.roll(start, -1))
    return replace(rows, entry=entry, start=start, left=stop, stop=stop, status=is_last & has_event[is_kept])


def past_of_units(cohort: Cohort, landmark: np.ndarray) -> dict[int, FollowUp]:
    """Returns, by event, the follow-up up to the landmark of the units that are not themselves predicted for.

    A unit counts until its event or its censoring. One without any follow-up is taken to be event-free at the landmark,
    unless its entry is infinite, which says that nothing is known of it.
    """
    by_event = cohort.fellows if isinstance(cohort, UnitCohort) else events_with_units(cohort.events)
    if not by_event:
        return {}
    events = [rows[np.isfinite(rows.entry)] for rows in by_event.values()]
    units = match_units(events)
    is_followed = np.zeros(len(units.subject), dtype=bool)
    for rows, unit in zip(events, units.of_rows, strict=True):
        is_followed[unit[rows.start < rows.stop]] = True

    end = np.minimum(landmark[units.subject], units.failure_times(events))
    end = np.where(is_followed, np.minimum(end, units.last_stops(events)), end)
    return {
        event: _rows_until(rows, end[unit]) for event, rows, unit in zip(by_event, events, units.of_rows, strict=True)
    }
