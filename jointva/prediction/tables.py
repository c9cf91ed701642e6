"""The predictions that users ask a fit for. These functions read the arguments and tables, and choose the subjects.

``data`` and ``event_data`` are the user's tables, or dicts of them by part. With neither, the fitted subjects are used.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import Landmark, Numbers
from ..data.cohort import Cohort
from ..data.new_data import NewData
from ..data.plausibility import check_early_measurements
from ..errors import FormulaError, JointVAError, require_choice
from ..fitted.estimates import normal_quantile
from ..fitted.model import FittedModel
from .extrapolation import check_range, range_of_markers
from .hazard_quantiles import hazard_quantiles
from .predictor import MARKER_KINDS, Predictor
from .prognostic_index import index_table
from .reference_subject import sample_reference
from .residual_life import residual_life_table
from .states import require_states
from .subjects import BySubject, PredictionSubjects, open_new_data, read_times, require_times_from_landmark
from .terms import WhitenedPredictors
from .units import UnitFit, by_unit_and_subject, event_table


def predictor_of(fit: FittedModel, alpha: float | None) -> Predictor:
    """Returns a predictor at the estimates, with intervals at the level 1 - alpha unless alpha is None."""
    if alpha is None:
        return Predictor(fit.design_info, fit.layout, fit.maximum.theta)
    quantile = normal_quantile(alpha)
    covariance = fit.covariance
    if covariance is None or not np.isfinite(covariance).all():
        if covariance is None:
            cause = "was made with hessian=None. Fit without that option, or for point predictions pass alpha=None."
        else:
            cause = (
                "did not converge. Mend what its summary names, and fit again. alpha=None gives point predictions, "
                "but they are no more reliable than the estimates."
            )
        raise JointVAError(f"Intervals need standard errors, and this fit {cause}")
    return Predictor(fit.design_info, fit.layout, fit.maximum.theta, covariance, quantile)


def open_given_data(fit: FittedModel, data: Any, event_data: Any) -> NewData | None:
    """Opens the user's tables, or returns None if none were passed."""
    if data is None and event_data is None:
        return None
    return open_new_data(fit.specs, data, event_data)


def fitted_subjects(fit: FittedModel) -> PredictionSubjects:
    """Returns the subjects that were fitted, and refuses a fit that was saved without them."""
    if isinstance(fit, UnitFit):
        return fit.units
    return PredictionSubjects.fitted(fit.require_problem(), fit.checked_data)


def _new_subjects(
    fit: FittedModel, new_data: NewData, cohort: Cohort, weights: BySubject | None = None
) -> PredictionSubjects:
    """Returns the subjects of new tables.

    Their measurements before the origin are used, with a warning unless the fitted data had some too.
    """
    origin = fit.specs.options.origin
    if all(marker.first_time >= origin for marker in fit.design_info.data_summary.markers):
        check_early_measurements(new_data.readers, cohort.markers, cohort.ids)
    return PredictionSubjects.new(new_data, cohort, weights)


def _subjects_and_landmarks(
    fit: FittedModel, data: Any, event_data: Any, landmark: Landmark
) -> tuple[PredictionSubjects, np.ndarray]:
    """Returns the subjects of the user's tables, or else the fitted ones, and each one's landmark."""
    new_data = open_given_data(fit, data, event_data)
    subjects = fitted_subjects(fit) if new_data is None else _new_subjects(fit, new_data, new_data.cohort())
    return subjects, subjects.landmarks(landmark, fit.specs.options.origin)


def _require_events(fit: FittedModel) -> None:
    if not fit.specs.events:
        raise JointVAError("This model has no events to predict.")


def read_event_times(fit: FittedModel, option: str, times: Numbers) -> np.ndarray:
    """Reads the times to predict events for, and warns of any past the end of all follow-up.

    Each event's own times at risk are checked later, once the landmarks are known.
    """
    specs = fit.specs
    origin = specs.options.origin
    times = read_times(option, times)
    _require_events(fit)
    longest_followed = max(specs.events, key=lambda event: event.end)
    check_range(times[times >= origin], longest_followed.name, origin, longest_followed.end)
    return times


def predict_events(
    fit: FittedModel,
    quantity: str,
    data: Any,
    event_data: Any,
    landmark: float | BySubject,
    times: Numbers,
    alpha: float | None,
    interval: str = "confidence",
) -> pd.DataFrame:
    """Returns the table of a "risk", "survival", "state" or "hazard", for the matching method of `JointResults`."""
    predictor = predictor_of(fit, alpha)
    times = read_event_times(fit, "times", times)
    subjects, landmarks = _subjects_and_landmarks(fit, data, event_data, landmark)
    return event_table(predictor, quantity, subjects, landmarks, times, interval)


def predict_residual_life(
    fit: FittedModel, data: Any, event_data: Any, landmark: Landmark, quantiles: Numbers, alpha: float | None
) -> pd.DataFrame:
    """Returns the table of `JointResults.predict_residual_life`."""
    predictor = predictor_of(fit, alpha)
    _require_events(fit)
    probabilities = read_times("quantiles", quantiles)
    if probabilities[0] <= 0 or probabilities[-1] >= 1:
        raise FormulaError(f"quantiles= must lie between 0 and 1, as 0.5 does for the median; not {quantiles!r}.")
    subjects, landmarks = _subjects_and_landmarks(fit, data, event_data, landmark)
    make_table = partial(residual_life_table, probabilities=probabilities)
    return by_unit_and_subject(make_table, predictor, subjects, landmarks, by_event=False)


def predict_linear_predictor(
    fit: FittedModel,
    data: Any,
    event_data: Any,
    landmark: Landmark,
    times: Numbers | None,
    reference: str,
    alpha: float | None,
) -> pd.DataFrame:
    """Returns the table of `JointResults.predict_linear_predictor`."""
    require_choice("reference", reference, ["sample", "zero"])
    predictor = predictor_of(fit, alpha)
    _require_events(fit)
    require_states(fit.design_info)
    if reference == "sample" and fit.problem is None:
        raise JointVAError(
            "The linear predictor is centred at the fitted subjects' means, and the fit was saved without its "
            "subjects. Save it with include_data=True, or pass reference='zero', which leaves the differences between "
            "subjects at one time as they are."
        )

    subjects, landmarks = _subjects_and_landmarks(fit, data, event_data, landmark)
    if times is None:
        read_event_times(fit, "landmark", landmarks)  # only for its warning
    else:
        times = read_event_times(fit, "times", times)
        require_times_from_landmark(times, landmarks)
    references = sample_reference(fit.specs, fit.require_problem().design.shards) if reference == "sample" else None
    make_table = partial(index_table, times=times, references=references)
    return by_unit_and_subject(make_table, predictor, subjects, landmarks, by_event=True)


def predict_markers(
    fit: FittedModel,
    data: Any = None,
    event_data: Any = None,
    *,
    times: Numbers,
    level: str = "subject",
    landmark: float | BySubject | None = None,
    alpha: float | None = 0.05,
    kind: str = "mean",
) -> pd.DataFrame:
    """Returns the table of `JointResults.predict_markers`."""
    require_choice("level", level, ["subject", "population"])
    require_choice("kind", kind, list(MARKER_KINDS))
    specs = fit.specs
    predictor = predictor_of(fit, alpha)
    times = read_times("times", times)
    if not specs.markers:
        raise JointVAError("This model has no markers to predict.")
    if level == "population" and landmark is not None:
        raise FormulaError("A population curve uses no history, so it takes no landmark=.")
    origin = specs.options.origin
    if kind == "area" and times[0] < origin:
        raise FormulaError(f"An area runs from the model's origin, {origin:g}, and the time {times[0]:g} is before it.")
    first, last = range_of_markers(fit.design_info)
    needed = np.union1d(times, origin) if kind == "area" else times
    check_range(needed, ", ".join(marker.name for marker in specs.markers), first, last)

    new_data = open_given_data(fit, data, event_data)
    condition_on: str | np.ndarray = "covariates" if level == "population" else "everything"
    if new_data is None:
        subjects = fitted_subjects(fit)
    elif level == "population":
        subjects = PredictionSubjects.new(new_data, new_data.cohort(measurements=False, events=False))
    elif landmark is None and new_data.has_outcomes:
        subjects = _new_subjects(fit, new_data, new_data.with_outcomes())
    else:
        subjects = _new_subjects(fit, new_data, new_data.cohort())
        condition_on = "measurements"
    if landmark is not None:
        condition_on = subjects.landmarks(landmark, origin)
    return predictor.marker_table(subjects, condition_on, times, kind)


def subjects_with_outcomes(fit: FittedModel, new_data: NewData | None, weights: BySubject | None) -> PredictionSubjects:
    """Returns the subjects whose predictions are to be scored: those of the new tables, or else the fitted ones."""
    if new_data is not None:
        return _new_subjects(fit, new_data, new_data.with_outcomes(), weights)
    if weights is not None:
        raise FormulaError("weights= is for new data. The fitted subjects keep the weights of the model.")
    return fitted_subjects(fit)


def predict_hazard_quantiles(fit: FittedModel, data: Any, times: Numbers, quantiles: Numbers) -> pd.DataFrame:
    """Returns quantiles of the hazards for the covariates in ``data``, as id, event, time, quantile and hazard."""
    specs = fit.specs
    times = read_event_times(fit, "times", times)
    cohort = open_new_data(specs, data, None).cohort(measurements=False)
    predictors = WhitenedPredictors.of(fit.design_info, fit.layout, fit.maximum.theta)
    return hazard_quantiles(specs, predictors, cohort, times, read_times("quantiles", quantiles))
