"""The visits at which Gaussian markers were measured. The errors of the measurements at one visit may be correlated."""

from dataclasses import dataclass

import numpy as np

from ..data.cohort import Cohort


@dataclass(frozen=True)
class VisitSchedule:
    """All visits of a cohort, in order of subject and time."""

    subject: np.ndarray  # (visits,)
    seen: np.ndarray  # (visits, markers): whether the marker has a Gaussian measurement at the visit
    of_measurements: list[np.ndarray]  # for each marker, the visit of each of its Gaussian measurements


def find_schedule(cohort: Cohort) -> VisitSchedule:
    """Numbers the visits through the whole cohort, from the measurements' numbers within their subjects."""
    gaussian = []  # for each marker, the subjects of its Gaussian measurements and their visits within those
    n_visits = np.zeros(len(cohort), dtype=np.int32)
    for measurements in cohort.markers:
        subject = measurements.subject
        visit_in_subject = measurements.visit
        if visit_in_subject.min(initial=0) < 0:
            is_gaussian = visit_in_subject >= 0
            subject = subject[is_gaussian]
            visit_in_subject = visit_in_subject[is_gaussian]
        np.maximum.at(n_visits, subject, visit_in_subject + 1)
        gaussian.append((subject, visit_in_subject))

    first_visit = n_visits.cumsum() - n_visits
    of_measurements = [first_visit[subject] + visit_in_subject for subject, visit_in_subject in gaussian]
    subject_of_visit = np.arange(len(cohort)).repeat(n_visits)
    seen = np.zeros((len(subject_of_visit), len(cohort.markers)), dtype=bool, order="F")  # filled marker by marker
    for has_marker, visit in zip(seen.T, of_measurements, strict=True):
        has_marker[visit] = True

    # If measurements were dropped after the visits were numbered, some numbers are not in use.
    is_used = seen.any(axis=1)
    if is_used.all():
        return VisitSchedule(subject_of_visit, seen, of_measurements)
    new_number = np.cumsum(is_used) - 1
    return VisitSchedule(subject_of_visit[is_used], seen[is_used], [new_number[visit] for visit in of_measurements])
