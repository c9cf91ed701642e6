"""Reads an event's covariates from new data, for subjects whose follow-up is absent or is not to be used.

The result has the form of follow-up, but each row has no length and no event. It only says from when its covariates
hold. Throughout, ``has_table`` says that the user gave the table for this event. An event that borrows another part's
table takes neither a start nor a previous event from it.
"""

import numpy as np

from ..errors import DataError, name_some
from ..formula.expressions import Frame
from . import checks
from .cohort import LAST_EVENT, FollowUp
from .follow_up import EventReader
from .gap_time import read_previous_events
from .runs import differs_from_previous, first_rows, sort_order, starts_of_runs
from .source import PartTable, has_columns_of


def _starts_and_entries(
    reader: EventReader, source: PartTable, table_rows: np.ndarray, has_table: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the time from which each of the rows holds, and each subject's entry.

    A row holds from its start if the table has one, failing that from its time, and failing that from the origin.
    Only starts can put the entry after the origin.
    """
    table = source.table
    origin = source.options.origin
    time = source.options.time
    start = np.full(len(table_rows), origin)
    entry = np.full(len(source.subject_index.ids), origin)

    if reader.start is not None and has_table and has_columns_of(table, [reader.start]):
        has_start = ~table.missing(reader.start.required)[table_rows]
        start[has_start] = source.numbers(reader.start, table_rows[has_start])
        checks.times_follow_origin(reader.start.label, start, origin, source.row_labels(table_rows))
        entry[:] = np.inf
        np.minimum.at(entry, source.subject[table_rows], start)
    elif reader.covariates.columns and time in table.columns and time not in reader.stop.columns:
        checks.column_is_numeric(time, table[time], source.row_labels(slice(None)))
        start = np.where(table.missing([time])[table_rows], origin, table[time][table_rows])
    return start, entry


def _last_events(reader: EventReader, source: PartTable, sorted_rows: np.ndarray, has_table: bool) -> np.ndarray:
    """Returns, by subject, the time of their last event as ``previous=`` gives it, and infinity if it does not.

    Where ``previous=`` names the start's column, it only says that no event before the follow-up counts.
    """
    last_event = np.full(len(source.subject_index.ids), np.inf)
    column = reader.options.previous
    if column is None or not (has_table and reader.options.renews) or column not in source.table.columns:
        return last_event
    if reader.start is not None and column in reader.start.columns:
        return last_event

    table_rows = sorted_rows[first_rows(source.subject[sorted_rows])]
    no_entry = np.full(len(table_rows), np.inf)
    last_event[source.subject[table_rows]] = read_previous_events(column, source, table_rows, no_entry)
    return last_event


def _refuse_conflicts(frame: Frame, is_repeat: np.ndarray, source: PartTable, table_rows: np.ndarray) -> None:
    """Refuses a row that repeats the subject and the time of the row before it, but has other covariates."""
    conflicts = is_repeat & starts_of_runs(len(table_rows), frame.values())
    if conflicts.any():
        differing = [
            column for column, values in frame.items() if (conflicts[1:] & differs_from_previous(values)).any()
        ]
        examples = checks.differing_values(frame, conflicts[1:], source.row_labels(table_rows))
        raise DataError(
            f"a subject's rows disagree in {name_some(differing, 10)} with nothing to say from when each holds: "
            f"{source.row_labels(table_rows[conflicts])}. For example, {examples}. Keep the right row, give each "
            "subject its own id, or give the rows their start times."
        )


def read_covariate_rows(reader: EventReader, source: PartTable, is_wanted: np.ndarray, has_table: bool) -> FollowUp:
    """Returns the complete rows of an event's covariates, for the subjects that the mask ``is_wanted`` selects."""
    table = source.table
    covariates = reader.covariates
    table.require_columns(covariates.columns)
    if covariates.required:
        source.require_ids(np.flatnonzero(~table.missing(covariates.required)))

    table_rows = np.flatnonzero((source.subject >= 0) & is_wanted[source.subject])
    start, entry = _starts_and_entries(reader, source, table_rows, has_table)
    order = sort_order(source.subject[table_rows], start)
    last_event = _last_events(reader, source, table_rows[order], has_table)

    is_complete = ~table.missing(covariates.required)[table_rows[order]]
    order = order[is_complete]
    table_rows = table_rows[order]
    start = start[order]
    subject = source.subject[table_rows]

    frame = table.frame(covariates.columns, table_rows)
    source.check_text(covariates.bare, frame, source.row_labels(table_rows))
    is_repeat = ~starts_of_runs(len(table_rows), [subject, start])
    _refuse_conflicts(frame, is_repeat, source, table_rows)
    if reader.options.renews:
        frame[LAST_EVENT] = last_event[subject]

    start = np.maximum(start, source.options.origin)  # covariates from before the origin add no time at risk
    rows = FollowUp(
        subject=subject,
        frame=frame,
        table_rows=table_rows,
        entry=np.full(len(table_rows), np.inf) if reader.options.recurrent else entry[subject],
        start=start,
        left=start,
        stop=start,
        status=np.zeros(len(table_rows), dtype=bool),
    )
    return rows[~is_repeat]
