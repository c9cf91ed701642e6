"""Looks in the rows that were read for the mistakes that people make with times and ids, and warns of them."""

from collections.abc import Collection, Sequence
from itertools import product

import numpy as np
import pandas as pd

from ..formula.syntax import Node, parse
from . import checks
from .checks import RowLabels
from .cohort import FollowUp, Measurements
from .follow_up import EventReader
from .in_step import Trajectories
from .measurements import MarkerReader
from .planning import Readers
from .runs import subject_time_keys
from .source import PartTable
from .states import StateGraph, later_state_entries
from .time_terms import as_line_in_time, replacement_advice
from .time_units import end_mismatch, mismatch_since_entry, subject_times
from .units import unit_numbers

_MAX_ROWS = 5_000  # only a part's first rows are searched for covariates that move with time
_FACTOR_FUNCTIONS = ("factor", "as.factor", "C", "ordered", "strata")


def check_early_measurements(readers: Readers, markers: Sequence[Measurements], ids: pd.Index) -> None:
    """Warns once of all the measurements before the origin. Without events the origin means nothing."""
    if not readers.events:
        return
    origin = readers.options.origin
    names = []
    keys = []
    for marker, rows in zip(readers.markers, markers, strict=True):
        is_early = rows.t < origin
        if is_early.any():
            names.append(marker.name)
            keys.append(subject_time_keys(rows.subject[is_early], rows.t[is_early]))
    if names:
        visits = np.unique(np.concatenate(keys))  # a visit counts once, however many markers were measured at it
        subject = visits.real.astype(np.intp)
        earliest = visits.imag.min()
        checks.measurements_follow_origin(names, RowLabels(ids, subject), earliest, origin)


def check_event_rows_exist(
    readers: Readers, markers: Sequence[Measurements], events: Sequence[FollowUp], ids: pd.Index
) -> None:
    """Warns of subjects who have measurements, but no row for an event of which they should be at risk."""
    is_measured = np.zeros(len(ids), dtype=bool)
    for measurements in markers:
        is_measured[measurements.subject] = True
    enters_in_later_state = np.isfinite(later_state_entries(readers.events, events, len(ids)))

    for event, follow_up in zip(readers.events, events, strict=True):
        # This skips the transitions out of later states, which have rows only for those who reach them.
        if not event.options.delayed_entry:
            continue
        lacks_rows = is_measured & (np.bincount(follow_up.subject, minlength=len(ids)) == 0)
        if event.options.transition:  # a transition out of the first state has none for those who are never in it
            lacks_rows &= ~enters_in_later_state
        checks.subjects_have_event_rows(event.name, RowLabels(ids, np.flatnonzero(lacks_rows)))


def _units_differ(markers: Sequence[Measurements], events: Sequence[FollowUp], n_subjects: int) -> bool:
    """Returns whether some marker and event seem to differ in their unit of time, which gets a warning of its own."""
    measured = [subject_times(rows, n_subjects) for rows in markers]
    at_risk = [subject_times(rows, n_subjects) for rows in events]
    return any(end_mismatch(*pair) or mismatch_since_entry(*pair) for pair in product(measured, at_risk))


def check_late_measurements(
    readers: Readers, markers: Sequence[Measurements], events: Sequence[FollowUp], ids: pd.Index
) -> None:
    """Warns of the measurements after the end of follow-up, if any of them is after a subject's final event."""
    states = StateGraph.of(readers.events)
    last_stop = np.full(len(ids), -np.inf)
    absorbed_at = np.full(len(ids), -np.inf)  # when the subject entered a state that cannot be left
    for position in states.terminal:
        follow_up = events[position]
        np.maximum.at(last_stop, follow_up.subject, follow_up.stop)
        if states.is_absorbing(states.targets[position]):
            np.maximum.at(absorbed_at, follow_up.subject[follow_up.status], follow_up.stop[follow_up.status])

    ends = np.where(last_stop > -np.inf, last_stop, np.inf)  # nothing is late for a subject without follow-up
    ends += 1e-6 * np.abs(ends)
    keys = []
    for measurements in markers:
        is_late = measurements.t > ends[measurements.subject]
        if is_late.any():
            keys.append(subject_time_keys(measurements.subject[is_late], measurements.t[is_late]))
    if not keys:
        return
    late_visits = np.unique(np.concatenate(keys))
    subject = late_visits.real.astype(np.intp)

    # Measurements after mere censoring are no sign of a fault, and no follow-up at all gets its own error.
    ends_in_event = absorbed_at == last_stop
    has_follow_up = (last_stop > readers.options.origin).any()
    if ends_in_event[subject].any() and has_follow_up and not _units_differ(markers, events, len(ids)):
        checks.measurements_precede_the_end(RowLabels(ids, subject))


def is_only_a_factor(column: str, node: Node) -> bool:
    """Returns whether every use of the column in a formula is as a category, as a visit's number may well be."""
    if node.function in _FACTOR_FUNCTIONS:
        return True
    if node.kind == "name":
        return node.label != column
    return all(is_only_a_factor(column, child) for child in node.children)


def _numeric_covariates(rows: Measurements | FollowUp, columns: Sequence[str]) -> dict[str, np.ndarray]:
    """Returns those of the columns that hold numbers, cut to the rows that are searched."""
    numeric = {}
    for column in columns:
        values = rows.frame[column]
        if isinstance(values, np.ndarray) and values.dtype.kind == "f":
            numeric[column] = values[:_MAX_ROWS]
    return numeric


def _end_columns(events: Collection[EventReader]) -> set[str]:
    """Returns the columns of the events' stops and statuses, which no advice may offer as a covariate."""
    return {column for event in events for column in (*event.stop.columns, *event.status.columns)}


def check_times(marker: MarkerReader, rows: Measurements, events: Sequence[EventReader], source: PartTable) -> None:
    """Warns of a marker's time column that is the follow-up's, and of its covariates that are time in another guise."""
    time = source.options.time
    same_subject = rows.subject[1:] == rows.subject[:-1]
    for event in events:
        if time in event.stop.columns and same_subject.any() and not np.diff(rows.t)[same_subject].any():
            checks.time_is_not_the_follow_up(time, event.name)
            return

    subject = rows.subject[:_MAX_ROWS]
    t = rows.t[:_MAX_ROWS]
    right_side = parse(marker.options.with_sigma(marker.formula.text)).children[1]
    for column, values in _numeric_covariates(rows, marker.covariates.without(time).columns).items():
        trajectories = Trajectories.of(subject, t, values)
        if trajectories.move_with_time() and not is_only_a_factor(column, right_side):
            term = as_line_in_time(column, values, t, rows.table_rows[:_MAX_ROWS], source, _end_columns(events))
            remedy = replacement_advice(column, trajectories.rate, term, time, time, source.options.id)
            checks.covariate_is_not_time(marker.name, column, time, remedy)


def check_hazard_covariates(event: EventReader, rows: FollowUp, source: PartTable) -> None:
    """Warns of a covariate of start-stop rows that is a multiple of the row's time, plus a subject's constant.

    Taken at the stop, it gives away when the row ends. Taken at the start, it makes a terminal hazard step. A
    recurrent event's rows start at its events, where the age at the last event is a proper covariate.
    """
    if event.start is None or not rows.frame:
        return
    subject = unit_numbers(rows[:_MAX_ROWS])  # each unit's rows make a trajectory of their own
    right_side = parse(event.formula.text).children[1]
    for column, values in _numeric_covariates(rows, event.covariates.columns).items():
        row_time = event.start.label
        t = rows.start[:_MAX_ROWS]
        rate = Trajectories.of(subject, t, values).rate
        is_at_start = rate is not None
        if not is_at_start:
            row_time = event.stop.label
            t = rows.stop[:_MAX_ROWS]
            rate = Trajectories.of(subject, t, values).rate
        if rate is None or (is_at_start and event.options.recurrent) or is_only_a_factor(column, right_side):
            continue

        if event.options.restarts_in_state and is_at_start:
            remedy = (
                "For the time of entering the state, make a column that has it in all of a subject's rows. Name that "
                "in previous=, and write it in the formula."
            )
        elif event.options.gap_time:  # the formula's time is the gap, so it cannot follow the calendar
            remedy = "Give its value at the row's start."
        else:
            term = as_line_in_time(column, values, t, rows.table_rows[:_MAX_ROWS], source, _end_columns([event]))
            remedy = replacement_advice(column, rate, term, row_time, source.options.time, source.options.id)
        checks.hazard_covariate_is_not_time(event.name, column, row_time, is_at_start, remedy)
