"""Reads an event's covariates from new data, for subjects whose follow-up is absent or is not to be used.

The result has the form of follow-up, but each row has no length and no event. It only says from when its covariates
hold. Throughout, ``has_table`` says that the user gave the table for this event. An event that borrows another part's
table takes neither a start nor a previous event from it.
"""

from dataclasses import replace

import numpy as np

from ..errors import DataError, DataWarning, name_some, warn
from ..formula.expressions import Frame
from ..formula.labels import Labels, as_labels
from . import checks
from .cohort import LAST_EVENT, UNIT, FollowUp
from .follow_up import EventReader, with_entries
from .gap_time import read_previous_events
from .runs import differs_from_previous, first_rows, sort_order, starts_of_runs
from .source import PartTable, has_columns_of
from .units import first_of_units, match_units, unit_keys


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


def _refuse_conflicts(
    frame: Frame, is_repeat: np.ndarray, source: PartTable, table_rows: np.ndarray, unit: str | None = None
) -> None:
    """Refuses a row that repeats the subject and the time of the row before it, but has other covariates."""
    conflicts = is_repeat & starts_of_runs(len(table_rows), frame.values())
    if conflicts.any():
        differing = [
            column for column, values in frame.items() if (conflicts[1:] & differs_from_previous(values)).any()
        ]
        examples = checks.differing_values(frame, conflicts[1:], source.row_labels(table_rows))
        if_units = "" if unit is None else f" If they are different units, tell them apart in the column {unit!r}."
        raise DataError(
            f"a subject's rows disagree in {name_some(differing, 10)} with nothing to say from when each holds: "
            f"{source.row_labels(table_rows[conflicts])}. For example, {examples}. Keep the right row, give each "
            f"subject its own id, or give the rows their start times.{if_units}"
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


def _rows_of_units(column: str, source: PartTable) -> tuple[np.ndarray, Labels]:
    """Returns the table's rows that name a unit, and their labels.

    A subject for whom no row names one has a single unit, whose label is the empty text.
    """
    table = source.table
    labels = Labels(np.full(len(table), -1), ())
    if column in table.columns:
        labels = as_labels(table.frame([column], table.all_rows)[column])
    has_id = source.subject >= 0
    is_named = labels.codes >= 0
    names_some_unit = np.isin(source.subject, source.subject[is_named])
    if (has_id & ~names_some_unit).any():
        labels = Labels(np.where(is_named, labels.codes, len(labels.levels)), (*labels.levels, ""))
    table_rows = np.flatnonzero(has_id & (is_named | ~names_some_unit))
    return table_rows, labels[table_rows]


def read_covariates_of_units(
    reader: EventReader, source: PartTable, follow_up: FollowUp | None, has_table: bool
) -> FollowUp:
    """Does what `read_covariate_rows` does, for each unit of an event that has no rows in ``follow_up``."""
    table = source.table
    covariates = reader.covariates
    assert reader.options.unit is not None
    table.require_columns(covariates.columns)
    if covariates.required:
        source.require_ids(np.flatnonzero(~table.missing(covariates.required)))

    table_rows, labels = _rows_of_units(reader.options.unit, source)
    subject = source.subject[table_rows]
    start, entry = _starts_and_entries(reader, source, table_rows, has_table)
    frame = table.frame(covariates.columns, table_rows) | {UNIT: labels}
    rows = FollowUp(subject, frame, table_rows, entry[subject], start, start, start, np.zeros(len(start), dtype=bool))
    if reader.start is not None and has_table and has_columns_of(table, [reader.start]):
        rows = with_entries(rows)
    if follow_up is not None:
        of_rows, of_follow_up = match_units([rows, follow_up]).of_rows
        rows = rows[~np.isin(of_rows, of_follow_up)]
    rows = rows[sort_order(*unit_keys(rows), rows.start)]

    is_complete = ~table.missing(covariates.required, rows.table_rows)
    _warn_of_lost_units(reader, source, rows, is_complete)
    rows = rows[is_complete]
    frame = table.frame(covariates.columns, rows.table_rows)
    source.check_text(covariates.bare, frame, source.row_labels(rows.table_rows))
    is_repeat = ~starts_of_runs(len(rows), [*unit_keys(rows), rows.start])
    _refuse_conflicts(frame, is_repeat, source, rows.table_rows, reader.options.unit)

    start = np.maximum(rows.start, source.options.origin)
    return replace(rows, frame=rows.frame | frame, start=start, left=start, stop=start)[~is_repeat]


def _warn_of_lost_units(reader: EventReader, source: PartTable, rows: FollowUp, is_complete: np.ndarray) -> None:
    """Warns of the units, among some sorted rows, that have no row with all the covariates."""
    is_first = first_of_units(rows)
    n_complete = np.bincount(np.cumsum(is_first) - 1, is_complete)
    lost = rows.table_rows[is_first][n_complete == 0]
    if len(lost):
        warn(
            f"Some units of {source.row_labels(lost).who} lack covariates of {reader.name!r} "
            f"({name_some(reader.covariates.required, 10)}). Those units are left out.",
            DataWarning,
        )
