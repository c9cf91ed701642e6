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

_LOOK_AHEAD = 1e-4  # as a share of the range of time; it is beyond the reach of a `Curve`'s central differences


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

    # A difference across a kink or a jump stands out from two later ones, which are then extrapolated in its place.
    later, latest = (curve(rows, t + n_steps * _LOOK_AHEAD * (end - origin), SLOPE) for n_steps in (1, 2))
    is_at_break = np.abs(slopes - later) > 100 * np.abs(later - latest)
    return np.where(is_at_break & np.isfinite(slopes), 2 * later - latest, slopes)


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
