"""Array tools for rows that come in runs, such as a subject's."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..formula.labels import Labels


def differs_from_previous(values: Any) -> np.ndarray:
    """For each row but the first. Two missing values are the same."""
    raw = values.codes if isinstance(values, Labels) else values
    return (raw[1:] != raw[:-1]) & ((raw[1:] == raw[1:]) | (raw[:-1] == raw[:-1]))


def starts_of_runs(n_rows: int, columns: Iterable[Any]) -> np.ndarray:
    """Whether each row differs from the one before it in any column."""
    starts = np.zeros(n_rows, dtype=bool)
    starts[:1] = True
    for values in columns:
        starts[1:] |= differs_from_previous(values)
    return starts


def first_rows(subject: np.ndarray) -> np.ndarray:
    """Whether each row is its subject's first. The rows are in order of subject."""
    return starts_of_runs(len(subject), [subject])


def last_rows(subject: np.ndarray) -> np.ndarray:
    """Whether each row is its subject's last."""
    return np.roll(first_rows(subject), -1)


def starts_of_episodes(
    subject: np.ndarray, start: np.ndarray, stop: np.ndarray, covariates: Iterable[Any]
) -> np.ndarray:
    """Whether each start-stop row begins an episode: it has a new subject or new covariates, or follows a gap."""
    starts = starts_of_runs(len(subject), [subject, *covariates])
    starts[1:] |= start[1:] > stop[:-1]
    return starts


def sort_order(*keys: np.ndarray) -> np.ndarray:
    """Sorts by the first key, then the second, and so on. Tables often come sorted."""
    tied = np.ones(max(len(keys[0]) - 1, 0), dtype=bool)
    for key in keys:
        if (tied & (key[1:] < key[:-1])).any():
            return np.lexsort(keys[::-1])
        tied &= key[1:] == key[:-1]
    return np.arange(len(keys[0]))


def rank_in_runs(starts: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... from each start of a run."""
    return np.arange(len(starts)) - latest_in_runs(starts)


def ragged_ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For ``counts[i]`` items of each i: the i, and the item's rank."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def subject_time_keys(subject: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Keys that numpy orders by subject and then by time."""
    keys = np.empty(len(t), dtype=complex)
    keys.real, keys.imag = subject, t
    return keys


def latest_in_runs(starts: np.ndarray) -> np.ndarray:
    """The row at which each row's run starts."""
    return np.maximum.accumulate(np.where(starts, np.arange(len(starts)), 0))


def row_in_force(keys: np.ndarray, subject: np.ndarray, t: np.ndarray, *, just_before: bool = False) -> np.ndarray:
    """The row of a covariate history that holds for each subject at each time.

    ``keys`` are the `subject_time_keys` of the times from which the rows hold, in order. A subject's first row also
    holds earlier. At the very time of a change the new row holds, as it does for a measurement. With ``just_before``
    the old one does, since a hazard may depend only on the past.
    """
    latest = np.searchsorted(keys, subject_time_keys(subject, t), side="left" if just_before else "right") - 1
    subjects_of_rows = np.ascontiguousarray(keys.real)
    return np.maximum(latest, np.searchsorted(subjects_of_rows, subject))
