"""Chooses how strongly penalised baselines are smoothed, by Laplace's approximation to the marginal likelihood.

A penalty |R theta|^2 / 2 is read as a standard normal prior on the combinations R theta of a spline's coefficients.
"""

from itertools import pairwise

import numpy as np

from .hessians import accurate_hessian
from .objective import Objective
from .optimiser import Optimiser

_MAX_ROUNDS = 12
_TRIAL_STEPS = np.linspace(-4, 4, 161)  # in the log of a weight, in one round
_NEGLIGIBLE_STEP = 0.01  # in the log of a weight
_WIDER_THAN_PRIOR = 1.05  # a posterior variance, where the prior's is one
_STRAIGHT = 1e-3  # the degrees of freedom that are left to a spline which counts as straight


def _penalised_moments(optimiser: Optimiser, inverse_information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the posterior covariance and mean of the penalised combinations, whose prior is standard normal."""
    root = optimiser.objective.penalty_root
    jacobian = root @ optimiser.parameterisation.jacobian()
    covariance = jacobian @ inverse_information @ jacobian.T
    mean = root @ optimiser.theta + jacobian @ inverse_information @ optimiser.point.gradient
    # Weights count subjects, as they do in standard errors. Those with a mean below one can only be relative.
    return covariance, mean * np.sqrt(max(optimiser.objective.weight_unit, 1.0))


def _penalty_blocks(objective: Objective) -> list[np.ndarray]:
    """Returns, for each penalty, the positions of its rows in `Objective.penalty_root`."""
    sizes = [len(root) for _, root in objective.layout.penalties]
    return [np.arange(start, stop) for start, stop in pairwise(np.cumsum([0, *sizes]))]


def _best_step(covariance: np.ndarray, mean: np.ndarray) -> float:
    """Returns the change in the log of one penalty's weight that maximises the marginal likelihood.

    The log-likelihood is taken as quadratic, so the posterior moments of that penalty's combinations determine it.
    """
    # Along each eigenvector, the posterior variance is the fraction of a degree of freedom that the penalty removes.
    shrinkage, directions = np.linalg.eigh(covariance)
    shrinkage = np.clip(shrinkage, 0, 1)

    factors = np.exp(_TRIAL_STEPS)[:, None]
    precision_ratios = 1 + (factors - 1) * shrinkage  # (steps, eigenvectors): the new posterior precision over the old
    added_penalty = (factors - 1) * (mean @ directions) ** 2 / precision_ratios
    evidence = (np.log(factors / precision_ratios) - added_penalty).sum(axis=1)  # twice the log marginal likelihood

    degrees_left = ((1 - shrinkage) / precision_ratios).sum(axis=1)
    is_allowed = (degrees_left > _STRAIGHT) | (_TRIAL_STEPS <= 0)
    return float(_TRIAL_STEPS[np.argmax(np.where(is_allowed, evidence, -np.inf))])


def first_smoothing(objective: Objective) -> np.ndarray:
    """Returns weights that shrink even the smoothest bend a little, as each event has an information of about one."""
    design_info = objective.design_info
    events = zip(design_info.specs.events, design_info.data_summary.events, strict=True)
    n_events = {event.name: summary.n_events for event, summary in events}
    weights = []
    for name, root in objective.layout.penalties:
        least_singular_value = np.linalg.svd(root[:, objective.layout.gamma], compute_uv=False)[-1]
        weights.append(n_events[name] / least_singular_value**2 / 10)
    return np.array(weights)


def choose_smoothing(optimiser: Optimiser, tolerance: float) -> None:
    """Alternates between maximising to a tolerance and updating the penalties' weights, until those settle."""
    objective = optimiser.objective
    n_penalties = len(objective.smoothing)
    if not n_penalties:
        return

    needs_accurate_hessian = False
    longest_steps = np.full(n_penalties, _TRIAL_STEPS[-1])
    steps = np.zeros(n_penalties)
    for _ in range(_MAX_ROUNDS):
        optimiser.maximise(tolerance)
        if optimiser.is_out_of_work or not np.isfinite(optimiser.value):
            return

        covariance, mean = _penalised_moments(optimiser, optimiser.renew_curvature().inverse())
        # Data cannot make a combination less certain than its prior. If they seem to, the bound's Hessian misleads.
        needs_accurate_hessian = needs_accurate_hessian or np.linalg.eigvalsh(covariance)[-1] > _WIDER_THAN_PRIOR
        if needs_accurate_hessian:
            curvature = optimiser.use_hessian(accurate_hessian(optimiser))
            covariance, mean = _penalised_moments(optimiser, curvature.inverse())

        blocks = _penalty_blocks(objective)
        best_steps = np.array([_best_step(covariance[np.ix_(block, block)], mean[block]) for block in blocks])
        # A weight that turns back takes at most half its last step from then on, or it could swing to and fro.
        turns_back = best_steps * steps < 0
        longest_steps = np.where(turns_back, 0.5 * np.abs(steps), longest_steps)
        steps = np.clip(best_steps, -longest_steps, longest_steps)
        if np.abs(steps).max() < _NEGLIGIBLE_STEP:
            return
        objective.use_smoothing(objective.smoothing * np.exp(steps))
        optimiser.restart(optimiser.theta)


def degrees_removed(objective: Objective, covariance: np.ndarray) -> tuple[float, ...]:
    """Returns, for each penalty, how many fewer parameters its baseline has in effect. ``covariance`` is theta's."""
    root = objective.penalty_root
    shrinkage = ((root @ covariance) * root).sum(axis=1)
    return tuple(float(shrinkage[block].sum()) for block in _penalty_blocks(objective))
