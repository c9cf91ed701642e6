"""Covariances that do not rely on the model being right."""

from functools import partial

import numpy as np

from .objective import Objective
from .shard_objective import EvaluationRequest, ShardObjective


def _products(call: EvaluationRequest, share: ShardObjective, n_threads: int) -> np.ndarray:
    scores = share.scores(call, n_threads)
    return scores.T @ scores


def _cluster_sums(
    call: EvaluationRequest, share: ShardObjective, clusters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    scores, (present, place) = share.scores(call, 1), np.unique(clusters, return_inverse=True)
    summed = np.zeros((len(present), scores.shape[1]))
    np.add.at(summed, place, scores)
    return present, summed


def sandwich(
    objective: Objective, theta: np.ndarray, covariance: np.ndarray, clusters: np.ndarray | None
) -> np.ndarray:
    """Weights count as sampling weights. As in R's survival, there is no small-sample factor."""
    call = objective.call(theta)
    if clusters is None:
        products = objective.shard_objectives.total(partial(_products, call))
    else:
        parts = objective.shard_objectives.collect(partial(_cluster_sums, call), objective.design.by_shard(clusters))
        scores = np.zeros((clusters.max() + 1, parts[0][1].shape[1]))
        for present, summed in parts:
            scores[present] += summed
        scores = scores[scores.any(axis=1)]
        scores -= scores.mean(axis=0)  # the last of the gradient would hide that the rank is one less than the clusters
        products = scores.T @ scores
    # A penalty stands for a prior, whose spread is part of the uncertainty.
    meat = (
        objective.pull(theta, objective.pull(theta, products).T)
        + objective.penalty_root.T @ objective.penalty_root / objective.weight_unit
    )
    return objective.weight_unit**2 * covariance @ meat @ covariance
