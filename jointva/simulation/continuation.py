"""Carries a fitted study on past its observed events, where the data no longer show when subjects would be seen."""

from typing import NamedTuple

import numpy as np

from ..data.cohort import FollowUp
from ..data.runs import ragged_ranges, subject_time_keys
from .plan import Times


class Loans(NamedTuple):
    """Stretches of a donor's follow-up, (low, high] on the donor's time, that go to another subject."""

    subject: np.ndarray
    donor: np.ndarray
    low: np.ndarray
    high: np.ndarray
    shift: np.ndarray  # the subject's time less the donor's

    def rows(self, subject: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which loan covers which of some sorted rows."""
        keys = subject_time_keys(subject, t)
        first, last = (
            np.searchsorted(keys, subject_time_keys(self.donor, own), side="right") for own in (self.low, self.high)
        )
        loan, rank = ragged_ranges(last - first)
        return loan, first[loan] + rank


def continue_follow_up(
    entry: np.ndarray, last: np.ndarray, ended: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, Loans]:
    """Censoring times for everyone, and the follow-up that was borrowed to reach them.

    A subject whom an event stopped goes on as a random one who was followed for longer, and so on until that one was
    censored. This is a draw from the reverse Kaplan-Meier estimate of the length of follow-up, given the length so far.
    """
    length, followed = last - entry, np.flatnonzero(np.isfinite(last))
    order = followed[np.argsort(length[followed], kind="stable")]
    censoring = last.copy()
    loans: list[tuple[np.ndarray, ...]] = []
    subject = current = np.flatnonzero(ended)
    while not loans or len(subject):
        longer = np.searchsorted(length[order], length[current], side="right")
        subject, current, longer = (own[longer < len(order)] for own in (subject, current, longer))
        donor = order[rng.integers(longer, len(order))]
        shift = entry[subject] - entry[donor]
        loans.append((subject, donor, np.minimum(entry[donor] + length[current], last[donor]), last[donor], shift))
        censoring[subject] = np.maximum(last[donor] + shift, last[subject])
        subject, current = subject[ended[donor]], donor[ended[donor]]
    # The fit knows nothing of later times.
    return np.minimum(censoring, last.max(initial=-np.inf)), Loans(*map(np.concatenate, zip(*loans, strict=True)))


def _steps(subject: np.ndarray, t: np.ndarray, limit: np.ndarray, gaps: np.ndarray, rng: np.random.Generator) -> list:
    """From each time towards its limit, in gaps drawn from those given. Negative gaps go back."""
    found = []
    while len(subject):
        t = t + rng.choice(gaps, len(t))
        inside = (limit - t) * np.sign(gaps[0]) > 1e-9 * np.abs(gaps).min()
        subject, t, limit = subject[inside], t[inside], limit[inside]
        found.append((subject, t))
    return found


def interval_inspections(rows: FollowUp, censoring: np.ndarray, origin: float, rng: np.random.Generator) -> Times:
    """The observed ends of intervals, and around them others as far apart as the observed intervals are long."""
    gaps, subject, end = (rows.stop - rows.left)[rows.left < rows.stop], rows.subject, censoring[rows.subject]
    is_exact = rows.status & (rows.left == rows.stop)
    found = [(subject, end), (subject[~is_exact], rows.left[~is_exact]), (subject[~is_exact], rows.stop[~is_exact])]
    if len(gaps):
        found += _steps(subject, rows.left, np.full(len(rows), origin), -gaps, rng)
        found += _steps(subject, rows.stop, end, gaps, rng)
    return Times.joined(found)


def left_inspections(rows: FollowUp, rng: np.random.Generator) -> Times:
    """An event that was seen exactly came after its subject's inspection, which is drawn from the earlier ones."""
    is_early = rows.left < rows.stop
    observed, exact = np.sort(rows.stop[is_early]), rows[~is_early]
    n_earlier = np.searchsorted(observed, exact.stop)
    exact, n_earlier = exact[n_earlier > 0], n_earlier[n_earlier > 0]
    drawn = observed[rng.integers(0, n_earlier)]
    return Times.joined([(rows.subject[is_early], rows.stop[is_early]), (exact.subject, drawn)])
