"""How much a hazard differs between subjects with the same covariates."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..data.checks import RowLabels
from ..data.cohort import LAST_EVENT, Cohort
from ..data.runs import first_rows
from ..data.states import columns_of_entry
from ..design.hazards import HazardPoints
from ..design.info import ModelSpec
from ..design.predictor_columns import PredictorColumns
from ..errors import DataError, FormulaError
from ..fitted.linear_predictor import NonLinearPredictor
from ..kernels.prediction.records import EXPONENTIAL
from ..quadrature.rules import sobol_normals
from .future_events import hazards_after_landmark
from .landmark import LandmarkHistory, at_landmark
from .terms import AT_PREDICTION_TIME, PartTerms, WhitenedPredictors, hazard_terms

_N_DRAWS = 1 << 14  # of the random effects, for the quantiles of a non-linear hazard
_POINTS_AT_ONCE = 32


def _log_quantiles(terms: PartTerms, predictors: WhitenedPredictors, quantiles: np.ndarray) -> np.ndarray:
    """Returns the (points, quantiles) of a log hazard. A linear one is normal, and any other is sampled."""
    predictor = predictors.parts[terms.part]
    rows = terms.as_rows(predictors)
    if not isinstance(predictor, NonLinearPredictor):
        return rows[:, :1] + np.outer(np.linalg.norm(rows[:, 1:], axis=1), ndtri(quantiles))

    draws = np.vstack([np.ones(_N_DRAWS), sobol_normals(rows.shape[1] - 1, _N_DRAWS, seed=0).T])
    values = []
    for start in range(0, len(rows), _POINTS_AT_ONCE):
        batch = slice(start, start + _POINTS_AT_ONCE)
        columns = PredictorColumns(*(array[..., batch] for array in terms.columns))
        arguments = [(argument.as_rows(columns) @ draws).T for argument in predictor.arguments]
        log_hazards = (rows[batch] @ draws).T + predictor.non_linear_part(columns, arguments)
        values.append(np.quantile(log_hazards, quantiles, axis=0).T)
    return np.vstack(values)


def _entering_as_given(specs: ModelSpec, history: LandmarkHistory, cohort: Cohort) -> LandmarkHistory:
    """Where the time of entering a state is a covariate, takes it from the cohort's rows, and starts the clock then."""
    present = list(history.present)
    for event, rows in enumerate(cohort.events):
        for column in columns_of_entry(specs.readers.events, event):
            entry = rows.frame[column][first_rows(rows.subject)]
            if len(entry) < len(history) or np.isnan(entry).any():
                raise DataError(f"The hazard of {specs.events[event].name!r} needs {column!r}, which is missing.")
            changed = {name: entry for name in (column, LAST_EVENT) if name in present[event].frame}
            present[event] = replace(present[event], frame=present[event].frame | changed)
    return replace(history, present=present)


def hazard_quantiles(
    specs: ModelSpec, predictors: WhitenedPredictors, cohort: Cohort, times: np.ndarray, quantiles: np.ndarray
) -> pd.DataFrame:
    """Returns quantiles of each hazard over N(0, Psi), the distribution of the random effects in the population.

    The covariates keep their values at the origin, where a gap-time clock also starts unless a covariate says when.
    """
    origin = specs.options.origin
    if not ((quantiles > 0) & (quantiles < 1)).all():
        raise FormulaError("Quantiles must lie between 0 and 1.")
    if times[0] < origin:
        raise FormulaError(f"The time {times[0]:g} is before the model's origin, {origin:g}.")
    history, has_covariates = at_landmark(specs, cohort, np.full(len(cohort), origin))
    if not has_covariates.all():
        who = RowLabels(cohort.ids, np.flatnonzero(~has_covariates)).who
        raise DataError(f"An event's covariates are missing for {who}.")

    history = _entering_as_given(specs, history, cohort)
    subject = np.repeat(np.arange(len(cohort)), len(times))
    t = np.tile(times, len(cohort))
    tables = []
    for event, hazard in enumerate(hazards_after_landmark(specs, history, times[-1])):
        clock = t - origin if hazard.event.reader.options.gap_time else t
        points = HazardPoints(subject, subject, t, clock, np.ones(len(t)))
        if columns_of_entry(specs.readers.events, event):
            points = hazard.points(subject, clock, points.weight)
        terms = hazard_terms(EXPONENTIAL, event, hazard, points, AT_PREDICTION_TIME)
        values = np.exp(_log_quantiles(terms, predictors, quantiles))

        point, quantile = np.indices(values.shape).reshape(2, -1)
        columns = {
            "id": cohort.ids.to_flat_index().take(subject[point]),
            "event": hazard.event.name,
            "time": t[point],
            "quantile": quantiles[quantile],
            "hazard": values.ravel(),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
