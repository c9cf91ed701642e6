"""Chooses how strongly penalised baselines are smoothed, by Laplace's approximation to the marginal likelihood."""

from itertools import pairwise

import numpy as np

from .convergence import accurate_hessian
from .objective import Objective
from .optimiser import Optimiser

_MAX_ROUNDS = 12
_STEPS = np.linspace(-4, 4, 161)  # in the log of a weight, in one round
_WIDER_THAN_PRIOR = 1.05
_ALL_GONE = 1e-3  # degrees of freedom at which a spline counts as straight


def _roughness(optimiser: Optimiser, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance and mean of the penalised combinations, scaled so that their prior is standard normal."""
    root = optimiser.objective.penalty_root
    rows = root @ optimiser.parameterisation.jacobian()
    mean = root @ optimiser.theta + rows @ inverse @ optimiser.point.gradient
    # Weights count subjects, as they do in standard errors. Those with a mean below one can only be relative.
    return rows @ inverse @ rows.T, mean * np.sqrt(max(optimiser.objective.weight_unit, 1.0))


def _blocks(objective: Objective) -> list[np.ndarray]:
    ends = np.cumsum([0, *(len(root) for _, root in objective.layout.penalties)])
    return [np.arange(start, stop) for start, stop in pairwise(ends)]


def _best_step(covariance: np.ndarray, mean: np.ndarray) -> float:
    """In the log of one penalty's weight, with the log-likelihood taken as quadratic."""
    shrinkage, directions = np.linalg.eigh(covariance)
    shrinkage, factors = np.clip(shrinkage, 0, 1), np.exp(_STEPS)[:, None]
    denominators = 1 + (factors - 1) * shrinkage
    evidence = (np.log(factors / denominators) - (factors - 1) * (mean @ directions) ** 2 / denominators).sum(axis=1)
    remaining = ((1 - shrinkage) / denominators).sum(axis=1)
    return float(_STEPS[np.argmax(np.where((remaining > _ALL_GONE) | (_STEPS <= 0), evidence, -np.inf))])


def first_smoothing(objective: Objective) -> np.ndarray:
    """Weights that shrink even the smoothest bend a little, as each event has an information of about one."""
    n_events = dict(
        zip(
            (event.name for event in objective.design_info.specs.events),
            objective.design_info.data_summary.events,
            strict=True,
        )
    )
    gamma = objective.layout.gamma
    return np.array(
        [
            n_events[name].n_events / np.linalg.svd(root[:, gamma], compute_uv=False)[-1] ** 2 / 10
            for name, root in objective.layout.penalties
        ]
    )


def choose_smoothing(optimiser: Optimiser, tolerance: float) -> None:
    objective = optimiser.objective
    needs_accuracy = False
    longest = np.full(len(objective.smoothing), _STEPS[-1])
    steps = np.zeros(len(objective.smoothing))
    for _ in range(_MAX_ROUNDS if len(objective.smoothing) else 0):
        optimiser.climb(tolerance)
        if optimiser.is_out_of_work or not np.isfinite(optimiser.value):
            return
        covariance, mean = _roughness(optimiser, optimiser.renew_curvature().inverse())
        # Data cannot make a combination less certain than its prior. If they seem to, the bound's Hessian misleads.
        needs_accuracy = needs_accuracy or np.linalg.eigvalsh(covariance)[-1] > _WIDER_THAN_PRIOR
        if needs_accuracy:
            covariance, mean = _roughness(optimiser, optimiser.use_hessian(accurate_hessian(optimiser)).inverse())
        best = np.array([_best_step(covariance[np.ix_(block, block)], mean[block]) for block in _blocks(objective)])
        longest = np.where(best * steps < 0, 0.5 * np.abs(steps), longest)  # or a weight could swing to and fro
        steps = np.clip(best, -longest, longest)
        if np.abs(steps).max() < 0.01:
            return
        objective.smoothing = objective.smoothing * np.exp(steps)
        optimiser.restart(optimiser.theta)


def degrees_removed(objective: Objective, covariance: np.ndarray) -> tuple[float, ...]:
    """For each penalty, how many fewer parameters the baseline has in effect. The covariance is that of theta."""
    shrinkage = ((objective.penalty_root @ covariance) * objective.penalty_root).sum(axis=1)
    return tuple(float(shrinkage[own].sum()) for own in _blocks(objective))
