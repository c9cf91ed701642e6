"""The predictions that users ask a fit for: it reads their arguments and new tables, and chooses the subjects."""

from typing import Any

import numpy as np
import pandas as pd

from ..data.cohort import Cohort
from ..data.new_data import NewData
from ..data.reading import check_early_measurements
from ..errors import FormulaError, JointVAError, require_choice
from ..fitted.estimates import normal_quantile
from ..fitted.model import FittedModel
from .extrapolation import range_of_markers
from .hazard_quantiles import hazard_quantiles
from .predictor import Predictor, check_range, require_covariance
from .scores import ValidationSet, checked_horizons
from .subjects import PredictionSubjects, open_new_data, read_times
from .terms import WhitenedPredictors


def predictor_of(fit: FittedModel, alpha: float | None) -> Predictor:
    model = fit.design_info, fit.layout, fit.maximum.theta
    if alpha is None:
        return Predictor(*model)
    quantile = normal_quantile(alpha)
    return Predictor(*model, require_covariance(fit.covariance), quantile)


def open_given_data(fit: FittedModel, data: Any, event_data: Any) -> NewData | None:
    if data is None and event_data is None:
        return None
    return open_new_data(fit.specs, data, event_data)


def _new_subjects(fit: FittedModel, new: NewData, cohort: Cohort, weights: Any = None) -> PredictionSubjects:
    """Measurements before the origin are used. They deserve a warning unless the fitted data had some too."""
    design_info = fit.design_info
    if all(marker.first_time >= design_info.specs.options.origin for marker in design_info.data_summary.markers):
        check_early_measurements(new.readers, cohort.markers, cohort.ids)
    return PredictionSubjects.new(new, cohort, weights)


def read_event_times(fit: FittedModel, option: str, given: Any) -> np.ndarray:
    specs, times = fit.specs, read_times(option, given)
    if not specs.events:
        raise JointVAError("This model has no events to predict.")
    # This is the end of all follow-up. Each event's own times at risk are checked once the landmarks are known.
    last = max(specs.events, key=lambda event: event.end)
    check_range(times[times >= specs.options.origin], {last.name: (specs.options.origin, last.end)})
    return times


def predict_events(
    fit: FittedModel, quantity: str, data: Any, event_data: Any, landmark: Any, times: Any, alpha: float | None
) -> pd.DataFrame:
    predictor, times = predictor_of(fit, alpha), read_event_times(fit, "times", times)
    new = open_given_data(fit, data, event_data)
    if new is None:
        subjects = PredictionSubjects.fitted(fit.require_problem(), fit.checked_data)
    else:
        subjects = _new_subjects(fit, new, new.cohort())
    landmarks = subjects.landmarks(landmark, fit.specs.options.origin)
    return predictor.event_table(quantity, subjects, landmarks, times)


def predict_markers(
    fit: FittedModel,
    data: Any = None,
    event_data: Any = None,
    *,
    times: Any,
    level: str = "subject",
    landmark: Any = None,
    alpha: float | None = 0.05,
) -> pd.DataFrame:
    """The result of `JointResults.predict_markers`."""
    require_choice("level", level, ["subject", "population"])
    design_info, predictor, times = fit.design_info, predictor_of(fit, alpha), read_times("times", times)
    specs, origin = design_info.specs, design_info.specs.options.origin
    if not specs.markers:
        raise JointVAError("This model has no markers to predict.")
    if level == "population" and landmark is not None:
        raise FormulaError("A population curve uses no history, so it takes no landmark=.")
    check_range(times, {", ".join(marker.name for marker in specs.markers): range_of_markers(design_info)})
    new, given = open_given_data(fit, data, event_data), "covariates" if level == "population" else "everything"
    if new is None:
        subjects = PredictionSubjects.fitted(fit.require_problem(), fit.checked_data)
    elif level == "population":
        subjects = PredictionSubjects.new(new, new.cohort(measurements=False, events=False))
    elif landmark is None and new.has_outcomes:
        subjects = _new_subjects(fit, new, new.with_outcomes())
    else:
        subjects, given = _new_subjects(fit, new, new.cohort()), "measurements"
    return predictor.marker_table(subjects, given if landmark is None else subjects.landmarks(landmark, origin), times)


def validation_set_of(
    fit: FittedModel, data: Any, event_data: Any, landmark: Any, horizon: Any, weights: Any
) -> ValidationSet:
    design_info, new = fit.design_info, open_given_data(fit, data, event_data)
    horizons = checked_horizons(design_info, landmark, horizon)
    if new is not None:
        subjects = _new_subjects(fit, new, new.with_outcomes(), weights)
    elif weights is None:
        subjects = PredictionSubjects.fitted(fit.require_problem(), fit.checked_data)
    else:
        raise FormulaError("weights= is for new data. The fitted subjects keep the weights of the model.")
    validation_set = ValidationSet(design_info, subjects, landmark, horizons)
    read_event_times(fit, "horizon", horizons)
    validation_set.predict(predictor_of(fit, None))
    return validation_set


def predict_hazard_quantiles(fit: FittedModel, data: Any, times: Any, quantiles: Any) -> pd.DataFrame:
    """For the covariates in ``data``. The columns are id, event, time, quantile and hazard."""
    specs, times = fit.specs, read_event_times(fit, "times", times)
    cohort = open_new_data(specs, data, None).cohort(measurements=False)
    predictors = WhitenedPredictors.of(specs, fit.layout, fit.maximum.theta)
    return hazard_quantiles(specs, predictors, cohort, times, read_times("quantiles", quantiles))
