"""The derivatives of the cohort's mean predictions in the parameters.

They cost an integral for each subject and parameter. But only the mean over subjects is wanted, and only to a percent
or so. So with several random effects the subjects share one sample of points between them, and each takes a few. That
sample is accepted if it gives the mean predictions themselves nearly right.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...kernels.prediction.expectations import take_expectations
from ...kernels.prediction.proposals import find_proposals
from ...kernels.prediction.records import Grids, LinearTerms, Mesh, Proposal
from ...kernels.threads import call_kernel, until_it_fits
from ...quadrature.subject_grids import dealt_grids
from ...quadrature.time_nodes import MAX_TIME_LEVEL
from ..expectation import PredictionTarget, batches_of, empty_proposal, kernel_terms, posterior_derivatives, slope_of
from ..future_events import EventTarget
from ..landmark import LandmarkHistory
from ..terms import WhitenedPredictors

_MOST_EFFECTS_FOR_OWN_GRIDS = 2
_RELATIVE_TOLERANCE = 0.02
_ABSOLUTE_TOLERANCE = 1e-6


def has_costly_integrals(target: PredictionTarget, predictors: WhitenedPredictors) -> bool:
    """Says whether a subject's own grid may have thousands of points."""
    return isinstance(target, EventTarget) and len(predictors.parameters.psi) > _MOST_EFFECTS_FOR_OWN_GRIDS


def _integrate(
    target: PredictionTarget, terms: tuple[LinearTerms, ...], mesh: Mesh, proposal: Proposal, grids: Grids
) -> np.ndarray:
    """Returns each subject's predictions, from their own share of the points."""
    results = np.empty((len(grids.spans), target.n_results))
    until_it_fits(lambda: call_kernel(take_expectations, *terms, mesh, proposal, grids, results))
    return target.predictions(results)


def _means_from_shared_points(
    target: PredictionTarget,
    history: LandmarkHistory,
    parameters: Sequence[WhitenedPredictors],
    weights: np.ndarray,
    stage: int,
) -> np.ndarray:
    """Returns the weighted mean of the predictions at each of the ``parameters``. The first places the points."""
    n_effects = len(parameters[0].parameters.psi)
    grids, weights_of_grids = dealt_grids(len(history), n_effects, stage)
    # The kernel scales each subject's points to a total weight of one. This gives them back their true weights.
    weights = weights * weights_of_grids
    weights /= weights.sum()

    by_batch = []
    for batch in batches_of(target, history, stage):
        subjects = history.of_subjects(batch)
        terms_at, mesh = kernel_terms(target, subjects, stage)
        proposal = empty_proposal(len(subjects), n_effects)
        until_it_fits(partial(call_kernel, find_proposals, *terms_at(parameters[0]), proposal))
        of_batch = Grids(grids.points, grids.spans[batch])
        predictions = (_integrate(target, terms_at(point), mesh, proposal, of_batch) for point in parameters)
        by_batch.append([np.tensordot(weights[batch], values, 1) for values in predictions])
    return np.sum(by_batch, axis=0)


def derivatives_of_means(
    target: PredictionTarget,
    histories: Sequence[LandmarkHistory],
    predictors: WhitenedPredictors,
    perturbed: Sequence[WhitenedPredictors],
    weights: np.ndarray,
    means: np.ndarray,
) -> list[np.ndarray]:
    """Returns, for each scenario's history, the derivatives of the mean predictions along the ``perturbed`` axes.

    ``means`` holds the accurate mean predictions of the scenarios. All scenarios use the same points, so that the
    differences between them keep their accuracy.
    """
    if has_costly_integrals(target, predictors):
        for stage in range(MAX_TIME_LEVEL + 1):
            rough = [_means_from_shared_points(target, h, [predictors], weights, stage)[0] for h in histories]
            if np.allclose(rough, means, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE):
                points = [predictors, *perturbed]
                by_scenario = (_means_from_shared_points(target, h, points, weights, stage) for h in histories)
                return [slope_of(values[1:] - values[0]) for values in by_scenario]
    return [posterior_derivatives(target, history, predictors, perturbed, weights)[2] for history in histories]
