"""Cuts start-stop rows at simulated times."""

from dataclasses import replace

import numpy as np

from ..data.cohort import FollowUp
from ..data.runs import first_rows, starts_of_runs, subject_time_keys
from .study_design import SubjectTimes


def rows_after(rows: FollowUp, entry: np.ndarray) -> FollowUp:
    """Returns the follow-up after a time for each subject, who counts as entering no sooner than that."""
    rows = rows[rows.stop > entry[rows.subject]]
    earliest = entry[rows.subject]
    return replace(rows, start=np.maximum(rows.start, earliest), entry=np.maximum(rows.entry, earliest))


def rows_until(rows: FollowUp, end: np.ndarray) -> FollowUp:
    """Returns the follow-up up to a time for each subject.

    A subject's first row is kept even if nothing is left of it, since it says when they entered.
    """
    rows = rows[(rows.start < end[rows.subject]) | first_rows(rows.subject)]
    stop = np.clip(end[rows.subject], rows.start, rows.stop)
    return replace(rows, left=stop, stop=stop)


def split_at_events(rows: FollowUp, events: SubjectTimes) -> FollowUp:
    """Returns a row that ends at each event, and a censored row for what remains of each row after its last event."""
    row_of_event = np.searchsorted(subject_time_keys(rows.subject, rows.stop), events.sort_keys())
    has_remainder = np.ones(len(rows), dtype=bool)
    has_remainder[row_of_event[events.t == rows.stop[row_of_event]]] = False

    # The events are listed first, so a stable sort puts a row's events, in order, before its remainder.
    source_row = np.append(row_of_event, np.flatnonzero(has_remainder))
    stop = np.append(events.t, rows.stop[has_remainder])
    order = np.argsort(source_row, kind="stable")
    source_row = source_row[order]
    stop = stop[order]
    is_event = order < len(row_of_event)

    opens_source_row = starts_of_runs(len(source_row), [source_row])
    start = np.where(opens_source_row, rows.start[source_row], np.roll(stop, 1))
    return replace(rows[source_row], start=start, left=stop, stop=stop, status=is_event)
