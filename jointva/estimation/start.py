"""Starting values: least squares, constant hazards, no association, and variances from a few EM steps."""

import numpy as np

from .objective import Objective

_FRAILTY_VARIANCE = 0.3
_EM_STEPS = 3


def default_start(objective: Objective) -> np.ndarray:
    design, layout = objective.design, objective.layout
    psi_entries, sigma_entries = layout.psi_entries, layout.sigma_entries
    variances = [0.6 / len(marker.m) for marker in design.markers for _ in marker.m]
    theta = np.zeros(len(layout))
    theta[layout.sigma] = 0.4 * sigma_entries.diagonal
    theta[layout.psi] = psi_entries.entries(np.diag(variances + [_FRAILTY_VARIANCE] * layout.n_frailties))
    theta[layout.gamma] = np.concatenate([np.empty(0), *(scaling.log_rate for scaling in design.scalings)])

    for _ in range(_EM_STEPS if design.markers else 0):
        sums = objective.main.evaluate(objective.values(theta), 1e-3)
        if not np.isfinite(sums).all():
            break
        objective.keep_sites()
        gradient, psi = objective.pull(theta, sums[1:]), psi_entries.matrix(theta[layout.psi])
        change = psi @ psi_entries.gradient_matrix(gradient[layout.psi]) @ psi * (2 / objective.weights.sum())
        if len(layout.structural_zeros):  # dropping entries one by one could leave Psi indefinite
            change = np.diag(np.diag(change))
        change[len(variances) :] = change[:, len(variances) :] = 0.0
        theta[layout.psi] += psi_entries.entries(change)
        diagonal = layout.sigma.start + np.flatnonzero(sigma_entries.diagonal)
        theta[diagonal] += 2 * theta[diagonal] ** 2 * gradient[diagonal] / objective.measurement_weights
    return theta
