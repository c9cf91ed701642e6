"""Reads a multi-state model in which one transition is only looked for at inspections.

The usual case is the illness-death model, whose words are used here. The *illness* is the interval-censored transition.
A *rival* is another way out of the first state, such as death while healthy. A *successor* is a way out of the illness,
such as death while ill. Nobody knows whether a subject who died between inspections was ill by then, so the rows of
rivals and successors only say for how long the subject was followed, and how that ended.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .checks import RowLabels, inspections
from .cohort import LAST_EVENT, FollowUp
from .disagreements import as_written
from .follow_up import EventReader
from .runs import first_rows, last_rows
from .source import PartTable
from .states import StateGraph

_ROUNDING = 1e-9  # the relative difference within which two times are the same


@dataclass(frozen=True)
class UnseenTransition:
    """The positions, among a model's events, of the illness and of the events that depend on when it began."""

    illness: int
    rivals: list[int]
    successors: list[int]
    counterparts: dict[int, int]  # by rival, the successor that cannot be told from it while the illness is unseen

    @classmethod
    def of(cls, readers: Sequence[EventReader]) -> "UnseenTransition | None":
        """Returns None unless an interval-censored event is one of several transitions."""
        illness = inspected_event(readers)
        if illness is None:
            return None
        states = StateGraph.of(readers)
        if not states.is_multi_state or len(states.terminal) == 1:
            return None

        rivals = [e for e in states.leaving(0) if e != illness]
        successors = states.leaving(states.targets[illness])
        counterparts: dict[int, int] = {}
        for rival in rivals:
            for successor in successors:
                # Two final states that one column records, as "dead" and "dead after illness", look alike too.
                targets = states.targets[[rival, successor]]
                has_same_status = readers[rival].status.label == readers[successor].status.label
                are_final = all(states.is_absorbing(target) for target in targets)
                if (has_same_status and are_final) or (targets[0] == targets[1] and rival not in counterparts):
                    counterparts[rival] = successor
        return cls(illness, rivals, successors, counterparts)

    @property
    def events(self) -> list[int]:
        """The illness, and then all the others."""
        return [self.illness, *self.rivals, *self.successors]


def inspected_event(readers: Sequence[EventReader]) -> int | None:
    """Returns the position of the model's one left- or interval-censored event, if it has one."""
    return next((e for e, reader in enumerate(readers) if reader.formula.censoring != "right"), None)


class LastSeen(NamedTuple):
    """How each subject's rows of one event begin and end. The times are NaN for a subject without rows."""

    entry: np.ndarray
    left: np.ndarray
    stop: np.ndarray
    status: np.ndarray

    @classmethod
    def of(cls, rows: FollowUp, n_subjects: int) -> "LastSeen":
        last = np.flatnonzero(last_rows(rows.subject))
        times = np.full((3, n_subjects), np.nan)
        times[:, rows.subject[last]] = rows.entry[last], rows.left[last], rows.stop[last]
        status = np.zeros(n_subjects, dtype=bool)
        status[rows.subject[last]] = rows.status[last]
        return cls(times[0], times[1], times[2], status)

    @property
    def has_rows(self) -> np.ndarray:
        return ~np.isnan(self.stop)


def has_time_at_risk(rows: FollowUp, n_subjects: int) -> np.ndarray:
    """Returns whether each subject has a row of any length. In new data, rows that only hold covariates have none."""
    return np.bincount(rows.subject[rows.start < rows.stop], minlength=n_subjects) > 0


def ending_at(rows: FollowUp, end: np.ndarray) -> FollowUp:
    """Cuts or extends each subject's rows to end at a time, without an event. NaN leaves them as they are."""
    rows = rows[~(rows.start > end[rows.subject]) | first_rows(rows.subject)]
    is_moved = last_rows(rows.subject) & ~np.isnan(end[rows.subject])
    stop = np.where(is_moved, np.maximum(end[rows.subject], rows.start), rows.stop)
    return replace(rows, left=np.where(is_moved, stop, rows.left), stop=stop, status=rows.status & ~is_moved)


def starting_at(rows: FollowUp, arrival: np.ndarray) -> FollowUp:
    """Cuts or extends each subject's rows so that they start on arrival in their state, where any gap time starts too.

    NaN leaves a subject's rows as they are, and infinity removes them.
    """
    is_kept = ~(np.roll(rows.start, -1) <= arrival[rows.subject]) | last_rows(rows.subject)
    rows = rows[is_kept & (arrival[rows.subject] != np.inf)]
    entry = arrival[rows.subject]
    is_moved = ~np.isnan(entry)
    start = np.where(is_moved & first_rows(rows.subject), entry, rows.start)
    stop = np.maximum(rows.stop, start)
    frame = dict(rows.frame)
    if LAST_EVENT in frame:
        frame[LAST_EVENT] = np.where(is_moved, entry, frame[LAST_EVENT])
    return replace(rows, frame=frame, entry=np.where(is_moved, entry, rows.entry), start=start, left=stop, stop=stop)


def with_final_event(rows: FollowUp, has_event: np.ndarray) -> FollowUp:
    """Returns the rows with an event at the end for these subjects, and with none for the others."""
    return replace(rows, status=last_rows(rows.subject) & has_event[rows.subject])


def end_of_follow_up(transition: UnseenTransition, events: Sequence[FollowUp], n_subjects: int) -> np.ndarray:
    """Returns the last time at which each subject is known to have been either healthy or ill."""
    return np.fmax.reduce([LastSeen.of(events[e], n_subjects).stop for e in transition.events])


def _is_before(time: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Returns whether each time is before the other by more than rounding. It is not if either is NaN."""
    return time < other - _ROUNDING * np.abs(other)


def _who(ids: pd.Index, is_faulty: np.ndarray) -> RowLabels:
    return RowLabels(ids, np.flatnonzero(is_faulty))


def check_formulas(readers: Sequence[EventReader]) -> None:
    """Refuses a hazard that takes an end of the censoring interval for the time at which the illness began."""
    transition = UnseenTransition.of(readers)
    if transition is None:
        return
    illness = readers[transition.illness]
    ends = {*illness.stop.columns, *illness.status.columns} - set(illness.covariates.columns)
    if illness.start is not None:
        ends -= set(illness.start.columns)
    for e in (*transition.rivals, *transition.successors):
        used = [column for column in readers[e].covariates.columns if column in ends]
        inspections.onset_is_no_covariate(readers[e].name, illness.name, used)


def check_rivals_occur(readers: Sequence[EventReader], n_events: Sequence[int], n_subjects: Sequence[int]) -> None:
    """Checks, from each event's counts in all the shards, that the illness does not seem to precede every rival."""
    illness = inspected_event(readers)
    if illness is None:
        return
    n_never_found = n_subjects[illness] - n_events[illness]
    for e in StateGraph.of(readers).leaving(0):
        if e != illness:
            is_transition = readers[e].options.transition is not None
            inspections.rival_can_come_first(
                readers[illness].name, readers[e].name, is_transition, n_events[e], n_never_found
            )


def _check_rivals(
    readers: Sequence[EventReader], seen: Sequence[LastSeen], illness: int, rivals: Sequence[int], ids: pd.Index
) -> None:
    """Checks the events that compete with an interval-censored one, be they transitions or not."""
    reader = readers[illness]
    is_transition = reader.options.transition is not None
    for e in rivals:
        late_start = readers[e].start
        if reader.start is None and late_start is not None:
            surv = f"Surv({as_written(late_start)}, {as_written(reader.stop)}, {as_written(reader.status)}"
            is_late = _is_before(seen[illness].entry, seen[e].entry)
            inspections.inspected_event_has_entry(reader.name, readers[e].name, surv, _who(ids, is_late))

        ends_sooner = _is_before(seen[e].stop, seen[illness].stop)
        if is_transition:
            differs = _is_before(seen[e].entry, seen[illness].entry) | _is_before(seen[illness].entry, seen[e].entry)
            inspections.entries_agree(reader.name, readers[e].name, _who(ids, differs))
            # For those found ill, the rival's rows may stop anywhere: the successors' rows say how long they lived.
            is_faulty = ends_sooner & (seen[e].status | ~seen[illness].status)
            inspections.follow_up_reaches_inspections(reader.name, readers[e].name, _who(ids, is_faulty))
        else:
            is_cut_short = ends_sooner & seen[illness].status & ~seen[e].status
            inspections.rival_is_followed_until_found(reader.name, readers[e].name, _who(ids, is_cut_short))


def _check_transitions(
    readers: Sequence[EventReader],
    seen: Sequence[LastSeen],
    transition: UnseenTransition,
    end: np.ndarray,
    source: PartTable,
) -> None:
    """Refuses rows that do not tell one story of each subject. ``source`` is the illness's table."""
    ids = source.subject_index.ids
    illness = seen[transition.illness]
    name = readers[transition.illness].name
    never_found = illness.has_rows & ~illness.status
    has_unknown_state = _is_before(illness.left, np.where(illness.status, illness.stop, end))

    starts_healthy = np.zeros(len(ids), dtype=bool)
    starts_healthy[source.subject[source.subject >= 0]] = True
    is_followed = np.zeros(len(ids), dtype=bool)
    for e in (*transition.rivals, *transition.successors):
        is_followed |= seen[e].has_rows
        if e in transition.rivals:
            starts_healthy |= seen[e].has_rows
    inspections.subjects_were_inspected(name, _who(ids, starts_healthy & is_followed & ~illness.has_rows))

    for e in (*transition.rivals, *transition.successors):
        needs_rows = illness.has_rows if e in transition.rivals else has_unknown_state
        inspections.possible_transition_has_rows(name, readers[e].name, _who(ids, needs_rows & ~seen[e].has_rows))
        if e in transition.successors:
            ends_sooner = _is_before(seen[e].stop, illness.stop)
            inspections.follow_up_reaches_inspections(name, readers[e].name, _who(ids, ends_sooner))
        ends_alone = never_found & _is_before(seen[e].stop, end)
        inspections.follow_ups_end_together(name, readers[e].name, _who(ids, ends_alone))

    for e in transition.rivals:
        if e in transition.counterparts:
            successor = transition.counterparts[e]
            is_lost = illness.status & seen[e].status & ~seen[successor].status
            inspections.event_after_illness_is_recorded(readers[e].name, readers[successor].name, _who(ids, is_lost))
        else:
            is_unclear = never_found & has_unknown_state & seen[e].status
            states = readers[transition.illness].options.transition, readers[e].options.transition
            assert states[0] is not None and states[1] is not None
            needed = (states[0][1], states[1][1])
            inspections.state_before_rival_is_known(name, readers[e].name, needed, _who(ids, is_unclear))
    for e in set(transition.successors) - set(transition.counterparts.values()):
        is_impossible = never_found & ~has_unknown_state & seen[e].status
        inspections.successor_follows_illness(name, readers[e].name, _who(ids, is_impossible))


def aligned_follow_up(
    readers: Sequence[EventReader], events: Sequence[FollowUp], sources: Sequence[PartTable]
) -> list[FollowUp]:
    """Checks the events beside an interval-censored one, and gives each transition the time that it may have had.

    A rival's rows then end when the illness was found, and a successor's start when it was last known to be absent.
    The death of a subject who was never found ill is in the rival's rows alone. So every event is in one place, which
    is where it seems to belong.
    """
    aligned = list(events)
    position = inspected_event(readers)
    if position is None:
        return aligned
    ids = sources[position].subject_index.ids
    seen = [LastSeen.of(rows, len(ids)) for rows in events]
    rivals = [e for e in StateGraph.of(readers).leaving(0) if e != position]
    _check_rivals(readers, seen, position, rivals, ids)

    transition = UnseenTransition.of(readers)
    if transition is None:
        return aligned
    end = end_of_follow_up(transition, events, len(ids))
    _check_transitions(readers, seen, transition, end, sources[position])

    illness = seen[position]
    never_found = illness.has_rows & ~illness.status
    never_ill = never_found & ~_is_before(illness.left, end)
    aligned[position] = ending_at(events[position], np.where(never_ill, end, np.nan))  # which removes any rounding
    for e in transition.rivals:
        has_event = seen[e].status
        if e in transition.counterparts:
            has_event = has_event | seen[transition.counterparts[e]].status
        rows = ending_at(events[e], np.where(illness.status, illness.stop, np.nan))
        aligned[e] = with_final_event(rows, has_event & never_found)
    for e in transition.successors:
        looks_like_rival = never_found & (e in transition.counterparts.values())
        rows = starting_at(events[e], np.where(never_ill, np.inf, illness.left))
        aligned[e] = with_final_event(rows, seen[e].status & ~looks_like_rival)
    return aligned


def with_history_of_illness(
    readers: Sequence[EventReader], events: Sequence[FollowUp], was_read: Sequence[np.ndarray]
) -> list[FollowUp]:
    """Prepares the rows of new subjects, who need not have been followed to any end, for a prediction.

    ``was_read`` says, by event and subject, whether the rows are follow-up; the others only hold covariates.
    """
    transition = UnseenTransition.of(readers)
    events = list(events)
    if transition is None:
        return events
    was_healthy = np.any([was_read[e] for e in (transition.illness, *transition.rivals)], axis=0)
    entered_ill = ~was_healthy & np.any([was_read[e] for e in transition.events], axis=0)
    rows = events[transition.illness]
    rows = rows[~entered_ill[rows.subject]]

    # Follow-up must have some length to be told from a row of covariates, even if no inspection came after entry.
    illness = LastSeen.of(rows, len(was_healthy))
    is_inspected = was_read[transition.illness]
    has_no_length = is_inspected & ~illness.status & ~has_time_at_risk(rows, len(was_healthy))
    events[transition.illness] = ending_at(rows, np.where(has_no_length, np.nextafter(illness.stop, np.inf), np.nan))
    # Without any inspections a subject is taken to stay healthy, so their follow-up for death is not as an ill one.
    first_possible = np.where(is_inspected, illness.left, np.inf)
    for e in transition.successors:
        events[e] = starting_at(events[e], np.where(was_healthy & was_read[e], first_possible, np.nan))
    return events
