"""A marker's covariates over time, for its curve between the measurements."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..formula.expressions import take
from ..formula.labels import Labels, as_labels, join_labels
from .cohort import FollowUp, History
from .runs import sort_order, starts_of_runs
from .source import Covariates, PartTable

NO_HISTORY = History(np.empty(0, dtype=np.intp), {}, np.empty(0))


def join_columns(pieces: list[Any]) -> Any:
    if len(pieces) == 1:
        return pieces[0]
    if not any(isinstance(values, Labels) for values in pieces):
        return np.concatenate(pieces)
    return join_labels([as_labels(values) for values in pieces])


def read_history(covariates: Covariates, marker: PartTable, events: Sequence[tuple[PartTable, FollowUp]]) -> History:
    """From the marker's table, also where the marker itself is missing; failing that, from an event's."""
    columns, origin, time = covariates.columns, marker.options.origin, marker.options.time
    if not columns:
        return NO_HISTORY
    times = marker.table[time] if time in marker.table.columns else np.full(len(marker.table), origin)
    timed = np.flatnonzero((marker.subject >= 0) & (times == times))
    known, subjects, since, frames = np.zeros(len(marker.subject_index.ids), dtype=bool), [], [], []
    for source, rows, start in [(marker, timed, times[timed]), *((s, f.table_rows, f.start) for s, f in events)]:
        if set(columns) <= source.table.columns.keys() and not known.all():
            usable = ~source.table.missing(covariates.required)[rows] & ~known[source.subject[rows]]
            if usable.any():
                subjects.append(source.subject[rows[usable]])
                since.append(start[usable])
                frames.append(source.table.frame(columns, rows[usable]))
                known[subjects[-1]] = True
    if not frames:
        return History(NO_HISTORY.subject, dict.fromkeys(columns, NO_HISTORY.since), NO_HISTORY.since)
    subject, start = join_columns(subjects), join_columns(since)
    frame = {column: join_columns([own[column] for own in frames]) for column in columns}
    order = sort_order(subject, start, *(own.codes if isinstance(own, Labels) else own for own in frame.values()))
    order = order[starts_of_runs(len(order), [subject[order], *take(frame, order).values()])]
    first = starts_of_runs(len(order), [subject[order]])
    return History(subject[order], take(frame, order), np.where(first, np.minimum(start[order], origin), start[order]))


def from_origin(history: History, origin: float) -> History:
    """The history as a hazard needs it: without the rows that were replaced before the origin, or any earlier time."""
    if not (history.since < origin).any():
        return history
    replaced = np.append((history.subject[1:] == history.subject[:-1]) & (history.since[1:] < origin), False)
    kept = history[~replaced]
    return replace(kept, since=np.maximum(kept.since, origin))
