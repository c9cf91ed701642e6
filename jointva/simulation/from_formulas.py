"""Simulates a study from formulas and parameter values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..data import checks
from ..data.follow_up import EventReader
from ..data.reading import PartDefinition
from ..data.runs import row_in_force, starts_of_runs, subject_time_keys
from ..data.source import ModelOptions
from ..data.tables import Table
from ..design.info import ModelSpec
from ..design.markers import MarkerSpec
from ..errors import DataError, FormulaError, name_some
from ..parameters.names import Key
from .binding import bind, default_name, drawn_columns, right_side_names
from .inversion import Equation, solve
from .parameters import read_parameters
from .plan import Exposure, Plan, PlannedVisits, Times, at_risk, linked_covariates
from .schedules import is_table, read_schedule
from .study import SimulatedStudy, draw_study
from .subjects import CovariateRows, PlannedSubjects, read_covariates, with_follow_up


def _named(definitions: list[PartDefinition], rows: CovariateRows) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The parts by name, and the columns that are drawn for each."""
    reserved = {name for part in definitions for name in right_side_names(part)}
    parts, drawn = {}, {}
    for part in definitions:
        with checks.in_part(part.kind, part.name or part.formula.text):
            columns = drawn_columns(part, rows.table.columns, reserved)
            name = part.name or default_name(part, {*rows.table.columns, *columns})
        if name in parts:
            raise FormulaError(
                f"Two parts are named {name!r}. Give each its own name with a dict, as in "
                "events={'death': ..., 'transplant': ...}."
            )
        parts[name], drawn[name] = part, columns
    return parts, drawn


def _by_marker(option: str, given: Any, names: list[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    if set(given) != set(names):
        raise FormulaError(f"As a dict, {option}= needs the keys {names}, not {list(given)}.")
    return {name: given[name] for name in names}


def _default_entry(parts: Mapping[str, Any], rows: CovariateRows) -> str | None:
    """The covariate that a formula names as its start."""
    for part in parts.values():
        start = part.formula.start if part.kind == "event" else None
        if start is not None and any(own.kind == "name" and own.label in rows.table.columns for own in start.walk()):
            if start.bare.kind != "name":
                raise FormulaError(f"The start {start} uses a column of covariates=. Say with entry= when they enter.")
            return start.bare.label
    return None


def _trials(marker: MarkerSpec, given: Any, subjects: PlannedSubjects, drawn: list[str]) -> np.ndarray:
    """For each row of the covariates."""
    (successes, failures), table = marker.reader.responses, subjects.table
    if given is None:
        if len(drawn) != 1 or drawn[0] not in set(successes.columns).intersection(failures.columns):
            raise FormulaError("cbind() does not say how many trials there are. Give trials=, a number or a column.")
        known = table.frame({*successes.columns, *failures.columns} - {drawn[0]}, np.arange(len(table)))
        values = failures.expression(known | solve([Equation(successes, np.zeros(len(table)))], known))
    else:
        values = table[given] if isinstance(given, str) else np.full(len(table), given)
    if (
        np.shape(values) != (len(table),)
        or values.dtype.kind not in "iuf"
        or not (values % 1 == 0).all()
        or values.min() < 1
    ):
        raise DataError("the trials must be whole numbers, at least 1: one number, or a column of covariates=.")
    return values.astype(float)


def _visits(
    specs: ModelSpec, markers: list[int], schedule: Times | int, subjects: PlannedSubjects, columns: list[str]
) -> PlannedVisits:
    everyone = np.arange(len(subjects.ids))
    subject, t = schedule if isinstance(schedule, Times) else (everyone, subjects.entry)
    rows = (
        subject
        if subjects.first.all()
        else row_in_force(subject_time_keys(subjects.subject, subjects.since), subject, t)
    )
    seen, driver = np.ones((len(t), len(markers)), dtype=bool), None if isinstance(schedule, Times) else schedule
    visits = PlannedVisits(markers, subjects.table, columns, subject, t, rows, seen, driver=driver)
    if driver is None and not any(linked_covariates(specs, k) for k in markers):
        return visits
    changes = np.flatnonzero(subjects.since < subjects.censoring[subjects.subject])
    blank = np.zeros((len(changes), len(markers)), dtype=bool)
    return visits.with_rows(subjects.subject[changes], subjects.since[changes], changes, blank)


def _previous_events(reader: EventReader, subjects: PlannedSubjects) -> np.ndarray | None:
    """By subject, the last event before entry, if the event names a column for it."""
    column = reader.options.previous
    if column is None:
        return None
    if reader.start is not None and column == reader.start.expression.column:
        return subjects.entry
    everyone = checks.RowLabels(subjects.ids, np.arange(len(subjects.ids)))
    with checks.in_part("event", reader.name):
        times = subjects.table.frame([column], np.flatnonzero(subjects.first))[column]
        checks.column_is_numeric(column, times, everyone)
        checks.previous_event_precedes_entry(column, times, subjects.entry, everyone)
    return np.minimum(times, subjects.entry)


def _exposures(
    specs: ModelSpec, subjects: PlannedSubjects, tables: Mapping[str, Table], carried: list[str]
) -> list[Exposure]:
    """Terminal events that leave one state share a table. Rows are split where their covariates change."""
    groups: dict[Any, list[int]] = {}
    for e, event in enumerate(specs.events):
        shared_by = ("event", e) if event.reader.options.recurrent else ("state", specs.states.sources[e])
        groups.setdefault(shared_by, []).append(e)
    exposures = []
    for events in groups.values():
        used = {c: tables[specs.events[e].name] for e in events for c in specs.events[e].reader.covariates.columns}
        frame = {column: table.frame([column], np.arange(len(table)))[column] for column, table in used.items()}
        arrival = tuple(column for column in used if column not in carried)
        rows = np.flatnonzero(
            starts_of_runs(len(subjects.subject), [subjects.subject, *(frame[c] for c in used if c in carried)])
        )
        subject, since = subjects.subject[rows], subjects.since[rows]
        until = np.where(np.roll(subjects.first[rows], -1), np.inf, np.roll(since, -1))
        start, stop = np.maximum(since, subjects.entry[subject]), np.minimum(until, subjects.censoring[subject])
        rows, subject, start, stop = (own[start < stop] for own in (rows, subject, start, stop))
        follow_up = at_risk(subject, {column: values[rows] for column, values in frame.items()}, rows, start, stop)
        first = specs.events[events[0]]
        if first.is_interval_censored and (start > specs.options.origin).any():
            raise FormulaError(
                f"Event {first.name!r}: left and interval censoring allow no late entry or changing covariates."
            )
        columns = [column for column in carried if column in used or column not in subjects.changing]
        previous = _previous_events(first.reader, subjects)
        exposures.append(Exposure(events, subjects.table, columns, follow_up, arrival, previous=previous))
    return exposures


def simulate_planned_study(
    definitions: list[PartDefinition],
    options: ModelOptions,
    rng: np.random.Generator,
    *,
    params: dict[Key, Any],
    cov_re: Any,
    cov_resid: Any,
    cov_frailty: Any,
    covariates: Any,
    n: int | None,
    visits: Any,
    censoring: Any,
    entry: Any,
    inspections: Any,
    trials: Any,
    weights: Any,
) -> SimulatedStudy:
    """The study of `jointva.simulate`, which explains the arguments."""
    rows = read_covariates(covariates, n, options)
    parts, drawn = _named(definitions, rows)
    marker_names = [name for name, part in parts.items() if part.kind == "marker"]
    event_parts = {name: part for name, part in parts.items() if part.kind == "event"}
    if event_parts and censoring is None:
        raise FormulaError("censoring= must say when follow-up ends: a number, a column, or a function of (rng, n).")
    subjects = with_follow_up(
        rows, _default_entry(parts, rows) if entry is None else entry, censoring, options.origin, rng
    )

    recurrent = {name: e for e, (name, part) in enumerate(event_parts.items()) if part.options.recurrent}
    is_interval_censored = any(part.formula.censoring != "right" for part in event_parts.values())
    if (visits is None) == bool(marker_names) and (marker_names or not is_interval_censored):
        raise FormulaError(
            "visits= must say when the markers are measured." if marker_names else "visits= needs some markers=."
        )
    if inspections is not None and not is_interval_censored:
        raise FormulaError("inspections= is for an event with type='interval2' or type='left'.")
    is_shared = not isinstance(visits, Mapping) or is_table(visits, options)
    given = (
        {tuple(marker_names): visits}
        if is_shared
        else {(k,): v for k, v in _by_marker("visits", visits, marker_names).items()}
    )
    schedules = {
        names: read_schedule("visits", own, subjects, options, recurrent, rng)
        for names, own in given.items()
        if own is not None or names
    }
    if inspections is not None:
        inspections = read_schedule("inspections", inspections, subjects, options, recurrent, rng)
    elif is_interval_censored:
        if len(schedules) != 1:
            raise FormulaError("inspections= must say when the event is looked for.")
        (inspections,) = schedules.values()

    times = {name: _typical_times(own, subjects) for names, own in schedules.items() for name in names}
    specs, tables = bind(parts, drawn, subjects, options, times, params)
    parameters = read_parameters(specs, params, cov_re, cov_resid, cov_frailty)
    outcomes = {column for columns in drawn.values() for column in columns}
    clashes = [column for name in marker_names for column in drawn[name] if column == options.time]
    if options.id is not None and options.id in outcomes:
        clashes.append(options.id)
    if clashes:
        raise FormulaError(f"{name_some(clashes)} cannot be an outcome, as it is the id or the time.")
    carried = [column for column in subjects.table.columns if column not in outcomes]
    counts = _all_trials(specs, trials, subjects, drawn)
    groups = [
        replace(_visits(specs, [marker_names.index(name) for name in names], own, subjects, carried), trials=counts)
        for names, own in schedules.items()
        if names
    ]
    plan = Plan(specs, subjects.ids, _exposures(specs, subjects, tables, carried), groups, inspections)
    return draw_study(plan, parameters, parts, weights, rng)


def _typical_times(schedule: Times | int, subjects: PlannedSubjects) -> np.ndarray:
    """Times of visits, from which a factor of time takes its levels."""
    if not isinstance(schedule, Times):
        return np.linspace(subjects.entry.min(), subjects.censoring.max(), 201)
    if not len(schedule.t):
        raise DataError("visits= gives nobody a visit between their entry and censoring.")
    distinct = np.unique(schedule.t)
    return distinct[:: 1 + len(distinct) // 2000]


def _all_trials(
    specs: ModelSpec, given: Any, subjects: PlannedSubjects, drawn: Mapping[str, list[str]]
) -> dict[int, np.ndarray]:
    counted = {k: marker for k, marker in enumerate(specs.markers) if len(marker.reader.responses) == 2}
    if given is not None and not counted:
        raise FormulaError("trials= is for a marker whose response is cbind(successes, failures).")
    by_name, trials = _by_marker("trials", given, [marker.name for marker in counted.values()]), {}
    for k, marker in counted.items():
        with checks.in_part("marker", marker.name):
            trials[k] = _trials(marker, by_name[marker.name], subjects, drawn[marker.name])
    return trials
