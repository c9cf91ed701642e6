"""Looks for other maxima where an association is weakly identified.

A random effect that the markers barely measure can change its sign together with its association, at little cost to
the likelihood. Such a model has several maxima, and the climb from no association need not reach the highest.
"""

import numpy as np

from ..optim.quasi_newton import Curvature
from .accuracy import ROUGH
from .climber import Climber

_WEAK = 0.35  # the standard error of an association, per standard deviation of what it multiplies
_MOST_SEARCHED = 3
_JUMP = 3.0  # standard errors
_STEPS = 60
_DISTINCT = 1.0  # standard errors between two maxima


def _other_starts(climber: Climber, covariance: np.ndarray, weakest: np.ndarray) -> list[np.ndarray]:
    """Each weak association is moved both ways. The correlations, which tie it to its present sign, are halved."""
    layout, starts = climber.objective.layout, []
    for place in layout.alpha.start + weakest:
        for sign in (1, -1):
            theta, shift = climber.theta.copy(), sign * _JUMP * covariance[place] / np.sqrt(covariance[place, place])
            theta[layout.alpha] += shift[layout.alpha]
            theta[layout.psi] = np.where(layout.psi_entries.diagonal, theta[layout.psi] + 0.01, 0.5 * theta[layout.psi])
            starts.append(theta)
    return starts


def rival_maxima(climber: Climber, curvature: Curvature) -> list[tuple[float, np.ndarray]]:
    """The values and places of those that were found, highest first. The climber is at a maximum, and stays there."""
    objective, jacobian = climber.objective, climber.chart.jacobian()
    layout, loadings = objective.layout, objective.blueprint.links.loadings
    covariance = jacobian @ curvature.inverse() @ jacobian.T
    psi, se = layout.psi_entries.matrix(climber.theta[layout.psi]), np.sqrt(np.diag(covariance)[layout.alpha])
    weakness = se * np.sqrt(np.abs(((loadings @ psi) * loadings).sum(axis=(1, 2))))
    weakest = np.argsort(-weakness)[: min(_MOST_SEARCHED, np.count_nonzero(weakness > _WEAK))]
    found = []
    for start in _other_starts(climber, covariance, weakest):
        objective.forget_sites()
        rival = Climber(objective, climber.constraints, start, _STEPS, climber.on_step)
        rival.quadrature_noise = climber.quadrature_noise
        if rival.climb(ROUGH / 10) and (np.abs(rival.theta - climber.theta)[layout.alpha] > _DISTINCT * se).any():
            found.append((rival.value, rival.theta))
    if len(weakest):
        objective.forget_sites()
    return sorted(found, key=lambda own: -own[0])
