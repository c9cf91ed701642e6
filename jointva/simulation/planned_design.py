"""Lays out the visits and the follow-up of a planned study, from its subjects and schedules.

``covariate_columns`` are the columns of covariates= that go into the simulated tables: all that are not outcomes.
"""

import numpy as np

from ..data import checks
from ..data.cohort import FollowUp
from ..data.follow_up import EventReader
from ..data.runs import last_rows, row_in_force, starts_of_runs, subject_time_keys
from ..data.tables import Table
from ..design.info import ModelSpec
from ..formula.expressions import Frame
from .inspections import require_inspectable
from .state_clocks import given_entry_columns
from .study_design import PlannedVisits, PotentialFollowUp, Schedule, SubjectTimes, event_free_rows, linked_covariates
from .subjects import PlannedSubjects


def plan_visits(
    specs: ModelSpec,
    markers: list[int],
    schedule: Schedule,
    subjects: PlannedSubjects,
    covariate_columns: list[str],
    trials: dict[int, np.ndarray],
) -> PlannedVisits:
    """Returns the visits of markers that share a schedule. Under a visit process, only that at entry is known yet."""
    if isinstance(schedule, SubjectTimes):
        subject, t = schedule
        visit_process = None
    else:
        subject = np.arange(len(subjects.ids))
        t = subjects.entry
        visit_process = schedule

    if subjects.is_first_row.all():  # each subject has one row
        table_rows = subject
    else:
        table_rows = row_in_force(subject_time_keys(subjects.subject, subjects.since), subject, t)
    is_measured = np.ones((len(t), len(markers)), dtype=bool)
    visits = PlannedVisits(
        markers, subjects.table, covariate_columns, subject, t, table_rows, is_measured, trials, visit_process
    )
    if visit_process is None and not any(linked_covariates(specs, k) for k in markers):
        return visits

    # A hazard, or a visit that is yet to be drawn, needs the covariates at any time. So each change gets a row.
    changes = np.flatnonzero(subjects.since < subjects.censoring[subjects.subject])
    none_measured = np.zeros((len(changes), len(markers)), dtype=bool)
    return visits.with_rows(subjects.subject[changes], subjects.since[changes], changes, none_measured)


def _events_by_table(specs: ModelSpec) -> list[list[int]]:
    """Groups the events. Terminal events that leave one state share a table, if their times are exact."""
    groups: dict[tuple[str, int], list[int]] = {}
    for e, event in enumerate(specs.events):
        if event.reader.options.unit is not None:  # planned_units.py lays these out
            continue
        has_own_table = event.reader.options.recurrent or event.is_interval_censored
        key = ("event", e) if has_own_table else ("state", specs.states.sources[e])
        groups.setdefault(key, []).append(e)
    return list(groups.values())


def _hazard_covariates(specs: ModelSpec, events: list[int], table: Table) -> Frame:
    """Returns the covariates of some events' hazards, with a value for each row of covariates=.

    The table lacks the time of arrival in a later state, which is zero until it is drawn.
    """
    frame: Frame = {}
    for e in events:
        for column in specs.events[e].reader.covariates.columns:
            frame |= (
                table.frame([column], table.all_rows) if column in table.columns else {column: np.zeros(len(table))}
            )
    return frame


def _episodes(subjects: PlannedSubjects, frame: Frame, covariate_columns: list[str]) -> FollowUp:
    """Returns start-stop rows from entry to censoring, split wherever one of the covariates in ``frame`` changes."""
    covariates = [values for column, values in frame.items() if column in covariate_columns]
    changes = np.flatnonzero(starts_of_runs(len(subjects.subject), [subjects.subject, *covariates]))
    subject = subjects.subject[changes]
    since = subjects.since[changes]
    until = np.where(last_rows(subject), np.inf, np.roll(since, -1))

    start = np.maximum(since, subjects.entry[subject])
    stop = np.minimum(until, subjects.censoring[subject])
    is_followed = start < stop
    table_rows = changes[is_followed]
    frame = {column: values[table_rows] for column, values in frame.items()}
    return event_free_rows(subject[is_followed], frame, table_rows, start[is_followed], stop[is_followed])


def _previous_events(reader: EventReader, subjects: PlannedSubjects) -> np.ndarray | None:
    """Returns each subject's last event before entry, if the event names a column for it in previous=."""
    column = reader.options.previous
    if column is None:
        return None
    if reader.start is not None and column == reader.start.expression.column:
        return subjects.entry

    everyone = subjects.subject_labels()
    with checks.in_part("event", reader.name):
        first_rows = np.flatnonzero(subjects.is_first_row)
        checks.column_is_numeric(column, subjects.table[column][first_rows], everyone)
        times = subjects.table.frame([column], first_rows)[column]  # in which true and false still show
        checks.previous_event_precedes_entry(column, times, subjects.entry, everyone)
    return np.minimum(times, subjects.entry)


def plan_follow_ups(
    specs: ModelSpec, subjects: PlannedSubjects, covariate_columns: list[str]
) -> list[PotentialFollowUp]:
    """Returns the potential follow-up for each table of events."""
    follow_ups = []
    for events in _events_by_table(specs):
        frame = _hazard_covariates(specs, events, subjects.table)
        rows = _episodes(subjects, frame, covariate_columns)
        first_event = specs.events[events[0]]
        require_inspectable(first_event, rows, specs.options.origin)

        # A time-varying covariate that these hazards do not use has no single value in one of their rows.
        columns = [column for column in covariate_columns if column in frame or column not in subjects.changing]
        # The only outcome that a hazard can use as a covariate is the time of arrival in its state.
        arrival_columns = tuple(column for column in frame if column not in covariate_columns)
        previous_event = None
        if specs.states.sources[events[0]] > 0:  # nobody starts in a later state, so previous= is drawn too
            drawn = [column for column in given_entry_columns(specs, events) if column in frame]
            arrival_columns = tuple(dict.fromkeys([*arrival_columns, *drawn]))
        else:
            with_previous = [e for e in events if specs.events[e].reader.options.previous] or events
            previous_event = _previous_events(specs.events[with_previous[0]].reader, subjects)
        follow_ups.append(
            PotentialFollowUp(events, subjects.table, columns, rows, arrival_columns, previous_event=previous_event)
        )
    return follow_ups
