"""Simulates a study from formulas and parameter values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..data import checks
from ..data.follow_up import EventReader
from ..data.reading import Request, id_column
from ..data.runs import starts_of_runs
from ..data.source import ModelOptions
from ..data.tables import Table
from ..design.blueprint import Specs
from ..design.markers import MarkerSpec
from ..errors import DataError, FormulaError, random_generator, require_choice, require_number, some
from ..parts import Event, Marker, listed_parts
from .binding import bind, default_name, drawn_columns, right_side_names
from .inversion import Equation, solve
from .parameters import by_key, read_parameters
from .plan import Exposure, Plan, Times, Visits, at_risk, linked_covariates, row_in_force, source_state
from .schedules import is_table, read_schedule
from .simulated import Simulated
from .subjects import CovariateRows, Subjects, read_covariates, with_follow_up


def _named(listed: list[tuple[str | None, Any]], rows: CovariateRows) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The parts by name, and the columns that are drawn for each."""
    reserved = {name for _, part in listed for name in right_side_names(part)}
    parts, drawn = {}, {}
    for name, part in listed:
        with checks.in_part(type(part).__name__, name or part.formula):
            columns = drawn_columns(part, rows.table.columns, reserved)
            name = name or default_name(part, {*rows.table.columns, *columns})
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
        start = part._parsed.start if isinstance(part, Event) else None
        if start is not None and any(own.kind == "name" and own.label in rows.table.columns for own in start.walk()):
            if start.bare.kind != "name":
                raise FormulaError(f"The start {start} uses a column of covariates=. Say with entry= when they enter.")
            return start.bare.label
    return None


def _trials(marker: MarkerSpec, given: Any, subjects: Subjects, drawn: list[str]) -> np.ndarray:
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


def _visits(specs: Specs, markers: list[int], schedule: Times | int, subjects: Subjects, columns: list[str]) -> Visits:
    everyone = np.arange(len(subjects.ids))
    subject, t = schedule if isinstance(schedule, Times) else (everyone, subjects.entry)
    rows = subject if subjects.first.all() else row_in_force(subjects.subject, subjects.since, subject, t)
    seen, driver = np.ones((len(t), len(markers)), dtype=bool), None if isinstance(schedule, Times) else schedule
    visits = Visits(markers, subjects.table, columns, subject, t, rows, seen, driver=driver)
    if driver is None and not any(linked_covariates(specs, k) for k in markers):
        return visits
    changes = np.flatnonzero(subjects.since < subjects.censoring[subjects.subject])
    blank = np.zeros((len(changes), len(markers)), dtype=bool)
    return visits.with_rows(subjects.subject[changes], subjects.since[changes], changes, blank)


def _previous_events(reader: EventReader, subjects: Subjects) -> np.ndarray | None:
    """By subject, the last event before entry, if the event names a column for it."""
    column = reader.options.previous
    if column is None:
        return None
    if reader.start is not None and column == reader.start.expression.column:
        return subjects.entry
    everyone = checks.Rows(subjects.ids, np.arange(len(subjects.ids)))
    with checks.in_part("event", reader.name):
        times = subjects.table.frame([column], np.flatnonzero(subjects.first))[column]
        checks.column_is_numeric(column, times, everyone)
        checks.previous_event_precedes_entry(column, times, subjects.entry, everyone)
    return np.minimum(times, subjects.entry)


def _exposures(specs: Specs, subjects: Subjects, tables: Mapping[str, Table], carried: list[str]) -> list[Exposure]:
    """Terminal events that leave one state share a table. Rows are split where their covariates change."""
    groups: dict[Any, list[int]] = {}
    for e, event in enumerate(specs.events):
        groups.setdefault(e if event.reader.options.recurrent else source_state(event), []).append(e)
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
        if first.has_brackets and (start > specs.options.origin).any():
            raise FormulaError(
                f"Event {first.name!r}: left and interval censoring allow no late entry or changing covariates."
            )
        columns = [column for column in carried if column in used or column not in subjects.changing]
        previous = _previous_events(first.reader, subjects)
        exposures.append(Exposure(events, subjects.table, columns, follow_up, arrival, previous=previous))
    return exposures


def simulate(
    markers: Any = None,
    events: Any = None,
    *,
    time: str,
    params: Any,
    cov_re: Any = None,
    cov_resid: Any = None,
    cov_frailty: Any = None,
    covariates: Any = None,
    n: int | None = None,
    visits: Any = None,
    censoring: Any = None,
    entry: Any = None,
    inspections: Any = None,
    trials: Any = None,
    id: str | None = None,
    association: str = "deviation",
    origin: float = 0.0,
    weights: Any = None,
    seed: Any = None,
) -> Simulated:
    """Draws a data set from a joint model. ``.model()`` of the result is the `JointModel` of its tables.

    Parameters
    ----------
    markers, events, time, id, association, origin : as in `JointModel`. A part's own table is not used.
    params : every coefficient, by (submodel, term) as in a fit's ``params``, or in a dict for each submodel. A
        spline's coefficients can be one list.
    cov_re, cov_resid, cov_frailty : the covariance matrices of the markers' random effects, of the Gaussian markers'
        errors and of the log frailties; in the order of the formulas, or labelled as in a fit.
    covariates : a table with a row for each subject. With ``id`` and ``time`` columns a subject may have several,
        and each holds from its time on.
    n : the number of subjects, if there are no covariates.
    visits : when markers are measured. A list of times; a rate, for a visit at entry and then a Poisson process; a
        table of ``id`` and ``time``; the name of a recurrent event, for a visit at entry and at each event; or a dict
        of these by marker.
    censoring : the time at which follow-up ends: a number, a column of ``covariates``, or a function of ``(rng, n)``.
    entry : the time at which follow-up starts, likewise. Subjects are drawn given that they survive to it.
    inspections : when a left- or interval-censored event is looked for, given as ``visits``, which is the default.
    trials : for ``cbind(successes, failures)``, a number or a column; or a dict of these by marker.
    weights : passed on to the model. They play no part in the drawing.
    seed : a whole number or a numpy Generator.
    """
    require_choice("association", association, ["deviation", "mean"])
    require_number("origin", origin)
    if not isinstance(time, str) or not isinstance(id, str | None):
        raise FormulaError("time= and id= take the names of columns.")
    rng, params = random_generator(seed), by_key(params)
    listed: list[tuple[str | None, Any]] = [*listed_parts(Marker, markers), *listed_parts(Event, events)]
    if id is None and all(part._parsed.group is None for _, part in listed):
        id = "id"
    id = id_column([Request(name, part._parsed, None, (), None) for name, part in listed], id)
    options = ModelOptions(time, id, float(origin), "raise", "full", "full", association)

    rows = read_covariates(covariates, n, options)
    parts, drawn = _named(listed, rows)
    marker_names = [name for name, part in parts.items() if isinstance(part, Marker)]
    event_parts = {name: part for name, part in parts.items() if isinstance(part, Event)}
    if event_parts and censoring is None:
        raise FormulaError("censoring= must say when follow-up ends: a number, a column, or a function of (rng, n).")
    subjects = with_follow_up(rows, _default_entry(parts, rows) if entry is None else entry, censoring, origin, rng)

    recurrent = {name: e for e, (name, part) in enumerate(event_parts.items()) if part.recurrent}
    has_brackets = any(part._parsed.censoring != "right" for part in event_parts.values())
    if (visits is None) == bool(marker_names) and (marker_names or not has_brackets):
        raise FormulaError(
            "visits= must say when the markers are measured." if marker_names else "visits= needs some markers=."
        )
    if inspections is not None and not has_brackets:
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
    elif has_brackets:
        if len(schedules) != 1:
            raise FormulaError("inspections= must say when the event is looked for.")
        (inspections,) = schedules.values()

    times = {name: _typical_times(own, subjects) for names, own in schedules.items() for name in names}
    specs, tables = bind(parts, drawn, subjects, options, times, params)
    natural = read_parameters(specs, params, cov_re, cov_resid, cov_frailty)
    outcomes = {column for columns in drawn.values() for column in columns}
    if clashes := [column for name in marker_names for column in drawn[name] if column == time] + [id] * (
        id in outcomes
    ):
        raise FormulaError(f"{some(clashes)} cannot be an outcome, as it is the id or the time.")
    carried = [column for column in subjects.table.columns if column not in outcomes]
    counts = _all_trials(specs, trials, subjects, drawn)
    groups = [
        replace(_visits(specs, [marker_names.index(name) for name in names], own, subjects, carried), trials=counts)
        for names, own in schedules.items()
        if names
    ]
    plan = Plan(specs, subjects.ids, _exposures(specs, subjects, tables, carried), groups, inspections)
    return Simulated(plan, natural, parts, weights, rng)


def _typical_times(schedule: Times | int, subjects: Subjects) -> np.ndarray:
    """Times of visits, from which a factor of time takes its levels."""
    if not isinstance(schedule, Times):
        return np.linspace(subjects.entry.min(), subjects.censoring.max(), 201)
    if not len(schedule.t):
        raise DataError("visits= gives nobody a visit between their entry and censoring.")
    distinct = np.unique(schedule.t)
    return distinct[:: 1 + len(distinct) // 2000]


def _all_trials(specs: Specs, given: Any, subjects: Subjects, drawn: Mapping[str, list[str]]) -> dict[int, np.ndarray]:
    counted = {k: marker for k, marker in enumerate(specs.markers) if len(marker.reader.responses) == 2}
    if given is not None and not counted:
        raise FormulaError("trials= is for a marker whose response is cbind(successes, failures).")
    by_name, trials = _by_marker("trials", given, [marker.name for marker in counted.values()]), {}
    for k, marker in counted.items():
        with checks.in_part("marker", marker.name):
            trials[k] = _trials(marker, by_name[marker.name], subjects, drawn[marker.name])
    return trials
