"""Chooses the quadratures, by how much finer ones change the value and would move the estimates."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..design.nodes import MAX_LEVEL
from ..optim.quasi_newton import predicted_gain
from .climber import Climber
from .objective import Objective
from .rules import MOST_POINTS, Choice, choose_rule

ROUGH = 1e-3  # the predicted gain at which the estimates are near enough to judge a quadrature
_NEAR = 0.5  # the gain within which a quadrature will still suit the maximum
_MAX_ROUNDS = 30
_MISLEADING = 50  # times the tolerance; an error of this size is removed even on the way
_POINTS_ON_THE_WAY = 200  # in the entry term's rule, while the maximum is still far
_LARGEST_ERROR = 0.5  # in the value, of a rule that counts as accurate
_FEWEST_POINTS = 4  # in any rule
_DRIFT = 0.3  # a relative change in V, after which the quadratures are chosen again
_DRIFT_FROM_FIT = 1.0  # the same for a resample or a profile, which need less accuracy
_SMALL_VARIANCE = 0.3  # in V; changes in a smaller one count as changes in this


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


def _tolerance_unit(objective: Objective) -> float:
    """In large data, tolerances on the value are per 10,000 subjects."""
    return max(1.0, objective.size / 10_000)


def _excess(climber: Climber, change: np.ndarray, in_value: float, in_standard_errors: float) -> float:
    """A change in the value and gradient, as a multiple of what is tolerated."""
    if not np.isfinite(change).all():
        return np.inf
    inverse = climber.renew_curvature().inverse() if climber.inverse is None else climber.inverse
    shift = np.sqrt(2 * abs(predicted_gain(inverse, climber.chart.gradient(climber.location, change[1:]))))
    return float(max(abs(change[0]) / (in_value * _tolerance_unit(climber.objective)), shift / in_standard_errors))


def _refine_time(climber: Climber, accuracy: Accuracy, allowed: float) -> bool:
    """Moves to finer nodes and notes the change. Returns whether that is within ``allowed`` times the tolerance."""
    objective = climber.objective
    if not objective.blueprint.specs.events:
        return True
    coarse = np.append(climber.value, climber.gradient)
    objective.level += 1
    climber.refresh()
    with np.errstate(invalid="ignore"):
        change = np.append(climber.value, climber.gradient) - coarse
    excess = _excess(climber, change, 0.01, 0.02)
    accuracy.time_error, accuracy.time_is_accurate = abs(float(change[0])), excess <= 1
    return excess <= allowed


def _can_refine_time(objective: Objective) -> bool:
    return (
        objective.level < MAX_LEVEL and objective.blueprint.footprint.at(objective.level + 1) <= objective.design.memory
    )


def _choose_rule(
    climber: Climber, accuracy: Accuracy, term: str, looseness: float = 1.0, most_points: int | None = None
) -> None:
    """Gives the main integral or the entry term the rule that it needs at the current estimates.

    ``looseness`` multiplies the tolerance. The first rule for the main integral sets the allowance for what follows.
    """
    objective = climber.objective
    n_axes = objective.n_axes if term == "main" else objective.n_entry_axes
    if not n_axes or not np.isfinite(climber.value):
        return
    ranked = term == "entry" or objective.has_analytic_hessian
    leaves_bound = term == "main" and accuracy.main.is_bound

    def evaluate(choice: Choice) -> np.ndarray:
        climber.on_step(climber.value, climber.gain)
        return objective.sums(climber.theta, climber.location.root, **{"main": None, "entry": None, term: choice})

    def excess(change: np.ndarray) -> float:
        return _excess(climber, change, 0.001, 0.004) / looseness

    def must_stop() -> bool:
        return not leaves_bound and climber.is_out_of_work

    if must_stop():
        return
    if most_points is None:
        most_points = climber.affordable_points if term == "main" else MOST_POINTS
    choice = choose_rule(evaluate, excess, n_axes, ranked, most_points, must_stop)
    if not np.isfinite(choice.error) and not leaves_bound:  # the finer grids overflow, so the last rule has to do
        choice = getattr(accuracy, term)._replace(accurate=False)
    # A loose rule is only for the way to the maximum. And in any rule, many small omissions can add up.
    if looseness > 1 or choice.error > _LARGEST_ERROR * _tolerance_unit(objective):
        choice = choice._replace(accurate=False)
    setattr(accuracy, term, choice)
    objective.main_rule, objective.entry_rule, climber.quadrature_noise = accuracy.main, accuracy.entry, accuracy.noise
    if leaves_bound:
        climber.allow_work()
    climber.refresh()


def leave_bound(climber: Climber, accuracy: Accuracy) -> bool:
    """Turns from the bound to the exact likelihood. False if no rule that is affordable is accurate."""
    climber.affordable_points = climber.objective.costs.affordable_points()
    if climber.affordable_points < _FEWEST_POINTS:
        return False
    _choose_rule(climber, accuracy, "main")
    return accuracy.main.accurate


def has_drifted(climber: Climber, anchor: np.ndarray, drift: float = _DRIFT) -> bool:
    """Whether the variances in the integrand are so far from those at ``anchor`` that its rules may not do."""
    before = climber.objective.covariance_of_x(anchor)
    after = climber.objective.covariance_of_x(climber.theta)
    sd = np.sqrt(np.maximum(np.diag(before), _SMALL_VARIANCE))
    return bool((np.abs(after - before) > drift * np.outer(sd, sd)).any())


def climb_nearby(climber: Climber, tolerance: float, anchor: np.ndarray, drift: float = _DRIFT) -> bool:
    """Climbs for as long as the quadratures that were chosen at ``anchor`` will do. Returns whether they still do."""
    n_steps = climber.patience // 5  # between two looks
    while True:
        first_step = climber.n_steps
        reached = climber.climb(tolerance, n_steps)
        if has_drifted(climber, anchor, drift):
            return False
        if reached or climber.n_steps < first_step + n_steps:
            return True


def climb_from_fit(climber: Climber, accuracy: Accuracy, tolerance: float, anchor: np.ndarray) -> None:
    """Climbs with the rules of the fit at ``anchor``, as for a resample. Far from there it chooses others."""
    accuracy = replace(accuracy)
    climber.quadrature_noise = accuracy.noise
    if accuracy.main.is_bound and accuracy.entry.is_bound:
        climber.climb(tolerance)
        return
    for _ in range(_MAX_ROUNDS):
        if climb_nearby(climber, tolerance, anchor, _DRIFT_FROM_FIT) or climber.is_exhausted:
            return
        anchor = climber.theta
        _choose_rule(climber, accuracy, "entry")
        if not accuracy.main.is_bound:
            _choose_rule(climber, accuracy, "main", most_points=MOST_POINTS)


def _check_time(climber: Climber, accuracy: Accuracy, arrived: bool) -> bool:
    """Whether the nodes in time are now settled. On the way, they are refined only if they mislead."""
    objective = climber.objective
    if objective.level and not _can_refine_time(objective):
        return arrived
    suffices = _refine_time(climber, accuracy, 1 if arrived else _MISLEADING)
    if suffices and not arrived and objective.level > 1:
        objective.level -= 1
        climber.refresh()
    return arrived and suffices


def approach(climber: Climber, accuracy: Accuracy, exact: bool) -> None:
    """Climbs to near the maximum, where the nodes in time differ little from coarser ones and the rules are chosen.

    A long climb is checked on its way too, since it can feed on the error of a coarse quadrature.
    """
    objective, patience, settled = climber.objective, climber.patience, False
    for _ in range(_MAX_ROUNDS):
        anchor, anchor_value, first_step = climber.theta, climber.value, climber.n_steps
        climber.climb(ROUGH, patience)
        is_stuck = climber.n_steps == first_step
        is_long = climber.n_steps >= first_step + patience
        is_on_the_way = climber.gain >= _NEAR and not is_stuck
        if is_on_the_way and objective.n_entry_axes:
            climber.refresh()  # the last evaluation may have been of a step that failed
            _choose_rule(climber, accuracy, "entry", _MISLEADING, _POINTS_ON_THE_WAY)
        else:
            _choose_rule(climber, accuracy, "entry")
        if climber.is_out_of_work:
            break
        if settled and climber.value > anchor_value + 10 * _NEAR:  # far enough to check again
            settled = False
            reopen_time(climber)
        # A finer quadrature can show that more is left to gain, so the gain is read afresh after each.
        may_be_near = not (is_long or is_on_the_way)
        settled = settled or _check_time(climber, accuracy, is_stuck or (may_be_near and climber.gain < _NEAR))
        if exact and (settled or not accuracy.main.is_bound):
            _choose_rule(climber, accuracy, "main")
        if not np.isfinite(climber.value) or (not settled and not is_stuck and climber.value < anchor_value - 1):
            climber.restart(anchor)
            patience = max(patience // 2, 4)
        elif settled and (is_stuck or (may_be_near and climber.gain < _NEAR)):
            return
        elif is_long:
            patience += patience // 2
    accuracy.time_is_accurate = accuracy.time_is_accurate and settled
    if exact:
        _choose_rule(climber, accuracy, "main")


def reopen_time(climber: Climber) -> None:
    """Returns to the next coarser nodes in time, so that checking them again ends at the present ones or finer."""
    if climber.objective.level:
        climber.objective.level -= 1
        climber.refresh()


def log_likelihood_gap(objective: Objective, theta: np.ndarray, tolerated: float = 0.0005) -> float:
    """The exact log-likelihood less the bound."""
    bound = objective.sums(theta, main=Choice(), entry=None)[0]
    objective.keep_sites()

    def gap(choice: Choice) -> np.ndarray:
        return objective.sums(theta, main=choice, entry=None)[:1] - bound

    tolerated *= _tolerance_unit(objective)
    choice = choose_rule(
        gap, lambda change: abs(change[0]) / tolerated, objective.n_axes, objective.has_analytic_hessian
    )
    return objective.weight_unit * float(gap(choice)[0])
