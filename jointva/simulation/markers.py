"""Draws the markers at the visits that take place, and writes their tables."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data import checks
from ..data.cohort import Measurements
from ..data.runs import latest_in_runs, row_in_force, starts_of_runs, subject_time_keys
from ..data.visits import number_visits
from ..design.markers import MarkerSpec
from ..errors import DataError
from ..fitted.linear_predictor import marker_predictor
from ..formula.expressions import Frame
from ..parameters.model_parameters import ModelParameters
from .events import Course
from .inversion import Equation, choose, solve
from .parameters import draw_normal
from .plan import Plan, PlannedVisits, columns_at, linked_covariates
from .responses import DrawnResponse, write_response


def needed_columns(marker: MarkerSpec, time: str, required: bool = False) -> list[str]:
    """What a measurement takes from its row, besides the time."""
    covariates, limit = marker.reader.covariates.without(time), marker.reader.options.detection_limit
    if required:
        return list(covariates.required)
    return [*covariates.columns, *([limit] if isinstance(limit, str) else [])]


def measurable(markers: list[MarkerSpec], visits: PlannedVisits, table_rows: np.ndarray, time: str) -> np.ndarray:
    """(rows, markers): whether a row of the table has all that a measurement needs."""
    usable = []
    for k in visits.markers:
        absent = visits.table.missing(needed_columns(markers[k], time, required=True))
        usable.append(~(absent | np.isnan(visits.trials.get(k, 0.0)))[table_rows])
    return np.column_stack(usable)


def _with_driven(plan: Plan, visits: PlannedVisits, course: Course, rng: np.random.Generator) -> PlannedVisits:
    if visits.driver is None:
        return visits
    subject, t = course.recurrences[visits.driver]
    has_rows = np.bincount(visits.subject, minlength=len(plan.ids))[subject] > 0
    subject, t = subject[has_rows], t[has_rows]
    rows = visits.table_rows[row_in_force(subject_time_keys(visits.subject, visits.t), subject, t)]
    seen = rng.random(len(t))[:, None] < visits.shares
    return visits.with_rows(
        subject, t, rows, seen & measurable(plan.specs.markers, visits, rows, plan.specs.options.time)
    )


def _taking_place(plan: Plan, visits: PlannedVisits, end: np.ndarray) -> PlannedVisits:
    """The visits up to the end, and the rows without measurements that a hazard needs for its markers' covariates."""
    in_time = visits.t <= end[visits.subject]
    visits = replace(visits, seen=visits.seen & in_time[:, None])
    measured = visits.seen.sum(axis=1) > 0
    kept = measured.copy()
    for covariates in {own for k in visits.markers for own in linked_covariates(plan.specs, k)}:
        rows = np.flatnonzero(~visits.table.missing(covariates.required)[visits.table_rows])
        subject, t = visits.subject[rows], visits.t[rows]
        frame = visits.table.frame(covariates.columns, visits.table_rows[rows])
        first, opens = starts_of_runs(len(rows), [subject]), starts_of_runs(len(rows), [subject, *frame.values()])
        run = latest_in_runs(opens)
        told = np.zeros(len(rows), dtype=bool)  # a first row holds from the origin, whatever its time
        told[run[measured[rows] & (first[run] | (t == t[run]))]] = True
        kept[rows[opens & ~told & (first | in_time[rows])]] = True
    visits = visits[kept]
    return replace(visits, t=np.minimum(visits.t, end[visits.subject]))


def _measurements(marker: MarkerSpec, visits: PlannedVisits, place: int, time: str) -> Measurements:
    """Its table_rows count the rows of the simulated table."""
    rows = np.flatnonzero(visits.seen[:, place])
    t, table_rows, trials = visits.t[rows], visits.table_rows[rows], visits.trials.get(visits.markers[place])
    frame = visits.table.frame(needed_columns(marker, time), table_rows) | {time: t}
    n = np.ones(len(rows)) if trials is None else trials[table_rows]
    return Measurements(
        visits.subject[rows], frame, rows, t, 0 * t, n, np.full(len(rows), marker.reader.is_gaussian - 1)
    )


def _errors(
    parameters: ModelParameters, markers: list[Measurements], tables: list[Any], rng: np.random.Generator
) -> Any:
    """By Gaussian marker. Those of one visit are correlated."""
    gaussian = parameters.specs.gaussian.tolist()
    rows, tables = [markers[k] for k in gaussian], [tables[k] for k in gaussian]
    if not gaussian:
        return {}
    if len(set(tables)) == 1 and starts_of_runs(len(tables[0]), [tables[0].subject, tables[0].t]).all():
        visits = [own.table_rows for own in rows]
    else:
        rows = number_visits(rows, tables)
        keys = np.concatenate([(own.subject.astype(np.int64) << 31) + own.visit for own in rows])
        visits = np.split(np.unique(keys, return_inverse=True)[1], np.cumsum([len(own) for own in rows])[:-1])
    errors = draw_normal(rng, parameters.sigma, 1 + max(int(own.max(initial=-1)) for own in visits))
    return {k: errors[own, place] for place, (k, own) in enumerate(zip(gaussian, visits, strict=True))}


def _draw(marker: MarkerSpec, eta: np.ndarray, n: np.ndarray, kappa: np.ndarray, rng: np.random.Generator) -> Any:
    if marker.reader.distribution.link == "log" and eta.max(initial=0) > (700 if marker.family == "gamma" else 36):
        raise DataError(f"the log of its mean reaches {eta.max():.4g}, which is too large. Check the parameters.")
    return marker.reader.distribution.draw(rng, eta, n, kappa)


def _response_columns(
    marker: MarkerSpec, rows: Measurements, y: np.ndarray, visits: PlannedVisits, known: Frame
) -> tuple[Frame, DrawnResponse | None]:
    """With a value for each row of the table; and the draws' own column, if they need one."""

    def spread(values: np.ndarray, blank: float = np.nan) -> np.ndarray:
        column = np.full(len(visits), blank)
        column[rows.table_rows] = values
        return column

    responses, levels = marker.reader.responses, marker.reader.levels
    if marker.family == "ordinal" or (marker.family == "binomial" and len(responses) == 1):
        patterns = [[level] for level in levels or (0, 1)]
        return choose(responses, patterns, spread(y, -1), known, visits.examples, "other", levels), None
    is_whole = marker.family in ("binomial", "poisson", "negbinomial")
    if len(responses) == 2:
        sides = zip(responses, (y, rows.n - y), strict=True)
        found = solve([Equation(outcome, spread(values), is_whole) for outcome, values in sides], known)
        drawn = None
    else:
        given = marker.reader.options.detection_limit
        limit = (
            None if given is None else spread(rows.frame[given] if isinstance(given, str) else np.full(len(y), given))
        )
        found, drawn = write_response(marker, Equation(responses[0], spread(y), is_whole), limit, known, visits.columns)
    exact = [label for label, values in found.items() if is_whole and (values == np.round(values)).all()]
    return found | {label: found[label].astype(np.int64) for label in exact}, drawn


def marker_tables(
    plan: Plan, parameters: ModelParameters, effects: np.ndarray, course: Course, rng: np.random.Generator
) -> tuple[dict[str, pd.DataFrame], dict[str, DrawnResponse]]:
    """Each marker's table, and the responses whose draws needed a column of their own; both by marker."""
    specs, time = plan.specs, plan.specs.options.time
    groups = [_taking_place(plan, _with_driven(plan, own, course, rng), course.end) for own in plan.visits]
    group_of = [next(own for own in groups if k in own.markers) for k in range(len(specs.markers))]
    measurements = [
        _measurements(marker, visits, visits.markers.index(k), time)
        for k, (marker, visits) in enumerate(zip(specs.markers, group_of, strict=True))
    ]
    errors = _errors(parameters, measurements, group_of, rng)
    tables: dict[str, pd.DataFrame] = {}
    drawn_responses: dict[str, DrawnResponse] = {}
    for visits in groups:
        columns = {str(plan.ids.name): plan.ids.array.take(visits.subject), time: visits.t}
        columns |= columns_at(visits.table, visits.columns, visits.table_rows)
        used = {column for k in visits.markers for own in specs.markers[k].reader.responses for column in own.columns}
        known = visits.table.frame(used.intersection(visits.columns), visits.table_rows) | {time: visits.t}
        for k in visits.markers:
            marker, rows = specs.markers[k], measurements[k]
            with checks.in_part("marker", marker.name):
                predictor = marker_predictor(parameters, k)
                eta = predictor.at(marker.at_rows(rows, plan.cohort), predictor.column_weights(effects)[rows.subject])
                y = eta + errors[k] if k in errors else _draw(marker, eta, rows.n, parameters.kappa(k), rng)
                found, drawn = _response_columns(marker, rows, y, visits, known)
            if drawn is not None:
                drawn_responses[marker.name] = drawn
            known, columns = known | found, columns | found
        tables |= dict.fromkeys((specs.markers[k].name for k in visits.markers), pd.DataFrame(columns))
    return tables, drawn_responses
