"""Warns of rows that a join has repeated, where each would count as a further measurement.

Repeated rows of a subject's follow-up are merged. Only recurrent events without time at risk are not, since they may
be true ties.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....data import checks
from ....data.checks import RowLabels
from ....data.cohort import Cohort, Measurements
from ....data.follow_up import EventReader, rows_with_outcome
from ....data.planning import Readers
from ....data.runs import sort_order
from ....data.source import PartTable
from ....formula.labels import as_labels
from ...shards import Shards
from .whole_tables import WholeTables

_SAMPLE_ROWS = 20_000  # of those that share their time with another, and of all rows
_CHANCE = 1e-3  # below this probability, equal values are no coincidence


class _Agreement(NamedTuple):
    """How often a subject's consecutive measurements are equal. The counts are of pairs."""

    n_tied: int  # at the same time
    n_equal: int  # of those, with the same value
    n_close: int  # of those, with values between which no other lies
    n_apart: int  # at different times
    n_equal_apart: int  # of those, with the same value


def _tied_rows(rows: Measurements) -> np.ndarray:
    """Returns the positions of the rows that share their subject and time with another."""
    same_time = np.flatnonzero(rows.t[1:] == rows.t[:-1])
    firsts = same_time[rows.subject[same_time] == rows.subject[same_time + 1]]
    if not len(firsts):
        return firsts
    is_tied = np.zeros(len(rows), dtype=bool)
    is_tied[firsts] = is_tied[firsts + 1] = True
    return np.flatnonzero(is_tied)


def _tied_pairs(rows: Measurements, tied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorts the rows of each visit by value, and returns the positions of each one and the next."""
    tied = tied[sort_order(rows.subject[tied], rows.t[tied], rows.y[tied], rows.n[tied])]
    same_visit = (np.diff(rows.subject[tied]) == 0) & (np.diff(rows.t[tied]) == 0)
    return tied[:-1][same_visit], tied[1:][same_visit]


def _are_equal(rows: Measurements, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (rows.y[first] == rows.y[second]) & (rows.n[first] == rows.n[second])


def _agreement(rows: Measurements) -> _Agreement:
    tied = _tied_rows(rows)[:_SAMPLE_ROWS]
    if not len(tied):
        return _Agreement(0, 0, 0, 0, 0)
    first, second = _tied_pairs(rows, tied)
    distinct = np.unique(np.concatenate([rows.y[:_SAMPLE_ROWS], rows.y[tied]]))
    steps = np.searchsorted(distinct, rows.y[second]) - np.searchsorted(distinct, rows.y[first])

    apart = np.flatnonzero((np.diff(rows.subject[:_SAMPLE_ROWS]) == 0) & (np.diff(rows.t[:_SAMPLE_ROWS]) != 0))
    if not len(apart):  # everyone was seen once, so other subjects must show how often values agree
        apart = np.flatnonzero(np.diff(rows.subject[:_SAMPLE_ROWS]))
    n_equal = int(_are_equal(rows, first, second).sum())
    n_equal_apart = int(_are_equal(rows, apart, apart + 1).sum())
    return _Agreement(len(first), n_equal, int((steps == 1).sum()), len(apart), n_equal_apart)


def _agreements(cohort: Cohort) -> list[_Agreement]:
    return [_agreement(rows) for rows in cohort.markers]


def _are_doubled(agreement: _Agreement) -> bool:
    """Returns whether values at the same time are equal more often than true replicates would be.

    Rounded replicates are often equal, but then many others are one step apart.
    """
    n_tied, n_equal, n_close, n_apart, n_equal_apart = agreement
    chance = (n_equal_apart + 0.5) / (n_apart + 1)
    n_unequal = n_tied - n_equal
    if n_unequal <= 0.05 * (1 - chance) * n_tied:
        return chance**n_equal < _CHANCE
    are_finely_measured = n_close < n_unequal / 3
    return are_finely_measured and n_equal > 5 + 3 * max(n_close, chance * n_tied)


def _repeats(marker: int, cohort: Cohort) -> RowLabels:
    """Returns the rows of a marker that repeat an earlier one's subject, time and value."""
    rows = cohort.markers[marker]
    first, second = _tied_pairs(rows, _tied_rows(rows))
    return cohort.row_labels(rows.subject[second[_are_equal(rows, first, second)]])


def warn_of_doubled_measurements(readers: Readers, cohorts: Shards[Cohort], tables: WholeTables) -> None:
    """Warns once for each table in which some markers' measurements are repeated."""
    by_marker = zip(*cohorts.collect(_agreements), strict=True)
    agreements = [_Agreement(*map(sum, zip(*by_shard, strict=True))) for by_shard in by_marker]
    doubled = [k for k, agreement in enumerate(agreements) if agreement.n_equal and _are_doubled(agreement)]

    for first in {tables.parts_beside(k)[0]: k for k in reversed(doubled)}.values():
        parts = tables.parts_beside(first)
        markers = [k for k in parts if k < len(agreements)]
        # Beside a doubled marker, one that is too coarse to show it is doubled too.
        repeated = [k for k in markers if k in doubled or 0 < agreements[k].n_equal == agreements[k].n_tied]
        has_replicates = any(agreements[k].n_tied for k in markers if k not in repeated)
        events = [readers.events[k - len(agreements)] for k in parts if k not in markers]
        has_rows_of_events = any(event.start or event.options.unit for event in events)

        responses = [response for k in markers for response in readers.markers[k].responses]
        if has_replicates:
            responses = [response for k in repeated for response in readers.markers[k].responses]
        key = [str(readers.options.id), readers.options.time, *(name for each in responses for name in each.columns)]
        rows = RowLabels.of_shards(cohorts.collect(partial(_repeats, first)))
        names = [readers.markers[k].name for k in repeated]
        checks.measurements_are_not_doubled(names, list(dict.fromkeys(key)), has_replicates or has_rows_of_events, rows)


def _doubled_ties(position: int, reader: EventReader, sources: Sequence[PartTable]) -> RowLabels:
    """Returns the repeated events without time at risk, of the subjects who have other repeated rows too."""
    assert reader.start is not None
    source = sources[position]
    table_rows = rows_with_outcome(source, reader.stop.required, reader.status.required)
    table_rows = source.table.rows_with(reader.status.required, table_rows)
    start = source.numbers(reader.start, table_rows)
    stop = source.numbers(reader.stop, table_rows)
    if not (start == stop).any():
        return source.row_labels(slice(0))

    subject = source.subject_at(table_rows)
    is_event = as_labels(source.evaluate(reader.status, table_rows)).positions([reader.event_code]) == 0
    is_repeat = pd.DataFrame(np.column_stack([subject, start, stop, is_event])).duplicated().to_numpy()
    is_tie = is_event & (start == stop)
    return source.row_labels(table_rows[is_repeat & is_tie & np.isin(subject, subject[is_repeat & ~is_tie])])


def warn_of_doubled_ties(readers: Readers, sources: Shards[list[PartTable]], tables: WholeTables) -> None:
    """Warns of recurrent events at one moment that seem to be copies. In a marker's table, all copies are merged."""
    n_markers = len(readers.markers)
    for position, reader in enumerate(readers.events, n_markers):
        if reader.options.recurrent and reader.start is not None and tables.parts_beside(position)[0] >= n_markers:
            rows = RowLabels.of_shards(sources.collect(partial(_doubled_ties, position, reader)))
            checks.tied_events_are_not_doubled(reader.name, rows)
