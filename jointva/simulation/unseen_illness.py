"""Turns simulated exact times into what a study sees, if it only finds an illness at inspections and has other events.

data/unseen_transition.py says what an illness, a rival and a successor are. The inspections stop when a subject leaves
the first state and the illness altogether, as by death. The tables then tell nothing of an illness that was not found.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..data.cohort import LAST_EVENT, FollowUp
from ..data.runs import first_rows
from ..data.unseen_transition import LastSeen, UnseenTransition, ending_at, inspected_event, starting_at
from ..design.info import ModelSpec
from .follow_up import rows_after, rows_until
from .inspections import interval_censor
from .study_design import NO_EVENT, EventHistory, PotentialFollowUp, StudyDesign, SubjectTimes

# Given the rows at risk in some tables, it returns each subject's earliest event among them: its time and its position.
DrawFirstEvent = Callable[[dict[PotentialFollowUp, FollowUp]], tuple[np.ndarray, np.ndarray]]


def _first_events(history: EventHistory, follow_ups: list[PotentialFollowUp]) -> tuple[np.ndarray, np.ndarray]:
    """Returns each subject's event in some tables, of which they have one at most; or infinity and NO_EVENT."""
    time = np.full(len(history.end), np.inf)
    event = np.full(len(history.end), NO_EVENT)
    for follow_up in follow_ups:
        rows = history.rows[follow_up]
        time[rows.subject[rows.status]] = rows.stop[rows.status]
        event[rows.subject[rows.status]] = np.array(follow_up.events)[history.cause[follow_up][rows.status]]
    return time, event


def _causes(
    follow_up: PotentialFollowUp, rows: FollowUp, time: np.ndarray, event: np.ndarray, counterparts: dict[int, int]
) -> np.ndarray:
    """Returns each row's cause. A rival and its counterpart are both recorded, whichever of them happened."""
    alike = counterparts | {successor: rival for rival, successor in counterparts.items()}
    cause = np.full(len(rows), NO_EVENT)
    for position, e in enumerate(follow_up.events):
        has_event = np.isin(event, [e, alike.get(e, e)])
        cause[has_event[rows.subject] & (rows.stop == time[rows.subject])] = position
    return cause


def _as_written(specs: ModelSpec, illness: int, successor: int, seen: LastSeen, rows: FollowUp) -> FollowUp:
    """Starts a successor's rows where its formula says: at the origin, at the last negative inspection, or at entry."""
    start = specs.events[successor].reader.start
    if start is None:
        return replace(rows, start=np.where(first_rows(rows.subject), specs.options.origin, rows.start))
    return starting_at(rows, seen.left) if start.label == specs.events[illness].reader.stop.label else rows


def censor_beside_other_events(
    design: StudyDesign,
    history: EventHistory,
    inspections: SubjectTimes,
    draw_first_event: DrawFirstEvent,
    rng: np.random.Generator,
) -> None:
    """Replaces the exact times in ``history`` by what the inspections and the other events tell of them."""
    specs = design.specs
    illness = inspected_event(specs.readers.events)
    assert illness is not None
    # Outside a multi-state model, every other terminal event is a rival.
    rivals = [e for e in specs.states.leaving(0) if e != illness]
    transition = specs.unseen_transition or UnseenTransition(illness, rivals, [], {})
    (of_illness,) = (follow_up for follow_up in history.rows if illness in follow_up.events)
    of_others = [follow_up for follow_up in history.rows if follow_up.events[0] in transition.events[1:]]

    exit_time, exit_event = _first_events(history, of_others)
    if specs.unseen_transition is None:  # the rivals go on as before while the illness is unseen
        onset, _ = _first_events(history, [of_illness])
        later_time, later_event = draw_first_event({other: rows_after(other.rows, onset) for other in of_others})
        exit_event = np.where(onset < np.inf, later_event, exit_event)
        exit_time = np.where(onset < np.inf, later_time, exit_time)

    attends = inspections.t < exit_time[inspections.subject]
    attended = SubjectTimes(inspections.subject[attends], inspections.t[attends])
    rows = interval_censor(history.rows[of_illness], attended, design.exact_fraction, rng)
    if specs.unseen_transition is not None:  # a rival that the ill cannot have shows that the subject was healthy
        shows_health = np.isin(exit_event, [e for e in rivals if e not in transition.counterparts])
        rows = ending_at(rows, np.where(shows_health, exit_time, np.nan))
    history.rows[of_illness] = rows
    history.cause[of_illness] = np.where(rows.status, 0, NO_EVENT)

    seen = LastSeen.of(rows, len(exit_time))
    end = exit_time
    if not transition.successors:  # then the study ends for a subject when their illness is found
        end = np.where(seen.status, seen.stop, exit_time)
        ends_study = seen.status | np.isin(exit_event, [e for e in rivals if _is_final(specs, e)])
        history.end[:] = np.where(ends_study, end, np.where(exit_time < np.inf, history.end, np.inf))
    for follow_up in of_others:
        rows = rows_until(follow_up.rows, end)
        if follow_up.events[0] in transition.successors:
            # Only those who entered in the first state or the illness were followed from there.
            rows = rows[(seen.has_rows | np.isin(np.arange(len(end)), history.rows[follow_up].subject))[rows.subject]]
            rows = _as_written(specs, illness, follow_up.events[0], seen, rows)
            if LAST_EVENT in history.rows[follow_up].frame:  # only those who entered ill have a known onset
                entered = np.full(len(end), np.nan)
                entered[history.rows[follow_up].subject] = history.rows[follow_up].frame[LAST_EVENT]
                entered[seen.has_rows] = np.nan
                rows = replace(rows, frame=rows.frame | {LAST_EVENT: entered[rows.subject]})
        history.cause[follow_up] = _causes(follow_up, rows, exit_time, exit_event, transition.counterparts)
        history.rows[follow_up] = replace(rows, status=history.cause[follow_up] != NO_EVENT)


def _is_final(specs: ModelSpec, event: int) -> bool:
    return specs.states.is_absorbing(specs.states.targets[event])


def counted_once(specs: ModelSpec, counts: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Counts a death that two transitions record as a fit does: after the illness only if that was found."""
    transition = specs.unseen_transition
    if transition is None:
        return counts
    counts = dict(counts)
    for rival, successor in transition.counterparts.items():
        counts[rival] = counts[rival] * (1 - counts[transition.illness])
        counts[successor] = counts[successor] - counts[rival].clip(max=counts[successor])
    return counts


def with_one_table(specs: ModelSpec, tables: dict[int, pd.DataFrame]) -> dict[int, pd.DataFrame]:
    """Gives the illness and the events around it one table, if their tables have the same rows and do not disagree."""
    illness = inspected_event(specs.readers.events)
    if illness is None:
        return tables
    events = specs.unseen_transition.events if specs.unseen_transition else specs.states.terminal.tolist()
    joined = tables[illness]
    for table in (tables[e] for e in events):
        shared = joined.columns.intersection(table.columns)
        if not joined[shared].equals(table[shared]):
            return tables
        joined = pd.concat([joined, table.drop(columns=shared)], axis=1)
    return tables | dict.fromkeys(events, joined)
