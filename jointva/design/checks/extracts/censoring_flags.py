"""Warns of a status that is true for the censored, as CDISC's CNSR is. Only the column's name can give that away."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....data import checks
from ....data.checks import RowLabels
from ....data.follow_up import EventReader
from ....data.planning import Readers
from ....data.source import PartTable
from ....formula.labels import as_labels
from ....formula.spelling import quoted
from ...shards import Shards

_CASTS = ("I", "as.numeric", "as.integer", "as.logical", "int", "bool")
_LONGEST = 0.1  # the share of the subjects whose follow-up counts as the longest
_LEAST_LONGEST = 10  # subjects


class _Statuses(NamedTuple):
    """What one shard shows of an event's status."""

    events: RowLabels
    has_unflagged_events: bool  # whether the column says no for any event
    unflagged: list[Any]  # the column's values that mean no, such as 0 or "N"
    last_stop: np.ndarray  # by subject
    ends_in_event: np.ndarray  # by subject


def _statuses(position: int, reader: EventReader, column: str, sources: Sequence[PartTable]) -> _Statuses:
    source = sources[position]
    with checks.in_part("event", reader.name):
        rows = source.table.rows_with([*reader.stop.required, *reader.status.required])
        rows = rows[source.subject[rows] >= 0]
        is_event = checks.status_is_coded(reader.status.label, source.evaluate(reader.status, rows), reader.event_code)
        stop = source.numbers(reader.stop, rows)
    flags = as_labels(source.table[column][rows])
    unflagged = [flag for flag in flags.present() if checks.means_no(flag)]
    has_unflagged_events = any(flag in unflagged for flag in flags[is_event].present())

    latest_first = np.argsort(-stop, kind="stable")
    last = latest_first[np.unique(source.subject[rows][latest_first], return_index=True)[1]]
    return _Statuses(source.row_labels(rows[is_event]), has_unflagged_events, unflagged, stop[last], is_event[last])


def _longest_are_censored(by_shard: Sequence[_Statuses]) -> bool:
    """Returns whether events are rare among the longest follow-ups, as they are where a study ends on a set date.

    If the coding were reversed, those would nearly all be events.
    """
    last_stop = np.concatenate([statuses.last_stop for statuses in by_shard])
    ends_in_event = np.concatenate([statuses.ends_in_event for statuses in by_shard])
    is_long = last_stop >= np.quantile(last_stop, 1 - _LONGEST)
    share = ends_in_event[is_long].mean()
    return bool(is_long.sum() >= _LEAST_LONGEST and share < 0.25 and share < ends_in_event.mean() / 2)


def _is_bare(reader: EventReader) -> bool:
    """Returns whether the status is a column as it stands, with no comparison to say which value is the event."""
    node = reader.formula.status.bare
    while node.function in _CASTS and node.arguments:
        node = node.arguments[0].bare
    return node.kind == "name"


def warn_of_censoring_flags(readers: Readers, sources: Shards[list[PartTable]]) -> None:
    """Warns of each event whose status is a column with the name of a flag for censoring.

    A comparison shows that the user has chosen, and is doubted only for CNSR, whose coding a standard fixes. Even that
    is left alone beside another event from the same column, where a reason of censoring is a competing event.
    """
    for position, reader in enumerate(readers.events, len(readers.markers)):
        columns = list(reader.status.required)
        kind = checks.kind_of_flag(columns[0]) if len(columns) == len(reader.status.columns) == 1 else None
        if kind is None or reader.formula.censoring != "right" or reader.event_code != 1:
            continue
        is_shared = any(
            other.status.columns == reader.status.columns and other.status.label != reader.status.label
            for other in readers.events
        )
        if not _is_bare(reader) and (kind != "cdisc" or is_shared):
            continue

        by_shard = sources.collect(partial(_statuses, position, reader, columns[0]))
        if any(statuses.has_unflagged_events for statuses in by_shard if len(statuses.last_stop)):
            continue
        if kind == "either" and _longest_are_censored(by_shard):
            continue
        rows = RowLabels.of_shards([statuses.events for statuses in by_shard])
        unflagged = next((flag for statuses in by_shard for flag in statuses.unflagged), 0)
        column = quoted(columns[0])
        checks.status_is_no_censoring_flag(reader.name, column, unflagged, kind, reader.surv.times, rows)
