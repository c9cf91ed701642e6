"""Chooses the quadratures, by how much finer ones change the value and would move the estimates."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..optim.quasi_newton import predicted_gain
from ..quadrature.grid_search import choose_rule
from ..quadrature.rules import MOST_POINTS, QuadratureSpec
from ..quadrature.time_nodes import MAX_TIME_LEVEL
from .objective import Objective
from .optimiser import Optimiser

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
class QuadratureAccuracy:
    time_error: float = 0.0  # the change from the next coarser nodes, so it overstates
    time_is_accurate: bool = True
    entry: QuadratureSpec = field(default_factory=QuadratureSpec)
    main: QuadratureSpec = field(default_factory=QuadratureSpec)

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


def _excess(optimiser: Optimiser, change: np.ndarray, in_value: float, in_standard_errors: float) -> float:
    """A change in the value and gradient, as a multiple of what is tolerated."""
    if not np.isfinite(change).all():
        return np.inf
    inverse = optimiser.renew_curvature().inverse() if optimiser.inverse is None else optimiser.inverse
    shift = np.sqrt(
        2 * abs(predicted_gain(inverse, optimiser.parameterisation.gradient(optimiser.location, change[1:])))
    )
    return float(max(abs(change[0]) / (in_value * _tolerance_unit(optimiser.objective)), shift / in_standard_errors))


def _refine_time(optimiser: Optimiser, accuracy: QuadratureAccuracy, allowed: float) -> bool:
    """Moves to finer nodes and notes the change. Returns whether that is within ``allowed`` times the tolerance."""
    objective = optimiser.objective
    if not objective.design_info.specs.events:
        return True
    coarse = np.append(optimiser.value, optimiser.gradient)
    objective.time_level += 1
    optimiser.refresh()
    with np.errstate(invalid="ignore"):
        change = np.append(optimiser.value, optimiser.gradient) - coarse
    excess = _excess(optimiser, change, 0.01, 0.02)
    accuracy.time_error, accuracy.time_is_accurate = abs(float(change[0])), excess <= 1
    return excess <= allowed


def _can_refine_time(objective: Objective) -> bool:
    return (
        objective.time_level < MAX_TIME_LEVEL
        and objective.design_info.memory_estimate.at(objective.time_level + 1) <= objective.design.memory
    )


def _choose_rule(
    optimiser: Optimiser,
    accuracy: QuadratureAccuracy,
    term: str,
    looseness: float = 1.0,
    most_points: int | None = None,
) -> None:
    """Gives the main integral or the entry term the rule that it needs at the current estimates.

    ``looseness`` multiplies the tolerance. The first rule for the main integral sets the allowance for what follows.
    """
    objective = optimiser.objective
    n_axes = objective.n_axes if term == "main" else objective.n_entry_axes
    if not n_axes or not np.isfinite(optimiser.value):
        return
    ranked = term == "entry" or objective.has_analytic_hessian
    leaves_bound = term == "main" and accuracy.main.is_bound

    def evaluate(choice: QuadratureSpec) -> np.ndarray:
        optimiser.on_step(optimiser.value, optimiser.gain)
        return objective.sums(optimiser.theta, optimiser.location.root, **{"main": None, "entry": None, term: choice})

    def excess(change: np.ndarray) -> float:
        return _excess(optimiser, change, 0.001, 0.004) / looseness

    def must_stop() -> bool:
        return not leaves_bound and optimiser.is_out_of_work

    if must_stop():
        return
    if most_points is None:
        most_points = optimiser.affordable_points if term == "main" else MOST_POINTS
    choice = choose_rule(evaluate, excess, n_axes, ranked, most_points, must_stop)
    if not np.isfinite(choice.error) and not leaves_bound:  # the finer grids overflow, so the last rule has to do
        choice = getattr(accuracy, term)._replace(accurate=False)
    # A loose rule is only for the way to the maximum. And in any rule, many small omissions can add up.
    if looseness > 1 or choice.error > _LARGEST_ERROR * _tolerance_unit(objective):
        choice = choice._replace(accurate=False)
    setattr(accuracy, term, choice)
    objective.main_rule, objective.entry_rule, optimiser.quadrature_noise = (
        accuracy.main,
        accuracy.entry,
        accuracy.noise,
    )
    if leaves_bound:
        optimiser.allow_work()
    optimiser.refresh()


def leave_bound(optimiser: Optimiser, accuracy: QuadratureAccuracy) -> bool:
    """Turns from the bound to the exact likelihood. False if no rule that is affordable is accurate."""
    optimiser.affordable_points = optimiser.objective.costs.affordable_points()
    if optimiser.affordable_points < _FEWEST_POINTS:
        return False
    _choose_rule(optimiser, accuracy, "main")
    return accuracy.main.accurate


def has_drifted(optimiser: Optimiser, anchor: np.ndarray, drift: float = _DRIFT) -> bool:
    """Whether the variances in the integrand are so far from those at ``anchor`` that its rules may not do."""
    before = optimiser.objective.covariance_of_x(anchor)
    after = optimiser.objective.covariance_of_x(optimiser.theta)
    sd = np.sqrt(np.maximum(np.diag(before), _SMALL_VARIANCE))
    return bool((np.abs(after - before) > drift * np.outer(sd, sd)).any())


def climb_nearby(optimiser: Optimiser, tolerance: float, anchor: np.ndarray, drift: float = _DRIFT) -> bool:
    """Climbs for as long as the quadratures that were chosen at ``anchor`` will do. Returns whether they still do."""
    n_steps = optimiser.patience // 5  # between two looks
    while True:
        first_step = optimiser.n_steps
        reached = optimiser.climb(tolerance, n_steps)
        if has_drifted(optimiser, anchor, drift):
            return False
        if reached or optimiser.n_steps < first_step + n_steps:
            return True


def climb_from_fit(optimiser: Optimiser, accuracy: QuadratureAccuracy, tolerance: float, anchor: np.ndarray) -> None:
    """Climbs with the rules of the fit at ``anchor``, as for a resample. Far from there it chooses others."""
    accuracy = replace(accuracy)
    optimiser.quadrature_noise = accuracy.noise
    if accuracy.main.is_bound and accuracy.entry.is_bound:
        optimiser.climb(tolerance)
        return
    for _ in range(_MAX_ROUNDS):
        if climb_nearby(optimiser, tolerance, anchor, _DRIFT_FROM_FIT) or optimiser.is_exhausted:
            return
        anchor = optimiser.theta
        _choose_rule(optimiser, accuracy, "entry")
        if not accuracy.main.is_bound:
            _choose_rule(optimiser, accuracy, "main", most_points=MOST_POINTS)


def _check_time(optimiser: Optimiser, accuracy: QuadratureAccuracy, arrived: bool) -> bool:
    """Whether the nodes in time are now settled. On the way, they are refined only if they mislead."""
    objective = optimiser.objective
    if objective.time_level and not _can_refine_time(objective):
        return arrived
    suffices = _refine_time(optimiser, accuracy, 1 if arrived else _MISLEADING)
    if suffices and not arrived and objective.time_level > 1:
        objective.time_level -= 1
        optimiser.refresh()
    return arrived and suffices


def refine_quadrature(optimiser: Optimiser, accuracy: QuadratureAccuracy, exact: bool) -> None:
    """Climbs to near the maximum, where the nodes in time differ little from coarser ones and the rules are chosen.

    A long climb is checked on its way too, since it can feed on the error of a coarse quadrature.
    """
    objective, patience, settled = optimiser.objective, optimiser.patience, False
    for _ in range(_MAX_ROUNDS):
        anchor, anchor_value, first_step = optimiser.theta, optimiser.value, optimiser.n_steps
        optimiser.climb(ROUGH, patience)
        is_stuck = optimiser.n_steps == first_step
        is_long = optimiser.n_steps >= first_step + patience
        is_on_the_way = optimiser.gain >= _NEAR and not is_stuck
        if is_on_the_way and objective.n_entry_axes:
            optimiser.refresh()  # the last evaluation may have been of a step that failed
            _choose_rule(optimiser, accuracy, "entry", _MISLEADING, _POINTS_ON_THE_WAY)
        else:
            _choose_rule(optimiser, accuracy, "entry")
        if optimiser.is_out_of_work:
            break
        if settled and optimiser.value > anchor_value + 10 * _NEAR:  # far enough to check again
            settled = False
            reopen_time(optimiser)
        # A finer quadrature can show that more is left to gain, so the gain is read afresh after each.
        may_be_near = not (is_long or is_on_the_way)
        settled = settled or _check_time(optimiser, accuracy, is_stuck or (may_be_near and optimiser.gain < _NEAR))
        if exact and (settled or not accuracy.main.is_bound):
            _choose_rule(optimiser, accuracy, "main")
        if not np.isfinite(optimiser.value) or (not settled and not is_stuck and optimiser.value < anchor_value - 1):
            optimiser.restart(anchor)
            patience = max(patience // 2, 4)
        elif settled and (is_stuck or (may_be_near and optimiser.gain < _NEAR)):
            return
        elif is_long:
            patience += patience // 2
    accuracy.time_is_accurate = accuracy.time_is_accurate and settled
    if exact:
        _choose_rule(optimiser, accuracy, "main")


def reopen_time(optimiser: Optimiser) -> None:
    """Returns to the next coarser nodes in time, so that checking them again ends at the present ones or finer."""
    if optimiser.objective.time_level:
        optimiser.objective.time_level -= 1
        optimiser.refresh()


def log_likelihood_gap(objective: Objective, theta: np.ndarray, tolerated: float = 0.0005) -> float:
    """The exact log-likelihood less the bound."""
    bound = objective.sums(theta, main=QuadratureSpec(), entry=None)[0]
    objective.keep_sites()

    def gap(choice: QuadratureSpec) -> np.ndarray:
        return objective.sums(theta, main=choice, entry=None)[:1] - bound

    tolerated *= _tolerance_unit(objective)
    choice = choose_rule(
        gap, lambda change: abs(change[0]) / tolerated, objective.n_axes, objective.has_analytic_hessian
    )
    return objective.weight_unit * float(gap(choice)[0])
