"""Accuracy on subjects whom the fit has not seen."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import ConvergenceWarning, FormulaError, count_of, warn
from ..fitted.model import FittedModel
from ..kernels.threads import serial_blas
from ..report.progress import Progress
from .predictor import Predictor
from .scores import ValidationSet, accuracy_table, checked_horizons
from .subjects import PredictionSubjects


def assign_folds(ids: pd.Index, weights: np.ndarray, n_folds: int, generator: np.random.Generator) -> np.ndarray:
    """Of nearly equal size, whatever the order of the subjects. One without weight is in none."""
    order = ids.argsort()
    order = order[weights[order] > 0]
    if n_folds > len(order):
        raise FormulaError(f"folds={n_folds} is more than the {count_of(len(order), 'subject')}.")
    folds = np.full(len(ids), -1)
    folds[order] = generator.permutation(len(order)) % n_folds
    return folds


def cross_validated_accuracy(
    fit: FittedModel,
    landmark: float,
    horizon: Any,
    folds: int,
    generator: np.random.Generator,
    progress: Any,
    client: Any,
) -> pd.DataFrame:
    """The table of `cross_validate`. The fit is to all the subjects, and each fold's refit starts from it."""
    problem = fit.require_problem()
    design_info = fit.design_info
    horizons = checked_horizons(design_info, landmark, horizon)
    validation_set = ValidationSet(
        design_info, PredictionSubjects.fitted(problem, fit.checked_data), landmark, horizons
    )
    fold = assign_folds(problem.design.ids, problem.design.weights, folds, generator)
    copies, troubles = [(fold != own).astype(np.int32) for own in range(folds)], []
    with serial_blas(), Progress(progress, "Cross-validating", folds) as bar:
        for own, (theta, trouble) in enumerate(problem.refit_each(fit.maximum, copies, client)):
            validation_set.predict(Predictor(design_info, problem.layout, theta), fold == own, own)
            troubles += [trouble] if trouble else []
            bar.advance()
    if troubles:
        warn(
            f"The fits to {len(troubles)} of {count_of(folds, 'fold')} did not converge; in the first, {troubles[0]}. "
            "Their predictions are scored with the rest.",
            ConvergenceWarning,
        )
    return accuracy_table(validation_set)
