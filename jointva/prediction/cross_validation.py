"""Accuracy on subjects whom the fit has not seen."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import ConvergenceWarning, FormulaError, count, random_generator, require_count, warn
from ..kernels.threads import serial_blas
from ..report.progress import Progress
from .predictor import Predictor
from .scores import Trial, accuracy_table, checked_horizons
from .subjects import Subjects

if TYPE_CHECKING:
    from ..model import JointModel


def assign_folds(ids: pd.Index, weights: np.ndarray, n_folds: int, generator: np.random.Generator) -> np.ndarray:
    """Of nearly equal size, whatever the order of the subjects. One without weight is in none."""
    order = ids.argsort()
    order = order[weights[order] > 0]
    if n_folds > len(order):
        raise FormulaError(f"folds={n_folds} is more than the {count(len(order), 'subject')}.")
    folds = np.full(len(ids), -1)
    folds[order] = generator.permutation(len(order)) % n_folds
    return folds


def cross_validate(
    model: "JointModel", *, landmark: float, horizon: Any, folds: int = 5, seed: Any = 0, **fit_options: Any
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
    from ..model import JointModel

    if not isinstance(model, JointModel):
        raise FormulaError(f"cross_validate takes a JointModel, before .fit(); not {type(model).__name__}.")
    require_count("folds", folds, 2)
    generator = random_generator(seed)
    fit = model.fit(**fit_options)
    problem, blueprint = fit._problem, fit._estimates.blueprint
    horizons = checked_horizons(blueprint, landmark, horizon)
    trial = Trial(blueprint, Subjects.fitted(problem, fit._reading), landmark, horizons)
    fold = assign_folds(problem.design.ids, problem.design.weights, folds, generator)
    copies, troubles = [(fold != own).astype(np.int32) for own in range(folds)], []
    with serial_blas(), Progress(fit_options.get("progress", "auto"), "Cross-validating", folds) as bar:
        for own, (theta, trouble) in enumerate(problem.refit_each(fit._maximum, copies, fit_options.get("client"))):
            trial.predict(Predictor(blueprint, problem.layout, theta), fold == own, own)
            troubles += [trouble] if trouble else []
            bar.advance()
    if troubles:
        warn(
            f"The fits to {len(troubles)} of {count(folds, 'fold')} did not converge; in the first, {troubles[0]}. "
            "Their predictions are scored with the rest.",
            ConvergenceWarning,
        )
    return accuracy_table(trial)
