"""Draws the markers at the visits that take place, and writes their tables."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data import checks
from ..data.cohort import Measurements
from ..data.runs import first_rows, latest_in_runs, row_in_force, starts_of_runs, subject_time_keys
from ..data.source import Covariates
from ..data.visits import number_visits
from ..design.info import ModelSpec
from ..design.markers import MarkerSpec
from ..errors import DataError
from ..fitted.linear_predictor import marker_predictor
from ..formula.expressions import Frame
from ..parameters.model_parameters import ModelParameters
from .coding import encode_categories
from .inversion import Equation, solve
from .limits import limits_of_measurements
from .parameters import draw_normal
from .responses import DrawnResponse, write_response
from .study_design import EventHistory, PlannedVisits, StudyDesign, columns_at, linked_covariates

_MAX_LOG_GAMMA_MEAN = 700  # exp() overflows soon after
_MAX_LOG_SD = 300  # the variance overflows soon after
_MAX_LOG_COUNT_MEAN = 36  # soon after, a double no longer holds every whole number


def needed_columns(marker: MarkerSpec, time: str) -> list[str]:
    """Returns the columns that a measurement takes from its row besides the time: covariates and limits."""
    return [*marker.reader.covariates.without(time).columns, *marker.reader.options.limit_columns]


def is_measurable(specs: ModelSpec, visits: PlannedVisits, table_rows: np.ndarray) -> np.ndarray:
    """Returns whether some rows of the visits' table have all that a measurement needs, as (rows, markers)."""
    by_marker = []
    for k in visits.markers:
        required = specs.markers[k].reader.covariates.without(specs.options.time).required
        is_incomplete = visits.table.missing(required)
        if k in visits.trials:
            is_incomplete = is_incomplete | np.isnan(visits.trials[k])
        by_marker.append(~is_incomplete[table_rows])
    return np.column_stack(by_marker)


def _with_visits_at_events(
    design: StudyDesign, visits: PlannedVisits, history: EventHistory, rng: np.random.Generator
) -> PlannedVisits:
    """Adds a visit at each event of the visit process, if there is one, with the covariates in force at that time."""
    if visits.visit_process is None:
        return visits
    subject, t = history.recurrences[visits.visit_process]
    has_covariates = np.bincount(visits.subject, minlength=len(design.ids))[subject] > 0
    subject = subject[has_covariates]
    t = t[has_covariates]

    table_rows = visits.table_rows[row_in_force(subject_time_keys(visits.subject, visits.t), subject, t)]
    is_measured = rng.random(len(t))[:, None] < visits.measured_fractions
    is_measured = is_measured & is_measurable(design.specs, visits, table_rows)
    return visits.with_rows(subject, t, table_rows, is_measured)


def _unrecorded_changes(
    visits: PlannedVisits, covariates: Covariates, has_measurement: np.ndarray, is_before_end: np.ndarray
) -> np.ndarray:
    """Returns the rows at which some covariates take new values that no row with a measurement would record.

    A measurement records a change if it is made at the very time. Any measurement records a subject's first values,
    since their first row holds from the origin, whatever its time.
    """
    rows = np.flatnonzero(~visits.table.missing(covariates.required)[visits.table_rows])
    subject = visits.subject[rows]
    t = visits.t[rows]
    frame = visits.table.frame(covariates.columns, visits.table_rows[rows])

    is_first = first_rows(subject)
    is_change = starts_of_runs(len(rows), [subject, *frame.values()])
    last_change = latest_in_runs(is_change)
    records_last_change = has_measurement[rows] & (is_first[last_change] | (t == t[last_change]))
    is_recorded = np.zeros(len(rows), dtype=bool)
    is_recorded[last_change[records_last_change]] = True
    return rows[is_change & ~is_recorded & (is_first | is_before_end[rows])]


def _visits_until(specs: ModelSpec, visits: PlannedVisits, end: np.ndarray) -> PlannedVisits:
    """Returns the visits up to each subject's end, and the rows without measurements that a hazard needs.

    Those give the covariates of a marker with which the hazard is associated.
    """
    is_before_end = visits.t <= end[visits.subject]
    visits = replace(visits, is_measured=visits.is_measured & is_before_end[:, None])
    has_measurement = visits.is_measured.sum(axis=1) > 0

    is_kept = has_measurement.copy()
    for covariates in {covariates for k in visits.markers for covariates in linked_covariates(specs, k)}:
        is_kept[_unrecorded_changes(visits, covariates, has_measurement, is_before_end)] = True
    visits = visits[is_kept]
    return replace(visits, t=np.minimum(visits.t, end[visits.subject]))


def _blank_measurements(specs: ModelSpec, k: int, visits: PlannedVisits) -> Measurements:
    """Returns a marker's measurements with responses of zero. Their ``table_rows`` are rows of the simulated table."""
    marker = specs.markers[k]
    time = specs.options.time
    rows = np.flatnonzero(visits.is_measured[:, visits.markers.index(k)])
    t = visits.t[rows]
    source_rows = visits.table_rows[rows]
    return Measurements(
        subject=visits.subject[rows],
        frame=visits.table.frame(needed_columns(marker, time), source_rows) | {time: t},
        table_rows=rows,
        t=t,
        y=np.zeros(len(rows)),
        n=visits.trials[k][source_rows] if k in visits.trials else np.ones(len(rows)),
        visit=np.full(len(rows), 0 if marker.reader.is_gaussian else -1),
    )


def _visit_indexes(measurements: list[Measurements], visits_by_marker: list[PlannedVisits]) -> list[np.ndarray]:
    """Numbers the visits of all subjects together, and returns the visit of each of some markers' measurements."""
    visits = visits_by_marker[0]
    share_one_table = len(set(visits_by_marker)) == 1
    if share_one_table and starts_of_runs(len(visits), [visits.subject, visits.t]).all():
        return [rows.table_rows for rows in measurements]  # each row is a visit

    tables: list[Any] = visits_by_marker  # of a table, number_visits needs only its length and its identity
    numbered = number_visits(measurements, tables)
    keys = np.concatenate([(rows.subject.astype(np.int64) << 31) + rows.visit for rows in numbered])
    indexes = np.unique(keys, return_inverse=True)[1]
    return np.split(indexes, np.cumsum([len(rows) for rows in numbered])[:-1])


def _draw_gaussian_errors(
    parameters: ModelParameters,
    measurements: list[Measurements],
    visits_by_marker: list[PlannedVisits],
    rng: np.random.Generator,
) -> dict[int, np.ndarray]:
    """Draws the errors of each Gaussian marker's measurements. Those of one visit have the covariance Sigma."""
    gaussian = parameters.specs.gaussian_markers.tolist()
    if not gaussian:
        return {}
    visit_indexes = _visit_indexes([measurements[k] for k in gaussian], [visits_by_marker[k] for k in gaussian])
    n_visits = 1 + max(int(indexes.max(initial=-1)) for indexes in visit_indexes)
    errors = draw_normal(rng, parameters.sigma, n_visits)
    return {k: errors[visit_indexes[column], column] for column, k in enumerate(gaussian)}


def _residual_sds(
    design: StudyDesign, parameters: ModelParameters, k: int, rows: Measurements, effects: np.ndarray
) -> np.ndarray:
    """Returns the standard deviation that a marker's ``sigma=`` gives to the error of each measurement."""
    log_sds = parameters.delta(k) @ design.specs.markers[k].sigma_at_rows(rows, design.cohort)
    if k in parameters.order.sigma_effects:
        log_sds += effects[rows.subject, parameters.order.sigma_effects[k]]
    if log_sds.max(initial=0) > _MAX_LOG_SD:
        raise DataError(
            f"the log of its residual sd reaches {log_sds.max():.4g}, which is too large. Check the parameters."
        )
    return np.exp(log_sds)


def _draw_from_family(
    marker: MarkerSpec, eta: np.ndarray, trials: np.ndarray, kappa: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draws a marker without Gaussian errors, given its linear predictor eta and its family's parameters kappa."""
    distribution = marker.reader.distribution
    max_log_mean = _MAX_LOG_GAMMA_MEAN if marker.family == "gamma" else _MAX_LOG_COUNT_MEAN
    if distribution.link == "log" and eta.max(initial=0) > max_log_mean:
        raise DataError(f"the log of its mean reaches {eta.max():.4g}, which is too large. Check the parameters.")
    return distribution.draw(rng, eta, trials, kappa)


def _response_columns(
    marker: MarkerSpec,
    rows: Measurements,
    y: np.ndarray,
    visits: PlannedVisits,
    settled: Frame,
    rng: np.random.Generator,
) -> tuple[Frame, DrawnResponse | None]:
    """Returns the columns that give the draws y, with a value for each of the visits.

    The second result describes the draws' own column, if they need one.
    """

    def at_visits(values: np.ndarray | float, blank: float = np.nan) -> np.ndarray:
        column = np.full(len(visits), blank)
        column[rows.table_rows] = values
        return column

    responses = marker.reader.responses
    is_binary = marker.family == "binomial" and len(responses) == 1
    if is_binary or marker.family == "ordinal":
        levels = marker.reader.levels
        categories = [[level] for level in levels or (0, 1)]
        drawn = at_visits(y, blank=-1)
        return encode_categories(responses, categories, drawn, settled, visits.observed_table, "other", levels), None

    is_count = marker.family in ("binomial", "poisson", "negbinomial")
    if len(responses) == 2:
        successes = Equation(responses[0], at_visits(y), is_count)
        failures = Equation(responses[1], at_visits(rows.n - y), is_count)
        columns = solve([successes, failures], settled)
        drawn_response = None
    else:
        by_side = limits_of_measurements(marker.reader, rows, visits, rng)
        limits = {side: at_visits(limit) for side, limit in by_side.items()}
        equation = Equation(responses[0], at_visits(y), is_count)
        columns, drawn_response = write_response(marker, equation, limits, settled, visits.columns)

    if is_count:
        columns = {label: _as_integers_if_whole(values) for label, values in columns.items()}
    return columns, drawn_response


def _as_integers_if_whole(values: np.ndarray) -> np.ndarray:
    """Returns the values as integers, unless one of them is missing or has a fraction."""
    return values.astype(np.int64) if (values == np.round(values)).all() else values


def _covariates_in_responses(specs: ModelSpec, visits: PlannedVisits) -> Frame:
    """Returns the time, and the covariates that the markers' responses use, such as size in ``cbind(k, size - k)``."""
    responses = [response for k in visits.markers for response in specs.markers[k].reader.responses]
    used = {column for response in responses for column in response.columns}
    covariates = visits.table.frame(used.intersection(visits.columns), visits.table_rows)
    return covariates | {specs.options.time: visits.t}


def draw_marker_tables(
    design: StudyDesign,
    parameters: ModelParameters,
    effects: np.ndarray,
    history: EventHistory,
    rng: np.random.Generator,
) -> tuple[dict[str, pd.DataFrame], dict[str, DrawnResponse]]:
    """Returns each marker's table, and the responses whose draws needed a column of their own, both by name."""
    specs = design.specs
    visits_by_table = [
        _visits_until(specs, _with_visits_at_events(design, planned, history, rng), history.end)
        for planned in design.visits
    ]
    visits_by_marker = [
        next(visits for visits in visits_by_table if k in visits.markers) for k in range(len(specs.markers))
    ]
    measurements = [_blank_measurements(specs, k, visits) for k, visits in enumerate(visits_by_marker)]
    errors = _draw_gaussian_errors(parameters, measurements, visits_by_marker, rng)

    tables: dict[str, pd.DataFrame] = {}
    drawn_responses: dict[str, DrawnResponse] = {}
    for visits in visits_by_table:
        columns = {str(design.ids.name): design.ids.array.take(visits.subject), specs.options.time: visits.t}
        columns |= columns_at(visits.table, visits.columns, visits.table_rows)
        settled = _covariates_in_responses(specs, visits)

        for k in visits.markers:
            marker = specs.markers[k]
            rows = measurements[k]
            with checks.in_part("marker", marker.name):
                predictor = marker_predictor(parameters, k)
                eta = predictor.at(marker.at_rows(rows, design.cohort), predictor.column_weights(effects)[rows.subject])
                if marker.sigma is not None:
                    errors[k] *= _residual_sds(design, parameters, k, rows, effects)
                y = eta + errors[k] if k in errors else _draw_from_family(marker, eta, rows.n, parameters.kappa(k), rng)
                response_columns, drawn_response = _response_columns(marker, rows, y, visits, settled, rng)
            if drawn_response is not None:
                drawn_responses[marker.name] = drawn_response
            settled |= response_columns
            columns |= response_columns

        names = [specs.markers[k].name for k in visits.markers]
        tables |= dict.fromkeys(names, pd.DataFrame(columns))
    return tables, drawn_responses
