"""Starting values: least squares, constant hazards, no association, and variances from a few EM steps."""

from collections.abc import Mapping

import numpy as np

from ..parameters.names import Key
from ..parameters.order import ParameterOrder, within
from ..parameters.user_values import with_values
from .objective import Objective

# A standardised marker's variance of one is first divided between its random effects and its error.
_RANDOM_EFFECTS_VARIANCE = 0.6
_ERROR_VARIANCE = 0.4
_FRAILTY_VARIANCE = 0.3
_LOG_SD_VARIANCE = 0.1  # of the random intercept in sigma=
_EM_STEPS = 3
_LEAST_EIGENVALUE = 0.05  # of the errors' correlations at the start
_LEAST_VARIANCE_RATIO = 0.01  # of an error variance after a step that had to be mended, to that before it
_MAX_RETREATS = 4  # points that are tried, each half as far from the default start as the last


def _first_guess(objective: Objective) -> np.ndarray:
    """Returns theta before the EM steps. The design is scaled so that beta = 0 is the least-squares fit."""
    design_info = objective.design_info
    layout = objective.layout

    variances = []
    for marker in design_info.specs.markers:
        n_effects = len(marker.random.names)
        variances += [_RANDOM_EFFECTS_VARIANCE / n_effects for _ in range(n_effects)]
    variances += [_LOG_SD_VARIANCE for marker in design_info.specs.markers if marker.has_random_sigma]
    variances += [_FRAILTY_VARIANCE] * layout.n_frailties

    gamma = [np.empty(0)]
    gamma += [scaling.log_rate for scaling in design_info.hazards]
    gamma += [scaling.family_start for scaling in design_info.markers]

    theta = np.zeros(len(layout))
    theta[layout.sigma] = _ERROR_VARIANCE * layout.sigma_entries.diagonal
    theta[layout.psi] = layout.psi_entries.entries(np.diag(variances))
    theta[layout.gamma] = np.concatenate(gamma)
    return theta


def _is_well_conditioned(covariance: np.ndarray) -> bool:
    """Says whether a covariance matrix has positive variances, and correlations that are far from singular."""
    variances = np.diag(covariance)
    if (variances <= 0).any():
        return False
    correlations = covariance / np.sqrt(np.outer(variances, variances))
    return bool((np.linalg.eigvalsh(correlations) > _LEAST_EIGENVALUE).all())


def _take_em_step(objective: Objective, theta: np.ndarray, gradient: np.ndarray) -> None:
    """Updates the markers' Psi and Sigma in place.

    With G the gradient in a covariance matrix S of n observations, the EM update is S + 2 S G S / n.
    """
    design_info = objective.design_info
    layout = objective.layout
    psi_entries = layout.psi_entries

    psi = psi_entries.matrix(theta[layout.psi])
    change = psi @ psi_entries.gradient_matrix(gradient[layout.psi]) @ psi * (2 / objective.n_subjects)
    if len(layout.structural_zeros):  # dropping entries one by one could leave Psi indefinite
        change = np.diag(np.diag(change))
    first_frailty = psi_entries.size - layout.n_frailties
    change[first_frailty:] = 0.0
    change[:, first_frailty:] = 0.0
    theta[layout.psi] += psi_entries.entries(change)

    marker_weights = [design_info.data_summary.markers[marker].weight for marker in design_info.specs.gaussian_markers]
    n_measurements = np.array(marker_weights) / objective.weight_unit
    sigma_entries = layout.sigma_entries
    sigma = sigma_entries.matrix(theta[layout.sigma])
    gradient_matrix = sigma_entries.gradient_matrix(gradient[layout.sigma])
    change = 2 * sigma @ gradient_matrix @ sigma / np.maximum.outer(n_measurements, n_measurements)
    updated = sigma + change * layout.resid_free
    # With markers that are missing at some visits this is not quite EM, and could make Sigma indefinite.
    if not _is_well_conditioned(updated):
        updated = np.diag(np.maximum(np.diag(updated), _LEAST_VARIANCE_RATIO * np.diag(sigma)))
    theta[layout.sigma] = sigma_entries.entries(updated)


def _with_unit_variances(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """Moves the error variance of each marker that has ``sigma=`` into that formula's intercept."""
    design_info = objective.design_info
    layout = objective.layout
    if not layout.with_sigma:
        return theta
    order = ParameterOrder(design_info.specs)
    sigma = layout.sigma_entries.matrix(theta[layout.sigma])
    divisors = np.ones(len(sigma))
    for position, marker in enumerate(design_info.specs.gaussian_markers):
        scaling = design_info.markers[marker].sigma
        if scaling is not None:
            divisors[position] = np.sqrt(sigma[position, position])
            theta[within(layout.beta, order.delta[marker])] = np.log(divisors[position]) * scaling.standardised_constant
    theta[layout.sigma] = layout.sigma_entries.entries(sigma / np.outer(divisors, divisors))
    return theta


def default_start(objective: Objective) -> np.ndarray:
    """Returns the theta from which a fit starts if the user gives no values."""
    theta = _first_guess(objective)
    if not objective.design_info.markers:
        return theta
    for _ in range(_EM_STEPS):
        sums = objective.sums(theta, tolerance=1e-3, entry=None)
        if not np.isfinite(sums).all():
            break
        objective.keep_sites()
        _take_em_step(objective, theta, gradient=sums[1:])
    return _with_unit_variances(objective, theta)


def starting_point(objective: Objective, user_values: Mapping[Key, float]) -> np.ndarray:
    """Returns the default start with the user's values put in.

    If the likelihood overflows at those, they are drawn towards the default ones until it does not.
    """
    # The EM steps only change the variances, so they are of no use if those are all given.
    has_variances = all(component.key in user_values for component in objective.layout.components)
    default = _with_unit_variances(objective, _first_guess(objective)) if has_variances else default_start(objective)
    if not user_values:
        return default
    theta = with_values(objective.layout, default, user_values)
    for fraction in 0.5 ** np.arange(_MAX_RETREATS):
        start = default + fraction * (theta - default)
        objective.forget_sites()
        value, _ = objective.evaluate(start)
        if np.isfinite(value):
            return start
    return theta
