"""The derivatives of a weighted sum of predictions in the parameters."""

from collections.abc import Sequence

import numpy as np

from ...kernels.prediction.records import Proposal
from ..expectation import (
    _DIFFERENCE_STEP,
    _TOLERANCES_FOR_DERIVATIVES,
    PredictionTarget,
    _agree,
    _change_in_predictions,
    _refine,
    _results_by_batch,
)
from ..landmark import LandmarkHistory
from ..terms import WhitenedPredictors


def posterior_derivatives(
    target: PredictionTarget,
    history: LandmarkHistory,
    predictors: WhitenedPredictors,
    perturbed: Sequence[WhitenedPredictors],
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n_subjects = len(history)
    n_effects = len(predictors.parameters.psi)
    proposal = Proposal(
        np.empty((n_subjects, n_effects)),
        np.empty((n_subjects, n_effects, n_effects)),
        np.empty((n_subjects, n_effects)),
    )
    by_stage, converged = _refine(target, history, proposal, predictors)
    values = by_stage[-1]
    derivatives = np.zeros((len(perturbed), *values.shape[1:]))
    lacks_se = np.full(n_subjects, bool(perturbed))
    for stage, stage_values in enumerate(by_stage):
        is_due = lacks_se & (
            _agree(target, stage_values, values, _TOLERANCES_FOR_DERIVATIVES) | (stage == len(by_stage) - 1)
        )
        if is_due.any():
            remaining = weights[is_due]
            for results in _results_by_batch(target, history, proposal, is_due, stage, predictors, perturbed):
                at_estimates = next(results)
                of_batch, remaining = np.split(remaining, [len(at_estimates)])
                derivatives += [
                    np.tensordot(of_batch, _change_in_predictions(target, at_estimates, r), 1) for r in results
                ]
            lacks_se &= ~is_due
    return values, converged, derivatives / _DIFFERENCE_STEP
