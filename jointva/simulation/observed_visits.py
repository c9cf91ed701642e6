"""Reconstructs the visits that a fitted study would have had, had no event stopped them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.runs import last_rows, sort_order, subject_time_keys
from ..data.tables import Table
from .markers import is_measurable, needed_columns
from .observed_study import ObservedStudy
from .study_design import PlannedVisits


class _VisitProcess(NamedTuple):
    """A recurrent event at whose occurrences all of a marker's measurements after entry were taken."""

    event: int
    is_after_entry: np.ndarray  # for each of the marker's measurements


def _find_visit_processes(study: ObservedStudy) -> dict[int, _VisitProcess]:
    """Returns, by marker, the first recurrent event that accounts for its visits. Other markers are left out."""
    processes = {}
    for e, rows in enumerate(study.cohort.events):
        if not study.specs.events[e].reader.options.recurrent:
            continue
        entry, _ = study.time_at_risk([e])
        event_keys = subject_time_keys(rows.subject, rows.stop)[rows.status]
        for k, measurements in enumerate(study.cohort.markers):
            is_after_entry = measurements.t > entry[measurements.subject]
            if k in processes or not is_after_entry.any():
                continue
            visit_keys = subject_time_keys(measurements.subject, measurements.t)[is_after_entry]
            if np.isin(visit_keys, event_keys).all():
                processes[k] = _VisitProcess(e, is_after_entry)
    return processes


def _observed_visits(
    study: ObservedStudy, table: Table, markers: list[int], processes: dict[int, _VisitProcess]
) -> PlannedVisits:
    """Returns the rows of some markers' table as visits.

    Measurements that a visit process brought are left out, as its events are drawn anew. Their rows stay, to give the
    covariates.
    """
    specs = study.specs
    time = specs.options.time
    subject = study.subjects_of_rows[table]
    t = table[time]
    rows = np.flatnonzero((subject >= 0) & np.isfinite(t))
    rows = rows[sort_order(subject[rows], t[rows])]

    is_measured = np.zeros((len(table), len(markers)), dtype=bool)
    trials = {}
    for position, k in enumerate(markers):
        measurements = study.cohort.markers[k]
        measured_rows = measurements.table_rows
        if k in processes:
            measured_rows = measured_rows[~processes[k].is_after_entry]
        is_measured[measured_rows, position] = True
        if len(specs.markers[k].reader.responses) == 2:  # cbind(successes, failures)
            trials[k] = np.full(len(table), np.nan)
            trials[k][measurements.table_rows] = measurements.n

    columns = list(dict.fromkeys(column for k in markers for column in needed_columns(specs.markers[k], time)))
    if specs.cluster in table.columns and specs.cluster not in (*columns, specs.options.id, time):
        columns.append(str(specs.cluster))  # a subject without any follow-up still needs a cluster
    return PlannedVisits(
        markers, table, columns, subject[rows], t[rows], rows, is_measured[rows], trials, observed_table=table
    )


def _last_complete_visits(visits: PlannedVisits, measurable: np.ndarray, n_subjects: int) -> np.ndarray:
    """Returns each subject's last visit at which every marker is measurable; else their last visit; else -1."""
    is_complete = measurable.all(axis=1)
    order = np.lexsort([is_complete, visits.subject])  # stable, so time breaks the ties
    last = order[last_rows(visits.subject[order])]
    visit_of_subject = np.full(n_subjects, -1)
    visit_of_subject[visits.subject[last]] = last
    return visit_of_subject


def _with_borrowed_visits(study: ObservedStudy, visits: PlannedVisits) -> PlannedVisits:
    """Adds the donors' visits past each observed event, with the subject's last complete covariates carried forward."""
    measurable = is_measurable(study.specs, visits, visits.table_rows)
    carried_visit = _last_complete_visits(visits, measurable, len(study.cohort))

    interval, donor_visit = study.borrowed.covered_rows(visits.subject, visits.t)
    subject = study.borrowed.recipient[interval]
    t = visits.t[donor_visit] + study.borrowed.shift[interval]

    last_observed_time = visits.t[np.searchsorted(visits.subject, subject, side="right") - 1]
    is_kept = (carried_visit[subject] >= 0) & (t > last_observed_time) & (t <= study.censoring[subject])
    subject = subject[is_kept]
    covariate_visit = carried_visit[subject]
    is_measured = visits.is_measured[donor_visit[is_kept]] & measurable[covariate_visit]
    return visits.with_rows(subject, t[is_kept], visits.table_rows[covariate_visit], is_measured)


def reconstruct_visits(study: ObservedStudy) -> list[PlannedVisits]:
    """Returns the visits for each group of markers that have the same table and the same visit process, or none."""
    processes = _find_visit_processes(study)
    groups: dict[tuple[Table, int | None], list[int]] = {}
    for k, marker in enumerate(study.specs.markers):
        visit_process = processes[k].event if k in processes else None
        groups.setdefault((study.tables[marker.name], visit_process), []).append(k)

    planned_visits = []
    for (table, visit_process), markers in groups.items():
        visits = _observed_visits(study, table, markers, processes)
        if visit_process is None:
            visits = _with_borrowed_visits(study, visits)
        else:
            n_measured = np.array([processes[k].is_after_entry.sum() for k in markers])
            n_events = study.cohort.events[visit_process].status.sum()
            visits = replace(visits, visit_process=visit_process, measured_fractions=n_measured / n_events)
        planned_visits.append(visits)
    return planned_visits
