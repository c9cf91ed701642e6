"""Lays out the units of a planned study, whose covariates= has a row for each unit."""

import numpy as np

from ..data.follow_up import EventReader
from ..data.measurements import MarkerReader
from ..data.runs import sort_order, starts_of_runs
from ..data.tables import factorize
from ..data.unit_options import unit_column
from ..design.info import ModelSpec
from ..errors import DataError, name_some
from .study_design import PotentialFollowUp, event_free_rows
from .subjects import PlannedSubjects


def _codes(subjects: PlannedSubjects, column: str) -> np.ndarray:
    """Numbers the distinct values of a column of covariates=."""
    return factorize(column, subjects.table.series(column))[0]


def columns_of_subjects(specs: ModelSpec, subjects: PlannedSubjects, columns: list[str]) -> list[str]:
    """Returns those of the columns that are the same for all a subject's units. Only a unit's event may use others."""
    unit = unit_column(event.reader.options for event in specs.events)
    if unit is None:
        return columns
    is_fellow = ~starts_of_runs(len(subjects.subject), [subjects.subject, subjects.since])
    of_units = [
        column
        for column in columns
        if column == unit or (is_fellow & starts_of_runs(len(is_fellow), [_codes(subjects, column)])).any()
    ]
    readers: list[MarkerReader | EventReader] = [*specs.readers.markers]
    readers += [event for event in specs.readers.events if event.options.unit is None]
    for reader in readers:
        used = [column for column in of_units if column in reader.covariates.columns]
        if used:
            raise DataError(
                f"In covariates=, {name_some(used)} differs between a subject's units, but {reader.name!r} is "
                f"simulated once for each subject. Only an event with unit={unit!r} can use it."
            )
    return [column for column in columns if column not in of_units]


def plan_units(specs: ModelSpec, subjects: PlannedSubjects, columns: list[str]) -> list[PotentialFollowUp]:
    """Returns the potential follow-up of the events with units, which share a table. It is empty without any.

    Every unit is followed from its subject's entry to their censoring. Its first row holds from the origin.
    """
    unit = unit_column(event.reader.options for event in specs.events)
    if unit is None:
        return []
    events = [e for e, event in enumerate(specs.events) if event.reader.options.unit is not None]
    used = list(
        dict.fromkeys([unit, *(column for e in events for column in specs.events[e].reader.covariates.columns)])
    )
    order = sort_order(subjects.subject, _codes(subjects, unit), subjects.since)
    is_first = starts_of_runs(len(order), [subjects.subject[order], _codes(subjects, unit)[order]])
    changes = {column: starts_of_runs(len(order), [_codes(subjects, column)[order]]) & ~is_first for column in columns}

    opens_episode = is_first | np.any([changes[column] for column in used], axis=0)
    table_rows = order[opens_episode]
    is_first = is_first[opens_episode]
    subject = subjects.subject[table_rows]
    since = np.where(is_first, -np.inf, subjects.since[table_rows])
    start = np.maximum(since, subjects.entry[subject])
    stop = np.minimum(np.where(np.roll(is_first, -1), np.inf, np.roll(since, -1)), subjects.censoring[subject])
    is_followed = start < stop
    table_rows = table_rows[is_followed]
    frame = subjects.table.frame(used, table_rows)
    rows = event_free_rows(subject[is_followed], frame, table_rows, start[is_followed], stop[is_followed])

    # A time-varying covariate that these hazards do not use has no single value in one of their rows.
    written = [column for column in columns if column in used or not changes[column].any()]
    return [PotentialFollowUp(events, subjects.table, written, rows, unit=unit)]
