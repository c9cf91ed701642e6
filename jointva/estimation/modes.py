"""Looks for other maxima where an association is weakly identified.

A random effect that the markers barely measure can change its sign together with its association, at little cost to
the likelihood. Such a model has several maxima, and the climb from no association need not reach the highest.
"""

import numpy as np

from ..optim.quasi_newton import Curvature
from .accuracy import ROUGH
from .optimiser import Optimiser

_WEAK = 0.35  # the standard error of an association, per standard deviation of what it multiplies
_MOST_SEARCHED = 3
_JUMP = 3.0  # standard errors
_STEPS = 60
_STEPS_BETWEEN_LOOKS = 3
_DISTINCT = 1.0  # standard errors between two maxima
_RETURNED = 0.3  # a climb this near the first maximum, in standard errors and in value, will end there
_SHARE_OF_ALLOWANCE = 0.5  # that the whole search may use
_SHARE_IF_EXACT = 0.2  # less, since the allowance is then much larger


def _other_starts(optimiser: Optimiser, covariance: np.ndarray, weakest: np.ndarray) -> list[np.ndarray]:
    """Each weak association is moved both ways. The correlations, which tie it to its present sign, are halved."""
    layout, starts = optimiser.objective.layout, []
    for place in layout.alpha.start + weakest:
        for sign in (1, -1):
            theta, shift = optimiser.theta.copy(), sign * _JUMP * covariance[place] / np.sqrt(covariance[place, place])
            theta[layout.alpha] += shift[layout.alpha]
            theta[layout.psi] = np.where(layout.psi_entries.diagonal, theta[layout.psi] + 0.01, 0.5 * theta[layout.psi])
            starts.append(theta)
    return starts


def _climb_to_rival(rival: Optimiser, first: Optimiser, se: np.ndarray) -> bool:
    """Whether ``rival`` reaches a maximum other than the one at which ``first`` stands."""
    alpha = first.objective.layout.alpha
    while True:
        first_step = rival.n_steps
        reached = rival.climb(ROUGH / 10, _STEPS_BETWEEN_LOOKS)
        distance = (np.abs(rival.theta - first.theta)[alpha] / np.maximum(se, 1e-6)).max()  # a held one has no error
        if reached:
            return bool(distance > _DISTINCT)
        has_returned = distance < _RETURNED and abs(rival.value - first.value) < _RETURNED
        if has_returned or rival.n_steps < first_step + _STEPS_BETWEEN_LOOKS:
            return False


def rival_maxima(optimiser: Optimiser, curvature: Curvature) -> list[tuple[float, np.ndarray]]:
    """The values and places of those that were found, highest first. The climber is at a maximum, and stays there."""
    objective, jacobian = optimiser.objective, optimiser.parameterisation.jacobian()
    layout, loadings = objective.layout, objective.design_info.links.loadings
    covariance = jacobian @ curvature.inverse() @ jacobian.T
    psi, se = layout.psi_entries.matrix(optimiser.theta[layout.psi]), np.sqrt(np.diag(covariance)[layout.alpha])
    weakness = se * np.sqrt(np.abs(((loadings @ psi) * loadings).sum(axis=(1, 2))))
    weakest = np.argsort(-weakness)[: min(_MOST_SEARCHED, np.count_nonzero(weakness > _WEAK))]
    share = _SHARE_OF_ALLOWANCE if objective.main_rule.is_bound else _SHARE_IF_EXACT
    work_limit = objective.work + share * optimiser.allowance
    found = []
    for start in _other_starts(optimiser, covariance, weakest):
        if objective.work >= work_limit:
            break
        objective.forget_sites()
        rival = Optimiser(objective, optimiser.constraints, start, _STEPS, optimiser.on_step)
        rival.quadrature_noise = optimiser.quadrature_noise
        rival.work_limit = work_limit
        if _climb_to_rival(rival, optimiser, se):
            found.append((rival.value, rival.theta))
    if len(weakest):
        objective.forget_sites()
    return sorted(found, key=lambda value_and_theta: -value_and_theta[0])
