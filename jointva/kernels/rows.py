"""Puts a table's rows in order of subject and time, and numbers the visits. It uses plain arrays, not packs."""

import numpy as np

from .arguments import Floats1, Floats2, Integers1
from .compiling import entry_point, inlined_routine


@inlined_routine
def _precedes(keys: np.ndarray, row: int, other: int) -> bool:
    """Returns whether one row sorts before another. As in numpy, NaN comes last, and ties keep their order."""
    for k in range(len(keys)):
        key = keys[k, row]
        other_key = keys[k, other]
        if key < other_key or (other_key != other_key and key == key):
            return True
        if key > other_key or (key != key and other_key == other_key):
            return False
    return row < other


@inlined_routine
def _shell_sort(keys: np.ndarray, order: np.ndarray, start: int, stop: int) -> None:
    """Sorts the rows ``order[start:stop]``. A few are sorted by insertion, and more by Shell's passes before that."""
    gap = 1
    while 9 * gap < stop - start:
        gap = 3 * gap + 1
    while gap > 0:
        for position in range(start + gap, stop):
            row = order[position]
            free = position
            while free - gap >= start and _precedes(keys, row, order[free - gap]):
                order[free] = order[free - gap]
                free -= gap
            order[free] = row
        gap //= 3


@entry_point
def sort_by_group(group: Integers1, keys: Floats2, next_position: Integers1, order: Integers1) -> None:
    """Fills ``order`` with the stable order of the rows by group, and within a group by each of (keys, rows) in turn.

    ``next_position`` starts as the number of rows before each group, and is overwritten.
    """
    for row in range(len(group)):
        order[next_position[group[row]]] = row
        next_position[group[row]] += 1
    if len(keys):
        start = 0
        for g in range(len(next_position)):
            _shell_sort(keys, order, start, next_position[g])
            start = next_position[g]


@inlined_routine
def _earliest(subject: np.ndarray, t: np.ndarray, next_row: np.ndarray, end_row: np.ndarray) -> int:
    """Returns the first of the markers' next rows by subject and time, or -1 if no marker has a row left."""
    first = -1
    for marker in range(len(next_row)):
        row = next_row[marker]
        if row < end_row[marker] and (
            first < 0 or subject[row] < subject[first] or (subject[row] == subject[first] and t[row] < t[first])
        ):
            first = row
    return first


@inlined_routine
def _share_occasion(subject: np.ndarray, t: np.ndarray, first: int, row: int) -> bool:
    """Returns whether a row that is not before ``first`` has its subject and time. ``first`` itself always does."""
    return subject[row] == subject[first] and not t[row] > t[first]


@inlined_routine
def _lowest(table_row: np.ndarray, next_row: np.ndarray, end_row: np.ndarray) -> int:
    """Returns the lowest table row among the markers' next rows."""
    lowest = -1
    for marker in range(len(next_row)):
        row = next_row[marker]
        if row < end_row[marker] and (lowest < 0 or table_row[row] < lowest):
            lowest = table_row[row]
    return lowest


@entry_point
def merge_visits(
    subject: Integers1,
    t: Floats1,
    table_row: Integers1,
    next_row: Integers1,
    end_row: Integers1,
    occasion_end: Integers1,
    visit: Integers1,
) -> None:
    """Fills in each measurement's visit, counted from zero within its subject, by merging the markers' rows.

    A marker's rows run from ``next_row``, which is overwritten, to ``end_row``, in order of subject, time and table
    row. An occasion is a subject and a time. It is one visit or, if it has replicates, one for each table row.
    ``occasion_end`` is scratch memory, with an entry for each marker.
    """
    n_markers = len(next_row)
    previous_subject = -1
    n_visits = 0  # of this subject so far
    first = _earliest(subject, t, next_row, end_row)
    while first >= 0:
        if subject[first] != previous_subject:
            previous_subject = subject[first]
            n_visits = 0

        n_left = 0  # of the occasion's measurements
        has_replicates = False
        for marker in range(n_markers):
            row = next_row[marker]
            while row < end_row[marker] and _share_occasion(subject, t, first, row):
                row += 1
            n_left += row - next_row[marker]
            has_replicates |= row - next_row[marker] > 1
            occasion_end[marker] = row

        while n_left:
            lowest = _lowest(table_row, next_row, occasion_end) if has_replicates else 0
            for marker in range(n_markers):
                row = next_row[marker]
                if row < occasion_end[marker] and (not has_replicates or table_row[row] == lowest):
                    visit[row] = n_visits
                    next_row[marker] += 1
                    n_left -= 1
            n_visits += 1
        first = _earliest(subject, t, next_row, end_row)
