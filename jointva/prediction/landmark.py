"""Cuts a cohort at its landmarks, so that nothing later can be used in a prediction."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..data.cohort import LAST_EVENT, UNIT, Cohort, FollowUp, History, SubjectRows
from ..data.histories import join_columns
from ..data.new_data import lendable_columns
from ..data.runs import first_rows, last_rows, sort_order
from ..data.states import StateGraph, columns_of_entry
from ..design.info import ModelSpec
from ..formula.expressions import Frame
from ..formula.functions import is_missing
from ..formula.labels import Labels
from .state_entries import entries_at_landmark, with_entry
from .unit_history import UnitCohort, past_of_units
from .unknown_onsets import has_unseen_state, on_one_path, windows_at_landmark


@dataclass(frozen=True)
class LandmarkHistory:
    """What is known of some subjects at their landmarks."""

    past: Cohort  # the measurements and follow-up up to the landmark
    present: list[FollowUp]  # by event: one row for each subject, with the covariates that hold from the landmark on
    landmark: np.ndarray  # (subjects,)
    state: np.ndarray  # (subjects,): the state that each is in at the landmark
    # If the time of an illness may be unknown, each event's rows as they were read. The rest then follows one path.
    inspected: list[FollowUp] | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.past)

    def of_subjects(self, subjects: slice | np.ndarray) -> "LandmarkHistory":
        """Returns the history of a range or a mask of subjects, who are numbered anew."""
        present = [rows.of_subjects(subjects) for rows in self.present]
        inspected = self.inspected and [rows.of_subjects(subjects) for rows in self.inspected]
        past = self.past.of_subjects(subjects)
        return LandmarkHistory(past, present, self.landmark[subjects], self.state[subjects], inspected=inspected)


def _merge_rows(first: FollowUp, second: FollowUp) -> FollowUp:
    """Joins two sets of rows in order of subject. Within a subject, the rows of the second come last."""
    if not len(first):
        return second
    if not len(second):
        return first
    arrays = {
        name: np.concatenate([values, getattr(second, name)]) for name, values in vars(first).items() if name != "frame"
    }
    frame = {label: join_columns([first.frame[label], values]) for label, values in second.frame.items()}
    return FollowUp(frame=frame, **arrays)[sort_order(arrays["subject"])]


def _arrival_times(states: StateGraph, events: list[FollowUp], landmark: np.ndarray) -> np.ndarray:
    """Returns (transient states, subjects): when each state was entered, or infinity if it was not by the landmark."""
    arrival = np.full((states.n_transient, len(landmark)), np.inf)
    for event in states.terminal:
        rows = events[event]
        source = states.sources[event]
        target = states.targets[event]
        has_moved = rows.status & (rows.stop <= landmark[rows.subject]) & (target < states.n_transient)
        was_in_source = has_moved | ((rows.start <= landmark[rows.subject]) & (rows.start < rows.stop))
        np.minimum.at(arrival[source], rows.subject[was_in_source], rows.entry[was_in_source])
        if source > 0 and LAST_EVENT in rows.frame:  # previous= may put a subject in the state before their rows begin
            has_entered = rows.subject[rows.frame[LAST_EVENT] <= landmark[rows.subject]]
            np.minimum.at(arrival[source], has_entered, landmark[has_entered])
        if has_moved.any():
            np.minimum.at(arrival[target], rows.subject[has_moved], rows.stop[has_moved])
    return arrival


def _latest_values(
    lenders: Sequence[SubjectRows], column: str, is_wanted: np.ndarray
) -> tuple[np.ndarray | Labels, np.ndarray]:
    """Finds each wanted subject's latest value of a column, in the first of the lenders that has one for them.

    Returns the values, and each subject's position among them, which is -1 if no value was found.
    """
    position = np.full(len(is_wanted), -1)
    values = []
    for rows in lenders:
        if column not in rows.frame:
            continue
        is_still_wanted = is_wanted & (position < 0)
        usable = np.flatnonzero(~is_missing(rows.frame[column]) & is_still_wanted[rows.subject])
        latest = usable[last_rows(rows.subject[usable])]
        if len(latest):
            position[rows.subject[latest]] = position.max() + 1 + np.arange(len(latest))
            values.append(rows.frame[column][latest])
    return join_columns(values or [np.empty(0)]), position


def _borrow_covariates(
    lenders: Sequence[SubjectRows], columns: tuple[str, ...], is_wanted: np.ndarray
) -> tuple[np.ndarray, Frame]:
    """Returns the wanted subjects for whom the lenders' rows hold all the columns, and their latest values."""
    latest = {column: _latest_values(lenders, column, is_wanted) for column in columns}
    has_all = is_wanted.copy()
    for _, position in latest.values():
        has_all &= position >= 0
    frame = {column: values[position[has_all]] for column, (values, position) in latest.items()}
    return np.flatnonzero(has_all), frame


def _add_absent_subjects(
    rows: FollowUp,
    columns: tuple[str, ...],
    left_blank: Sequence[str],
    lenders: Sequence[SubjectRows],
    n_subjects: int,
    entry: float,
) -> FollowUp:
    """Gives a row of no length, at ``entry``, to each subject who has no row but has the covariates in another part.

    ``left_blank`` names further covariates, which are not borrowed.
    """
    needed = (*columns, *left_blank, LAST_EVENT)
    rows = replace(rows, frame={label: values for label, values in rows.frame.items() if label in needed})
    is_absent = np.bincount(rows.subject, minlength=n_subjects) == 0
    subject, frame = _borrow_covariates(lenders, columns, is_absent)

    frame |= {column: np.full(len(subject), np.nan) for column in left_blank}
    start = np.full(len(subject), entry)
    if LAST_EVENT in rows.frame:
        frame[LAST_EVENT] = start
    added = FollowUp(
        subject,
        frame,
        table_rows=np.full(len(subject), -1),
        entry=start,
        start=start,
        left=start,
        stop=start,
        status=np.zeros(len(subject), dtype=bool),
    )
    return _merge_rows(rows, added)


def _stay_in_state(
    rows: FollowUp, source: int, arrival: np.ndarray, state: np.ndarray, landmark: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns when each subject's stay in ``source`` began and ended. ``rows`` are those of an event that leaves it.

    A stay ends on arrival in a later state, or else at the landmark. The start is infinite if there was no stay.
    """
    start = arrival[source].copy()
    stop = np.vstack([landmark, arrival[source + 1 :]]).min(axis=0)
    if source == 0:
        start[rows.subject] = np.minimum(rows.entry, stop[rows.subject])
        entered_in_later_state = (state > 0) & (arrival[0] == np.inf)
        start[entered_in_later_state] = np.inf
    return start, stop


def _terminal_follow_up(rows: FollowUp, start: np.ndarray, stop: np.ndarray, can_have_happened: bool) -> FollowUp:
    """Returns rows that cover each subject's stay from start to stop without gaps.

    The last has the event if that is what ended the stay. An absorbing event cannot have happened, since everyone is
    taken to be free of those at the landmark.
    """
    ended_by_event = np.zeros(len(stop), dtype=bool)
    ended_by_event[rows.subject[rows.status & (rows.stop == stop[rows.subject])]] = can_have_happened

    has_stay = start <= stop
    rows = rows[has_stay[rows.subject] & (first_rows(rows.subject) | (rows.start < stop[rows.subject]))]
    is_last = last_rows(rows.subject)
    entry = start[rows.subject]
    end = stop[rows.subject]
    row_start = np.where(first_rows(rows.subject), entry, np.clip(rows.start, entry, end))
    row_stop = np.where(is_last, end, np.roll(row_start, -1))
    status = is_last & ended_by_event[rows.subject]
    return replace(rows, entry=entry, start=row_start, left=row_stop, stop=row_stop, status=status)


def _recurrent_follow_up(rows: FollowUp, landmark: np.ndarray) -> FollowUp:
    """Returns a recurrent event's rows, with the follow-up cut or extended so that it ends at the landmark.

    A gap-time clock starts at the landmark if no earlier event is known.
    """
    end = landmark[rows.subject]
    enters_later = rows.entry > end
    start = np.where(enters_later, end, np.minimum(rows.start, end))
    stop = np.where(enters_later, end, np.minimum(rows.stop, end))
    status = rows.status & (rows.stop <= end)
    frame = dict(rows.frame)
    if LAST_EVENT in frame:
        frame[LAST_EVENT] = np.minimum(frame[LAST_EVENT], end)
    entry = np.minimum(rows.entry, end)
    rows = replace(rows, frame=frame, entry=entry, start=start, left=stop, stop=stop, status=status)

    # One more row, without an event, runs from the end of each subject's last row to the landmark.
    last = rows[last_rows(rows.subject)]
    frame = dict(last.frame)
    if LAST_EVENT in frame:
        frame[LAST_EVENT] = np.where(last.status, last.stop, frame[LAST_EVENT])
    end = landmark[last.subject]
    extension = replace(last, frame=frame, start=last.stop, left=end, stop=end, status=np.zeros_like(last.status))
    return _merge_rows(rows, extension)


def _row_at_landmark(rows: FollowUp, landmark: np.ndarray) -> FollowUp:
    """Returns a row of no length at each subject's landmark, with the covariates of their last row."""
    last = rows[last_rows(rows.subject)]
    t = landmark[last.subject]
    return replace(last, entry=t, start=t, left=t, stop=t, status=np.zeros_like(last.status))


def _covariates_until(covariates: History, landmark: np.ndarray) -> History:
    """Drops the changes in a marker's covariates that come after the landmark."""
    return covariates[first_rows(covariates.subject) | (covariates.since <= landmark[covariates.subject])]


def _rows_known_at(rows: FollowUp, source: int, landmark: np.ndarray) -> FollowUp:
    """Returns the rows whose covariates are known at the landmark, for an event that leaves the state ``source``.

    A subject's first row also holds before its start. That of a later transition does not: it tells of the future.
    """
    has_begun = rows.start <= landmark[rows.subject]
    return rows[has_begun | (first_rows(rows.subject) & (source <= 0))]


def _with_past_of_units(cohort: Cohort, past: list[FollowUp], landmark: np.ndarray) -> list[FollowUp]:
    """Puts the units' follow-up into each event's past. In a cohort of units, the unit's own is there already."""
    past = list(past)
    for event, rows in past_of_units(cohort, landmark).items():
        own = past[event] if isinstance(cohort, UnitCohort) else past[event][:0]
        own = replace(own, frame=own.frame | {UNIT: Labels(np.zeros(len(own), dtype=np.intp), ("",))})
        past[event] = _merge_rows(replace(rows, frame={label: rows.frame[label] for label in own.frame}), own)
    return past


def at_landmark(specs: ModelSpec, cohort: Cohort, landmark: np.ndarray) -> tuple[LandmarkHistory, np.ndarray]:
    """Returns the landmark history, and a mask of the subjects who are in it.

    Everyone is taken to be followed up to the landmark, and to be in no absorbing state there. Subjects for whom some
    event's covariates are unknown are left out.
    """
    if not has_unseen_state(specs):
        return at_exact_landmark(specs, cohort, landmark)
    events = on_one_path(specs, cohort.events, windows_at_landmark(specs, cohort.events, landmark))
    history, has_covariates = at_exact_landmark(specs, replace(cohort, events=events), landmark)
    return replace(history, inspected=[rows.of_subjects(has_covariates) for rows in cohort.events]), has_covariates


def at_exact_landmark(specs: ModelSpec, cohort: Cohort, landmark: np.ndarray) -> tuple[LandmarkHistory, np.ndarray]:
    """Does what `at_landmark` does, for subjects whose moves between states all have exact times."""
    states = specs.states
    n_subjects = len(cohort)
    arrival = _arrival_times(states, cohort.events, landmark)
    # Each state comes after all that lead to it, so a subject is in the highest that they have entered.
    state = ((arrival < np.inf) * np.arange(len(arrival))[:, None]).max(axis=0)

    random_histories = [_covariates_until(covariates, landmark) for covariates in cohort.random_histories]
    fixed_histories = [_covariates_until(covariates, landmark) for covariates in cohort.fixed_histories]
    known_rows = [
        _rows_known_at(rows, source, landmark) for rows, source in zip(cohort.events, states.sources, strict=True)
    ]
    lenders = [*known_rows, *random_histories, *fixed_histories]
    entries = entries_at_landmark(specs, cohort.events, arrival, landmark)

    past = []
    present = []
    has_covariates = np.ones(n_subjects, dtype=bool)
    for event, reader in enumerate(specs.readers.events):
        source = states.sources[event]
        is_recurrent = source < 0
        of_entry = columns_of_entry(specs.readers.events, event)
        columns = tuple(column for column in reader.covariates.columns if column not in of_entry)
        entry_if_absent = np.inf if is_recurrent else specs.options.origin
        rows = _add_absent_subjects(known_rows[event], columns, of_entry, lenders, n_subjects, entry_if_absent)
        if source in entries:
            rows = with_entry(specs, event, rows, entries[source], np.isfinite(arrival[source]))
            has_covariates &= np.isfinite(entries[source])

        has_covariates &= np.bincount(rows.subject, minlength=n_subjects) > 0
        # A covariate that is an outcome, such as the time of entering a state, is unknown until that state is reached.
        if not set(columns) <= set(lendable_columns(specs.readers)):
            has_covariates &= state >= source

        if is_recurrent:
            rows = _recurrent_follow_up(rows, landmark)
            past.append(rows)
        else:
            start, stop = _stay_in_state(rows, source, arrival, state, landmark)
            if reader.options.gap_time:  # the time at risk cannot begin before its clock does
                start = np.maximum(start, np.minimum(entries[source], stop))
            past.append(_terminal_follow_up(rows, start, stop, not states.is_absorbing(states.targets[event])))
        present.append(_row_at_landmark(rows, landmark))

    past = _with_past_of_units(cohort, past, landmark)
    markers = [rows[rows.t <= landmark[rows.subject]] for rows in cohort.markers]
    past_cohort = Cohort(cohort.ids, cohort.weights, markers, past, random_histories, fixed_histories)
    history = LandmarkHistory(past_cohort, present, landmark, state)
    if not has_covariates.all():
        history = history.of_subjects(has_covariates)
    return history, has_covariates


def at_last_measurement(specs: ModelSpec, cohort: Cohort) -> tuple[LandmarkHistory, np.ndarray]:
    """Calls `at_landmark` with each subject's last measurement as their landmark, or the origin if that is later."""
    landmark = np.full(len(cohort), specs.options.origin)
    for rows in cohort.markers:
        np.maximum.at(landmark, rows.subject, rows.t)
    return at_landmark(specs, cohort, landmark)


def whole_history(cohort: Cohort) -> LandmarkHistory:
    """Returns a history with all the measurements and outcomes. It serves only to predict the markers."""
    return LandmarkHistory(cohort, [], np.full(len(cohort), np.inf), np.zeros(len(cohort), dtype=np.int64))


def covariates_only(cohort: Cohort) -> LandmarkHistory:
    """Returns a history without measurements or outcomes, for the markers' curves in the population."""
    markers = [rows[:0] for rows in cohort.markers]
    events = [rows[:0] for rows in cohort.events]
    return whole_history(replace(cohort, markers=markers, events=events))
