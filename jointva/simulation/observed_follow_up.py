"""Reconstructs the potential follow-up of a fitted study: the time at risk had no event stopped it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..data.cohort import LAST_EVENT, FollowUp
from ..data.runs import first_rows, last_rows, starts_of_episodes
from ..data.tables import Table
from ..errors import DataError
from .inspections import require_inspectable
from .observed_study import ObservedStudy
from .state_clocks import given_entry_columns
from .study_design import PotentialFollowUp, columns_at, event_free_rows, linked_covariates
from .units import observed_units

# With type='left' everyone must have the event, so follow-up is made this many times as long as the longest observed.
_LEFT_CENSORED_EXTENSION = 100


def _can_share_table(study: ObservedStudy, e: int, other: int) -> bool:
    """Returns whether two events leave the same state, shared a table in the fit, and have the same rows in it."""
    events = study.specs.events
    sources = study.specs.states.sources
    rows = study.cohort.events[e]
    other_rows = study.cohort.events[other]
    return (
        (e in study.terminal_events or {e, other} <= study.unit_censoring.keys())
        and not (events[e].is_interval_censored or events[other].is_interval_censored)
        and sources[e] == sources[other]
        and study.tables[events[e].name] is study.tables[events[other].name]
        and np.array_equal(rows.subject, other_rows.subject)
        and np.array_equal(rows.start, other_rows.start)
        and np.array_equal(rows.stop, other_rows.stop)
    )


def _events_by_table(study: ObservedStudy) -> list[list[int]]:
    """Groups the events that will share a simulated table."""
    groups: list[list[int]] = []
    for e in range(len(study.specs.events)):
        for group in groups:
            if _can_share_table(study, group[0], e):
                group.append(e)
                break
        else:
            groups.append([e])
    return groups


def _covariate_columns(study: ObservedStudy, events: list[int], table: Table) -> list[str]:
    """Returns the covariates of some events, and those of associated markers that their table may have to supply."""
    specs = study.specs
    marker_columns: list[str] = []
    for k in range(len(specs.markers)):
        for covariates in linked_covariates(specs, k):
            if set(covariates.columns) <= table.columns.keys():
                marker_columns += covariates.columns

    columns: list[str] = []
    for e in events:
        columns += specs.events[e].reader.covariates.columns
        columns += marker_columns
    if specs.cluster in table.columns and specs.cluster != specs.options.id:
        columns.append(str(specs.cluster))
    return list(dict.fromkeys(columns))


def _had_terminal_event(study: ObservedStudy) -> np.ndarray:
    """Returns whether each subject had any terminal event, be it into a transient state."""
    had_event = np.zeros(len(study.cohort), dtype=bool)
    for e in study.terminal_events:
        rows = study.cohort.events[e]
        had_event[rows.subject[rows.status]] = True
    return had_event


def _extended_episodes(study: ObservedStudy, e: int, columns: list[str]) -> FollowUp:
    """Joins an event's rows into episodes, and extends those that a terminal event cut short to the censoring time."""
    event = study.specs.events[e]
    rows = study.cohort.events[e]
    frame = study.tables[event.name].frame(columns, rows.table_rows)
    opens_episode = starts_of_episodes(rows.subject, rows.start, rows.stop, frame.values())
    closes_episode = np.roll(opens_episode, -1)
    subject = rows.subject[opens_episode]
    start = rows.start[opens_episode]
    stop = rows.stop[closes_episode]

    was_cut_short = last_rows(subject) & _had_terminal_event(study)[subject]
    if e not in study.terminal_events:
        # A recurrent event's follow-up may have ended sooner for reasons of its own.
        nearly_exit = study.exit_time - 1e-9 * np.abs(study.exit_time)
        was_cut_short &= stop >= nearly_exit[subject]
    elif event.is_interval_censored:  # it can happen unseen after the last inspection, until all follow-up ends
        was_cut_short = last_rows(subject)
    stop = np.where(was_cut_short, np.maximum(stop, study.censoring[subject]), stop)

    if event.reader.formula.censoring == "left":
        origin = study.specs.options.origin
        stop = np.full(len(stop), origin + _LEFT_CENSORED_EXTENSION * (stop.max() - origin))
    if study.specs.states.sources[e] > 0:  # a later state may be reached at any time after entry
        start = np.where(first_rows(subject), study.entry[subject], start)

    frame = {column: values[opens_episode] for column, values in frame.items()}
    return event_free_rows(subject, frame, rows.table_rows[opens_episode], start, stop)


def _look_up_covariate(study: ObservedStudy, e: int, column: str, subjects: np.ndarray) -> pd.Series:
    """Returns a covariate for subjects without rows for an event, from the first table and row that gives it."""
    event = study.specs.events[e]
    values_by_table = []
    lacking = subjects
    for table in dict.fromkeys([study.tables[event.name], *study.subjects_of_rows]):  # the event's table goes first
        if column not in table.columns:
            continue
        subject_of_row = study.subjects_of_rows[table]
        rows = np.flatnonzero(~table.missing([column]) & np.isin(subject_of_row, lacking))
        covered, first = np.unique(subject_of_row[rows], return_index=True)
        values_by_table.append(pd.Series(table.series(column).array.take(rows[first]), covered))
        lacking = np.setdiff1d(lacking, covered)

    if len(lacking) and column in event.reader.covariates.required:
        raise DataError(
            f"Event {event.name!r}: no table gives {column!r} for {study.cohort.row_labels(lacking).who}, who may "
            "reach its state in a simulation. If it is known at the outset, add the column to the table of the first "
            "transitions. If it is computed from the time of entering the state, write that in the formula instead, as "
            "in I(onset > 2)."
        )
    # Empty Series are left out so that they do not affect the type, unless there is nothing else.
    not_empty = [values for values in values_by_table if len(values)]
    return pd.concat(not_empty or values_by_table[:1]).reindex(subjects)


def _arrival_columns(study: ObservedStudy, follow_up: PotentialFollowUp) -> tuple[str, ...]:
    """Returns the covariates that are also a transition's start, such as onset in ``Surv(onset, ...) ~ onset``."""
    starts = [study.specs.events[e].reader.start for e in follow_up.events]
    start_columns = {start.columns[0] for start in starts if start is not None and len(start.columns) == 1}
    start_columns.update(given_entry_columns(study.specs, follow_up.events))
    return tuple(start_columns.intersection(follow_up.columns))


def _with_rows_for_everyone(study: ObservedStudy, follow_up: PotentialFollowUp) -> PotentialFollowUp:
    """Gives a later transition a row for each subject who did not reach its state, since in a simulation anyone may."""
    rows = follow_up.rows
    arrival_columns = _arrival_columns(study, follow_up)
    followed = np.flatnonzero(np.isfinite(study.exit_time))
    newcomers = np.setdiff1d(followed, rows.subject)

    covariates = pd.DataFrame(columns_at(follow_up.table, follow_up.columns, rows.table_rows), range(len(rows)))
    if len(newcomers):
        new_columns = {}
        for column in follow_up.columns:
            if column in arrival_columns:
                new_columns[column] = 0.0  # a placeholder until the arrival is drawn
            else:
                new_columns[column] = _look_up_covariate(study, follow_up.events[0], column, newcomers).array
        covariates = pd.concat([covariates, pd.DataFrame(new_columns, range(len(newcomers)))], ignore_index=True)
    table = Table(covariates)

    subject = np.append(rows.subject, newcomers)
    start = np.append(rows.start, study.entry[newcomers])
    stop = np.append(rows.stop, study.censoring[newcomers])
    order = np.argsort(subject, kind="stable")
    rows = event_free_rows(subject[order], table.frame(follow_up.columns, order), order, start[order], stop[order])
    return replace(follow_up, table=table, rows=rows, arrival_columns=arrival_columns)


def _previous_events(study: ObservedStudy, e: int) -> np.ndarray | None:
    """Returns each subject's last event before their first row, or their entry into the state, under previous=."""
    specs = study.specs
    on_same_clock = specs.states.leaving(specs.states.sources[e]) if e in study.terminal_events else [e]
    if not any(specs.events[other].reader.options.previous for other in on_same_clock):
        return None
    previous_event = np.full(len(study.cohort), np.inf)
    for rows in (study.cohort.events[other] for other in on_same_clock):
        np.minimum.at(previous_event, rows.subject, rows.frame.get(LAST_EVENT, np.inf))
    return previous_event


def reconstruct_follow_ups(study: ObservedStudy) -> list[PotentialFollowUp]:
    """Returns the potential follow-up for each table of events."""
    follow_ups = []
    for events in _events_by_table(study):
        e = events[0]  # the others have the same table and rows
        table = study.tables[study.specs.events[e].name]
        columns = _covariate_columns(study, events, table)
        unit = study.specs.events[e].reader.options.unit
        if unit is not None:
            rows = study.cohort.events[e]
            follow_ups.append(observed_units(rows, study.unit_censoring[e], events, table, columns, unit))
            continue
        rows = _extended_episodes(study, e, columns)
        require_inspectable(study.specs.events[e], rows, study.specs.options.origin)
        follow_up = PotentialFollowUp(
            events, table, columns, rows, observed_table=table, previous_event=_previous_events(study, e)
        )
        if study.specs.states.sources[e] > 0:
            follow_up = _with_rows_for_everyone(study, follow_up)
        follow_ups.append(follow_up)
    return follow_ups
