"""The visits at which Gaussian markers were measured."""

from dataclasses import dataclass

import numpy as np

from ..data.cohort import Cohort


@dataclass(frozen=True)
class VisitSchedule:
    """Visits in order of subject and time."""

    subject: np.ndarray
    seen: np.ndarray  # (visits, markers)
    of_measurements: list[np.ndarray]  # for each marker, each Gaussian measurement's visit


def find_schedule(cohort: Cohort) -> VisitSchedule:
    pairs = [(rows.subject[rows.visit >= 0], rows.visit[rows.visit >= 0]) for rows in cohort.markers]
    counts = np.zeros(len(cohort), dtype=np.int32)
    for subject, visit in pairs:
        np.maximum.at(counts, subject, visit + 1)
    first = np.cumsum(counts) - counts
    visits, seen = (
        [first[subject] + visit for subject, visit in pairs],
        np.zeros((counts.sum(), len(pairs)), dtype=bool),
    )
    for marker, own in enumerate(visits):
        seen[own, marker] = True
    subject, used = np.repeat(np.arange(len(cohort)), counts), seen.any(axis=1)
    if used.all():
        return VisitSchedule(subject, seen, visits)
    return VisitSchedule(subject[used], seen[used], [(np.cumsum(used) - 1)[own] for own in visits])
