"""Warns of rows that a join has repeated, where each would count as a further measurement or subject.

Repeated rows of a subject's follow-up need no warning, since they are merged.
"""

import re
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ....data import checks
from ....data.checks import RowLabels
from ....data.cohort import Cohort, Measurements
from ....data.planning import Readers
from ....data.runs import sort_order
from ....data.source import PartTable
from ...shards import Shards
from .whole_tables import WholeTables

_SAMPLE_ROWS = 20_000  # of those that share their time with another, and of all rows
_CHANCE = 1e-3  # below this probability, equal values are no coincidence
_ID_NAME = re.compile(r"(u?subj(ect)?|pat(ient)?|person|participant|pt|p)[ ._]?(id|no|nr|num)|subject|patient", re.I)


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
        has_start_stop_rows = any(readers.events[k - len(agreements)].start for k in parts if k not in markers)

        responses = [response for k in markers for response in readers.markers[k].responses]
        if has_replicates:
            responses = [response for k in repeated for response in readers.markers[k].responses]
        key = [str(readers.options.id), readers.options.time, *(name for each in responses for name in each.columns)]
        rows = RowLabels.of_shards(cohorts.collect(partial(_repeats, first)))
        names = [readers.markers[k].name for k in repeated]
        checks.measurements_are_not_doubled(
            names, list(dict.fromkeys(key)), has_replicates or has_start_stop_rows, rows
        )


def _repeated_subjects(outcomes: Sequence[str], sources: Sequence[PartTable]) -> tuple[str, RowLabels] | None:
    """Returns a column that is named like an id, and its repeats, if they nearly all repeat the outcome too."""
    table = sources[0].table
    for column in filter(_ID_NAME.fullmatch, table.columns):
        rows = table.take(table.all_rows)[list(dict.fromkeys([column, *outcomes]))].dropna(subset=column)
        is_repeat = rows.duplicated().to_numpy()
        if is_repeat.any() and is_repeat.sum() >= 0.9 * rows[column].duplicated().sum():
            subject, ids = rows[column][is_repeat].factorize()
            return column, RowLabels(ids.rename(column), subject)
    return None


def warn_of_doubled_subjects(readers: Readers, sources: Shards[Sequence[PartTable]]) -> None:
    """Warns if a model without ids counts the same subject's row several times. Such a model has a single table."""
    if readers.options.id is not None:
        return
    outcomes = [column for event in readers.events for outcome in event.outcomes for column in outcome.columns]
    (found,) = sources.collect(partial(_repeated_subjects, outcomes))
    if found is not None:
        checks.subjects_are_not_doubled([event.name for event in readers.events], *found)
