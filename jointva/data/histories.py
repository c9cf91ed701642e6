"""Reads a marker's covariates over time, which give its curve between the measurements."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..formula.expressions import Frame, take
from ..formula.labels import Labels, as_labels, join_labels
from . import checks
from .cohort import FollowUp, History
from .runs import first_rows, is_sorted, only, sort_order, starts_of_runs
from .source import Covariates, PartTable

NO_HISTORY = History(np.empty(0, dtype=np.intp), {}, np.empty(0))  # of a marker without covariates


def join_columns(columns: list[Any]) -> Any:
    """Joins columns end to end. The result is `Labels` if any of them is, and otherwise an array."""
    if len(columns) == 1:
        return columns[0]
    if not any(isinstance(values, Labels) for values in columns):
        return np.concatenate(columns)
    return join_labels([as_labels(values) for values in columns])


def _rows_with_times(marker: PartTable) -> tuple[np.ndarray, np.ndarray]:
    """Returns the positions and the times of the rows of a marker's table that have an id and a time.

    In a table without the time column, every row is at the origin.
    """
    table = marker.table
    time = marker.options.time
    times = table[time] if time in table.columns else np.full(len(table), marker.options.origin)
    checks.column_is_numeric(time, times, marker.row_labels(slice(None)))
    is_not_nan = times == times
    table_rows = only(table.all_rows, (marker.subject >= 0) & is_not_nan)
    return table_rows, table.at(times, table_rows)


def _changes_only(subject: np.ndarray, frame: Frame, since: np.ndarray, origin: float) -> History:
    """Sorts rows of covariates by subject and time, and keeps a subject's first and those at which a value changes."""
    tie_breakers = [values.codes if isinstance(values, Labels) else values for values in frame.values()]
    if not is_sorted(subject, since, *tie_breakers):
        order = sort_order(subject, since, *tie_breakers)
        subject = subject[order]
        since = since[order]
        frame = take(frame, order)
    kept = np.flatnonzero(starts_of_runs(len(subject), [subject, *frame.values()]))

    subject = subject[kept]
    since = since[kept]
    since = np.where(first_rows(subject), np.minimum(since, origin), since)
    return History(subject, take(frame, kept), since)


def read_history(covariates: Covariates, marker: PartTable, events: Sequence[tuple[PartTable, FollowUp]]) -> History:
    """Returns the history of some of a marker's covariates.

    It comes from the marker's table, also from rows in which the marker itself is missing. A subject who has no
    complete row there takes theirs from the first of the events' tables that has one.
    """
    columns = covariates.columns
    if not columns:
        return NO_HISTORY

    marker_rows, marker_times = _rows_with_times(marker)
    in_order_of_preference = [(marker, marker_rows, marker_times)]
    in_order_of_preference += [(source, follow_up.table_rows, follow_up.start) for source, follow_up in events]

    has_history = np.zeros(len(marker.subject_index.ids), dtype=bool)
    subjects: list[np.ndarray] = []
    times = []
    frames = []
    for source, table_rows, since in in_order_of_preference:
        has_columns = set(columns) <= source.table.columns.keys()
        if not has_columns or has_history.all():
            continue
        subject = source.subject_at(table_rows)
        is_usable = ~source.table.missing(covariates.required, table_rows)
        if subjects:
            is_usable &= ~has_history[subject]
        if is_usable.any():
            subjects.append(only(subject, is_usable))
            times.append(only(since, is_usable))
            frames.append(source.table.frame(columns, only(table_rows, is_usable)))
            has_history[subjects[-1]] = True

    if not frames:
        return replace(NO_HISTORY, frame=dict.fromkeys(columns, NO_HISTORY.since))
    joined_frame = {column: join_columns([frame[column] for frame in frames]) for column in columns}
    return _changes_only(join_columns(subjects), joined_frame, join_columns(times), marker.options.origin)


def from_origin(history: History, origin: float) -> History:
    """Returns the history as a hazard needs it, with no time before the origin.

    Rows that were replaced before the origin are dropped, and any other earlier time is moved up to the origin.
    """
    if not (history.since < origin).any():
        return history
    next_row_is_early = (history.subject[1:] == history.subject[:-1]) & (history.since[1:] < origin)
    is_replaced = np.append(next_row_is_early, False)
    kept = history[~is_replaced]
    return replace(kept, since=np.maximum(kept.since, origin))
