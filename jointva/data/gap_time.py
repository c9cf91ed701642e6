"""Sets the clock of a recurrent event on gap time, which restarts at each event."""

from dataclasses import replace

import numpy as np

from . import checks
from .cohort import LAST_EVENT, FollowUp
from .runs import first_rows, latest_in_runs
from .source import PartTable


def read_previous_events(column: str, source: PartTable, table_rows: np.ndarray, entry: np.ndarray) -> np.ndarray:
    """Returns the time of each subject's last event before entry, from the column that ``previous=`` names.

    ``table_rows`` has the position in the table of each subject's first row, and ``entry`` their entry.
    """
    if not len(table_rows):
        return np.empty(0)
    row_labels = source.row_labels(table_rows)
    checks.column_is_numeric(column, source.table[column][table_rows], row_labels)
    times = source.table.frame([column], table_rows)[column]  # in which true and false still show
    checks.previous_event_precedes_entry(column, times, entry, row_labels)
    return np.minimum(times, entry)  # the check lets a rounding error through


def with_last_event(rows: FollowUp, previous: str | None, source: PartTable) -> FollowUp:
    """Adds to sorted rows the time from which each one's gap is measured, which is the subject's latest event.

    Until they have had one in the study, it is the time in the column ``previous``, or else their entry.
    """
    is_first = first_rows(rows.subject)
    previous_stop = np.roll(rows.stop, 1)
    # A long table repeats the row of an event, and the repeats do not follow it.
    follows_event = np.roll(rows.status, 1) & (rows.stop > previous_stop)

    restart_time = np.where(is_first, rows.entry, previous_stop)
    if previous is not None:
        restart_time[is_first] = read_previous_events(previous, source, rows.table_rows[is_first], rows.entry[is_first])
    last_event = restart_time[latest_in_runs(is_first | follows_event)]
    return replace(rows, frame=rows.frame | {LAST_EVENT: last_event})
