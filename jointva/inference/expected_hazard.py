"""The mean of a hazard over normal random effects, at points that each have their own subject's."""

import numpy as np

from ..design.link_functions import CORNER
from ..design.predictor_columns import PredictorColumns
from ..fitted.linear_predictor import HazardPredictor, LinearPredictor, NonLinearPredictor
from ..quadrature.link_rules import link_rule

_EXTRA_VARIANCE = 1e-10  # of an argument, as a share of its mean square, so that its covariances have a Cholesky factor


def covariances_at(covariances: np.ndarray, subject: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """At each point, a' V b for its columns a and b and its subject's V. To save memory, V is gathered row by row."""
    products = np.zeros(len(subject))
    for row, values in enumerate(left):
        products += values * np.einsum("ij,ji->i", covariances[subject, row], right)
    return products


def _of_linear(
    predictor: LinearPredictor, columns: PredictorColumns, subject: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns a linear predictor's mean at each point, and its (effects, points) slopes in the random effects."""
    slopes = predictor.loadings.T @ columns.random
    return predictor.fixed_part(columns) + np.einsum("pd,dp->p", means[subject], slopes), slopes


def _of_non_linear(
    predictor: NonLinearPredictor,
    columns: PredictorColumns,
    subject: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Does the work of `expected_hazard` as kernels/non_linear.py does, with a tilt and the functions themselves."""
    eta, eta_slopes = _of_linear(predictor.linear, columns, subject, means)
    centres, slopes = zip(*(_of_linear(each, columns, subject, means) for each in predictor.arguments), strict=True)
    among_arguments = np.array([[covariances_at(covariances, subject, a, b) for a in slopes] for b in slopes]).T
    with_eta = np.array([covariances_at(covariances, subject, a, eta_slopes) for a in slopes])

    mean_squares = np.mean(np.square(centres), axis=1) + np.einsum("pjj->j", among_arguments) / len(eta)
    roots = np.linalg.cholesky(among_arguments + np.diag(_EXTRA_VARIANCE * mean_squares + 1e-300))
    weights, nodes = link_rule([CORNER] * len(slopes))
    arguments = np.array(centres)[:, None] + np.einsum("pjk,kn->jnp", roots, nodes)
    tilts = np.linalg.solve(roots, with_eta.T[..., None])[..., 0]
    variance_left = covariances_at(covariances, subject, eta_slopes, eta_slopes) - (tilts**2).sum(axis=1)
    level = eta + 0.5 * variance_left + (tilts @ nodes).T
    at_nodes = weights[:, None] * np.exp(np.minimum(level + predictor.non_linear_part(columns, list(arguments)), 300.0))
    hazard = at_nodes.sum(axis=0)

    # By Stein's lemma, the mean slopes in the arguments follow from the weighted mean of the nodes.
    mean_nodes = (nodes @ at_nodes / np.maximum(hazard, 1e-300)).T - tilts
    in_arguments = np.linalg.solve(roots.transpose(0, 2, 1), mean_nodes[..., None])[..., 0]
    return hazard, eta_slopes + np.einsum("pj,jdp->dp", in_arguments, np.array(slopes))


def expected_hazard(
    predictor: HazardPredictor,
    columns: PredictorColumns,
    subject: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the hazard's mean at each point, and the (effects, points) mean slopes of its logarithm.

    ``means`` and ``covariances`` are those of each subject's random effects.
    """
    if isinstance(predictor, NonLinearPredictor):
        return _of_non_linear(predictor, columns, subject, means, covariances)
    eta, slopes = _of_linear(predictor, columns, subject, means)
    return np.exp(eta + 0.5 * covariances_at(covariances, subject, slopes, slopes)), slopes
