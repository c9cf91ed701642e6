"""Reads the arguments of accuracy, calibration and the ROC curve, and predicts for the subjects whom they name."""

from typing import Any

import numpy as np

from ..aliases import BySubject, Number, Numbers
from ..data.by_subject import values_by_subject
from ..errors import DataError, DataWarning, FormulaError, warn
from ..fitted.estimates import check_alpha
from ..fitted.model import FittedModel
from .scores import checked_horizons
from .subjects import PredictionSubjects
from .tables import open_given_data, predictor_of, read_event_times, subjects_with_outcomes
from .unit_validation import validation_class
from .validation_set import ValidationSet


def check_score_options(alpha: float | None, integrated: bool) -> None:
    """Refuses a wrong ``alpha=`` or ``integrated=``, before any time is spent on fits or predictions."""
    if alpha is not None:
        check_alpha(alpha)
    if not isinstance(integrated, bool | np.bool_):
        raise FormulaError(f"integrated= is True or False, not {integrated!r}. The integral runs up to horizon=.")


def _read_clusters(subjects: PredictionSubjects, clusters: BySubject) -> np.ndarray:
    """Returns each subject's cluster under the user's ``clusters=``, numbered from zero."""
    distinct, numbers = np.unique(values_by_subject(subjects.tables, "clusters", clusters).codes, return_inverse=True)
    if len(distinct) < 2:
        raise DataError("clusters= puts every subject in one cluster.")
    return numbers


def validation_set_of(
    fit: FittedModel,
    data: Any,
    event_data: Any,
    landmark: Number,
    horizon: Numbers,
    weights: BySubject | None,
    clusters: BySubject | None = None,
    alpha: float | None = None,
    integrated: bool = False,
) -> ValidationSet:
    """Returns the subjects at risk at the landmark with their predicted risks. ``alpha`` is None without intervals."""
    check_score_options(alpha, integrated)
    new_data = open_given_data(fit, data, event_data)
    horizons = checked_horizons(fit.design_info, landmark, horizon)
    subjects = subjects_with_outcomes(fit, new_data, weights)

    cluster_numbers = None
    if clusters is not None:
        cluster_numbers = _read_clusters(subjects, clusters)
    elif new_data is None:
        cluster_numbers = fit.require_problem().clusters
    elif fit.cov_type == "cluster" and alpha is not None:
        warn(
            "The fit has clusters, but the intervals take the subjects of these tables as independent. Name the column "
            "of their clusters in clusters=; or, if they are independent, a column of their ids.",
            DataWarning,
        )

    has_sampling_weights = fit.cov_type != "nonrobust"
    validation_set = validation_class(fit.specs)(
        fit.design_info, subjects, float(landmark), horizons, cluster_numbers, has_sampling_weights, integrated
    )
    read_event_times(fit, "horizon", horizons)  # only for its warning
    validation_set.predict(predictor_of(fit, None))
    return validation_set
