"""The columns of a marker's value, slope or area, for pairs of a subject and a time to predict for."""

import numpy as np

from ..data import checks
from ..data.cohort import Cohort, History
from ..data.runs import row_in_force
from ..design.curves import AREA, SLOPE, Curve
from ..design.info import ModelSpec
from ..design.predictor_columns import PredictorColumns
from ..formula.columns import Columns
from .terms import AT_PREDICTION_TIME

_STEP = 1e-7  # of a forward difference, as a share of the range of time


def _slopes(
    columns: Columns, covariates: History, rows: np.ndarray, t: np.ndarray, origin: float, end: float
) -> np.ndarray:
    """Returns the columns' slopes from each time on, under the covariates in ``rows``."""
    n_rows = len(covariates)
    rows_as_subjects = History(np.arange(n_rows), covariates.frame, np.full(n_rows, origin))
    curve = Curve(columns, rows_as_subjects, origin, end)
    slopes = curve(rows, t, SLOPE)
    if columns.has_exact_integrals:  # then the slopes are exact too
        return slopes

    # Those central differences would straddle a kink or a jump at t, so they only show where there is no slope. The
    # slope is that of the parabola through three points just after t.
    step = np.maximum(_STEP * (end - origin), 1e6 * np.spacing(np.abs(t)))
    first, second, third = (columns.at_times(covariates.frame, rows, t + k * step) for k in (1, 2, 3))
    with np.errstate(invalid="ignore"):
        from_then_on = (5 * (second - first) - 3 * (third - second)) / (2 * step)
    return np.where(np.isfinite(slopes), from_then_on, slopes)


def marker_columns(
    specs: ModelSpec, position: int, cohort: Cohort, subject: np.ndarray, t: np.ndarray, order: int, end: float
) -> PredictorColumns:
    """Returns the columns of a marker's VALUE, SLOPE or AREA. ``end`` is after the origin, and no time is later.

    At a time when a covariate changes, the new value holds, as it does for a measurement there.
    """
    marker = specs.markers[position]
    origin = specs.options.origin

    def evaluate(columns: Columns, covariates: History) -> np.ndarray:
        rows = np.zeros(len(t), dtype=np.intp)
        if covariates.frame:
            without_rows = np.flatnonzero(np.bincount(covariates.subject, minlength=len(cohort)) == 0)
            checks.curve_has_covariates(marker.name, list(covariates.frame), cohort.row_labels(without_rows))
            rows = row_in_force(covariates.keys, subject, t)
        if order == SLOPE:
            values = _slopes(columns, covariates, rows, t, origin, end)
        elif order == AREA:
            values = Curve(columns, covariates, origin, end)(subject, t, AREA)
        else:
            values = columns.at_times(covariates.frame, rows, t)
        checks.values_are_finite(columns.names, values, cohort.row_labels(subject), AT_PREDICTION_TIME)
        return values

    with checks.in_part("marker", marker.name):
        fixed = evaluate(marker.fixed, cohort.fixed_histories[position])
        random = evaluate(marker.random, cohort.random_histories[position])
        offsets = evaluate(marker.offsets, cohort.fixed_histories[position])
    return PredictorColumns(fixed, random, offsets.sum(axis=0))
