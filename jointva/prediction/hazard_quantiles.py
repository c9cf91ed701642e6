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
from ..errors import DataError, FormulaError
from ..kernels.prediction.records import EXPONENTIAL
from .future_events import hazards_after_landmark
from .landmark import LandmarkHistory, at_landmark
from .terms import AT_PREDICTION_TIME, WhitenedPredictors, hazard_terms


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
    The log hazard is normal, so the quantiles have a closed form.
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
        rows = hazard_terms(EXPONENTIAL, event, hazard, points, AT_PREDICTION_TIME).as_rows(predictors)
        log_median = rows[:, :1]
        log_sd = np.linalg.norm(rows[:, 1:], axis=1)
        values = np.exp(log_median + np.outer(log_sd, ndtri(quantiles)))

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
