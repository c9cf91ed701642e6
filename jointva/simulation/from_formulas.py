"""Simulates a study from formulas and parameter values, by reading the arguments of `jointva.simulate` in turn.

``outcome_columns`` holds, by part, the columns left of the tilde that the simulation is to fill.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..data import checks
from ..data.definitions import PartDefinition, default_name
from ..data.source import ModelOptions
from ..data.unit_options import unit_column
from ..design.info import ModelSpec
from ..design.markers import MarkerSpec
from ..errors import DataError, FormulaError, name_some
from .binding import bind, drawn_columns, right_side_names
from .inversion import Equation, solve
from .parameters import GivenParameters, read_parameters
from .planned_design import plan_follow_ups, plan_visits
from .planned_units import columns_of_subjects, plan_units
from .schedules import VisitSchedules, by_marker, read_inspections, read_visits
from .study import SimulatedStudy, draw_study
from .study_design import Schedule, StudyDesign, SubjectTimes
from .subjects import CovariateRows, PlannedSubjects, read_covariates, with_follow_up


@dataclass(frozen=True, eq=False)
class DesignArguments:
    """The arguments of `jointva.simulate` that describe the study, as the user gave them."""

    covariates: Any = None
    visits: Any = None
    censoring: Any = None
    entry: Any = None
    inspections: Any = None
    trials: Any = None
    weights: Any = None


class ScheduledSubjects(NamedTuple):
    """Who is followed, and when they are seen."""

    subjects: PlannedSubjects
    visits: VisitSchedules
    inspections: Schedule | None


def simulate_planned_study(
    definitions: list[PartDefinition],
    options: ModelOptions,
    given: GivenParameters,
    arguments: DesignArguments,
    n: int | None,
    rng: np.random.Generator,
) -> SimulatedStudy:
    """Draws the study of `jointva.simulate`, which explains the arguments."""
    covariate_rows = read_covariates(
        arguments.covariates, n, options, unit_column(part.options for part in definitions)
    )
    parts, outcome_columns = name_parts(definitions, covariate_rows)
    scheduled = schedule_subjects(parts, covariate_rows, arguments, options, rng)
    specs = bind_to_subjects(parts, outcome_columns, scheduled, options, given)
    parameters = read_parameters(specs, given)
    design = lay_out_design(specs, outcome_columns, scheduled, arguments.trials)
    return draw_study(design, parameters, parts, arguments.weights, rng)


def schedule_subjects(
    parts: Mapping[str, PartDefinition],
    rows: CovariateRows,
    arguments: DesignArguments,
    options: ModelOptions,
    rng: np.random.Generator,
) -> ScheduledSubjects:
    """Gives the subjects their entry, their censoring, their visits and their inspections."""
    subjects = _read_follow_up(parts, rows, arguments.entry, arguments.censoring, options.origin, rng)
    if arguments.visits is None and any(part.kind == "marker" for part in parts.values()):
        raise FormulaError("visits= must say when the markers are measured.")
    visits = read_visits(arguments.visits, parts, subjects, options, rng)
    inspections = read_inspections(arguments.inspections, visits, parts, subjects, options, rng)
    return ScheduledSubjects(subjects, visits, inspections)


def bind_to_subjects(
    parts: Mapping[str, PartDefinition],
    outcome_columns: Mapping[str, list[str]],
    scheduled: ScheduledSubjects,
    options: ModelOptions,
    given: GivenParameters,
) -> ModelSpec:
    """Returns the model, with the levels that these subjects' covariates and visits give it."""
    visit_times = _typical_visit_times(scheduled.visits, scheduled.subjects)
    specs, _ = bind(parts, outcome_columns, scheduled.subjects, options, visit_times, given.coefficients)
    return specs


def lay_out_design(
    specs: ModelSpec, outcome_columns: Mapping[str, list[str]], scheduled: ScheduledSubjects, trials: Any
) -> StudyDesign:
    """Returns the rows of the tables, before any outcome is known."""
    subjects = scheduled.subjects
    all_columns = _covariate_columns(specs, subjects, outcome_columns)
    covariate_columns = columns_of_subjects(specs, subjects, all_columns)
    trials_by_marker = _read_trials(trials, specs, subjects, outcome_columns)
    planned_visits = []
    for names, schedule in scheduled.visits.items():
        markers = [specs.names.index(name) for name in names]
        if markers:
            planned_visits.append(plan_visits(specs, markers, schedule, subjects, covariate_columns, trials_by_marker))
    follow_ups = plan_follow_ups(specs, subjects, covariate_columns) + plan_units(specs, subjects, all_columns)
    return StudyDesign(specs, subjects.ids, follow_ups, planned_visits, scheduled.inspections)


def name_parts(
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


def _events(parts: Mapping[str, PartDefinition]) -> dict[str, PartDefinition]:
    """Returns the events by name, in the model's order."""
    return {name: part for name, part in parts.items() if part.kind == "event"}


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


def _typical_times(schedule: Schedule, subjects: PlannedSubjects) -> np.ndarray:
    """Returns up to 2,000 of a schedule's distinct times, or a grid over the follow-up if they are yet to be drawn."""
    if not isinstance(schedule, SubjectTimes):
        return np.linspace(subjects.entry.min(), subjects.censoring.max(), 201)
    if not len(schedule.t):
        raise DataError("visits= gives nobody a visit between their entry and censoring.")
    distinct = np.unique(schedule.t)
    stride = 1 + len(distinct) // 2000
    return distinct[::stride]


def _typical_visit_times(visit_schedules: VisitSchedules, subjects: PlannedSubjects) -> dict[str, np.ndarray]:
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
    arguments = by_marker("trials", argument, [marker.name for marker in binomial_markers.values()])

    trials = {}
    for k, marker in binomial_markers.items():
        with checks.in_part("marker", marker.name):
            trials[k] = _marker_trials(arguments[marker.name], marker, subjects, outcome_columns[marker.name])
    return trials
