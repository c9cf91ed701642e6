"""Cross-validates a model's predictions."""

from typing import Any

import pandas as pd

from ..errors import FormulaError, random_generator, require_count
from ..prediction.cross_validation import cross_validated_accuracy
from .model import JointModel
from .results import fitted_model_of


def cross_validate(
    model: JointModel, *, landmark: float, horizon: Any, folds: int = 5, seed: Any = 0, **fit_options: Any
) -> pd.DataFrame:
    """`JointResults.accuracy`, with each subject's risk from a fit to the other folds.

    The AUC compares a case only with the controls of its own fold, whose risks come from the same fit. The Brier score
    is the mean over all subjects. Knots and a penalised baseline's smoothness are those of the fit to all the subjects.

    Parameters
    ----------
    landmark, horizon : as for `JointResults.accuracy`.
    folds : the number of folds, into which subjects are divided at random.
    seed : the same seed gives the same folds.
    fit_options : passed to `JointModel.fit`, such as ``likelihood=`` or ``client=``.
    """
    if not isinstance(model, JointModel):
        raise FormulaError(f"cross_validate takes a JointModel, before .fit(); not {type(model).__name__}.")
    require_count("folds", folds, 2)
    generator = random_generator(seed)
    fit = fitted_model_of(model.fit(**fit_options))
    progress = fit_options.get("progress", "auto")
    return cross_validated_accuracy(fit, landmark, horizon, folds, generator, progress, fit_options.get("client"))
