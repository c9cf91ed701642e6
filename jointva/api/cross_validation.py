"""`cross_validate`, which scores a model's predictions on subjects whom the fit has not seen."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..aliases import Integer, Number, Numbers, Seed
from ..errors import FormulaError, random_generator, require_count
from ..prediction.cross_validation import cross_validated_set
from ..prediction.scores import accuracy_table
from ..prediction.validation import check_score_options
from ..prediction.validation_set import ValidationSet
from .fitting import FitKeywords
from .model import JointModel
from .results import fitted_model_of

if sys.version_info >= (3, 11):
    from typing import Unpack
elif TYPE_CHECKING:
    from typing_extensions import Unpack


def fit_and_cross_validate(
    model: JointModel,
    landmark: Number,
    horizon: Numbers,
    folds: Integer,
    generator: np.random.Generator,
    integrated: bool,
    fit_options: FitKeywords,
) -> ValidationSet:
    """Fits a model, and returns its subjects with their cross-validated risks."""
    require_count("folds", folds, 2)
    fit = fitted_model_of(model.fit(**fit_options))
    progress = fit_options.get("progress", "auto")
    client = fit_options.get("client")
    return cross_validated_set(fit, landmark, horizon, int(folds), generator, integrated, progress, client)


def cross_validate(
    model: JointModel,
    *,
    landmark: Number,
    horizon: Numbers,
    folds: Integer = 5,
    seed: Seed | None = 0,
    alpha: float | None = 0.05,
    integrated: bool = False,
    **fit_options: Unpack[FitKeywords],
) -> pd.DataFrame:
    """Compute the AUC and Brier score, with each subject's risk from a fit to the other folds.

    The AUC compares a case only with the controls of the same fold, whose risks come from the same fit. The Brier score
    is the mean over all subjects. The likelihood, the knots and a penalised baseline's smoothness are those of the fit
    to all the subjects. The intervals take the folds' fits as given.

    Parameters
    ----------
    model : JointModel
        The model, not its fit.
    landmark : float
        The time up to which each subject's history is used.
    horizon : float or list of float
        The end of the window (landmark, horizon], on the model's time scale.
    folds : int, default 5
        The number of folds, into which the subjects are divided at random.
    seed : int, numpy Generator or None, default 0
        The same seed gives the same folds.
    alpha : float or None, default 0.05
        One less the intervals' level. None leaves out the standard errors and the intervals.
    integrated : bool, default False
        Whether to add the integrated Brier score.
    **fit_options
        Arguments of `JointModel.fit`, such as ``likelihood=`` or ``client=``.

    Returns
    -------
    DataFrame
        The table of `JointResults.accuracy`.

    Raises
    ------
    FormulaError
        If ``model`` is not a model, a horizon is not after the landmark, or there are fewer than two folds or more
        folds than subjects.
    DataError
        If nobody is at risk at the landmark, or nobody is followed to a horizon.
    JointVAError
        If the model has no terminal event, or one that is left- or interval-censored.

    Warns
    -----
    ConvergenceWarning
        If a fold's fit did not converge. Its predictions are scored with the rest.

    Examples
    --------
    >>> import jointva as jv
    >>> pbc2 = jv.datasets.load_pbc2()
    >>> model = jv.JointModel("log(serBilir) ~ year + (year | id)", "Surv(years, status2) ~ age", pbc2, time="year")
    >>> scores = jv.cross_validate(model, landmark=3, horizon=8, folds=3, seed=1)
    >>> scores[["brier", "n_at_risk", "n_events"]].round(1)
       brier  n_at_risk  n_events
    0    0.1        245        57
    """
    if not isinstance(model, JointModel):
        raise FormulaError(f"cross_validate takes a JointModel, before .fit(); not {type(model).__name__}.")
    check_score_options(alpha, integrated)
    generator = random_generator(seed)
    validation_set = fit_and_cross_validate(model, landmark, horizon, folds, generator, integrated, fit_options)
    return accuracy_table(validation_set, alpha)
