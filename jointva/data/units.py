"""Tells a subject's units apart, such as their eyes or teeth. `Event(unit=)` names the column that does so.

The follow-up of such an event has the unit's label in its frame, under `UNIT`. Its rows are in order of subject, unit
and time. In any other rows the subject counts as the only unit, so the functions for one set of rows serve for all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import DataError
from ..formula.labels import Labels, as_labels, join_labels
from .cohort import UNIT, FollowUp, SubjectRows
from .runs import starts_of_runs
from .source import PartTable


def read_units(column: str, source: PartTable, table_rows: np.ndarray) -> Labels:
    """Returns the unit of each of the table's rows, which all must have one."""
    source.table.require_columns([column])
    is_missing = source.table.missing([column], table_rows)
    if is_missing.any():
        raise DataError(
            f"unit={column!r} is missing in {source.row_labels(table_rows[is_missing])}. Say which unit each row of "
            "follow-up is for. In a row that only holds measurements, leave the stop and the status missing too."
        )
    return as_labels(source.table.frame([column], table_rows)[column])


def unit_keys(rows: SubjectRows) -> list[np.ndarray]:
    """Returns the keys by which rows sort into their units: the subject, and the label's code if there is one."""
    return [rows.subject, rows.frame[UNIT].codes] if UNIT in rows.frame else [rows.subject]


def first_of_units(rows: SubjectRows) -> np.ndarray:
    """Returns whether each of some sorted rows is its unit's first."""
    return starts_of_runs(len(rows), unit_keys(rows))


def last_of_units(rows: SubjectRows) -> np.ndarray:
    """Returns whether each of some sorted rows is its unit's last."""
    return np.roll(first_of_units(rows), -1)


def unit_numbers(rows: SubjectRows) -> np.ndarray:
    """Returns a number for each row's unit. It rises with the subject and the label, and the rows need no order."""
    if UNIT not in rows.frame:
        return rows.subject
    return match_units([rows]).of_rows[0]


class Units(NamedTuple):
    """The units of some events, numbered in order of subject and label."""

    subject: np.ndarray  # by unit
    labels: Labels  # by unit
    of_rows: list[np.ndarray]  # by event, each row's unit

    def first_entries(self, events: Sequence[FollowUp]) -> np.ndarray:
        """Returns when each unit came to be at risk of any of the events."""
        entry = np.full(len(self.subject), np.inf)
        for rows, unit in zip(events, self.of_rows, strict=True):
            np.minimum.at(entry, unit, rows.entry)
        return entry

    def last_stops(self, events: Sequence[FollowUp]) -> np.ndarray:
        """Returns when each unit's follow-up for all of the events had ended."""
        stop = np.full(len(self.subject), -np.inf)
        for rows, unit in zip(events, self.of_rows, strict=True):
            np.maximum.at(stop, unit, rows.stop)
        return stop

    def failure_times(self, events: Sequence[FollowUp]) -> np.ndarray:
        """Returns when each unit had the first of the events, or infinity if it had none."""
        failure = np.full(len(self.subject), np.inf)
        for rows, unit in zip(events, self.of_rows, strict=True):
            np.minimum.at(failure, unit[rows.status], rows.stop[rows.status])
        return failure


def match_units(events: Sequence[SubjectRows]) -> Units:
    """Numbers the units of one or more events, whose tables need not have the same ones."""
    labels = join_labels([rows.frame[UNIT] for rows in events])
    subject = np.concatenate([rows.subject for rows in events])
    keys = subject.astype(np.int64) * len(labels.levels) + labels.codes
    _, first_row, unit = np.unique(keys, return_index=True, return_inverse=True)
    of_rows = np.split(unit, np.cumsum([len(rows) for rows in events])[:-1])
    return Units(subject[first_row], labels[first_row], of_rows)


def events_with_units(events: Sequence[FollowUp]) -> dict[int, FollowUp]:
    """Returns the follow-up of the events that have units, by their positions."""
    return {event: rows for event, rows in enumerate(events) if UNIT in rows.frame}
