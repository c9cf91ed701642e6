"""Gives a fitted study's subjects another end of follow-up, or other visits. Their covariates stay as observed."""

from dataclasses import replace

import numpy as np

from ..data.runs import first_rows, row_in_force, starts_of_runs, subject_time_keys
from ..design.data_summary import DataSummary
from ..errors import DataWarning, warn
from .markers import is_measurable
from .schedules import VisitSchedules
from .study_design import PlannedVisits, PotentialFollowUp, Schedule, StudyDesign, SubjectTimes
from .subjects import PlannedSubjects

_MARGIN = 0.01  # how far a study may reach past the fitted one without a warning, as a share of that one's length


def follow_up_limits(design: StudyDesign) -> tuple[np.ndarray, np.ndarray]:
    """Returns each subject's first and last time at risk of any event.

    In a model without events, they are the origin and infinity. A subject who alone has no follow-up for events gets
    the times of their first and last visits.
    """
    n_subjects = len(design.ids)
    origin = design.specs.options.origin
    if not design.follow_ups:
        return np.full(n_subjects, origin), np.full(n_subjects, np.inf)

    entry = np.full(n_subjects, np.inf)
    censoring = np.full(n_subjects, origin)
    for follow_up in design.follow_ups:
        np.minimum.at(entry, follow_up.rows.subject, follow_up.rows.start)
        np.maximum.at(censoring, follow_up.rows.subject, follow_up.rows.stop)

    is_followed = np.isfinite(entry)
    for visits in design.visits:
        rows = ~is_followed[visits.subject]
        np.minimum.at(entry, visits.subject[rows], np.maximum(visits.t[rows], origin))
        np.maximum.at(censoring, visits.subject[rows], visits.t[rows])
    return entry, censoring


def _followed_until(follow_up: PotentialFollowUp, censoring: np.ndarray) -> PotentialFollowUp:
    rows = follow_up.rows[follow_up.rows.start < censoring[follow_up.rows.subject]]
    units = [] if follow_up.unit is None else [rows.frame[follow_up.unit]]
    is_last = np.roll(starts_of_runs(len(rows), [rows.subject, *units]), -1)
    stop = np.where(is_last, censoring[rows.subject], rows.stop)
    return replace(follow_up, rows=replace(rows, left=stop, stop=stop))


def with_censoring(design: StudyDesign, censoring: np.ndarray) -> StudyDesign:
    """Cuts or extends each subject's follow-up to a new time. An extension carries the last covariates forward."""
    return replace(design, follow_ups=[_followed_until(follow_up, censoring) for follow_up in design.follow_ups])


def _rescheduled(
    design: StudyDesign, visits: PlannedVisits, schedule: Schedule, subjects: PlannedSubjects
) -> PlannedVisits:
    """Returns new visits, each with the covariates then in force. The old rows stay, only to give the covariates."""
    if isinstance(schedule, SubjectTimes):
        subject, t = schedule
        visit_process = None
    else:  # only the visit at entry is known yet
        subject = np.arange(len(subjects.ids))
        t = subjects.entry
        visit_process = schedule

    # A row that lacks a covariate is passed over, unless the subject has no better one.
    is_complete = is_measurable(design.specs, visits, visits.table_rows).all(axis=1)
    has_complete_row = np.bincount(visits.subject[is_complete], minlength=len(subjects.ids)) > 0
    sources = visits[is_complete | ~has_complete_row[visits.subject]]
    has_rows = np.isin(subject, sources.subject)
    subject = subject[has_rows]
    t = t[has_rows]
    table_rows = sources.table_rows[row_in_force(subject_time_keys(sources.subject, sources.t), subject, t)]

    old = sources[first_rows(sources.subject) | (sources.t < subjects.censoring[sources.subject])]
    none_measured = np.zeros((len(old), len(visits.markers)), dtype=bool)
    old = replace(old, is_measured=none_measured, visit_process=visit_process, measured_fractions=1.0)
    return old.with_rows(subject, t, table_rows, is_measurable(design.specs, visits, table_rows))


def with_visits(design: StudyDesign, schedules: VisitSchedules, subjects: PlannedSubjects) -> StudyDesign:
    """Replaces the visits by those of the schedules, if there are any. No measurement is missed at the new visits."""
    if not schedules:
        return design
    new_visits = []
    for names, schedule in schedules.items():
        for visits in design.visits:
            markers = [k for k in visits.markers if design.specs.markers[k].name in names]
            if markers:
                new_visits.append(_rescheduled(design, replace(visits, markers=markers), schedule, subjects))
    return replace(design, visits=new_visits)


def warn_of_extrapolation(design: StudyDesign, fitted: DataSummary) -> None:
    """Warns of each part for which the study needs the fitted model at later times than the data reached."""
    specs = design.specs
    last_times = {}  # by part: the planned one and the fitted one
    for visits in design.visits:
        planned = visits.t[visits.is_measured.any(axis=1)].max(initial=-np.inf)
        for k in visits.markers:
            last_times[specs.markers[k].name] = (planned, fitted.markers[k].last_time)
    end_of_study = max((summary.end for summary in fitted.events), default=np.inf)
    for follow_up in design.follow_ups:
        for e in follow_up.events:
            if specs.events[e].reader.formula.censoring != "left":  # whose follow-up has no end
                last_times[specs.events[e].name] = (follow_up.rows.stop.max(initial=-np.inf), end_of_study)

    for name, (planned, last) in last_times.items():
        if planned > last + _MARGIN * abs(last - specs.options.origin):
            warn(
                f"The data of {name!r} end at time {last:.4g}, and the simulated study goes on for longer. From then "
                "on it rests on an extrapolation of the fit, so check that its curves are plausible there.",
                DataWarning,
            )
