"""Chooses the quadratures, by how much finer ones change the value and would move the estimates."""

from dataclasses import dataclass, field

import numpy as np

from ..design.nodes import MAX_LEVEL
from ..optim.quasi_newton import predicted_gain
from .climber import Climber
from .objective import Objective
from .rules import Choice, choose_rule

ROUGH = 1e-3  # the predicted gain at which the estimates are near enough to judge a quadrature
_ROUGH_STEPS = 150


@dataclass
class Accuracy:
    time_error: float = 0.0  # the change from the next coarser nodes, so it overstates
    time_is_accurate: bool = True
    entry: Choice = field(default_factory=Choice)
    main: Choice = field(default_factory=Choice)

    @property
    def error(self) -> float:
        return self.time_error + self.entry.error + self.main.error

    @property
    def noise(self) -> float:
        """An adaptive rule's gradient is that of its value only to within the rule's error."""
        return sum(1e-4 + 0.5 * choice.error for choice in (self.entry, self.main) if not choice.is_bound)

    @property
    def is_accurate(self) -> bool:
        return self.time_is_accurate and self.entry.accurate and self.main.accurate


def _excess(climber: Climber, change: np.ndarray, in_value: float, in_standard_errors: float) -> float:
    """A change in the value and gradient, as a multiple of what is tolerated."""
    if not np.isfinite(change).all():
        return np.inf
    inverse = climber.renew_curvature().inverse() if climber.inverse is None else climber.inverse
    shift = np.sqrt(2 * abs(predicted_gain(inverse, climber.chart.gradient(climber.location, change[1:]))))
    size = max(1.0, climber.objective.size / 10_000)
    return float(max(abs(change[0]) / (in_value * size), shift / in_standard_errors))


def refine_time(climber: Climber, accuracy: Accuracy) -> None:
    """Climbs on ever finer nodes, and stops on the first that differ little from the ones before."""
    objective, start, start_value = climber.objective, climber.theta, climber.value
    while objective.blueprint.specs.events:
        climber.climb(ROUGH, _ROUGH_STEPS)
        coarse = np.append(climber.value, climber.gradient)
        objective.level += 1
        climber.refresh()
        change = np.append(climber.value, climber.gradient) - coarse
        accuracy.time_error, accuracy.time_is_accurate = (
            abs(float(change[0])),
            _excess(climber, change, 0.01, 0.02) <= 1,
        )
        if not climber.value >= start_value - 1 and not accuracy.time_is_accurate:  # it had climbed on quadrature error
            objective.forget_sites()
            climber.restart(start)
            start_value = climber.value
        if accuracy.time_is_accurate or objective.level == MAX_LEVEL:
            return
        if objective.blueprint.footprint.at(objective.level + 1) > objective.design.memory:
            return


def _choose_for(climber: Climber, term: str, n_axes: int, ranked: bool) -> Choice:
    """The rule that the main integral or the entry term needs at the current estimates."""

    def evaluate(choice: Choice) -> np.ndarray:
        climber.on_step(climber.value, climber.gain)
        return climber.objective.sums(
            climber.theta, climber.location.root, **{"main": None, "entry": None, term: choice}
        )

    return choose_rule(evaluate, lambda change: _excess(climber, change, 0.001, 0.004), n_axes, ranked)


def refine_rules(climber: Climber, accuracy: Accuracy, exact: bool) -> None:
    """Replaces bounds by quadrature: in the entry term always, and in the main integral if ``exact``."""
    objective = climber.objective
    for _ in range(4 if objective.n_entry_axes or (exact and objective.n_axes) else 0):
        climber.climb(ROUGH, _ROUGH_STEPS)
        objective.entry_rule = accuracy.entry = _choose_for(climber, "entry", objective.n_entry_axes, True)
        if exact:
            objective.main_rule = accuracy.main = _choose_for(
                climber, "main", objective.n_axes, objective.has_analytic_hessian
            )
        climber.quadrature_noise = accuracy.noise
        climber.refresh()
        if climber.gain < 0.5:  # the rules will still suit the point that is left to reach
            return


def log_likelihood_gap(objective: Objective, theta: np.ndarray, tolerated: float = 0.0005) -> float:
    """The exact log-likelihood less the bound."""
    bound = objective.sums(theta, main=Choice(), entry=None)[0]
    objective.keep_sites()

    def gap(choice: Choice) -> np.ndarray:
        return objective.sums(theta, main=choice, entry=None)[:1] - bound

    tolerated *= max(1.0, objective.size / 10_000)
    choice = choose_rule(
        gap, lambda change: abs(change[0]) / tolerated, objective.n_axes, objective.has_analytic_hessian
    )
    return objective.weight_unit * float(gap(choice)[0])
