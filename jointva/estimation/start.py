"""Starting values: least squares, constant hazards, no association, and variances from a few EM steps."""

from collections.abc import Mapping

import numpy as np

from ..parameters.names import Key
from ..parameters.user_values import with_values
from .objective import Objective

_FRAILTY_VARIANCE = 0.3
_EM_STEPS = 3
_RETREATS = 4


def default_start(objective: Objective) -> np.ndarray:
    design_info, layout = objective.design_info, objective.layout
    psi_entries, sigma_entries = layout.psi_entries, layout.sigma_entries
    variances = [0.6 / len(marker.random.names) for marker in design_info.specs.markers for _ in marker.random.names]
    weights = (
        np.array([design_info.data_summary.markers[k].weight for k in design_info.specs.gaussian])
        / objective.weight_unit
    )
    theta = np.zeros(len(layout))
    theta[layout.sigma] = 0.4 * sigma_entries.diagonal
    theta[layout.psi] = psi_entries.entries(np.diag(variances + [_FRAILTY_VARIANCE] * layout.n_frailties))
    theta[layout.gamma] = np.concatenate(
        [[], *(own.log_rate for own in design_info.hazards), *(own.family_start for own in design_info.markers)]
    )

    for _ in range(_EM_STEPS if design_info.markers else 0):
        sums = objective.sums(theta, tolerance=1e-3, entry=None)
        if not np.isfinite(sums).all():
            break
        objective.keep_sites()
        gradient, psi = sums[1:], psi_entries.matrix(theta[layout.psi])
        change = psi @ psi_entries.gradient_matrix(gradient[layout.psi]) @ psi * (2 / objective.size)
        if len(layout.structural_zeros):  # dropping entries one by one could leave Psi indefinite
            change = np.diag(np.diag(change))
        change[len(variances) :] = change[:, len(variances) :] = 0.0
        theta[layout.psi] += psi_entries.entries(change)
        diagonal = layout.sigma.start + np.flatnonzero(sigma_entries.diagonal)
        theta[diagonal] += 2 * theta[diagonal] ** 2 * gradient[diagonal] / weights
    return theta


def starting_point(objective: Objective, given: Mapping[Key, float]) -> np.ndarray:
    """Given values at which the likelihood overflows are drawn towards the default ones until it does not."""
    default = default_start(objective)
    if not given:
        return default
    theta = with_values(objective.layout, default, given)
    for share in 0.5 ** np.arange(_RETREATS):
        objective.forget_sites()
        if np.isfinite(objective.evaluate(start := default + share * (theta - default))[0]):
            return start
    return theta
