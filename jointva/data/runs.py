"""Array tools for rows that come in runs of equal values, such as the rows of one subject."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..formula.labels import Labels
from ..kernels.rows import sort_by_group


def differs_from_previous(values: np.ndarray | Labels) -> np.ndarray:
    """Returns, for each row but the first, whether it differs from the row before. Two missing values are the same."""
    numbers = values.codes if isinstance(values, Labels) else values
    current = numbers[1:]
    previous = numbers[:-1]
    differs = current != previous
    if numbers.dtype.kind in "biu":
        return differs
    either_is_present = (current == current) | (previous == previous)  # only NaN differs from itself
    return differs & either_is_present


def starts_of_runs(n_rows: int, columns: Iterable[np.ndarray | Labels]) -> np.ndarray:
    """Returns whether each row starts a run: it is the first, or differs in any column from the row before it."""
    starts = np.zeros(n_rows, dtype=bool)
    starts[:1] = True
    for values in columns:
        starts[1:] |= differs_from_previous(values)
    return starts


def first_rows(subject: np.ndarray) -> np.ndarray:
    """Returns whether each row is its subject's first. The rows are in order of subject."""
    return starts_of_runs(len(subject), [subject])


def last_rows(subject: np.ndarray) -> np.ndarray:
    """Returns whether each row is its subject's last. The rows are in order of subject."""
    is_last = np.ones(len(subject), dtype=bool)
    is_last[:-1] = differs_from_previous(subject)
    return is_last


def starts_of_episodes(
    subject: np.ndarray, start: np.ndarray, stop: np.ndarray, covariates: Iterable[np.ndarray | Labels]
) -> np.ndarray:
    """Returns whether each start-stop row begins an episode, by a new subject, new covariates or a gap before it."""
    starts = starts_of_runs(len(subject), [subject, *covariates])
    starts[1:] |= start[1:] > stop[:-1]
    return starts


def only(rows: Any, is_kept: np.ndarray) -> Any:
    """Returns ``rows[is_kept]``. If the mask keeps every row, that is ``rows`` itself and not a copy."""
    return rows if is_kept.all() else rows[is_kept]


def is_sorted(*keys: np.ndarray) -> bool:
    """Returns whether the rows are in order of the first key, then of the second, and so on."""
    is_tied = np.ones(max(len(keys[0]) - 1, 0), dtype=bool)  # with the next row, in all the keys so far
    for key in keys:
        if (is_tied & (key[1:] < key[:-1])).any():
            return False
        is_tied &= key[1:] == key[:-1]
        if not is_tied.any():
            break
    return True


def sort_order(group: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Returns the stable order that sorts rows by their group, then by the first key, by the second, and so on.

    The groups are numbered from zero, as subjects are. Tables often come sorted, so it first looks whether there is
    anything to do.
    """
    n_rows = len(group)
    if is_sorted(group, *keys):
        return np.arange(n_rows)

    group = np.ascontiguousarray(group, dtype=np.int64)
    counts = np.bincount(group)
    stacked_keys = np.array(keys, dtype=float).reshape(len(keys), n_rows)
    order = np.empty(n_rows, dtype=np.int64)
    sort_by_group(group, stacked_keys, np.cumsum(counts) - counts, order)
    return order


def rank_in_runs(starts: np.ndarray) -> np.ndarray:
    """Returns each row's position within its run, from zero. ``starts`` says which rows start a run."""
    return np.arange(len(starts)) - latest_in_runs(starts)


def ragged_ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lists ``counts[i]`` items for each group i, and returns each item's group and its position within the group.

    For the counts [2, 0, 3], the groups are [0, 0, 2, 2, 2] and the positions [0, 1, 0, 1, 2].
    """
    group = np.repeat(np.arange(len(counts)), counts)
    first_items = np.cumsum(counts) - counts
    return group, np.arange(len(group)) - first_items[group]


def subject_time_keys(subject: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Returns keys that numpy sorts and searches by subject and then by time.

    They are complex numbers, whose real part is the subject and whose imaginary part is the time.
    """
    keys = np.empty(len(t), dtype=complex)
    keys.real = subject
    keys.imag = t
    return keys


def latest_in_runs(starts: np.ndarray) -> np.ndarray:
    """Returns, for each row, the position of the row that starts its run. ``starts`` says which rows do."""
    return np.maximum.accumulate(np.where(starts, np.arange(len(starts)), 0))


def row_in_force(keys: np.ndarray, subject: np.ndarray, t: np.ndarray, *, just_before: bool = False) -> np.ndarray:
    """Returns the row of a covariate history that holds for each subject at each time.

    ``keys`` are the `subject_time_keys` of the times from which the rows hold, in order. A subject's first row also
    holds earlier. At the very time of a change the new row holds, as it does for a measurement. With ``just_before``
    the old one does, since a hazard may depend only on the past.
    """
    latest_row = np.searchsorted(keys, subject_time_keys(subject, t), side="left" if just_before else "right") - 1
    subjects_of_rows = np.ascontiguousarray(keys.real)
    first_row = np.searchsorted(subjects_of_rows, subject)
    return np.maximum(latest_row, first_row)
