"""Cuts a cohort at its landmarks, so that nothing later can be used."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.cohort import LAST_EVENT, Cohort, FollowUp, History
from ..data.histories import join_columns
from ..data.new_data import lendable_columns
from ..data.runs import sort_order, starts_of_runs
from ..data.states import StateGraph
from ..design.info import ModelSpec
from ..formula.expressions import Frame
from ..formula.functions import is_missing


@dataclass(frozen=True)
class LandmarkHistory:
    """What is known of some subjects at their landmarks."""

    past: Cohort
    present: list[FollowUp]  # by event: one row for each subject, with the covariates that hold from the landmark on
    landmark: np.ndarray
    state: np.ndarray

    def __len__(self) -> int:
        return len(self.past)

    def of_subjects(self, chosen: slice | np.ndarray) -> "LandmarkHistory":
        present = [rows.of_subjects(chosen) for rows in self.present]
        return LandmarkHistory(self.past.of_subjects(chosen), present, self.landmark[chosen], self.state[chosen])


def _firsts(subject: np.ndarray) -> np.ndarray:
    return starts_of_runs(len(subject), [subject])


def _lasts(subject: np.ndarray) -> np.ndarray:
    return np.roll(_firsts(subject), -1)


def _merged(first: FollowUp, second: FollowUp) -> FollowUp:
    """Within a subject, the rows of the second come last."""
    if not len(first) or not len(second):
        return first if len(first) else second
    arrays = {k: np.concatenate([own, getattr(second, k)]) for k, own in vars(first).items() if k != "frame"}
    frame = {label: join_columns([first.frame[label], own]) for label, own in second.frame.items()}
    return FollowUp(frame=frame, **arrays)[sort_order(arrays["subject"])]


def _visits_to_states(states: StateGraph, events: list[FollowUp], landmark: np.ndarray) -> np.ndarray:
    """(transient states, subjects): when each was entered, or infinity."""
    arrival = np.full((states.n_transient, len(landmark)), np.inf)
    for e in states.terminal:
        rows = events[e]
        before = states.sources[e]
        after = states.targets[e]
        moved = rows.status & (rows.stop <= landmark[rows.subject]) & (after < states.n_transient)
        inside = moved | ((rows.start <= landmark[rows.subject]) & (rows.start < rows.stop))
        np.minimum.at(arrival[before], rows.subject[inside], rows.entry[inside])
        if moved.any():
            np.minimum.at(arrival[after], rows.subject[moved], rows.stop[moved])
    return arrival


def _borrowed(lenders: list[Any], columns: tuple[str, ...], wanted: np.ndarray) -> tuple[np.ndarray, Frame]:
    """The wanted subjects for whom other parts hold all the columns, and their latest values."""
    found, complete = {}, wanted.copy()
    for column in columns:
        place = np.full(len(wanted), -1)
        pieces: list[Any] = []
        for rows in (rows for rows in lenders if column in rows.frame):
            usable = np.flatnonzero(~is_missing(rows.frame[column]) & (wanted & (place < 0))[rows.subject])
            if len(latest := usable[_lasts(rows.subject[usable])]):
                place[rows.subject[latest]] = place.max() + 1 + np.arange(len(latest))
                pieces.append(rows.frame[column][latest])
        found[column], complete = (join_columns(pieces or [np.empty(0)]), place), complete & (place >= 0)
    return np.flatnonzero(complete), {column: values[place[complete]] for column, (values, place) in found.items()}


def _with_everyone(
    rows: FollowUp, columns: tuple[str, ...], lenders: list[Any], n_subjects: int, entry: float
) -> FollowUp:
    """Gives a row without follow-up to those who have none, if another part has their covariates."""
    rows = replace(rows, frame={k: own for k, own in rows.frame.items() if k in (*columns, LAST_EVENT)})
    subject, frame = _borrowed(lenders, columns, np.bincount(rows.subject, minlength=n_subjects) == 0)
    start = np.full(len(subject), entry)
    frame |= {LAST_EVENT: start} if LAST_EVENT in rows.frame else {}
    no_row, no_event = np.full(len(subject), -1), np.zeros(len(subject), dtype=bool)
    return _merged(rows, FollowUp(subject, frame, no_row, start, start, start, start, no_event))


def _stay(rows: FollowUp, start: np.ndarray, stop: np.ndarray, can_happen: bool) -> FollowUp:
    """Rows that cover each subject's stay in a state without gaps, with the event if that is what ended the stay."""
    moved = np.zeros(len(stop), dtype=bool)
    moved[rows.subject[rows.status & (rows.stop == stop[rows.subject])]] = can_happen
    rows = rows[(start <= stop)[rows.subject] & (_firsts(rows.subject) | (rows.start < stop[rows.subject]))]
    last, entry, end = _lasts(rows.subject), start[rows.subject], stop[rows.subject]
    begins = np.where(_firsts(rows.subject), entry, np.clip(rows.start, entry, end))
    ends = np.where(last, end, np.roll(begins, -1))
    return replace(rows, entry=entry, start=begins, left=ends, stop=ends, status=last & moved[rows.subject])


def _recurrences(rows: FollowUp, landmark: np.ndarray) -> FollowUp:
    """Follow-up is taken to last until the landmark. A gap's clock starts there if no earlier event is known."""
    end = landmark[rows.subject]
    unseen = rows.entry > end
    start, stop = (np.where(unseen, end, np.minimum(t, end)) for t in (rows.start, rows.stop))
    frame = {label: np.minimum(values, end) if label == LAST_EVENT else values for label, values in rows.frame.items()}
    status = rows.status & (rows.stop <= end)
    rows = replace(
        rows, frame=frame, entry=np.minimum(rows.entry, end), start=start, left=stop, stop=stop, status=status
    )
    last = rows[_lasts(rows.subject)]
    frame = {k: np.where(last.status, last.stop, own) if k == LAST_EVENT else own for k, own in last.frame.items()}
    end = landmark[last.subject]
    return _merged(rows, replace(last, frame=frame, start=last.stop, left=end, stop=end, status=last.status & False))


def _history_until(history: History, landmark: np.ndarray) -> History:
    return history[_firsts(history.subject) | (history.since <= landmark[history.subject])]


def at_landmark(specs: ModelSpec, cohort: Cohort, landmark: np.ndarray) -> tuple[LandmarkHistory, np.ndarray]:
    """Everyone is taken to be followed up to the landmark, and in no absorbing state there.

    Those for whom some event's covariates are unknown are left out. The mask says who remains.
    """
    states, origin, n = specs.states, specs.options.origin, len(cohort)
    arrival = _visits_to_states(states, cohort.events, landmark)
    state = ((arrival < np.inf) * np.arange(len(arrival))[:, None]).max(axis=0)
    histories = [
        [_history_until(h, landmark) for h in own] for own in (cohort.random_histories, cohort.fixed_histories)
    ]
    # A first row also holds before entry; but that of a later transition tells of the future.
    seen = [
        rows[(rows.start <= landmark[rows.subject]) | (_firsts(rows.subject) & (source <= 0))]
        for rows, source in zip(cohort.events, states.sources, strict=True)
    ]
    lenders, past, present, complete = [*seen, *histories[0], *histories[1]], [], [], np.ones(n, dtype=bool)
    for reader, rows, source, target in zip(specs.readers.events, seen, states.sources, states.targets, strict=True):
        rows = _with_everyone(rows, reader.covariates.columns, lenders, n, np.inf if source < 0 else origin)
        complete &= np.bincount(rows.subject, minlength=n) > 0
        if not set(reader.covariates.columns) <= set(lendable_columns(specs.readers)):
            complete &= state >= source  # such as the time of entering a state that is yet to be entered
        if source < 0:
            past.append(rows := _recurrences(rows, landmark))
        else:
            start, stop = arrival[source].copy(), np.vstack([landmark, arrival[source + 1 :]]).min(axis=0)
            if source == 0:
                start[rows.subject] = np.minimum(rows.entry, stop[rows.subject])
                start[(state > 0) & (arrival[0] == np.inf)] = np.inf
            past.append(_stay(rows, start, stop, target < states.n_transient))
        last = rows[_lasts(rows.subject)]
        now = landmark[last.subject]
        present.append(replace(last, entry=now, start=now, left=now, stop=now, status=last.status & False))
    markers = [rows[rows.t <= landmark[rows.subject]] for rows in cohort.markers]
    known = LandmarkHistory(Cohort(cohort.ids, cohort.weights, markers, past, *histories), present, landmark, state)
    return known if complete.all() else known.of_subjects(complete), complete


def in_full(cohort: Cohort) -> LandmarkHistory:
    """All the measurements and outcomes, for the markers' curves."""
    return LandmarkHistory(cohort, [], np.full(len(cohort), np.inf), np.zeros(len(cohort), dtype=np.int64))


def covariates_only(cohort: Cohort) -> LandmarkHistory:
    markers, events = ([rows[:0] for rows in parts] for parts in (cohort.markers, cohort.events))
    return in_full(replace(cohort, markers=markers, events=events))  # type: ignore[arg-type]
