"""Simulates a study from formulas and parameter values, by reading the arguments of `jointva.simulate` in turn.

``outcome_columns`` holds, by part, the columns left of the tilde that the simulation is to fill.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data import checks
from ..data.definitions import PartDefinition, default_name
from ..data.source import ModelOptions
from ..design.info import ModelSpec
from ..design.markers import MarkerSpec
from ..errors import DataError, FormulaError, name_some
from ..parameters.names import Key
from .binding import bind, drawn_columns, right_side_names
from .inversion import Equation, solve
from .parameters import read_parameters
from .planned_design import plan_follow_ups, plan_visits
from .schedules import is_table, read_schedule
from .study import SimulatedStudy, draw_study
from .study_design import Schedule, StudyDesign, SubjectTimes
from .subjects import CovariateRows, PlannedSubjects, read_covariates, with_follow_up

# By the names of the markers that share a schedule. A model without markers may have one, for its inspections.
_VisitSchedules = dict[tuple[str, ...], Schedule]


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
    """Draws the study of `jointva.simulate`, which explains the arguments."""
    # Who is followed, and when they are seen.
    covariate_rows = read_covariates(covariates, n, options)
    parts, outcome_columns = _name_parts(definitions, covariate_rows)
    subjects = _read_follow_up(parts, covariate_rows, entry, censoring, options.origin, rng)
    _check_schedule_arguments(parts, visits, inspections)
    visit_schedules = _read_visits(visits, parts, subjects, options, rng)
    inspection_schedule = _read_inspections(inspections, visit_schedules, parts, subjects, options, rng)

    # The model and its parameters.
    visit_times = _typical_visit_times(visit_schedules, subjects)
    specs, event_tables = bind(parts, outcome_columns, subjects, options, visit_times, params)
    parameters = read_parameters(specs, params, cov_re, cov_resid, cov_frailty)

    # The rows of the tables, before any outcome is known.
    covariate_columns = _covariate_columns(specs, subjects, outcome_columns)
    trials_by_marker = _read_trials(trials, specs, subjects, outcome_columns)
    marker_names = _marker_names(parts)
    planned_visits = []
    for names, schedule in visit_schedules.items():
        markers = [marker_names.index(name) for name in names]
        if markers:
            planned_visits.append(plan_visits(specs, markers, schedule, subjects, covariate_columns, trials_by_marker))
    follow_ups = plan_follow_ups(specs, subjects, event_tables, covariate_columns)

    design = StudyDesign(specs, subjects.ids, follow_ups, planned_visits, inspection_schedule)
    return draw_study(design, parameters, parts, weights, rng)


def _name_parts(
    definitions: list[PartDefinition], rows: CovariateRows
) -> tuple[dict[str, PartDefinition], dict[str, list[str]]]:
    """Returns the parts by name, and the outcome columns of each."""
    on_right_sides = {name for part in definitions for name in right_side_names(part)}
    parts: dict[str, PartDefinition] = {}
    outcome_columns = {}
    for part in definitions:
        with checks.in_part(part.kind, part.name or part.formula.text):
            columns = drawn_columns(part, rows.table.columns, on_right_sides)
            name = part.name or default_name(part, {*rows.table.columns, *columns})
        checks.part_names_are_distinct([*parts, name])
        parts[name] = part
        outcome_columns[name] = columns
    return parts, outcome_columns


def _marker_names(parts: Mapping[str, PartDefinition]) -> list[str]:
    """Returns the names of the markers, in the model's order."""
    return [name for name, part in parts.items() if part.kind == "marker"]


def _events(parts: Mapping[str, PartDefinition]) -> dict[str, PartDefinition]:
    """Returns the events by name, in the model's order."""
    return {name: part for name, part in parts.items() if part.kind == "event"}


def _recurrent_events(parts: Mapping[str, PartDefinition]) -> dict[str, int]:
    """Returns each recurrent event's position among the events, by name."""
    return {name: e for e, (name, event) in enumerate(_events(parts).items()) if event.options.recurrent}


def _needs_inspections(parts: Mapping[str, PartDefinition]) -> bool:
    """Returns whether an event is left- or interval-censored."""
    return any(event.formula.censoring != "right" for event in _events(parts).values())


def _by_marker(option: str, argument: Any, names: list[str]) -> dict[str, Any]:
    """Returns an option's value for each of some markers, from one value for all or from a dict by name."""
    if not isinstance(argument, Mapping):
        return dict.fromkeys(names, argument)
    if set(argument) != set(names):
        raise FormulaError(f"As a dict, {option}= needs the keys {names}, not {list(argument)}.")
    return {name: argument[name] for name in names}


def _default_entry(parts: Mapping[str, PartDefinition], rows: CovariateRows) -> str | None:
    """Returns the first covariate that an event's Surv() names as its start, if any does."""
    for event in _events(parts).values():
        start = event.formula.start
        if start is None:
            continue
        uses_covariate = any(node.kind == "name" and node.label in rows.table.columns for node in start.walk())
        if not uses_covariate:
            continue
        if start.bare.kind != "name":
            raise FormulaError(f"The start {start} uses a column of covariates=. Say with entry= when they enter.")
        return start.bare.label
    return None


def _read_follow_up(
    parts: Mapping[str, PartDefinition],
    rows: CovariateRows,
    entry: Any,
    censoring: Any,
    origin: float,
    rng: np.random.Generator,
) -> PlannedSubjects:
    """Reads entry= and censoring=. The first may default to a covariate, and any event needs the second."""
    if _events(parts) and censoring is None:
        raise FormulaError("censoring= must say when follow-up ends: a number, a column, or a function of (rng, n).")
    if entry is None:
        entry = _default_entry(parts, rows)
    return with_follow_up(rows, entry, censoring, origin, rng)


def _check_schedule_arguments(parts: Mapping[str, PartDefinition], visits: Any, inspections: Any) -> None:
    """Raises if the markers lack visits=, or if the model has no use for visits= or inspections=."""
    has_markers = bool(_marker_names(parts))
    needs_inspections = _needs_inspections(parts)
    if visits is None and has_markers:
        raise FormulaError("visits= must say when the markers are measured.")
    if visits is not None and not has_markers and not needs_inspections:
        raise FormulaError("visits= needs some markers=.")
    if inspections is not None and not needs_inspections:
        raise FormulaError("inspections= is for an event with type='interval2' or type='left'.")


def _read_visits(
    visits: Any,
    parts: Mapping[str, PartDefinition],
    subjects: PlannedSubjects,
    options: ModelOptions,
    rng: np.random.Generator,
) -> _VisitSchedules:
    """Reads visits=, which is one schedule for all the markers or a dict with one for each."""
    if visits is None:
        return {}
    marker_names = _marker_names(parts)
    arguments: dict[tuple[str, ...], Any]
    if isinstance(visits, Mapping) and not is_table(visits, options):
        arguments = {(name,): argument for name, argument in _by_marker("visits", visits, marker_names).items()}
    else:
        arguments = {tuple(marker_names): visits}
    recurrent_events = _recurrent_events(parts)
    return {
        names: read_schedule("visits", argument, subjects, options, recurrent_events, rng)
        for names, argument in arguments.items()
    }


def _read_inspections(
    inspections: Any,
    visit_schedules: _VisitSchedules,
    parts: Mapping[str, PartDefinition],
    subjects: PlannedSubjects,
    options: ModelOptions,
    rng: np.random.Generator,
) -> Schedule | None:
    """Reads inspections=, which defaults to the visits if they have one schedule. Returns None if none are needed."""
    if inspections is not None:
        return read_schedule("inspections", inspections, subjects, options, _recurrent_events(parts), rng)
    if not _needs_inspections(parts):
        return None
    if len(visit_schedules) != 1:
        raise FormulaError("inspections= must say when the event is looked for.")
    (schedule,) = visit_schedules.values()
    return schedule


def _typical_times(schedule: Schedule, subjects: PlannedSubjects) -> np.ndarray:
    """Returns up to 2,000 of a schedule's distinct times, or a grid over the follow-up if they are yet to be drawn."""
    if not isinstance(schedule, SubjectTimes):
        return np.linspace(subjects.entry.min(), subjects.censoring.max(), 201)
    if not len(schedule.t):
        raise DataError("visits= gives nobody a visit between their entry and censoring.")
    distinct = np.unique(schedule.t)
    stride = 1 + len(distinct) // 2000
    return distinct[::stride]


def _typical_visit_times(visit_schedules: _VisitSchedules, subjects: PlannedSubjects) -> dict[str, np.ndarray]:
    """Returns, by marker, the times to which its formula is bound. A factor of time takes its levels from them."""
    return {name: _typical_times(schedule, subjects) for names, schedule in visit_schedules.items() for name in names}


def _covariate_columns(
    specs: ModelSpec, subjects: PlannedSubjects, outcome_columns: Mapping[str, list[str]]
) -> list[str]:
    """Returns the columns of covariates= that no outcome replaces. Raises if an outcome would replace id or time."""
    options = specs.options
    outcomes = {column for columns in outcome_columns.values() for column in columns}
    # An event's table has no column of visit times, so its outcome may have that name.
    clashes = [column for marker in specs.markers for column in outcome_columns[marker.name] if column == options.time]
    if options.id is not None and options.id in outcomes:
        clashes.append(options.id)
    if clashes:
        raise FormulaError(f"{name_some(clashes)} cannot be an outcome, as it is the id or the time.")
    return [column for column in subjects.table.columns if column not in outcomes]


def _implied_trials(marker: MarkerSpec, subjects: PlannedSubjects, outcome_columns: list[str]) -> np.ndarray:
    """Returns the trials that a response such as ``cbind(k, size - k)`` implies: its failures at no successes."""
    successes, failures = marker.reader.responses
    on_both_sides = set(successes.columns).intersection(failures.columns)
    if len(outcome_columns) != 1 or outcome_columns[0] not in on_both_sides:
        raise FormulaError("cbind() does not say how many trials there are. Give trials=, a number or a column.")

    n_rows = len(subjects.table)
    covariate_names = {*successes.columns, *failures.columns} - {outcome_columns[0]}
    covariates = subjects.table.frame(covariate_names, np.arange(n_rows))
    at_no_successes = solve([Equation(successes, np.zeros(n_rows))], covariates)
    return failures.expression(covariates | at_no_successes)


def _marker_trials(
    argument: Any, marker: MarkerSpec, subjects: PlannedSubjects, outcome_columns: list[str]
) -> np.ndarray:
    """Returns one marker's number of trials for each row of covariates=."""
    n_rows = len(subjects.table)
    if argument is None:
        trials = _implied_trials(marker, subjects, outcome_columns)
    elif isinstance(argument, str):
        trials = subjects.table[argument]
    else:
        trials = np.full(n_rows, argument)

    is_numeric_column = np.shape(trials) == (n_rows,) and trials.dtype.kind in "iuf"
    if not is_numeric_column or not (trials % 1 == 0).all() or trials.min() < 1:
        raise DataError("the trials must be whole numbers, at least 1: one number, or a column of covariates=.")
    return trials.astype(float)


def _read_trials(
    argument: Any, specs: ModelSpec, subjects: PlannedSubjects, outcome_columns: Mapping[str, list[str]]
) -> dict[int, np.ndarray]:
    """Reads trials=, and returns the trials of each marker whose response is cbind(), for each row of covariates=."""
    binomial_markers = {k: marker for k, marker in enumerate(specs.markers) if len(marker.reader.responses) == 2}
    if argument is not None and not binomial_markers:
        raise FormulaError("trials= is for a marker whose response is cbind(successes, failures).")
    arguments = _by_marker("trials", argument, [marker.name for marker in binomial_markers.values()])

    trials = {}
    for k, marker in binomial_markers.items():
        with checks.in_part("marker", marker.name):
            trials[k] = _marker_trials(arguments[marker.name], marker, subjects, outcome_columns[marker.name])
    return trials
