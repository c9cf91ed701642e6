"""Covariances that do not rely on the model being right."""

import numpy as np

from ..estimation.objective import Objective


def sandwich(
    objective: Objective, theta: np.ndarray, covariance: np.ndarray, clusters: np.ndarray | None
) -> np.ndarray:
    """Weights count as sampling weights. As in R's survival, there is no small-sample factor."""
    scores = objective.scores(theta) * objective.weight_unit
    if clusters is not None:
        summed = np.zeros((clusters.max() + 1, len(theta)))
        np.add.at(summed, clusters, scores)
        scores = summed
    influence = scores @ covariance
    return influence.T @ influence
