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
        is_gaussian = measurements.visit >= 0
        subject = measurements.subject[is_gaussian]
        visit_in_subject = measurements.visit[is_gaussian]
        np.maximum.at(n_visits, subject, visit_in_subject + 1)
        gaussian.append((subject, visit_in_subject))

    first_visit = np.cumsum(n_visits) - n_visits
    of_measurements = [first_visit[subject] + visit_in_subject for subject, visit_in_subject in gaussian]
    subject_of_visit = np.repeat(np.arange(len(cohort)), n_visits)
    seen = np.zeros((n_visits.sum(), len(cohort.markers)), dtype=bool)
    for marker, visit in enumerate(of_measurements):
        seen[visit, marker] = True

    # If measurements were dropped after the visits were numbered, some numbers are not in use.
    is_used = seen.any(axis=1)
    if is_used.all():
        return VisitSchedule(subject_of_visit, seen, of_measurements)
    new_number = np.cumsum(is_used) - 1
    return VisitSchedule(subject_of_visit[is_used], seen[is_used], [new_number[visit] for visit in of_measurements])
