"""Censors an event that is only looked for at inspections, and reconstructs the inspections of a fitted study.

A left- or interval-censored event has one row for each subject.
"""

from dataclasses import replace

import numpy as np

from ..data.cohort import Cohort, FollowUp
from ..data.runs import subject_time_keys
from ..errors import DataError
from .study_design import SubjectTimes


def _with_sentinel(inspections: SubjectTimes) -> SubjectTimes:
    """Appends an inspection of nobody, which is what a search finds when it runs off either end."""
    return SubjectTimes(np.append(inspections.subject, -1), np.append(inspections.t, np.nan))


def left_censor(rows: FollowUp, inspections: SubjectTimes, origin: float, cohort: Cohort) -> FollowUp:
    """Left-censors each event that has happened by its subject's first inspection. Later events stay exact."""
    if not rows.status.all():
        raise DataError(
            f"{cohort.row_labels(rows.subject[~rows.status]).who} had no event by the end of follow-up, "
            "which type='left' cannot record. Follow them for longer, or use type='interval2'."
        )
    subject, t = _with_sentinel(inspections)
    first = np.searchsorted(inspections.sort_keys(), subject_time_keys(rows.subject, rows.start), side="right")
    is_censored = (subject[first] == rows.subject) & (rows.stop <= t[first])
    left = np.where(is_censored, origin, rows.stop)
    stop = np.where(is_censored, t[first], rows.stop)
    return replace(rows, left=left, stop=stop)


def interval_censor(
    rows: FollowUp, inspections: SubjectTimes, origin: float, exact_fraction: float, rng: np.random.Generator
) -> FollowUp:
    """Places each event between the inspections on either side of it, but for a random fraction that stay exact.

    A subject whose event no inspection finds is right-censored at their last inspection.
    """
    subject, t = _with_sentinel(inspections)
    event_time = np.where(rows.status, rows.stop, np.inf)
    following = np.searchsorted(inspections.sort_keys(), subject_time_keys(rows.subject, event_time))
    preceding = following - 1
    last_event_free = np.where(subject[preceding] == rows.subject, t[preceding], origin)
    is_detected = subject[following] == rows.subject
    interval_end = np.where(is_detected, t[following], last_event_free)

    is_exact = rows.status & (rng.random(len(rows)) < exact_fraction)
    left = np.where(is_exact, rows.stop, last_event_free)
    stop = np.where(is_exact, rows.stop, interval_end)
    return replace(rows, left=left, stop=stop, status=is_detected | is_exact)


def _renewal_times(
    subject: np.ndarray, t: np.ndarray, limit: np.ndarray, gaps: np.ndarray, rng: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Steps from each time towards its limit by resampled gaps, and returns the subjects and times of each round.

    Negative gaps step back in time. The limit itself is never included.
    """
    batches = []
    while len(subject):
        t = t + rng.choice(gaps, len(t))
        is_inside = (limit - t) * np.sign(gaps[0]) > 1e-9 * np.abs(gaps).min()
        subject = subject[is_inside]
        t = t[is_inside]
        limit = limit[is_inside]
        batches.append((subject, t))
    return batches


def impute_interval_inspections(
    rows: FollowUp, censoring: np.ndarray, origin: float, rng: np.random.Generator
) -> SubjectTimes:
    """Returns inspections for the observed rows of an event with type='interval2'.

    They are each subject's censoring time and the ends of their censoring interval. More are put before and after the
    interval, at gaps drawn from the lengths of all the observed intervals.
    """
    end = censoring[rows.subject]
    is_exact = rows.status & (rows.left == rows.stop)
    inspected = rows.subject[~is_exact]
    batches = [(rows.subject, end), (inspected, rows.left[~is_exact]), (inspected, rows.stop[~is_exact])]

    gaps = (rows.stop - rows.left)[rows.left < rows.stop]
    if len(gaps):
        batches += _renewal_times(rows.subject, rows.left, np.full(len(rows), origin), -gaps, rng)
        batches += _renewal_times(rows.subject, rows.stop, end, gaps, rng)
    return SubjectTimes.merged(batches)


def impute_left_inspections(rows: FollowUp, rng: np.random.Generator) -> SubjectTimes:
    """Returns an inspection for each of the observed rows of an event with type='left'.

    A left-censored event shows its inspection. One that was seen exactly came after its inspection, which is drawn from
    the earlier ones in the data. If there is no earlier one, the subject gets none.
    """
    is_censored = rows.left < rows.stop
    observed_times = np.sort(rows.stop[is_censored])

    exact_rows = rows[~is_censored]
    n_earlier = np.searchsorted(observed_times, exact_rows.stop)
    has_earlier = n_earlier > 0
    imputed_times = observed_times[rng.integers(0, n_earlier[has_earlier])]

    observed = (rows.subject[is_censored], rows.stop[is_censored])
    imputed = (exact_rows.subject[has_earlier], imputed_times)
    return SubjectTimes.merged([observed, imputed])
