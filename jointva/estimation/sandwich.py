"""The sandwich covariance, robust or clustered, which does not rely on the model being right."""

from functools import partial

import numpy as np

from .objective import Objective
from .shard_objective import EvaluationRequest, ShardObjective


def _subject_products(request: EvaluationRequest, shard: ShardObjective, n_threads: int) -> np.ndarray:
    """Returns the cross-product of the weighted scores of one shard's subjects."""
    scores = shard.scores(request, n_threads)
    return scores.T @ scores


def _cluster_sums(
    request: EvaluationRequest, shard: ShardObjective, clusters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the clusters that occur in one shard, and the sums of their subjects' scores (those, derivatives)."""
    scores = shard.scores(request, n_threads=1)
    present, position = np.unique(clusters, return_inverse=True)
    sums = np.zeros((len(present), scores.shape[1]))
    np.add.at(sums, position, scores)
    return present, sums


def _cluster_products(objective: Objective, request: EvaluationRequest, clusters: np.ndarray) -> np.ndarray:
    """Returns the cross-product of the clusters' scores. A cluster can have subjects in several shards."""
    by_shard = objective.shard_objectives.collect(partial(_cluster_sums, request), objective.design.by_shard(clusters))
    _, first_sums = by_shard[0]
    scores = np.zeros((clusters.max() + 1, first_sums.shape[1]))
    for present, sums in by_shard:
        scores[present] += sums
    scores = scores[scores.any(axis=1)]
    # The rank is one less than the number of clusters. Without centring, what is left of the gradient would hide that.
    scores -= scores.mean(axis=0)
    return scores.T @ scores


def sandwich(
    objective: Objective, theta: np.ndarray, covariance: np.ndarray, clusters: np.ndarray | None
) -> np.ndarray:
    """Returns the sandwich covariance of theta, given the model-based one and, if any, each subject's cluster.

    Weights count as sampling weights. As in R's survival, there is no small-sample factor.
    """
    request = objective.request(theta)
    if clusters is None:
        products = objective.shard_objectives.total(partial(_subject_products, request))
    else:
        products = _cluster_products(objective, request, clusters)

    # A penalty stands for a prior, whose spread is part of the uncertainty.
    prior_precision = objective.penalty_root.T @ objective.penalty_root / objective.weight_unit
    meat = objective.products_to_theta(theta, products) + prior_precision
    return objective.weight_unit**2 * covariance @ meat @ covariance
