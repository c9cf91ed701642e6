"""How much a hazard differs between subjects with the same covariates."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..data.checks import RowLabels
from ..data.cohort import Cohort
from ..design.hazards import HazardPoints
from ..design.info import ModelSpec
from ..errors import DataError, FormulaError
from ..kernels.prediction.records import EXPONENTIAL
from .future_events import hazards_ahead
from .landmark import at_landmark
from .terms import WhitenedPredictors, hazard_block


def hazard_quantiles(
    specs: ModelSpec, predictors: WhitenedPredictors, cohort: Cohort, times: np.ndarray, quantiles: np.ndarray
) -> pd.DataFrame:
    """Over the random effects' own distribution, with the covariates of the origin. A gap starts at the origin."""
    origin = specs.options.origin
    if not ((quantiles > 0) & (quantiles < 1)).all():
        raise FormulaError("Quantiles must lie between 0 and 1.")
    if times[0] < origin:
        raise FormulaError(f"The time {times[0]:g} is before the model's origin, {origin:g}.")
    known, complete = at_landmark(specs, cohort, np.full(len(cohort), origin))
    if not complete.all():
        raise DataError(
            f"An event's covariates are missing for {RowLabels(cohort.ids, np.flatnonzero(~complete)).who}."
        )
    subject, t, tables = np.repeat(np.arange(len(cohort)), len(times)), np.tile(times, len(cohort)), []
    for e, hazard in enumerate(hazards_ahead(specs, known, times[-1])):
        clock = t - origin if hazard.event.reader.options.gap_time else t
        points = HazardPoints(subject, subject, t, clock, np.ones(len(t)))
        block = hazard_block(EXPONENTIAL, e, hazard, points, " at a time to predict for")
        rows = block.as_rows(predictors)
        values = np.exp(rows[:, :1] + np.outer(np.linalg.norm(rows[:, 1:], axis=1), ndtri(quantiles)))
        node, quantile = np.indices(values.shape).reshape(2, -1)
        labels = {"id": cohort.ids.to_flat_index().take(subject[node]), "event": hazard.event.name, "time": t[node]}
        tables.append(pd.DataFrame(labels | {"quantile": quantiles[quantile], "hazard": values.ravel()}))
    return pd.concat(tables, ignore_index=True)
