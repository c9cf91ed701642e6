"""The clock of a recurrent event on gap time, which restarts at each event."""

from dataclasses import replace

import numpy as np

from . import checks
from .cohort import LAST_EVENT, FollowUp
from .runs import latest_in_runs, starts_of_runs
from .source import PartTable


def read_previous_events(column: str, source: PartTable, first_rows: np.ndarray, entry: np.ndarray) -> np.ndarray:
    """When the last event before entry was, from the first row that each subject has in the table."""
    if not len(first_rows):
        return np.empty(0)
    rows = source.row_labels(first_rows)
    times = source.table.frame([column], first_rows)[column]
    checks.column_is_numeric(column, times, rows)
    checks.previous_event_precedes_entry(column, times, entry, rows)
    return np.minimum(times, entry)


def with_last_event(rows: FollowUp, previous: str | None, source: PartTable) -> FollowUp:
    """Adds to sorted rows the time from which each one's gap is measured, which is the subject's latest event.

    Until they have had one in the study, it is the time in the column ``previous``, or else their entry.
    """
    first = starts_of_runs(len(rows), [rows.subject])
    follows_event = np.roll(rows.status, 1) & (rows.stop > np.roll(rows.stop, 1))
    restart = np.where(first, rows.entry, np.roll(rows.stop, 1))
    if previous is not None:
        restart[first] = read_previous_events(previous, source, rows.table_rows[first], rows.entry[first])
    last_event = restart[latest_in_runs(first | follows_event)]
    return replace(rows, frame=rows.frame | {LAST_EVENT: last_event})
