"""Censors an event that is only looked for at inspections, and reconstructs the inspections of a fitted study.

A left- or interval-censored event has one row for each subject.
"""

from dataclasses import replace

import numpy as np

from ..data.cohort import Cohort, FollowUp
from ..data.runs import first_rows, subject_time_keys
from ..design.events import EventSpec
from ..errors import DataError, FormulaError
from .study_design import SubjectTimes


def require_inspectable(event: EventSpec, rows: FollowUp, origin: float) -> None:
    """Refuses potential follow-up that a left- or interval-censored event's table could not record."""
    if event.is_interval_censored and not first_rows(rows.subject).all():
        raise FormulaError(
            f"Event {event.name!r}: a left- or interval-censored event cannot be simulated with changing covariates or "
            "gaps in follow-up, since its table cannot say what happens to them between two inspections."
        )
    if event.reader.formula.censoring == "left" and (rows.start > origin).any():
        raise FormulaError(
            f"Event {event.name!r}: type='left' allows no late entry. Write Surv(entry, left, right, type='interval2')."
        )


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
    rows: FollowUp, inspections: SubjectTimes, exact_fraction: float, rng: np.random.Generator
) -> FollowUp:
    """Places each event between the inspections on either side of it, but for a random fraction that stay exact.

    A subject whose event no inspection finds is right-censored at their last inspection, or else at entry.
    """
    subject, t = _with_sentinel(inspections)
    event_time = np.where(rows.status, rows.stop, np.inf)
    following = np.searchsorted(inspections.sort_keys(), subject_time_keys(rows.subject, event_time))
    preceding = following - 1
    last_event_free = np.where(subject[preceding] == rows.subject, np.maximum(t[preceding], rows.start), rows.start)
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
    rows: FollowUp, exit_time: np.ndarray, censoring: np.ndarray, rng: np.random.Generator
) -> SubjectTimes:
    """Returns inspections for the observed rows of an event with type='interval2'.

    They are the ends of each subject's censoring interval, and their censoring time if an event hid it. More are put
    before the interval, and after the event that hid them, at gaps drawn from the lengths of the observed intervals.
    ``exit_time`` is the end of each subject's follow-up for any terminal event.
    """
    hidden_from = np.where(rows.status, rows.stop, exit_time[rows.subject])
    end = np.where(rows.status | (hidden_from < censoring[rows.subject]), censoring[rows.subject], rows.left)
    is_exact = rows.status & (rows.left == rows.stop)
    inspected = rows.subject[~is_exact]
    batches = [(rows.subject, end), (inspected, rows.left[~is_exact]), (inspected, rows.stop[~is_exact])]

    gaps = (rows.stop - rows.left)[rows.left < rows.stop]
    if len(gaps):
        batches += _renewal_times(rows.subject, rows.left, rows.start, -gaps, rng)
        batches += _renewal_times(rows.subject, hidden_from, end, gaps, rng)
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
