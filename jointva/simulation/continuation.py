"""Continues a fitted study past its observed events, where the data no longer show when subjects would be seen.

This is hot-deck imputation. A subject whom an event stopped borrows the later follow-up of a *donor*: a random subject
who was followed for longer. The two are aligned at their times of entry.
"""

from typing import NamedTuple

import numpy as np

from ..data.runs import ragged_ranges, subject_time_keys


class BorrowedFollowUp(NamedTuple):
    """Intervals (start, stop] of donors' follow-up, on the donors' time scales, that continue other subjects'."""

    recipient: np.ndarray
    donor: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    shift: np.ndarray  # the recipient's time less the donor's

    def covered_rows(self, subject: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the positions of the interval and of the row, for every time that an interval covers a donor's row.

        The rows must be in order of subject and time.
        """
        keys = subject_time_keys(subject, t)
        first_row = np.searchsorted(keys, subject_time_keys(self.donor, self.start), side="right")
        end_row = np.searchsorted(keys, subject_time_keys(self.donor, self.stop), side="right")
        interval, rank = ragged_ranges(end_row - first_row)
        return interval, first_row[interval] + rank


def _draw_positions(first: np.ndarray, frequencies: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws a position from each of ``first`` to the end of the frequencies, in proportion to those."""
    if (frequencies == 1).all():
        return rng.integers(first, len(frequencies))
    before = np.cumsum(frequencies) - frequencies
    points = rng.uniform(before[first], before[-1] + frequencies[-1])
    return np.searchsorted(before, points, side="right") - 1


def continue_follow_up(
    entry: np.ndarray,
    exit_time: np.ndarray,
    ended_by_event: np.ndarray,
    frequencies: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, BorrowedFollowUp]:
    """Returns a censoring time for everyone, and the follow-up that was borrowed to reach it.

    The arrays are by subject. If an event stopped the donor too, the subject goes on with another donor, and so on
    until one was censored. This is a draw from the reverse Kaplan-Meier estimate of the length of follow-up, given the
    length so far. ``frequencies`` says how many people each subject stands for as a donor.
    """
    length = exit_time - entry
    followed = np.flatnonzero(np.isfinite(exit_time) & (frequencies > 0))
    by_length = followed[np.argsort(length[followed], kind="stable")]
    sorted_lengths = length[by_length]

    censoring = exit_time.copy()
    rounds = []
    recipient = np.flatnonzero(ended_by_event)
    length_so_far = length[recipient]
    while True:
        first_longer = np.searchsorted(sorted_lengths, length_so_far, side="right")
        has_donor = first_longer < len(by_length)
        recipient = recipient[has_donor]
        donor = by_length[_draw_positions(first_longer[has_donor], frequencies[by_length], rng)]

        start = np.minimum(entry[donor] + length_so_far[has_donor], exit_time[donor])
        shift = entry[recipient] - entry[donor]
        rounds.append(BorrowedFollowUp(recipient, donor, start, exit_time[donor], shift))
        censoring[recipient] = np.maximum(exit_time[donor] + shift, exit_time[recipient])

        needs_another = ended_by_event[donor]
        recipient = recipient[needs_another]
        length_so_far = length[donor[needs_another]]
        if not len(recipient):
            break

    borrowed = BorrowedFollowUp._make(np.concatenate(field) for field in zip(*rounds, strict=True))
    last_time = exit_time.max(initial=-np.inf)  # the fit knows nothing of later times
    return np.minimum(censoring, last_time), borrowed
