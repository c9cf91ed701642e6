"""The accuracy of predictions for subjects whom the fit has not seen."""

from typing import Any

import numpy as np
import pandas as pd

from ..aliases import Number, Numbers, ProgressOption
from ..errors import ConvergenceWarning, FormulaError, count_of, warn
from ..fitted.model import FittedModel
from ..kernels.threads import serial_blas
from ..report.progress import Progress
from .predictor import Predictor
from .scores import checked_horizons
from .subjects import PredictionSubjects
from .unit_validation import validation_class
from .validation_set import ValidationSet


def assign_folds(ids: pd.Index, weights: np.ndarray, n_folds: int, generator: np.random.Generator) -> np.ndarray:
    """Returns each subject's fold, or -1 for a subject without weight.

    The folds are of nearly equal size. They are drawn in order of id, so the order of the subjects does not matter.
    """
    order = ids.argsort()
    order = order[weights[order] > 0]
    if n_folds > len(order):
        raise FormulaError(f"folds={n_folds} is more than the {count_of(len(order), 'subject')}.")
    folds = np.full(len(ids), -1)
    folds[order] = generator.permutation(len(order)) % n_folds
    return folds


def cross_validated_set(
    fit: FittedModel,
    landmark: Number,
    horizon: Numbers,
    folds: int,
    generator: np.random.Generator,
    integrated: bool,
    progress: ProgressOption,
    client: Any,
) -> ValidationSet:
    """Returns the subjects with risks from fits to the other folds. Each of those starts from ``fit``, to everyone."""
    problem = fit.require_problem()
    design_info = fit.design_info
    horizons = checked_horizons(design_info, landmark, horizon)
    subjects = PredictionSubjects.fitted(problem, fit.checked_data)
    has_sampling_weights = fit.cov_type != "nonrobust"
    validation_set = validation_class(fit.specs)(
        design_info, subjects, float(landmark), horizons, problem.clusters, has_sampling_weights, integrated
    )

    fold_of_subject = assign_folds(problem.design.ids, problem.design.weights, folds, generator)
    # A refit takes the number of copies of each subject: none of those who are held out, and one of the others.
    copies = [(fold_of_subject != fold).astype(np.int32) for fold in range(folds)]
    failures = []
    with serial_blas(), Progress(progress, "Cross-validating", folds) as bar:
        for fold, (theta, failure) in enumerate(problem.refit_each(fit.maximum, copies, client)):
            validation_set.predict(Predictor(design_info, problem.layout, theta), fold_of_subject == fold, fold)
            if failure:
                failures.append(failure)
            bar.advance()

    if failures:
        warn(
            f"The fits to {len(failures)} of {count_of(folds, 'fold')} did not converge; in the first, {failures[0]}. "
            "Their predictions are scored with the rest.",
            ConvergenceWarning,
        )
    return validation_set
