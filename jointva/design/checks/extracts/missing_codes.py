"""Warns of numbers such as -99 and 999 that stand for a missing value.

Such a number may be a true value too. It counts as a code if a gap parts it from all the other values, or if far more
subjects have it than have any value near it.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....data import checks
from ....data.measurements import MarkerReader
from ....data.planning import Readers
from ....data.plausibility import is_only_a_factor
from ....data.source import PartTable
from ....formula.labels import plain_value
from ....formula.syntax import Node, parse
from ...shards import Shards
from .used_columns import UsedColumn, by_table, part_names, parts_of, rows_where

_NINES = {sign * (10**digits - 1.0) for sign in (1, -1) for digits in range(1, 10)} | {99.9, 99.99, 999.9, 999.99}
_NINES |= {9999.9, 9999.99, -99.9, -99.99, -999.9, -999.99, -9999.9}
_REPEATED_DIGITS = {sign * float(digit * n) for sign in (1, -1) for digit in "678" for n in range(2, 7)}
_NEAR_NINES = {sign * (10**digits - less) for sign in (1.0, -1.0) for digits in range(2, 7) for less in (2, 3, 4)}
_SMALL = {-1.0, -2.0, -3.0, -4.0, -5.0, -6.0, -7.0, -8.0, 7.0, 8.0, 9.0}  # which are far more often true values
_CODES = _NINES | _REPEATED_DIGITS | _NEAR_NINES | _SMALL
_CODES_AMONG_VALUES = (-9999.0, -999.0, -99.0, -9.0, 99.0, 888.0, 999.0, 8888.0, 9999.0, 99999.0)
_UNKNOWN_STATUSES = {-9999.0, -999.0, -99.0, -9.0, 9.0, 99.0, 999.0, 9999.0}
_MOST_STATUSES = 8

_GLANCE_ROWS = 2_000  # in which the quick test looks for a heap
_SAMPLE_ROWS = 20_000  # on which a column that fails the quick test is judged
_TAIL_ROWS = 200  # the lowest and the highest, which join that sample
_LEAST_HEAP = 5  # subjects; also how many times more than at any value nearby
_NEIGHBOURS = 10  # distinct values on each side, with which a heap is compared


class _Distribution(NamedTuple):
    """A column's distinct values in a sample, in order."""

    values: np.ndarray
    n_subjects: np.ndarray  # that have each
    n_all_subjects: int


def _may_hold_codes(values: np.ndarray) -> bool:
    """The quick test: whether a code is the least or the greatest value, or is commoner than the numbers beside it."""
    if not isinstance(values, np.ndarray) or not len(values):
        return False
    lowest = float(np.fmin.reduce(values))
    highest = float(np.fmax.reduce(values))
    if (lowest < 0 and lowest in _CODES) or (highest > 0 and highest in _CODES):
        return True
    glance = values[:: 1 + len(values) // _GLANCE_ROWS]
    for code in _CODES_AMONG_VALUES:
        if lowest < code < highest:
            count = np.count_nonzero(glance == code)
            if count >= _LEAST_HEAP and count > 2 * np.count_nonzero(np.abs(glance - code) == 1):
                return True
    return False


def _quick_tests(columns: Sequence[UsedColumn], sources: Sequence[PartTable]) -> list[bool]:
    return [_may_hold_codes(column.values(sources)) for column in columns]


def _sample(column: UsedColumn, n_shards: int, sources: Sequence[PartTable]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the subjects and the values of some of a shard's rows, among which are the most extreme."""
    subject = sources[column.position].subject
    values = column.values(sources)
    if not isinstance(values, np.ndarray) or not len(values):
        return subject[:0], np.empty(0)
    rows = np.flatnonzero(np.isfinite(values) & (subject >= 0))
    step = 1 + len(rows) * n_shards // _SAMPLE_ROWS
    if step > 1 and len(rows) > 2 * _TAIL_ROWS:
        order = np.argpartition(values[rows], [_TAIL_ROWS, -_TAIL_ROWS])
        rows = np.concatenate([rows[::step], rows[order[:_TAIL_ROWS]], rows[order[-_TAIL_ROWS:]]])
    return subject[rows], values[rows]


def _distribution(samples: Sequence[tuple[np.ndarray, np.ndarray]]) -> _Distribution:
    """Pools the shards' samples. A value counts once for a subject, who may repeat it at every visit."""
    subject = np.concatenate([subject * len(samples) + shard for shard, (subject, _) in enumerate(samples)])
    distinct, position = np.unique(np.concatenate([values for _, values in samples]), return_inverse=True)
    pairs = np.unique(subject * len(distinct) + position)
    return _Distribution(distinct, np.bincount(pairs % max(len(distinct), 1)), len(np.unique(subject)))


def _stands_apart(code: float, n_subjects: int, others: np.ndarray, is_time: bool) -> bool:
    """Returns whether a gap parts a code from the ``others``, which are distinct, in order and all on one side of it.

    ``n_subjects`` have this code or one beyond it. The fewer they are, the wider the gap must be.
    """
    nearest = others[:6] if code < others[0] else others[:-7:-1]
    gap = abs(code - nearest[0])
    span = others[-1] - others[0]
    spacing = abs(nearest[-1] - nearest[0]) / max(len(nearest) - 1, 1)
    has_impossible_sign = code < 0 <= others[0]

    if code in _SMALL:
        if is_time or n_subjects < 3:
            return False
        if code > 0:  # beyond a short scale, such as 0/1 or 1 to 5
            is_short_scale = others[0] in (0, 1) and (np.diff(others) == 1).all()
            return bool(is_short_scale and gap >= max(span, 3))
        is_beyond_zero = others[0] > 0 or gap > 4 * spacing  # a scale that runs below zero would have zeros too
        return bool(has_impossible_sign and is_beyond_zero and (len(others) >= 10 or code <= -7))
    if has_impossible_sign:  # but a time may be that of screening
        return code in _NINES and (n_subjects > 1 or gap > span) if is_time else gap > 2 * spacing
    if gap > span:
        return n_subjects > 1 or abs(code) > 100 or (gap > 3 * span and not is_time)
    is_usual = abs(code) > 100 or (code in _NINES and not is_time)
    return bool(is_usual and n_subjects >= 3 and gap > 0.15 * span and gap > 4 * spacing)


def _codes_at_end(values: np.ndarray, n_subjects: np.ndarray, others: np.ndarray, is_time: bool) -> list[float]:
    """Returns the codes at one end of a column. ``values`` are the candidates, from the outermost inwards."""
    for n_codes in range(len(values), 0, -1):
        rest = np.sort(np.concatenate([others, values[n_codes:]]))
        if _stands_apart(values[n_codes - 1], int(n_subjects[:n_codes].sum()), rest, is_time):
            return values[:n_codes].tolist()
    return []


def _is_heap(position: int, n_subjects: np.ndarray) -> bool:
    """Returns whether far more subjects have the value at this position than have any value near it."""
    below = n_subjects[max(position - _NEIGHBOURS, 0) : position]
    above = n_subjects[position + 1 : position + 1 + _NEIGHBOURS]
    return len(n_subjects) > 2 * _NEIGHBOURS and n_subjects[position] >= _LEAST_HEAP * max([*below, *above])


def find_codes(distribution: _Distribution, is_time: bool) -> list[float]:
    """Returns the values that seem to be codes.

    A time that most subjects have was scheduled, and is none. Nor is a small number that every subject has.
    """
    values, n_subjects, n_all_subjects = distribution
    is_candidate = np.isin(values, list(_CODES))
    if is_time:
        is_candidate &= n_subjects < n_all_subjects / 2
    is_candidate &= ~np.isin(values, list(_SMALL)) | (n_subjects < n_all_subjects)
    if np.count_nonzero(~is_candidate) < 2:  # too few other values to judge by
        return []

    n_low = int(np.argmin(is_candidate & (values < 0)))
    n_high = int(np.argmin((is_candidate & (values > 0))[::-1]))
    others = values[n_low : len(values) - n_high]
    codes = _codes_at_end(values[:n_low], n_subjects, others, is_time)
    codes += _codes_at_end(values[::-1][:n_high], n_subjects[::-1], others, is_time)

    for position in np.flatnonzero(is_candidate & np.isin(values, _CODES_AMONG_VALUES)).tolist():
        may_be_scheduled = is_time and abs(values[position]) < 100
        if not may_be_scheduled and _is_heap(position, n_subjects):
            codes.append(values[position])
    return sorted(set(codes))


def _numeric_uses(readers: Readers) -> tuple[list[UsedColumn], dict[tuple[int, str], str]]:
    """Returns the columns in which a code would be used as a number, and the roles of those that are times."""
    time = readers.options.time
    columns = []
    roles = {}
    for position, reader in parts_of(readers):
        if isinstance(reader, MarkerReader):
            outcomes = [time, *(column for response in reader.responses for column in response.columns)]
            roles[position, time] = "visit"
        else:
            times = reader.outcomes if reader.formula.censoring == "interval2" else reader.outcomes[:-1]
            outcomes = [column for outcome in times for column in outcome.columns]
            roles |= {(position, column): "follow-up" for column in outcomes}
            if reader.formula.censoring == "interval2":
                roles |= {(position, column): "right end" for column in reader.status.columns}
        names = dict.fromkeys([*outcomes, *reader.covariates.columns])
        columns += [UsedColumn(position, reader, name) for name in names if name != readers.options.id]
    return columns, roles


def _syntax(use: UsedColumn) -> Node:
    """Returns the formula of the part that uses a column, with a marker's ``sigma=`` added to it."""
    reader = use.reader
    return parse(
        reader.options.with_sigma(reader.formula.text) if isinstance(reader, MarkerReader) else reader.formula.text
    )


def _is_tested_for(code: float, use: UsedColumn) -> bool:
    """Returns whether a part's formula compares the column with the code, or with zero if the code is negative."""
    for node in _syntax(use).walk():
        is_test = node.is_operator("==", "!=", "<", "<=", ">", ">=", "%in%", "in")
        if is_test and any(inner.kind == "name" and inner.label == use.name for inner in node.walk()):
            numbers = [float(inner.label) for inner in node.walk() if inner.kind == "number"]
            if abs(code) in numbers or (code < 0 and 0 in numbers and node.is_operator("<", ">=")):
                return True
    return False


def _is_provided_for(code: float, use: UsedColumn, is_time: bool) -> bool:
    """Returns whether a part takes the column for categories, or has the code as a limit or in a comparison."""
    is_category = not is_time and is_only_a_factor(use.name, _syntax(use))
    is_limit = any(isinstance(option, int | float) and option == code for option in vars(use.reader.options).values())
    return is_category or is_limit or _is_tested_for(code, use)


def warn_of_unknown_statuses(readers: Readers, sources: Shards[list[PartTable]]) -> None:
    """Warns of a code for unknown in a status column, which a comparison such as ``status == 1`` lets through."""
    columns = [
        UsedColumn(position, reader, name)
        for position, reader in enumerate(readers.events, len(readers.markers))
        if reader.formula.censoring == "right" and reader.formula.status.bare.kind != "name"
        for name in reader.status.required
        if len(reader.status.columns) == 1 and name not in reader.stop.columns
    ]
    if not columns:
        return
    for uses in by_table(columns, sources):
        statuses = set().union(*sources.collect(partial(_few_values, uses[0])))
        codes = sorted(statuses & _UNKNOWN_STATUSES)
        others = statuses - _UNKNOWN_STATUSES
        if len(others) > 2:  # beside several causes, a 9 or a 99 may well be one more
            codes = [code for code in codes if code < 0]
        codes = [code for code in codes if not any(_is_tested_for(code, use) for use in uses)]
        if codes and others and others <= set(range(_MOST_STATUSES)):
            rows = rows_where(uses[0], partial(np.isin, test_elements=codes), sources)
            checks.status_is_known(part_names(uses), uses[0].name, [plain_value(code) for code in codes], rows)


def _few_values(column: UsedColumn, sources: Sequence[PartTable]) -> set[float]:
    """Returns the distinct numbers of a column in one shard, or enough of them to show that it is no status."""
    values = column.values(sources)
    if not isinstance(values, np.ndarray):
        return set()
    distinct = pd.unique(values)
    return set(distinct[~np.isnan(distinct)][: 2 * _MOST_STATUSES].tolist())


def warn_of_missing_codes(readers: Readers, sources: Shards[list[PartTable]]) -> None:
    """Warns of each response, time or covariate that seems to hold codes for a missing value."""
    columns, roles = _numeric_uses(readers)
    groups = by_table(columns, sources)
    verdicts_by_shard = sources.collect(partial(_quick_tests, [uses[0] for uses in groups]))
    for uses, *verdicts in zip(groups, *verdicts_by_shard, strict=True):
        if not any(verdicts):
            continue
        column = uses[0]
        role = next((roles[use.position, use.name] for use in uses if (use.position, use.name) in roles), "value")
        is_time = role != "value"
        distribution = _distribution(sources.collect(partial(_sample, column, len(sources))))
        codes = find_codes(distribution, is_time)
        misled = [use for use in uses if not all(_is_provided_for(code, use, is_time) for code in codes)]
        if misled:
            others = np.setdiff1d(distribution.values, codes)
            rows = rows_where(column, partial(np.isin, test_elements=codes), sources)
            as_numbers = [plain_value(code) for code in codes]
            checks.values_are_no_codes(part_names(misled), column.name, as_numbers, (others[0], others[-1]), role, rows)
